//! Filters that read and write JSON.

use std::collections::BTreeMap;

use minijinja::{Error, Value, value::ValueKind};
use serde_json::{
    Value as Json,
    value::{RawValue, to_raw_value},
};

use super::{
    limits::Allowance,
    raw::{self, invalid},
};

pub fn to_json(value: &Value) -> Result<Value, Error> {
    Ok(of(value)?.to_string().into())
}

/// A field that comes from an `if` with no `else` is left out.
pub fn of(value: &Value) -> Result<Json, Error> {
    fn convert(value: &Value) -> Result<Json, Error> {
        Ok(match value.kind() {
            ValueKind::Bool => value.is_true().into(),
            ValueKind::Number => value.to_string().parse().map_err(|_| invalid("JSON has no such number"))?,
            ValueKind::Seq | ValueKind::Iterable => {
                value.try_iter()?.map(|item| convert(&item)).collect::<Result<_, _>>()?
            }
            ValueKind::Map => {
                let fields = value
                    .try_iter()?
                    .filter_map(|name| Some((value.get_item(&name).ok().filter(|it| !it.is_undefined())?, name)));
                Json::Object(
                    fields
                        .map(|(value, name)| Ok((raw::text(&name)?.into_owned(), convert(&value)?)))
                        .collect::<Result<_, Error>>()?,
                )
            }
            _ => str::from_utf8(&raw::bytes(value)?)
                .map_err(|_| invalid("JSON holds only text; apply `hex` or `base64`"))?
                .into(),
        })
    }
    Allowance::new().spend(value).and_then(|()| convert(value))
}

/// The field at a JSON pointer. Whatever is not text comes as its JSON, and what is missing is empty.
pub fn json(document: &Value, pointer: &str) -> Result<Value, Error> {
    if !pointer.is_empty() && !pointer.starts_with('/') {
        return Err(invalid("`json` takes a pointer, such as \"/data/id\""));
    }
    Ok(match serde_json::from_slice::<Json>(&raw::bytes(document)?).unwrap_or_default().pointer(pointer) {
        Some(Json::String(text)) => text.as_str().into(),
        None | Some(Json::Null) => "".into(),
        Some(other) => other.to_string().into(),
    })
}

/// Sets one field of an object. The others keep their bytes, so that no number is rounded.
pub fn with_field(document: &Value, name: &str, value: &Value) -> Result<Value, Error> {
    let (bytes, not_json) = (raw::bytes(document)?, |_| invalid("`with_field` got something other than a JSON object"));
    let mut fields: BTreeMap<String, Box<RawValue>> =
        if bytes.is_empty() { BTreeMap::new() } else { serde_json::from_slice(&bytes).map_err(not_json)? };
    fields.insert(name.into(), to_raw_value(&of(value)?).map_err(not_json)?);
    serde_json::to_string(&fields).map(Value::from).map_err(not_json)
}
