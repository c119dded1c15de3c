//! From the vendor's reply to the one that the caller gets.

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Response, StatusCode, Version, header};
use http_body_util::{Either, Full};

use super::links;
use crate::{
    exchange::{Answer, Problem},
    message::headers,
    routes::Route,
    upstream::ReplyBody,
};

pub static ATTEMPTS: HeaderName = HeaderName::from_static("countersign-attempts");

pub type Outgoing = Either<Full<Bytes>, Box<ReplyBody>>;

pub fn own_reply(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Response<Outgoing> {
    let mut response = Response::new(Either::Left(Full::new(body.into())));
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

pub fn problem(problem: Problem) -> Response<Outgoing> {
    let (status, headers, body) = problem.parts();
    let mut response = own_reply(status, "application/problem+json", body);
    for (name, value) in headers {
        response.headers_mut().extend(HeaderValue::try_from(value).ok().map(|value| (name, value)));
    }
    response
}

pub fn count(attempts: u32) -> HeaderValue {
    if attempts == 1 { HeaderValue::from_static("1") } else { attempts.into() }
}

/// `path` is the upstream path that was asked for.
pub fn forwarded(Answer { reply, additions, .. }: Answer, route: &Route, path: &str) -> Response<Outgoing> {
    let (mut head, mut body) = (reply.head, Either::Right(reply.body));
    head.version = Version::default();
    let is_chunked = head.headers.contains_key(header::TRANSFER_ENCODING);
    // The vendor's CORS headers speak for the vendor's own origin, not for a proxy that holds the keys.
    headers::strip(&mut head.headers, |name| {
        name.as_str().starts_with("access-control-") || (is_chunked && name == header::CONTENT_LENGTH)
    });
    let secrets = route.secrets(&additions);
    if links::clean(&mut head.headers, &additions, &secrets, &route.config, path) && head.status.is_redirection() {
        // A redirect's body repeats its link.
        body = Either::Left(Full::default());
        head.headers.remove(header::CONTENT_LENGTH);
        head.headers.remove(header::CONTENT_ENCODING);
    }
    Response::from_parts(head, body)
}
