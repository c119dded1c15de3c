//! The fields of a body that is JSON or a form. Those that a recipe does not touch keep their bytes.

use bytes::Bytes;
use http::{HeaderValue, Method, header};
use serde_json::Value;

use super::multipart;
use crate::{
    message::{Body, Request, headers, query},
    recipe::values::exact_json::{self, Object},
    signing::SignError,
};

const FORM: &str = "application/x-www-form-urlencoded";
const MAX_EDITED: u64 = 1 << 20;

/// Enough of a body to tell its kind by.
const START: u64 = 1024;

pub enum BodyKind {
    Json,
    Form,
    /// With the boundary.
    Multipart(String),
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
    let (kind, mut start) = (media_type(request), Vec::new());
    request.body.feed(START, &mut |piece| start.extend_from_slice(piece))?;
    let first_name = start.split(|byte| b"=&".contains(byte)).next().unwrap_or_default();
    let is_a_name = first_name.iter().all(u8::is_ascii_graphic) && !matches!(first_name.first(), Some(b'[' | b'<'));
    // curl and urllib call any body a form, unless they are told otherwise, and `fetch` calls it text.
    Ok(match kind.as_str() {
        kind if kind.contains("json") => BodyKind::Json,
        // This is how a file is stored as it is.
        "" | "text/plain" if request.method == Method::PUT => BodyKind::Other,
        FORM | "" | "text/plain" if start.trim_ascii_start().starts_with(b"{") => BodyKind::Json,
        FORM | "" if is_a_name => BodyKind::Form,
        _ => BodyKind::Other,
    })
}

/// For a body that is too large to parse.
fn holds_any(body: &Body, texts: &[String]) -> Result<bool, SignError> {
    let overlap = texts.iter().map(String::len).max().unwrap_or_default();
    let (mut window, mut is_found) = (b"&".to_vec(), false);
    body.feed(u64::MAX, &mut |piece| {
        window.extend_from_slice(piece);
        is_found |= texts.iter().any(|text| memchr::memmem::find(&window, text.as_bytes()).is_some());
        window.drain(..window.len().saturating_sub(overlap));
    })?;
    Ok(is_found)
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
    let kind = kind_of(request)?;
    let Some(bytes) = whole(&request.body)? else {
        let last_step = name.rsplit('/').next().unwrap_or(name);
        let is_there = match kind {
            BodyKind::Json => holds_any(&request.body, &[format!("\"{last_step}\":"), format!("\"{last_step}\" :")])?,
            BodyKind::Form => {
                holds_any(&request.body, &[format!("&{name}="), format!("&{}=", query::encode(name.as_bytes()))])?
            }
            BodyKind::Multipart(boundary) => {
                multipart::text_fields(&request.body, boundary)?.iter().any(|(own, _)| own == name)
            }
            BodyKind::Other => false,
        };
        return if is_there { Err(too_large(name)) } else { Ok(()) };
    };
    let edited = match kind {
        BodyKind::Json => in_json(&bytes, name, None).ok().flatten(),
        BodyKind::Form => Some(without_pair(&bytes, name)),
        BodyKind::Multipart(boundary) => Some(multipart::without_field(&bytes, &boundary, name)),
        BodyKind::Other => None,
    };
    let edited = edited.filter(|edited| *edited != bytes);
    edited.iter().for_each(|_| drop_checksums(request));
    edited.into_iter().for_each(|bytes| request.body = Body::Memory(bytes.into()));
    Ok(())
}

/// In JSON, a name that starts with `/` is a pointer into the objects inside.
pub fn set(request: &mut Request, name: &str, value: &Value) -> Result<(), SignError> {
    let invalid = |what: &str| SignError::Invalid(format!("fields.{name}: the body is {what}"));
    let bytes = whole(&request.body)?.ok_or_else(|| too_large(name))?;
    let (edited, kind) = match kind_of(request)? {
        BodyKind::Json => (in_json(&bytes, name, Some(value)).map_err(invalid)?, "application/json"),
        BodyKind::Form => {
            let (others, mut pair) = (without_pair(&bytes, name), String::new());
            query::append(&mut pair, name, exact_json::as_text(&value.to_string()).as_bytes());
            (Some([&others[..], if others.is_empty() { b"" } else { b"&" }, pair.as_bytes()].concat()), FORM)
        }
        BodyKind::Multipart(_) | BodyKind::Other => {
            return Err(invalid("neither JSON nor a URL-encoded form; for other bodies, send this among `parameters`"));
        }
    };
    request.headers.entry(header::CONTENT_TYPE).or_insert(HeaderValue::from_static(kind));
    edited.into_iter().for_each(|bytes| request.body = Body::Memory(bytes.into()));
    Ok(())
}

/// The caller's checksums are of a body that is not the one sent.
pub fn drop_checksums(request: &mut Request) {
    for name in ["content-md5", "digest", "content-digest", "repr-digest"] {
        request.headers.remove(name);
    }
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
