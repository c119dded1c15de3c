use std::sync::Arc;

use tokio::time::Instant;

use super::{
    attempts::{Credentials, Exchange},
    call::{Answer, Call, Failure},
    login::LoginClient,
    problem::Problem,
};
use crate::{
    account::LoginError,
    message::Request,
    routes::{Allowance, Route},
    secret::REDACTED,
    signing::Verdict,
    telemetry::Effort,
    throttle::{Permit, Turn},
    upstream::Client,
};

/// Sends a request that has been read whole, as often as is safe and useful within the route's `max_wait`.
pub async fn forward(
    route: &Arc<Route>,
    client: &Client,
    request: &Request,
    caller: Option<&Allowance>,
    effort: &mut Effort,
) -> Result<Box<Answer>, Problem> {
    let deadline = Instant::now() + route.config.retry.max_wait.0;
    let turn = Turn { caller: caller.map(|it| it.id).unwrap_or_default(), arrival: effort.arrival, deadline };
    let counted = match caller.filter(|caller| !caller.limits.is_empty()) {
        Some(caller) => Some((Box::pin(count_for(caller, route, turn, effort)).await?, Instant::now())),
        None => None,
    };
    let credentials = route.account.as_ref().map(|account| Credentials { account, vendor: LoginClient::for_route });
    let mut exchange = Exchange::new(Call { client, ..Call::new(route, request) }, turn, effort).using(credentials);
    let mut outcome = exchange.run().await;
    let moved_to = exchange.moved_to().cloned().map(Box::new);
    if let Ok(answer) = &mut outcome {
        answer.moved_to = moved_to.clone();
    }
    match counted {
        Some((permit, _)) if effort.attempts == 0 => permit.refund(),
        Some((permit, at)) => permit.answered(at),
        None => {}
    }
    if !route.config.commands.is_empty() && is_refusal(&outcome) {
        route.config.commands.iter().for_each(|command| command.note_refusal());
    }
    outcome.map_err(|failure| {
        let mut problem = Problem::of(failure, moved_to.as_deref().unwrap_or(&client.address));
        problem.detail = route.secrets(&[]).replace_in_text(&problem.detail, REDACTED);
        problem
    })
}

/// A request counts once against its caller's own limit, however often it is then tried.
async fn count_for(caller: &Allowance, route: &Route, turn: Turn, effort: &mut Effort) -> Result<Permit, Problem> {
    let (began, _queued) = (Instant::now(), route.metrics.count_queued());
    loop {
        let reserved = Permit::reserve(&caller.throttle, &caller.limits, turn).await;
        effort.waited = began.elapsed();
        let mut permit = reserved.map_err(Problem::over_callers_limit)?;
        if permit.confirm().await {
            permit.send();
            return Ok(permit);
        }
    }
}

fn is_refusal(outcome: &Result<Box<Answer>, Failure>) -> bool {
    match outcome {
        Ok(answer) => {
            matches!(answer.reply.head.status.as_u16(), 401 | 403)
                || matches!(answer.verdict, Verdict::Refused | Verdict::Expired | Verdict::RefusedOrExpired)
        }
        Err(failure) => matches!(failure, Failure::Login(LoginError::Refused(_) | LoginError::GrantRefused(_))),
    }
}
