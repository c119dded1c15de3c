//! Hashes and encodings that several schemes use.

use aws_lc_rs::hmac;
use base64::{Engine, engine::general_purpose::STANDARD};

pub use const_hex::encode as hex;

pub fn hmac_key(secret: impl AsRef<[u8]>) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, secret.as_ref())
}

/// The `Authorization` value of RFC 7617.
pub fn basic(username: &str, password: &str) -> String {
    let mut value = "Basic ".to_owned();
    STANDARD.encode_string([username, ":", password].concat(), &mut value);
    value
}
