//! From the vendor's reply to the one that the caller gets.

use bytes::Bytes;
use http::{Response, StatusCode, Version, header, response::Parts};
use http_body_util::{Either, Full};
use hyper::body::Body as _;
use tokio::time::timeout_at;

use super::{
    cookies, head,
    links::{self, Mount},
    masked_body::{MaskedBody, Masking},
    outgoing::Outgoing,
    unpacked_body::UnpackedBody,
};
use crate::{
    config::{Cookies, Redact},
    exchange::Answer,
    message::{compression::Unpacker, headers},
    redact::{Masker, Secrets},
    routes::Route,
    signing::Verdict,
    upstream::{Reply, SendError},
};

/// There is a `mount` if the request came by prefix.
pub async fn forwarded(answer: Box<Answer>, route: &Route, mount: Option<&Mount<'_>>) -> Response<Outgoing> {
    let Answer { mut reply, additions, verdict, .. } = *answer;
    let secrets = route.secrets(&additions);
    // A gRPC error is in the trailers, which are always masked.
    let is_error = reply.head.status.as_u16() >= 300 || verdict != Verdict::Final;
    let masks_body = (is_error || route.config.redact == Redact::All) && !reply.body.is_end_stream();
    // Both are read before the head changes.
    let unpacker = masks_body.then(|| Unpacker::new(&reply.head.headers)).flatten();
    let masking = masks_body.then(|| if is_grpc(&reply.head) { Masking::grpc() } else { Masking::text() });

    // The vendor's CORS headers speak for the vendor's own origin, not for a proxy that holds the keys.
    let drops_cookies = route.config.cookies == Cookies::Drop;
    head::strip(&mut reply.head, |name| {
        name.as_str().starts_with("access-control-") || (drops_cookies && name == header::SET_COOKIE)
    });
    let link_echoed = links::clean(&mut reply.head.headers, &additions, &secrets, mount);
    mount.iter().for_each(|mount| cookies::adapt(&mut reply.head.headers, mount));
    head::mask(&mut reply.head, &secrets);

    match unpacker {
        // A redirect's body repeats its link.
        _ if link_echoed && reply.head.status.is_redirection() => with_body(reply.head, Bytes::new()),
        Some(unpacker) => Box::pin(unpack(reply, unpacker, is_error, secrets, route)).await,
        None => Response::from_parts(reply.head, Either::Right(MaskedBody::new(reply.body, secrets, masking))),
    }
}

/// The reply to a request that carried no credential.
pub fn untouched(Reply { mut head, body, .. }: Reply) -> Response<Outgoing> {
    head::strip(&mut head, |_| false);
    Response::from_parts(head, Either::Right(MaskedBody::new(body, Secrets::default(), None)))
}

/// Anything less would let a caller, whose content type a vendor may repeat, cut a secret in two with a message's end.
fn is_grpc(head: &Parts) -> bool {
    head.status == StatusCode::OK && head.version == Version::HTTP_2 && headers::is_grpc(&head.headers)
}

/// A packed body goes on unpacked, unless it is a short error that holds no secret.
async fn unpack(
    mut reply: Reply,
    unpacker: Unpacker,
    is_error: bool,
    secrets: Secrets,
    route: &Route,
) -> Response<Outgoing> {
    if is_error {
        reply.read_ahead().await;
        // Nearly all errors are short, and so need not wait for the memory of a whole window.
        if let Some(packed) = reply.whole_body()
            && let Some(text) = unpacker.short_body(packed)
        {
            if secrets.occur_in(&text) || secrets.occur_in(packed) {
                return with_body(reply.head, Masker::default().push(&secrets, &text, true).into());
            }
            return Response::from_parts(reply.head, Either::Right(MaskedBody::new(reply.body, secrets, None)));
        }
    }

    let deadline = reply.inspection_deadline();
    let mut body = UnpackedBody::new(reply.body, unpacker, route.capacity.unpacking.clone(), route.config.timeout);
    if is_error && let Ok(Some(SendError::Unreadable(cause))) = timeout_at(deadline, body.first_error()).await {
        tracing::warn!(route = route.config.name, cause, "an error's body cannot be masked, so it is left out");
        return with_body(reply.head, Bytes::new());
    }
    forget_packing(&mut reply.head);
    Response::from_parts(reply.head, Either::Right(MaskedBody::new(Box::new(body), secrets, Some(Masking::text()))))
}

fn with_body(mut head: Parts, body: Bytes) -> Response<Outgoing> {
    forget_packing(&mut head);
    Response::from_parts(head, Either::Left(Full::new(body)))
}

/// Drops the headers that describe the bytes which the vendor sent. Clients check a body against them.
fn forget_packing(head: &mut Parts) {
    for name in ["content-encoding", "content-length", "content-md5", "content-digest", "repr-digest", "digest"] {
        head.headers.remove(name);
    }
}
