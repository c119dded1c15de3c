//! Repairs the signing clock after a refusal.

use std::sync::Arc;

use super::send::{Answer, Turn};
use crate::{
    message::headers,
    routes::{Route, clock},
    signing::{Draft, Scheme, SignError},
};

/// Whether the refused request was signed with the wrong time. If so, the route's clock is right afterwards.
pub async fn clock_was_off(route: &Arc<Route>, refusal: &Answer, turn: Turn) -> bool {
    let (name, learned) = (&route.config.name, &route.learned);
    if let Some(date) = headers::date(&refusal.reply.head.headers) {
        learned.clock.compare(name, date, &refusal.reply);
    } else if let Some(path) = route.config.scheme.profile().time_endpoint
        && !learned.clock.has_moved_since(refusal.signed)
    {
        let question = async {
            let unsigned: Arc<dyn Scheme> = Arc::new(Unsigned);
            if let Some(Answer { reply, .. }) = route.ask(&unsigned, path, None, turn).await
                && let Some(time) = clock::told_in(&reply)
            {
                learned.clock.compare(name, time, &reply);
            }
            learned.clock.has_moved_since(refusal.signed)
        };
        learned.time_check.ask(refusal.reply.sent_at, question).await;
    }
    learned.clock.has_moved_since(refusal.signed)
}

struct Unsigned;

impl Scheme for Unsigned {
    fn sign(&self, _: &mut Draft) -> Result<(), SignError> {
        Ok(())
    }
}
