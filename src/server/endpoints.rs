//! Countersign's own endpoints, under `/-/`.

use std::sync::Arc;

use axum::{
    Router,
    extract::State,
    response::{IntoResponse, Response},
    routing::get,
};
use http::{header, request::Parts};

use super::app::{App, Port};
use crate::{
    exchange::{Code, Problem},
    proxy::{ErrorForm, Proxy},
};

const PROMETHEUS: &str = "text/plain; version=0.0.4; charset=utf-8";

type Served = (Arc<App>, Port);

pub fn router(app: Arc<App>, port: Port) -> Router {
    Router::new()
        .route("/-/health", get("ok\n"))
        .route("/-/ready", get(ready))
        .route("/-/metrics", get(|State(served), head| report(served, head, PROMETHEUS, Proxy::metrics)))
        .route("/-/status", get(|State(served), head| report(served, head, "application/json", status)))
        .route("/-/ca.pem", get(certificate))
        .fallback(unknown)
        .method_not_allowed_fallback(unknown)
        .with_state((app, port))
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        ErrorForm::ProblemJson.reply(&self).into_response()
    }
}

async fn ready(State((app, _)): State<Served>) -> Result<&'static str, Problem> {
    if *app.draining.borrow() {
        Err(Problem::new(Code::Overloaded, "shutting down; send requests elsewhere"))
    } else {
        Ok("ok\n")
    }
}

async fn report(
    (app, port): Served,
    head: Parts,
    content_type: &'static str,
    write: fn(&Proxy) -> String,
) -> Result<impl IntoResponse, Problem> {
    let proxy = app.proxy.load_full();
    if port == Port::Main {
        proxy.admit(&head)?;
    }
    // With a thousand routes, a report takes long enough to hold up requests.
    let body = tokio::task::spawn_blocking(move || write(&proxy)).await;
    Ok((
        [(header::CONTENT_TYPE, content_type)],
        body.map_err(|error| Problem::new(Code::Overloaded, error.to_string()))?,
    ))
}

/// It needs no token, since every TLS handshake shows it too.
async fn certificate(State((app, _)): State<Served>) -> Result<impl IntoResponse, Problem> {
    let pem = app.proxy.load().authority().map(|authority| authority.pem.clone());
    let pem = pem.ok_or_else(|| Problem::new(Code::UnknownRoute, "there is no CA without `[forward_proxy]`"))?;
    Ok(([(header::CONTENT_TYPE, "application/x-pem-file")], pem))
}

fn status(proxy: &Proxy) -> String {
    serde_json::to_string_pretty(&proxy.status()).unwrap_or_default() + "\n"
}

async fn unknown() -> Problem {
    Problem::new(
        Code::UnknownRoute,
        "here there is only GET of /-/health, /-/ready, /-/metrics, /-/status and /-/ca.pem",
    )
}
