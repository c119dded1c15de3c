//! Repairs the signing clock after a refusal.

use std::sync::Arc;

use super::send::{Answer, Turn};
use crate::{
    routes::{Route, clock},
    signing::{Draft, Profile, Scheme, SignError},
};

/// Whether the refused request was signed with the wrong time. If so, the route's clock is right afterwards.
pub async fn clock_was_off(route: &Arc<Route>, refusal: &Answer, turn: Turn) -> bool {
    let (name, learned) = (&route.config.name, &route.learned);
    let Profile { clock_tolerance, time_endpoint, .. } = route.config.scheme.profile();
    let dated = clock::Sample::from_date(&refusal.reply);
    if let Some(sample) = dated {
        learned.clock.compare(name, sample, clock_tolerance);
    }
    let date_is_enough = dated.is_some() && clock_tolerance >= Profile::DEFAULT.clock_tolerance;
    if let Some(path) = time_endpoint
        && !date_is_enough
        && !learned.clock.has_moved_since(refusal.signed)
    {
        let question = async {
            let unsigned: Arc<dyn Scheme> = Arc::new(Unsigned);
            if let Some(Answer { reply, .. }) = route.ask(&unsigned, path, None, turn).await
                && let Some(sample) = clock::Sample::from_time_endpoint(&reply)
            {
                learned.clock.compare(name, sample, clock_tolerance);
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
