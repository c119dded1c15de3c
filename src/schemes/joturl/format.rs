//! Whether a request asks for a reply without a status text.

use http::{Method, header};

use crate::{
    message::{Body, Request, headers, query},
    signing::mentions,
};

/// `format=plain`, in the query or in a form.
pub fn is_plain(request: &Request) -> bool {
    let says_plain = |pairs: &str| query::values(pairs, "format").any(|value| value.eq_ignore_ascii_case(b"plain"));
    let in_form = |form: &[u8]| {
        let form = String::from_utf8_lossy(form);
        if has_type(request, "multipart/") {
            let mut fields = form.split("name=\"format\"").skip(1).filter_map(|part| part.split_once("\r\n\r\n"));
            fields.any(|(_, value)| value.lines().next().is_some_and(|value| value.eq_ignore_ascii_case("plain")))
        } else {
            says_plain(&form)
        }
    };
    says_plain(request.query()) || matches!(&request.body, Body::Memory(form) if in_form(form))
}

/// A form that streams or was spooled to disk is not searched, and so may ask for anything.
pub fn may_carry_no_status(request: &Request) -> bool {
    let is_large_form = !matches!(request.body, Body::Memory(_)) && has_type(request, "form");
    is_large_form || request.method == Method::HEAD || is_plain(request)
}

fn has_type(request: &Request, words: &str) -> bool {
    headers::text(&request.headers, header::CONTENT_TYPE).is_some_and(|given| mentions(given.as_bytes(), words))
}
