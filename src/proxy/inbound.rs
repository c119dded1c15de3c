//! From the head that a caller sent to the one that is signed.

use http::{HeaderMap, HeaderValue, Method, header, request::Parts};

use crate::{
    access::TOKEN_HEADER,
    config::{Redact, RouteConfig},
    exchange::{Code, Problem},
    message::{
        Body, Request,
        headers::{self, MAX_BUFFER},
        path,
    },
};

/// Refuses what no route could forward.
pub(super) fn check(head: &Parts) -> Result<(), Problem> {
    // hyper stops reading a head only somewhere beyond this, depending on how its buffer grew.
    let size: usize = head.headers.iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
    if size + head.uri.path_and_query().map_or(0, |target| target.as_str().len()) > MAX_BUFFER {
        return Err(Problem::new(Code::HeadTooLarge, "the target and the headers are over 64 KiB; send less in them"));
    }
    let unsupported = |detail| Err(Problem::new(Code::Unsupported, detail));
    match head.method {
        Method::CONNECT => return unsupported("this is no forward proxy; send the request to /<route>/… directly"),
        Method::TRACE => {
            return unsupported("TRACE would echo the credential; use `countersign sign` to see a request");
        }
        _ => {}
    }
    // curl and Java offer h2c on ordinary requests, and carry on when it is ignored.
    if headers::items(&head.headers, &header::UPGRADE).any(|protocol| !protocol.eq_ignore_ascii_case("h2c")) {
        return unsupported(
            "protocol upgrades, such as to WebSocket, are not forwarded; connect to the vendor directly",
        );
    }
    if headers::items(&head.headers, &header::TRANSFER_ENCODING).any(|coding| !coding.eq_ignore_ascii_case("chunked")) {
        return unsupported("only the `chunked` transfer coding is understood; use Content-Encoding to compress");
    }
    if !head.uri.path().starts_with('/') || path::may_climb(head.uri.path()) {
        return Err(Problem::new(
            Code::InvalidRequest,
            "send a path that starts with `/` and has no `.` or `..` segment",
        ));
    }
    Ok(())
}

/// Makes the request for the upstream, as yet without a body. It takes the headers out of `head`.
pub fn prepare(route: &RouteConfig, head: &mut Parts, prefix_length: usize) -> Result<Request, Problem> {
    let path = route.client.address.path_to(head.uri.path().get(prefix_length..).unwrap_or_default());
    let mut headers = std::mem::take(&mut head.headers);
    headers::strip(&mut headers, |name| {
        matches!(*name, header::HOST | header::AUTHORIZATION | header::EXPECT)
            || name == TOKEN_HEADER
            || route.strip_headers.contains(name)
    });
    join_cookies(&mut headers);
    // Every body has to be read, so packing it would only cost memory and time.
    if route.redact == Redact::All
        && let Some(offer) = headers.get_mut(header::ACCEPT_ENCODING)
    {
        *offer = HeaderValue::from_static("identity");
    }
    for (name, value) in &route.headers {
        headers.insert(name, value.clone());
    }
    let request = Request {
        method: head.method.clone(),
        path,
        query: head.uri.query().map(str::to_owned),
        headers,
        body: Body::default(),
    };
    if !route.expose_credentials && route.scheme.reveals_credentials(&request) {
        let detail = "this endpoint returns or resets the credential; to allow it, set `expose_credentials = true`";
        return Err(Problem::new(Code::CredentialEndpoint, detail));
    }
    Ok(request)
}

/// HTTP/2 callers may send each cookie alone, which HTTP/1.1 does not allow.
fn join_cookies(headers: &mut HeaderMap) {
    if headers.len() > headers.keys_len() {
        let cookies: Vec<&[u8]> = headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
        if let ([_, _, ..], Ok(joined)) = (&cookies[..], HeaderValue::from_bytes(&cookies.join(&b"; "[..]))) {
            headers.insert(header::COOKIE, joined);
        }
    }
}
