//! Bytes in a recipe. They are never turned into text by accident, and a body among them is never loaded whole.

use std::{borrow::Cow, cell::Cell, fmt, sync::Arc};

use minijinja::{
    Error, ErrorKind, Value,
    value::{Object, ObjectRepr, ValueKind},
};

use crate::{
    message::{Body, spool::MAX_IN_MEMORY},
    schemes::signing::hex,
};

thread_local! {
    /// minijinja's `~` formats its operands, and formatting has no way to fail but a panic.
    static USED_AS_TEXT: Cell<bool> = const { Cell::new(false) };
}

#[derive(Debug, thiserror::Error)]
#[error("this step needs the whole body at once, which works up to 1 MiB; only hashes and HMACs take more")]
pub struct TooLarge;

/// Pieces in a row, each a body and how much of it counts.
#[derive(Default)]
pub struct Raw(Vec<(Body, u64)>);

impl Raw {
    pub fn of_body(body: Body) -> Value {
        let length = body.len();
        Value::from_object(Self(vec![(body, length)]))
    }

    pub fn of_bytes(bytes: impl Into<Vec<u8>>) -> Value {
        Self::of_body(Body::Memory(bytes.into().into()))
    }

    pub fn text_or_bytes(bytes: Vec<u8>) -> Value {
        String::from_utf8(bytes).map_or_else(|error| Self::of_bytes(error.into_bytes()), Value::from)
    }

    pub fn push(&mut self, value: &Value) -> Result<(), Error> {
        match value.downcast_object_ref::<Self>() {
            Some(other) => self.0.extend(other.0.iter().cloned()),
            None => {
                let text = Body::Memory(text(value)?.into_owned().into());
                let length = text.len();
                self.0.push((text, length));
            }
        }
        Ok(())
    }

    pub fn truncate(&mut self, mut limit: u64) {
        for (_, length) in &mut self.0 {
            *length = limit.min(*length);
            limit -= *length;
        }
    }

    /// A body that is all here and untouched, whose SHA-256 may be known already.
    pub fn as_body(&self) -> Option<&Body> {
        if let [(body, length)] = self.0.as_slice() { (body.len() == *length).then_some(body) } else { None }
    }

    fn len(&self) -> u64 {
        self.0.iter().map(|(_, length)| length).sum()
    }
}

impl Object for Raw {
    fn repr(self: &Arc<Self>) -> ObjectRepr {
        ObjectRepr::Plain
    }

    fn is_true(self: &Arc<Self>) -> bool {
        self.len() > 0
    }

    fn render(self: &Arc<Self>, _: &mut fmt::Formatter<'_>) -> fmt::Result {
        flag_use_as_text()
    }
}

impl fmt::Debug for Raw {
    fn fmt(&self, _: &mut fmt::Formatter<'_>) -> fmt::Result {
        flag_use_as_text()
    }
}

pub fn flag_use_as_text() -> fmt::Result {
    USED_AS_TEXT.set(true);
    Ok(())
}

/// Since this was last asked.
pub fn was_used_as_text() -> bool {
    USED_AS_TEXT.replace(false)
}

pub fn invalid(reason: &'static str) -> Error {
    Error::new(ErrorKind::InvalidOperation, reason)
}

pub fn text(value: &Value) -> Result<Cow<'_, str>, Error> {
    match (value.as_str(), value.kind()) {
        (Some(text), _) => Ok(text.into()),
        (None, ValueKind::Number) => Ok(value.to_string().into()),
        (None, ValueKind::Seq) => Err(invalid("a filter got a list; `join` it first")),
        _ => Err(invalid("a filter got something other than text, a number or bytes")),
    }
}

/// Passes on the bytes of any value, in pieces. Text is UTF-8.
pub fn feed(value: &Value, consume: &mut dyn FnMut(&[u8])) -> Result<(), Error> {
    let Some(Raw(pieces)) = value.downcast_object_ref() else {
        return text(value).map(|text| consume(text.as_bytes()));
    };
    pieces
        .iter()
        .try_for_each(|(body, length)| body.feed(*length, consume))
        .map_err(|_| invalid("cannot read the kept upload"))
}

pub fn bytes(value: &Value) -> Result<Cow<'_, [u8]>, Error> {
    if let Some(text) = value.as_str() {
        return Ok(text.as_bytes().into());
    }
    if value.downcast_object_ref().is_some_and(|Raw(pieces)| pieces.iter().any(|(_, length)| *length > MAX_IN_MEMORY)) {
        return Err(invalid("too large").with_source(TooLarge));
    }
    if let Some([(Body::Memory(bytes), length)]) = value.downcast_object_ref().map(|Raw(pieces)| pieces.as_slice()) {
        return Ok(bytes.get(..*length as usize).unwrap_or_default().into());
    }
    let mut bytes = Vec::new();
    feed(value, &mut |piece| bytes.extend_from_slice(piece))?;
    Ok(bytes.into())
}

/// Stricter than minijinja's `==`, which compares objects by how they print.
pub fn is_same(one: &Value, other: &Value) -> bool {
    match (one.downcast_object_ref::<Raw>(), other.downcast_object_ref::<Raw>()) {
        (Some(one), Some(other)) => std::ptr::eq(one, other),
        _ => matches!(one.kind(), ValueKind::String | ValueKind::Number) && one.kind() == other.kind() && one == other,
    }
}

/// For `sign`.
pub fn display(value: &Value) -> String {
    match (bytes(value), value.downcast_object_ref::<Raw>()) {
        (Ok(bytes), _) => {
            String::from_utf8(bytes.into_owned()).unwrap_or_else(|it| format!("bytes {}", hex(it.as_bytes())))
        }
        (Err(_), Some(raw)) => format!("({} bytes)", raw.len()),
        (Err(_), None) => {
            let shown = value.to_string();
            was_used_as_text();
            shown
        }
    }
}
