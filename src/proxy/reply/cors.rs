//! What a page from one of `allowed_origins` needs in order to call.

use http::{HeaderMap, HeaderValue, Response, StatusCode, header, request::Parts};

use super::outgoing::{Outgoing, own_reply};

/// Allows what is asked for. The caller rules judge the request itself when it comes.
pub fn preflight(head: &Parts) -> Response<Outgoing> {
    let mut response = own_reply(StatusCode::NO_CONTENT, "text/plain", "");
    for (asked, allowed) in [
        (header::ACCESS_CONTROL_REQUEST_METHOD, header::ACCESS_CONTROL_ALLOW_METHODS),
        (header::ACCESS_CONTROL_REQUEST_HEADERS, header::ACCESS_CONTROL_ALLOW_HEADERS),
    ] {
        response.headers_mut().extend(head.headers.get(asked).map(|value| (allowed, value.clone())));
    }
    response.headers_mut().insert(header::ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("600"));
    response
}

pub fn allow_origin(headers: &mut HeaderMap, origin: Option<HeaderValue>) {
    if let Some(origin) = origin {
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        headers.insert(header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static("*"));
        headers.append(header::VARY, HeaderValue::from_static("Origin"));
    }
}
