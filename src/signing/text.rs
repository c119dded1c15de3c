//! Finding and replacing text in replies.

use super::draft::{Addition, Exposure, Place};
use crate::message::query;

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

/// A shorter value would be found in innocent text.
const SHORTEST_REDACTED: usize = 8;

/// Replaces each confidential value that signing added.
pub fn redact_additions(mut text: String, additions: &[Addition]) -> String {
    for addition in additions.iter().filter(|addition| addition.exposure > Exposure::Public) {
        let value = String::from_utf8_lossy(&addition.value);
        // A header's last word is the token or signature, which may be echoed without the rest.
        let last_word = value.rsplit(' ').next().filter(|_| matches!(addition.place, Place::Header(_)));
        for secret in [&*value].into_iter().chain(last_word).filter(|secret| secret.len() >= SHORTEST_REDACTED) {
            text = redact(text, secret);
        }
    }
    text
}
