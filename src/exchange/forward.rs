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
    outcome.map_err(|failure| {
        let mut problem = Problem::of(failure, &client.address);
        problem.detail = route.secrets(&[]).replace_in_text(&problem.detail, REDACTED);
        problem
    })
}
