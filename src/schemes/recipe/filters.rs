//! The filters that a recipe can use.

use std::sync::LazyLock;

use aws_lc_rs::{digest, hmac};
use base64::{
    Engine,
    engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD},
};
use minijinja::{Environment, Error, UndefinedBehavior, Value, filters as builtin, value::ValueKind};

use super::{
    inputs::{Headers, Now},
    raw::{self, Raw, invalid},
};
use crate::{message::query, schemes::signing::hex};

pub static ENVIRONMENT: LazyLock<Environment<'static>> = LazyLock::new(|| {
    let mut environment = Environment::empty();
    environment.set_undefined_behavior(UndefinedBehavior::Strict);
    add_filters(&mut environment);
    environment
});

macro_rules! filters {
    ($($name:literal => $filter:expr,)*) => {
        pub const FILTERS: &[&str] = &[$($name),*];

        fn add_filters(environment: &mut Environment) {
            $(environment.add_filter($name, $filter);)*
        }
    };
}

filters! {
    "sha1" => |value: &Value| hash(&digest::SHA1_FOR_LEGACY_USE_ONLY, value),
    "sha256" => sha256,
    "sha512" => |value: &Value| hash(&digest::SHA512, value),
    "hmac_sha1" => |value: &Value, key: &Value| mac(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, value, key),
    "hmac_sha256" => |value: &Value, key: &Value| mac(hmac::HMAC_SHA256, value, key),
    "hmac_sha512" => |value: &Value, key: &Value| mac(hmac::HMAC_SHA512, value, key),
    "hex" => |value: &Value| raw::bytes(value).map(hex),
    "base64" => |value: &Value| raw::bytes(value).map(|bytes| STANDARD.encode(bytes)),
    "base64url" => |value: &Value| raw::bytes(value).map(|bytes| URL_SAFE_NO_PAD.encode(bytes)),
    "percent_encode" => |value: &Value| raw::bytes(value).map(|bytes| query::encode(&bytes).to_string()),
    "from_hex" => from_hex,
    "from_base64" => from_base64,
    "percent_decode" => percent_decode,
    "text" => text,
    "join" => join,
    "take" => take,
    "strftime" => strftime,
    "prefixed" => prefixed,
    "lower" => builtin::lower,
    "upper" => builtin::upper,
    "trim" => builtin::trim,
    "replace" => builtin::replace,
    "split" => builtin::split,
    "first" => builtin::first,
    "last" => builtin::last,
    "sort" => builtin::sort,
}

fn sha256(value: &Value) -> Result<Value, Error> {
    match value.downcast_object_ref().and_then(Raw::as_body).and_then(|body| body.sha256().ok()) {
        Some(digest) => Ok(Raw::of_bytes(digest.as_ref())),
        None => hash(&digest::SHA256, value),
    }
}

fn hash(algorithm: &'static digest::Algorithm, value: &Value) -> Result<Value, Error> {
    let mut context = digest::Context::new(algorithm);
    raw::feed(value, &mut |piece| context.update(piece))?;
    Ok(Raw::of_bytes(context.finish().as_ref()))
}

fn mac(algorithm: hmac::Algorithm, value: &Value, key: &Value) -> Result<Value, Error> {
    let mut context = raw::start_hmac(algorithm, key)?;
    raw::feed(value, &mut |piece| context.update(piece))?;
    Ok(Raw::of_bytes(context.sign().as_ref()))
}

// The decoders' own errors quote the faulty character, which may be part of a secret.
fn from_hex(value: &Value) -> Result<Value, Error> {
    const_hex::decode(raw::bytes(value)?)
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

fn percent_decode(value: &Value) -> Result<Value, Error> {
    Ok(Raw::text_or_bytes(percent_encoding::percent_decode(&raw::bytes(value)?).collect()))
}

fn text(value: &Value) -> Result<String, Error> {
    String::from_utf8(raw::bytes(value)?.into_owned()).map_err(|_| invalid("`text` got bytes that are not UTF-8"))
}

/// Flattens lists in the list. The result is text, unless an item is bytes.
fn join(list: &Value, separator: Option<&str>) -> Result<Value, Error> {
    let mut items = Vec::with_capacity(8);
    flatten(list, &mut items)?;
    let separator = separator.unwrap_or_default();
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

fn flatten(value: &Value, items: &mut Vec<Value>) -> Result<(), Error> {
    if matches!(value.kind(), ValueKind::Seq | ValueKind::Iterable) {
        value.try_iter()?.try_for_each(|item| flatten(&item, items))
    } else {
        items.push(value.clone());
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
