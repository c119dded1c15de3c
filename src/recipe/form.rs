//! A body that is a form.

use http::header;

use crate::message::{Body, Request, headers, query};

pub fn is_form(request: &Request) -> bool {
    let kind = headers::text(&request.headers, header::CONTENT_TYPE).and_then(|kind| kind.split(';').next());
    kind.is_some_and(|kind| kind.trim().eq_ignore_ascii_case("application/x-www-form-urlencoded"))
}

/// The other fields keep their bytes. A form that is too large to be in memory stays as it is.
pub fn drop_fields(request: &mut Request, names: &[String]) {
    if let (Body::Memory(bytes), true) = (&request.body, is_form(request))
        && let Ok(text) = str::from_utf8(bytes)
    {
        let mut form = Some(text.to_owned());
        query::remove(&mut form, |name, _| names.iter().any(|dropped| dropped.as_bytes() == name));
        request.body = Body::Memory(form.unwrap_or_default().into());
    }
}
