//! From the vendor's reply to the one that the caller gets.

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Response, StatusCode, Version, header};
use http_body_util::{Either, Full};
use hyper::body::Body as _;

use super::{
    links,
    masking::{self, Filter, MaskedBody},
};
use crate::{
    config::Redact,
    exchange::{Answer, Problem},
    message::headers,
    routes::Route,
    signing::Verdict,
};

pub static ATTEMPTS: HeaderName = HeaderName::from_static("countersign-attempts");

pub type Outgoing = Either<Full<Bytes>, MaskedBody>;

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
pub async fn forwarded(answer: Box<Answer>, route: &Route, path: &str) -> Response<Outgoing> {
    let Answer { mut reply, additions, verdict, .. } = *answer;
    let (secrets, redact) = (route.secrets(&additions), route.config.redact);
    let is_error = !reply.head.status.is_success() || verdict != Verdict::Final;
    let filter = match (is_error || redact == Redact::All) && !reply.body.is_end_stream() {
        true => Some(Box::pin(Filter::for_reply(&mut reply, &secrets, redact)).await),
        false => None,
    };

    let mut head = reply.head;
    head.version = Version::default();
    let is_chunked = head.headers.contains_key(header::TRANSFER_ENCODING);
    // The vendor's CORS headers speak for the vendor's own origin, not for a proxy that holds the keys.
    headers::strip(&mut head.headers, |name| {
        name.as_str().starts_with("access-control-") || (is_chunked && name == header::CONTENT_LENGTH)
    });
    let link_echoed = links::clean(&mut head.headers, &additions, &secrets, &route.config, path);
    masking::mask_head(&mut head, &secrets);
    if link_echoed && head.status.is_redirection() {
        // A redirect's body repeats its link.
        head.headers.remove(header::CONTENT_LENGTH);
        head.headers.remove(header::CONTENT_ENCODING);
        return Response::from_parts(head, Either::Left(Full::default()));
    }
    Response::from_parts(head, Either::Right(MaskedBody::new(reply.body, secrets, filter)))
}
