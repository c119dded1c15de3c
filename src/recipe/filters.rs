//! The filters that a recipe can use.

use std::sync::LazyLock;

use base64::{
    Engine,
    engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD},
};
use md5::Md5;
use minijinja::{Environment, Error, ErrorKind, UndefinedBehavior, Value, filters as builtin, value::ValueKind};
use sha1::Sha1;
use sha2::{Sha256, Sha384, Sha512};

use super::{
    headers::Headers,
    inputs::Now,
    json,
    limits::{self, Allowance},
    pairs,
    raw::{self, Raw, invalid},
    signatures::{self, hash, mac, sha256},
};
use crate::{
    message::{path, query},
    signing::hex,
};

pub static ENVIRONMENT: LazyLock<Environment<'static>> = LazyLock::new(|| {
    let mut environment = Environment::empty();
    environment.set_undefined_behavior(UndefinedBehavior::Strict);
    environment.set_fuel(Some(limits::FUEL));
    for (name, filter) in PLAIN {
        environment.add_filter(name, filter);
    }
    for (name, filter) in KEYED {
        environment.add_filter(name, filter);
    }
    for (name, add) in OTHERS {
        add(&mut environment, name);
    }
    environment
});

type Plain = fn(&Value) -> Result<Value, Error>;
type Keyed = fn(&Value, &Value) -> Result<Value, Error>;
type Add = fn(&mut Environment<'static>, &'static str);

/// Filters that take no argument.
const PLAIN: [(&str, Plain); 21] = [
    ("md5", hash::<Md5>),
    ("sha1", hash::<Sha1>),
    ("sha384", hash::<Sha384>),
    ("sha256", sha256),
    ("sha512", hash::<Sha512>),
    ("hex", |value| Ok(hex(raw::bytes(value)?).into())),
    ("base64", |value| Ok(STANDARD.encode(raw::bytes(value)?).into())),
    ("base64url", |value| Ok(URL_SAFE_NO_PAD.encode(raw::bytes(value)?).into())),
    ("percent_encode", |value| Ok(query::encode(&raw::bytes(value)?).to_string().into())),
    ("from_hex", from_hex),
    ("from_base64", from_base64),
    ("percent_decode", |value| Ok(Raw::text_or_bytes(path::decode(&raw::bytes(value)?).into_owned()))),
    ("text", text),
    ("pairs", pairs::pairs),
    ("present", pairs::present),
    ("encode", pairs::encode),
    ("group", pairs::group),
    ("to_json", json::to_json),
    ("private_key", signatures::private_key),
    ("algorithm", signatures::algorithm),
    ("fail", |reason| Err(Error::new(ErrorKind::InvalidOperation, raw::text(reason)?.into_owned()))),
];

const KEYED: [(&str, Keyed); 5] = [
    ("hmac_md5", mac::<Md5>),
    ("hmac_sha1", mac::<Sha1>),
    ("hmac_sha256", mac::<Sha256>),
    ("hmac_sha384", mac::<Sha384>),
    ("hmac_sha512", mac::<Sha512>),
];

/// Each of these has a type of its own.
const OTHERS: [(&str, Add); 23] = [
    ("join", |to, name| to.add_filter(name, join)),
    ("take", |to, name| to.add_filter(name, take)),
    ("strftime", |to, name| to.add_filter(name, strftime)),
    ("prefixed", |to, name| to.add_filter(name, prefixed)),
    ("sign", |to, name| to.add_filter(name, signatures::sign)),
    ("jwt", |to, name| to.add_filter(name, signatures::jwt)),
    ("json", |to, name| to.add_filter(name, json::json)),
    ("with_field", |to, name| to.add_filter(name, json::with_field)),
    ("only", |to, name| to.add_filter(name, pairs::only)),
    ("without", |to, name| to.add_filter(name, pairs::without)),
    ("get", |to, name| to.add_filter(name, pairs::get)),
    ("map", |to, name| to.add_filter(name, pairs::map)),
    ("map_names", |to, name| to.add_filter(name, pairs::map_names)),
    ("map_values", |to, name| to.add_filter(name, pairs::map_values)),
    ("sorted", |to, name| to.add_filter(name, pairs::sorted)),
    ("lower", |to, name| to.add_filter(name, builtin::lower)),
    ("upper", |to, name| to.add_filter(name, builtin::upper)),
    ("trim", |to, name| to.add_filter(name, builtin::trim)),
    ("replace", |to, name| to.add_filter(name, builtin::replace)),
    ("split", |to, name| to.add_filter(name, builtin::split)),
    ("first", |to, name| to.add_filter(name, builtin::first)),
    ("last", |to, name| to.add_filter(name, builtin::last)),
    ("sort", |to, name| to.add_filter(name, builtin::sort)),
];

