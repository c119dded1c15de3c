use std::{borrow::Cow, ops::Range};

use bytes::Bytes;

use super::spelling::{self, ESCAPES, Match};
use crate::secret::Secret;

/// A shorter value would be found in innocent text.
const SHORTEST: usize = 8;

/// Values that no caller may see.
#[derive(Clone, Default)]
pub struct Secrets {
    values: Vec<Bytes>,
    /// The bytes with which a spelling of one of them can start, and those that can follow unless that is an escape.
    first_bytes: ByteSet,
    second_bytes: ByteSet,
}

#[derive(Clone, Default)]
struct ByteSet([u64; 4]);

impl ByteSet {
    /// Adds the byte, the escapes that could stand for it, and the digit of a hex dump in its place.
    fn add(&mut self, byte: u8, nibble: u8) {
        let digit = char::from_digit(nibble.into(), 16).unwrap_or_default() as u8;
        for byte in ESCAPES.into_iter().chain([byte, digit, digit.to_ascii_uppercase()]) {
            if let Some(bits) = self.0.get_mut(usize::from(byte / 64)) {
                *bits |= 1 << (byte % 64);
            }
        }
    }

    fn has(&self, byte: u8) -> bool {
        self.0.get(usize::from(byte / 64)).is_some_and(|bits| bits >> (byte % 64) & 1 == 1)
    }
}

enum Found {
    Secret(Range<usize>),
    /// What follows this position may turn out to be a secret.
    Undecided(usize),
}

struct Wiped(Secret);

impl AsRef<[u8]> for Wiped {
    fn as_ref(&self) -> &[u8] {
        self.0.expose().as_bytes()
    }
}

impl Secrets {
    pub fn add(&mut self, secret: &Secret) {
        self.add_bytes(Bytes::from_owner(Wiped(secret.clone())));
    }

    /// A header's last word is the token or signature, which may be echoed without the rest.
    pub fn add_header(&mut self, value: Bytes) {
        if let Some(space) = value.iter().rposition(|byte| *byte == b' ') {
            self.add_bytes(value.slice(space + 1..));
        }
        self.add_bytes(value);
    }

    pub fn add_bytes(&mut self, value: Bytes) {
        let ([first, second, ..], true) = (&value[..], value.len() >= SHORTEST && !self.values.contains(&value)) else {
            return;
        };
        self.first_bytes.add(*first, first >> 4);
        self.second_bytes.add(*second, first & 0xF);
        self.values.push(value);
    }

    pub fn add_all(&mut self, other: &Self) {
        other.values.iter().for_each(|value| self.add_bytes(value.clone()));
    }

    /// Whether `text` holds a secret or, unless it `is_all` there is, may end in the start of one.
    pub fn occur_in(&self, text: &[u8], is_all: bool) -> bool {
        self.find(text, 0, is_all).is_some()
    }

