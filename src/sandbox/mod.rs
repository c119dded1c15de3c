//! Offline stand-ins for the four vendors. They verify signatures with their own code, and use nothing from `schemes`.

mod betterservers;
mod joturl;
mod mobiledataanywhere;
mod usabilla;

use std::{io, net::Ipv4Addr};

use aws_lc_rs::hmac;
use axum::{
    Router,
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Response},
};
use jiff::Timestamp;
use serde_json::Value;
use tokio::net::TcpListener;

const TOLERANCE_SECONDS: i64 = 60;

/// Starts all four on one loopback port. Gives routes to them, in TOML.
pub async fn start() -> io::Result<String> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let url = format!("http://{}", listener.local_addr()?);
    let vendors = Router::new()
        .merge(usabilla::router())
        .merge(joturl::router())
        .merge(mobiledataanywhere::router())
        .merge(betterservers::router());
    tokio::spawn(axum::serve(listener, vendors).into_future());
    Ok([usabilla::route, joturl::route, mobiledataanywhere::route, betterservers::route]
        .map(|route| route(&url))
        .concat())
}

fn reply(status: StatusCode, body: Value) -> Response {
    (status, [("content-type", "application/json")], format!("{body}\n")).into_response()
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> &'a str {
    headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

fn mac(key: impl AsRef<[u8]>, message: impl AsRef<[u8]>) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key.as_ref()), message.as_ref())
}

fn is_fresh(time: Timestamp) -> bool {
    Timestamp::now().duration_since(time).as_secs().abs() <= TOLERANCE_SECONDS
}

fn fresh_date(headers: &HeaderMap) -> Option<Timestamp> {
    httpdate::parse_http_date(header(headers, "date")).ok()?.try_into().ok().filter(|time| is_fresh(*time))
}

fn parameters(query: &str) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
    let decode = |text: &str| percent_encoding::percent_decode_str(&text.replace('+', " ")).collect();
    let pairs = query.split('&').filter(|pair| !pair.is_empty()).map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    pairs.map(move |(name, value)| (decode(name), decode(value)))
}
