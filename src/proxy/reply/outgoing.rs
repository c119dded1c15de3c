//! A reply as it leaves for the caller.

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Response, StatusCode, header};
use http_body_util::{Either, Full};

use super::masked_body::MaskedBody;

pub static ATTEMPTS: HeaderName = HeaderName::from_static("countersign-attempts");

/// A body that is all here, or the vendor's as it streams.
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