    /// Puts `mask` in the place of each secret.
    pub fn replace<'a>(&self, text: &'a [u8], mask: &str) -> Cow<'a, [u8]> {
        let (mut masked, mut from) = (Vec::new(), 0);
        while let Some(Found::Secret(found)) = self.find(text, from, true) {
            masked.extend(text.get(from..found.start).into_iter().flatten().chain(mask.as_bytes()));
            from = found.end;
        }
        if from == 0 { text.into() } else { [&masked, text.get(from..).unwrap_or_default()].concat().into() }
    }

    pub fn replace_in_text(&self, text: &str, mask: &str) -> String {
        String::from_utf8_lossy(&self.replace(text.as_bytes(), mask)).into_owned()
    }

    /// Overwrites each secret with as many `*`, which keeps lengths and binary formats valid. Returns how much of the
    /// text is settled. Unless it `is_all` there is, the rest must be given again with what follows it.
    pub fn overwrite(&self, text: &mut [u8], is_all: bool) -> usize {
        let mut from = 0;
        loop {
            match self.find(text, from, is_all) {
                None => return text.len(),
                Some(Found::Undecided(start)) => return start,
                Some(Found::Secret(found)) => {
                    from = found.end;
                    text.get_mut(found).unwrap_or_default().fill(b'*');
                }
            }
        }
    }

    fn find(&self, text: &[u8], from: usize, is_all: bool) -> Option<Found> {
        let end = if is_all { (text.len() + 1).saturating_sub(SHORTEST) } else { text.len() };
        (from..).zip(text.get(from..end)?).filter(|(_, byte)| self.first_bytes.has(**byte)).find_map(
            |(start, first)| {
                let rest = text.get(start..)?;
                if !ESCAPES.contains(first) && rest.get(1).is_some_and(|second| !self.second_bytes.has(*second)) {
                    return None;
                }
                match self.values.iter().map(|secret| spelling::starts_with(rest, secret, is_all)).max()? {
                    Match::No => None,
                    Match::Whole(length) => Some(Found::Secret(start..start + length)),
                    Match::Unfinished => Some(Found::Undecided(start)),
                }
            },
        )
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::test_support::seeded;

    fn secrets(values: &[&str]) -> Secrets {
        let mut secrets = Secrets::default();
        values.iter().for_each(|value| secrets.add(&Secret::new(*value)));
        secrets
    }

    #[test]
    fn a_secret_is_found_in_each_encoders_spelling() {
        for (secret, echo) in [
            ("ab/cd+ef==", "ab/cd+ef=="),
            ("ab/cd+ef==", "ab%2Fcd%2bef%3D%3D"),
            ("ab/cd+ef==", "ab/cd%2Bef%3D%3D"),
            ("ab/cd+ef==", "ab%252Fcd%252Bef%253D%253D"),
            ("ab/cd+ef==", r"ab\/cd\u002Bef\u003d\u003d"),
            ("ab/cd+ef==", "ab&#x2F;cd&#43;ef=="),
            ("ab/cd+ef==", "61 62 2f 63 64 2b 65 66 3d 3d"),
            ("/pass word", "%2Fpass+word"),
            (r#"a"b\c&é😀"#, r#"a\"b\\c\u0026\u00e9\ud83d\ude00"#),
            (r#"a"b\c&é😀"#, r"a&quot;b\c&amp;%C3%A9😀"),
            ("100%25sure", "100%25sure"),
            ("100%25sure", "100%2525sure"),
        ] {
            assert_eq!(secrets(&[secret]).replace_in_text(&format!("<{echo}> <{echo}"), "-"), "<-> <-", "{echo}");
        }
    }

    #[test]
    fn the_longest_secret_wins_and_short_or_partial_ones_are_left() {
        let secrets = secrets(&["7-bytes", "8--bytes", "8--bytes-and-more"]);
        assert_eq!(secrets.replace_in_text("7-bytes 8--bytes-and-more 8--bytes 8--byte", "-"), "7-bytes - - 8--byte");
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_stream_is_masked_alike_wherever_it_is_cut(
            text in r"(key/|key%2F|key\\/|key&#47;|1234|%|\\|&|6b 65 79 2f 31 32 33 34|key/1234){0,9}",
            piece in 1..9_usize,
        ) {
            let secrets = secrets(&["key/1234", "key/12341234"]);
            let (mut whole, mut sent, mut held) = (text.clone().into_bytes(), Vec::new(), Vec::new());
            secrets.overwrite(&mut whole, true);
            prop_assert!(!secrets.occur_in(&whole, true) && !String::from_utf8_lossy(&whole).contains("key/1234"));
            for piece in text.as_bytes().chunks(piece) {
                held.extend(piece);
                let settled = secrets.overwrite(&mut held, false);
                sent.extend(held.drain(..settled));
            }
            secrets.overwrite(&mut held, true);
            prop_assert_eq!([sent, held].concat(), whole);
        }
    }
}
