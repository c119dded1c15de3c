//! The fields of a body that is JSON or a form. Those that a recipe does not touch keep their bytes.

use http::{HeaderValue, header};
use serde_json::Value;

use crate::{
    message::{Body, Request, headers, query},
    recipe::values::exact_json::{self, Object},
    signing::SignError,
};

const FORM: &str = "application/x-www-form-urlencoded";

fn media_type(request: &Request) -> String {
    let kind = headers::text(&request.headers, header::CONTENT_TYPE).and_then(|kind| kind.split(';').next());
    kind.unwrap_or_default().trim().to_ascii_lowercase()
}

pub fn is_form(request: &Request) -> bool {
    media_type(request) == FORM
}

/// A body of any other kind has no such field, and one that is not in memory is not looked into.
pub fn remove(request: &mut Request, name: &str) {
    let _ = edit(request, name, None);
}

/// In JSON, a name that starts with `/` is a pointer into the objects inside.
pub fn set(request: &mut Request, name: &str, value: &Value) -> Result<(), SignError> {
    if !request.headers.contains_key(header::CONTENT_TYPE) {
        let is_json = matches!(&request.body, Body::Memory(bytes) if bytes.trim_ascii_start().starts_with(b"{"));
        request
            .headers
            .insert(header::CONTENT_TYPE, HeaderValue::from_static(if is_json { "application/json" } else { FORM }));
    }
    edit(request, name, Some(value))
}

fn edit(request: &mut Request, name: &str, value: Option<&Value>) -> Result<(), SignError> {
    let invalid = |what: &str| SignError::Invalid(format!("fields.{name}: the body is {what}"));
    let Body::Memory(bytes) = &request.body else {
        return Err(SignError::TooLarge(format!("fields.{name}: a field can be set in a body of up to 1 MiB")));
    };
    // curl calls any body a form, unless it is told otherwise.
    let edited = if media_type(request).contains("json") || bytes.trim_ascii_start().starts_with(b"{") {
        let path: Vec<String> =
            if name.starts_with('/') { exact_json::steps(name).collect() } else { vec![name.into()] };
        let mut object = Object::parse(bytes).ok_or_else(|| invalid("not a JSON object"))?;
        object
            .set(&path, value)
            .ok_or_else(|| invalid("JSON with no object in this place"))?
            .then(|| object.to_string())
    } else if is_form(request) {
        let mut form = Some(str::from_utf8(bytes).map_err(|_| invalid("not UTF-8"))?.to_owned());
        query::remove(&mut form, |own, _| own == name.as_bytes());
        let mut form = form.unwrap_or_default();
        value
            .iter()
            .for_each(|value| query::append(&mut form, name, exact_json::as_text(&value.to_string()).as_bytes()));
        Some(form)
    } else {
        return Err(invalid("neither JSON nor a URL-encoded form; for other bodies, send this among `parameters`"));
    };
    edited.into_iter().for_each(|text| request.body = Body::Memory(text.into()));
    Ok(())
}
