//! From the vendor's reply to the one that the caller gets.

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Response, StatusCode, Version, header, request::Parts, response};
use http_body_util::{Either, Full};
use hyper::body::Body as _;

use super::{
    cookies,
    entrance::{Entrance, Handover},
    links::{self, Mount},
    masking::{self, Filter, MaskedBody},
};
use crate::{
    config::{Cookies, Redact},
    exchange::Answer,
    message::headers,
    redact::Secrets,
    routes::Route,
    signing::Verdict,
    upstream::{Duplex, Reply},
};

pub static ATTEMPTS: HeaderName = HeaderName::from_static("countersign-attempts");

pub type Outgoing = Either<Full<Bytes>, MaskedBody>;

pub fn own_reply(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Response<Outgoing> {
    let mut response = Response::new(Either::Left(Full::new(body.into())));
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

pub fn count(attempts: u32) -> HeaderValue {
    if attempts == 1 { HeaderValue::from_static("1") } else { attempts.into() }
}

/// There is a `mount` if the request came by prefix.
pub async fn forwarded(answer: Box<Answer>, route: &Route, mount: Option<&Mount<'_>>) -> Response<Outgoing> {
    let Answer { mut reply, additions, verdict, .. } = *answer;
    let (secrets, redact) = (route.secrets(&additions), route.config.redact);
    // A gRPC error is in the trailers, which are always masked.
    let is_error = reply.head.status.as_u16() >= 300 || verdict != Verdict::Final;
    let filter = match (is_error || redact == Redact::All) && !reply.body.is_end_stream() {
        true => Some(Box::pin(Filter::for_reply(&mut reply, &secrets, redact)).await),
        false => None,
    };

    let mut head = reply.head;
    // The vendor's CORS headers speak for the vendor's own origin, not for a proxy that holds the keys.
    let drops_cookies = route.config.cookies == Cookies::Drop;
    strip(&mut head, |name| {
        name.as_str().starts_with("access-control-") || (drops_cookies && name == header::SET_COOKIE)
    });
    let link_echoed = links::clean(&mut head.headers, &additions, &secrets, mount);
    mount.iter().for_each(|mount| cookies::confine(&mut head.headers, mount.upstream.base(), mount.prefix));
    masking::mask_head(&mut head, &secrets);
    if link_echoed && head.status.is_redirection() {
        // A redirect's body repeats its link.
        head.headers.remove(header::CONTENT_LENGTH);
        head.headers.remove(header::CONTENT_ENCODING);
        return Response::from_parts(head, Either::Left(Full::default()));
    }
    Response::from_parts(head, Either::Right(MaskedBody::new(reply.body, secrets, filter)))
}

/// The reply to a request that carried no credential.
pub fn untouched(Reply { mut head, body, .. }: Reply) -> Response<Outgoing> {
    strip(&mut head, |_| false);
    Response::from_parts(head, Either::Right(MaskedBody::new(body, Secrets::default(), None)))
}

/// Completes a WebSocket handshake.
pub fn switched(
    mut response: Response<Outgoing>,
    vendor: Box<dyn Duplex>,
    masked: Option<Secrets>,
    head: &mut Parts,
    entrance: &Entrance,
) -> Response<Outgoing> {
    headers::upgrade_to_websocket(response.headers_mut());
    entrance.hand_over(head, Handover::WebSocket(vendor, masked));
    response
}

fn strip(head: &mut response::Parts, also: impl Fn(&HeaderName) -> bool) {
    head.version = Version::default();
    let is_chunked = head.headers.contains_key(header::TRANSFER_ENCODING);
    headers::strip(&mut head.headers, |name| also(name) || (is_chunked && name == header::CONTENT_LENGTH));
}
