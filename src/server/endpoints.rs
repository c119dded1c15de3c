//! Countersign's own endpoints, under `/-/`.

use http::{Method, Response, StatusCode, request::Parts};

use super::app::{App, Port};
use crate::{
    exchange::{Code, Problem},
    proxy::{Outgoing, Proxy, own_reply, reply},
};

const TEXT: &str = "text/plain; charset=utf-8";

pub async fn answer(app: &App, port: Port, head: &Parts) -> Response<Outgoing> {
    dispatch(app, port, head).await.unwrap_or_else(reply::problem)
}

async fn dispatch(app: &App, port: Port, head: &Parts) -> Result<Response<Outgoing>, Problem> {
    let (content_type, report): (_, fn(&Proxy) -> String) = match (&head.method, head.uri.path()) {
        (&Method::GET | &Method::HEAD, "/-/ready") if *app.draining.borrow() => {
            return Err(Problem::new(Code::Overloaded, "shutting down; send requests elsewhere"));
        }
        (&Method::GET | &Method::HEAD, "/-/health" | "/-/ready") => return Ok(own_reply(StatusCode::OK, TEXT, "ok\n")),
        (&Method::GET | &Method::HEAD, "/-/metrics") => ("text/plain; version=0.0.4; charset=utf-8", Proxy::metrics),
        (&Method::GET | &Method::HEAD, "/-/status") => {
            ("application/json", |proxy| serde_json::to_string_pretty(&proxy.status()).unwrap_or_default() + "\n")
        }
        _ => {
            let detail = "here there is only GET of /-/health, /-/ready, /-/metrics and /-/status";
            return Err(Problem::new(Code::UnknownRoute, detail));
        }
    };
    let proxy = app.proxy.load_full();
    if port == Port::Main {
        proxy.admit(head)?;
    }
    // With a thousand routes, a report takes long enough to hold up requests.
    let body = tokio::task::spawn_blocking(move || report(&proxy)).await;
    Ok(own_reply(
        StatusCode::OK,
        content_type,
        body.map_err(|error| Problem::new(Code::Overloaded, error.to_string()))?,
    ))
}