pub fn names() -> Vec<&'static str> {
    [&PLAIN.map(|it| it.0)[..], &KEYED.map(|it| it.0), &OTHERS.map(|it| it.0)].concat()
}

// The decoders' own errors quote the faulty character, which may be part of a secret.
fn from_hex(value: &Value) -> Result<Value, Error> {
    hex::decode(raw::bytes(value)?)
        .map(Raw::of_bytes)
        .map_err(|_| invalid("`from_hex` got text that is not hex; check the keys"))
}

/// Takes either alphabet, with or without padding.
fn from_base64(value: &Value) -> Result<Value, Error> {
    let text = String::from_utf8_lossy(&raw::bytes(value)?).trim_end_matches('=').replace('+', "-").replace('/', "_");
    URL_SAFE_NO_PAD
        .decode(text)
        .map(Raw::of_bytes)
        .map_err(|_| invalid("`from_base64` got text that is not base64; check the keys"))
}

fn text(value: &Value) -> Result<Value, Error> {
    str::from_utf8(&raw::bytes(value)?).map(Value::from).map_err(|_| invalid("`text` got bytes that are not UTF-8"))
}

/// Flattens lists in the list. The result is text, unless an item is bytes.
fn join(list: Value, separator: Option<&str>) -> Result<Value, Error> {
    let mut items = Vec::with_capacity(8);
    Allowance::new().spend(&list)?;
    flatten(list, &mut items)?;
    let separator = separator.unwrap_or_default();
    if separator.len().saturating_mul(items.len()) > raw::MAX_SIZE {
        return Err(raw::too_much());
    }
    if items.iter().all(|item| item.downcast_object_ref::<Raw>().is_none()) {
        let mut joined = String::with_capacity(256);
        for (index, item) in items.iter().enumerate() {
            joined.extend([if index > 0 { separator } else { "" }, &raw::text(item)?]);
        }
        return Ok(joined.into());
    }
    let (mut joined, separator) = (Raw::default(), Value::from(separator));
    for (index, item) in items.iter().enumerate() {
        if index > 0 {
            joined.push(&separator)?;
        }
        joined.push(item)?;
    }
    Ok(Value::from_object(joined))
}

fn flatten(value: Value, items: &mut Vec<Value>) -> Result<(), Error> {
    if matches!(value.kind(), ValueKind::Seq | ValueKind::Iterable) {
        value.try_iter()?.try_for_each(|item| flatten(item, items))
    } else {
        items.push(value);
        Ok(())
    }
}

fn take(value: &Value, limit: u64) -> Result<Value, Error> {
    let mut start = Raw::default();
    start.push(value)?;
    start.truncate(limit);
    Ok(Value::from_object(start))
}

fn strftime(now: &Value, format: &str) -> Result<String, Error> {
    let Now(now) = now.downcast_object_ref().ok_or_else(|| invalid("`strftime` applies to `now`"))?;
    jiff::fmt::strtime::format(format, *now).map_err(|_| invalid("`strftime` does not know this format"))
}

fn prefixed(headers: &Value, prefix: &str) -> Result<Value, Error> {
    let headers: &Headers = headers.downcast_object_ref().ok_or_else(|| invalid("`prefixed` applies to `headers`"))?;
    Ok(headers.prefixed(prefix))
}
