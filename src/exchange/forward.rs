use super::call::Failure;
use crate::{credentials::LoginError, signing::Verdict};
use std::sync::Arc;

use tokio::time::Instant;

use super::{
    attempts::{Credentials, Exchange},
    call::{Answer, Call},
    login::LoginClient,
    problem::Problem,
};
use crate::upstream::Client;
use crate::{message::Request, routes::Route, secret::REDACTED, telemetry::Effort, throttle::Turn};

/// Sends a request that has been read whole, as often as is safe and useful within the route's `max_wait`.
pub async fn forward(
    route: &Arc<Route>,
    client: &Client,
    request: &Request,
    effort: &mut Effort,
) -> Result<Box<Answer>, Problem> {
    let turn = Turn { arrival: effort.arrival, deadline: Instant::now() + route.config.retry.max_wait.0 };
    let credentials = route.cache.as_ref().map(|cache| Credentials { cache, vendor: LoginClient::for_route });
    let outcome =
        Exchange::new(Call { client, ..Call::new(route, request) }, turn, effort).using(credentials).run().await;
    if !route.config.commands.is_empty() && is_refusal(&outcome) {
        route.config.commands.iter().for_each(|command| command.note_refusal());
    }
    outcome.map_err(|failure| {
        let mut problem = Problem::of(failure, &client.address);
        problem.detail = route.secrets(&[]).replace_in_text(&problem.detail, REDACTED);
        problem
    })
}

fn is_refusal(outcome: &Result<Box<Answer>, Failure>) -> bool {
    match outcome {
        Ok(answer) => {
            matches!(answer.reply.head.status.as_u16(), 401 | 403)
                || matches!(answer.verdict, Verdict::Refused | Verdict::Expired | Verdict::RefusedOrExpired)
        }
        Err(failure) => matches!(failure, Failure::Login(LoginError::Refused(_))),
    }
}
