//! Gives arbitrary bytes to every parser that the project wrote, and checks what must hold for any input.
//! `benches/fuzz/run` drives this with libFuzzer. It is in no ordinary build.
#![allow(clippy::unwrap_used)]

use std::{sync::LazyLock, time::Duration};

use http::{HeaderMap, HeaderValue, Method, Uri};
use jiff::Timestamp;

use crate::{
    access::rule::Rule,
    config::{Loader, RouteConfig},
    message::{Body, Request, compression, path, query},
    routes::clock,
    settings::{Size, Span, parse_toml},
    signing::{Draft, ReplyView},
    throttle::{Hints, Limit},
    upstream::Address,
};

const NOW: Timestamp = Timestamp::constant(1_767_323_045, 0);

static ROUTES: LazyLock<Vec<RouteConfig>> = LazyLock::new(|| {
    let routes = [
        "'usabilla', access_key='a', secret_key='b'",
        "'joturl', username='a', public_key='b', private_key='c'",
        "'betterservers', api_id='a', api_secret='b', auth_type='c'",
        "'aws-sigv4', service='s3', region='a', access_key_id='b', secret_access_key='c'",
        "'aws-sigv4', service='es', region='a', access_key_id='b', secret_access_key='c'",
        "'binance', api_key='a', api_secret='b'",
        "'duo', integration_key='a', secret_key='b'",
    ];
    let route = |(n, auth)| format!("routes.{n} = {{ upstream='http://[::1]', auth={{ scheme={auth} }} }}\n");
    let settings = parse_toml(&routes.iter().enumerate().map(route).collect::<String>()).unwrap();
    Loader { built_in: Some(settings), ..Loader::default() }.load().0.unwrap().routes
});

/// The first byte picks the parser.
pub fn parse(input: &[u8]) {
    let Some((choice, bytes)) = input.split_first() else { return };
    let text = String::from_utf8_lossy(bytes);
    match choice % 6 {
        0 => target(&text),
        1 => query(&text),
        2 => reply(bytes),
        3 => rate_limit_headers(&text),
        4 => rule(&text),
        _ => drop((text.parse::<Span>(), text.parse::<Size>(), text.parse::<Limit>(), text.parse::<Address>())),
    }
}

/// Signing turns a safe target into a valid and safe one, and never into a credential endpoint.
fn target(text: &str) {
    let Some(uri) = text.parse::<Uri>().ok().filter(|uri| uri.path().starts_with('/')) else { return };
    if path::may_climb(uri.path()) {
        return;
    }
    let request = Request { path: uri.path().into(), query: uri.query().map(Into::into), ..Request::default() };
    for RouteConfig { scheme, issuer, client, .. } in
        ROUTES.iter().filter(|it| !it.scheme.reveals_credentials(&request))
    {
        let credential = issuer.as_ref().map(|issuer| issuer.stand_in());
        let sent =
            Draft::new(request.clone(), &client.address, NOW, credential.as_ref()).sign(&**scheme).unwrap().request;
        assert_eq!(sent.target().parse::<Uri>().unwrap().path(), sent.path);
        assert!(!path::may_climb(&sent.path) && !scheme.reveals_credentials(&sent));
    }
}

fn query(text: &str) {
    let values = text.split('&').filter(|pair| !pair.is_empty()).map(|pair| pair.split_once('=').unwrap_or_default().1);
    assert!(query::values_named(text, |_| true).eq(values.map(query::decode)));
    let canonical = query::canonical(text);
    assert_eq!(query::canonical(&canonical), canonical);
    // The empty pair keeps it off the shortcut for queries that are canonical already.
    assert_eq!(query::canonical(&format!("&{text}")), canonical);
    let mut kept = Some(text.to_owned());
    query::remove(&mut kept, |name, _| name == b"k");
    assert_eq!(query::values(&kept.unwrap_or_default(), "k").count(), 0);
}

fn reply(content: &[u8]) {
    let request = Request { body: Body::Memory(content.to_vec().into()), ..Request::get("/") };
    for status in [400, 403, 429, 500].map(|status| status.try_into().unwrap()) {
        for route in &*ROUTES {
            route.scheme.judge(&ReplyView { request: &request, status, headers: &HeaderMap::new(), content });
        }
    }
    clock::time_in(content);
    for coding in ["gzip", "deflate", "br", "zstd"].map(HeaderValue::from_static) {
        let headers = HeaderMap::from_iter([(http::header::CONTENT_ENCODING, coding)]);
        assert!(compression::unpack(&headers, content).len() <= compression::MAX_INSPECTED);
    }
}

fn rate_limit_headers(text: &str) {
    let names = ["retry-after", "ratelimit", "x-ratelimit-remaining", "x-ratelimit-reset", "date"];
    let header = |(name, value): (&str, &str)| name.parse().ok().zip(value.parse().ok());
    let headers: HeaderMap = names.into_iter().zip(text.split('\n')).filter_map(header).collect();
    let hints = Hints { headers: &headers, now: &|| NOW, longest: Duration::from_hours(1) };
    for wait in [hints.after_refusal(), hints.until_refill()].into_iter().flatten() {
        assert!(wait.as_secs() <= 3600);
    }
}

/// What `/a/*` allows is two segments however often a server decodes it.
fn rule(text: &str) {
    let (pattern, given) = text.split_once('\n').unwrap_or(("", text));
    if let Ok(rule) = pattern.parse::<Rule>() {
        rule.allows(&Method::GET, given);
    }
    if given.starts_with('/') && "* /a/*".parse::<Rule>().unwrap().allows(&Method::GET, given) {
        let decoded = (0..8).fold(given.as_bytes().to_vec(), |path, _| path::decode(&path).into_owned());
        let segments: Vec<_> = decoded.split(|byte| b"/\\".contains(byte)).filter(|it| !it.is_empty()).collect();
        assert!(matches!(segments[..], [b"a", last] if last != b".." && last != b"."));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::test_support::seeded;

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn any_input_is_handled(choice in 0..6_u8, text in "(/a)?/([ak./?=&;*\\\\\n{\"0-9]|%2[5eEfF]){0,20}") {
            parse(&[&[choice], text.as_bytes()].concat());
        }
    }
}
