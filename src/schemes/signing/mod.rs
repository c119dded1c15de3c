//! The parts that signatures are made of.

pub mod canonical;
pub mod draft;
#[cfg(test)]
pub mod rig;
pub mod time;

use aws_lc_rs::hmac;
use base64::{Engine, engine::general_purpose::STANDARD};

pub use const_hex::encode as hex;

use crate::message::query;

pub fn hmac_key(secret: impl AsRef<[u8]>) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, secret.as_ref())
}

/// The `Authorization` value of RFC 7617.
pub fn basic(username: &str, password: &str) -> String {
    let mut value = "Basic ".to_owned();
    STANDARD.encode_string([username, ":", password].concat(), &mut value);
    value
}

/// Whether `content` holds `words`, in any letter case.
pub fn mentions(content: &[u8], words: &str) -> bool {
    words.is_empty() || content.windows(words.len()).any(|window| window.eq_ignore_ascii_case(words.as_bytes()))
}

pub fn between<'a>(text: &'a str, open: &str, close: &str) -> Option<&'a str> {
    Some(text.split_once(open)?.1.split_once(close)?.0)
}

/// Replaces a secret, whether it is written plainly or encoded for a query once or twice.
pub fn redact(text: String, secret: &str) -> String {
    let once = query::encode(secret.as_bytes()).to_string();
    let twice = query::encode(once.as_bytes()).to_string();
    [&twice, &once, secret].iter().fold(text, |text, spelling| text.replace(spelling, "redacted"))
}
