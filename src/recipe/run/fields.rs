//! The fields of a body that is JSON or a form. Those that a recipe does not touch keep their bytes.

use bytes::Bytes;
use http::{HeaderValue, header};
use serde_json::Value;

use super::multipart;
use crate::{
    message::{Body, Request, headers, query},
    recipe::values::exact_json::{self, Object},
    signing::SignError,
};

const FORM: &str = "application/x-www-form-urlencoded";
const MAX_EDITED: u64 = 1 << 20;

pub enum BodyKind {
    /// With the whole body.
    Json(Bytes),
    Form(Bytes),
    /// With the boundary.
    Multipart(String),
    /// It may be JSON or a form, and is over 1 MiB.
    TooLarge,
    Other,
}

fn media_type(request: &Request) -> String {
    let kind = headers::text(&request.headers, header::CONTENT_TYPE).and_then(|kind| kind.split(';').next());
    kind.unwrap_or_default().trim().to_ascii_lowercase()
}

pub fn is_form(request: &Request) -> bool {
    media_type(request) == FORM
}

/// This blocks if the body is in a file.
pub fn kind_of(request: &Request) -> Result<BodyKind, SignError> {
    if let Some(boundary) = multipart::boundary(&request.headers)? {
        return Ok(BodyKind::Multipart(boundary));
    }
    let kind = media_type(request);
    let may_be_a_form = kind == FORM || kind.is_empty();
    Ok(match whole(&request.body)? {
        None if may_be_a_form || kind.contains("json") => BodyKind::TooLarge,
        // curl and urllib call any body a form, unless they are told otherwise.
        Some(bytes) if kind.contains("json") || (!bytes.is_empty() && Object::parse(&bytes).is_some()) => {
            BodyKind::Json(bytes)
        }
        Some(bytes) if may_be_a_form && looks_like_a_form(&bytes) => BodyKind::Form(bytes),
        _ => BodyKind::Other,
    })
}

/// A file that is uploaded as it is must be neither cut nor added to.
fn looks_like_a_form(bytes: &[u8]) -> bool {
    !matches!(bytes.first(), Some(b'{' | b'[' | b'<')) && !bytes.trim_ascii_end().iter().any(u8::is_ascii_control)
}

/// For a body that is too large to parse.
fn may_hold(request: &Request, name: &str) -> Result<bool, SignError> {
    let (name, is_json) = (name.rsplit('/').next().unwrap_or(name), media_type(request).contains("json"));
    let wanted = if is_json { format!("\"{name}\"") } else { format!("&{name}=") };
    let (mut window, mut is_found, mut is_a_file) = (b"&".to_vec(), false, false);
    request.body.feed(u64::MAX, &mut |piece| {
        window.extend_from_slice(piece);
        is_found |= memchr::memmem::find(&window, wanted.as_bytes()).is_some();
        is_a_file |= !is_json && piece.iter().any(u8::is_ascii_control);
        window.drain(..window.len().saturating_sub(wanted.len()));
    })?;
    Ok(is_found && !is_a_file)
}

fn too_large(name: &str) -> SignError {
    SignError::TooLarge(format!("the field `{name}` can be set or taken out only in a body of up to 1 MiB"))
}

/// A small body is in a file too while the memory for bodies is used up.
fn whole(body: &Body) -> Result<Option<Bytes>, SignError> {
    match body {
        _ if body.len() > MAX_EDITED => Ok(None),
        Body::Memory(bytes) => Ok(Some(bytes.clone())),
        _ => {
            let mut bytes = Vec::new();
            body.feed(MAX_EDITED, &mut |piece| bytes.extend_from_slice(piece))?;
            Ok(Some(bytes.into()))
        }
    }
}

/// A body of any other kind has no such field. This blocks if the body is in a file.
pub fn remove(request: &mut Request, name: &str) -> Result<(), SignError> {
    let edited = match kind_of(request)? {
        BodyKind::Json(bytes) => in_json(&bytes, name, None).ok().flatten(),
        BodyKind::Form(bytes) => Some(without_pair(&bytes, name)),
        BodyKind::Multipart(boundary) => match whole(&request.body)? {
            Some(bytes) => Some(multipart::without_field(&bytes, &boundary, name)),
            None if multipart::text_fields(&request.body, boundary)?.iter().any(|(own, _)| own == name) => {
                return Err(too_large(name));
            }
            None => None,
        },
        BodyKind::TooLarge if may_hold(request, name)? => return Err(too_large(name)),
        BodyKind::TooLarge | BodyKind::Other => None,
    };
    edited.into_iter().for_each(|bytes| request.body = Body::Memory(bytes.into()));
    Ok(())
}

/// In JSON, a name that starts with `/` is a pointer into the objects inside.
pub fn set(request: &mut Request, name: &str, value: &Value) -> Result<(), SignError> {
    let invalid = |what: &str| SignError::Invalid(format!("fields.{name}: the body is {what}"));
    let (edited, kind) = match kind_of(request)? {
        BodyKind::Json(bytes) => (in_json(&bytes, name, Some(value)).map_err(invalid)?, "application/json"),
        BodyKind::Form(bytes) => {
            let (others, mut pair) = (without_pair(&bytes, name), String::new());
            query::append(&mut pair, name, exact_json::as_text(&value.to_string()).as_bytes());
            (Some([&others[..], if others.is_empty() { b"" } else { b"&" }, pair.as_bytes()].concat()), FORM)
        }
        BodyKind::TooLarge => return Err(too_large(name)),
        BodyKind::Multipart(_) | BodyKind::Other => {
            return Err(invalid("neither JSON nor a URL-encoded form; for other bodies, send this among `parameters`"));
        }
    };
    request.headers.entry(header::CONTENT_TYPE).or_insert(HeaderValue::from_static(kind));
    edited.into_iter().for_each(|bytes| request.body = Body::Memory(bytes.into()));
    Ok(())
}

/// `None` if nothing has changed.
fn in_json(bytes: &[u8], name: &str, value: Option<&Value>) -> Result<Option<Vec<u8>>, &'static str> {
    let path: Vec<String> = if name.starts_with('/') { exact_json::steps(name).collect() } else { vec![name.into()] };
    let mut object = Object::parse(bytes).ok_or("not a JSON object")?;
    let has_changed = object.set(&path, value).ok_or("JSON with no object in this place")?;
    Ok(has_changed.then(|| object.to_string().into()))
}

fn without_pair(form: &[u8], name: &str) -> Vec<u8> {
    let is_kept = |pair: &&[u8]| {
        let own = pair.split(|byte| *byte == b'=').next().unwrap_or_default();
        *query::decode(&String::from_utf8_lossy(own)) != *name.as_bytes()
    };
    form.split(|byte| *byte == b'&').filter(is_kept).collect::<Vec<_>>().join(&b'&')
}
