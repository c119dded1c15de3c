//! Masks a text that comes in pieces, holding back only what may be the start of a secret.

use std::mem;

use super::{search::Search, secrets::Secrets};

/// Overwrites each secret with as many `*`, which keeps lengths and binary formats valid.
#[derive(Default)]
pub struct Masker {
    held: Vec<u8>,
    search: Search,
}

impl Masker {
    /// Gives the text that this piece settles. After the one that `is_last`, a new text begins.
    pub fn push(&mut self, secrets: &Secrets, piece: &[u8], is_last: bool) -> Vec<u8> {
        self.held.extend_from_slice(piece);
        secrets.search(&mut self.search, &self.held, is_last);
        let length = self.search.settled();
        if length == 0 && !is_last {
            return Vec::new();
        }
        let unsettled = self.held.split_off(length);
        let mut settled = mem::replace(&mut self.held, unsettled);
        for found in &self.search.found {
            settled.get_mut(found.start..found.end.min(length)).unwrap_or_default().fill(b'*');
        }
        if is_last {
            self.search = Search::default();
        } else {
            self.search.forget(length);
        }
        settled
    }

    /// How many bytes have been pushed and not yet given back.
    pub fn held(&self) -> usize {
        self.held.len()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::test_support::{secrets, seeded};

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_stream_is_masked_alike_wherever_it_is_cut(
            text in r"(key/|key%2F|key\\/|key&#47;|1234|%|\\|&|6b 65 79 2f 31 32 33 34|key/1234){0,9}",
            piece in 1..9_usize,
        ) {
            let (secrets, mut masker) = (secrets(&["key/1234", "key/12341234"]), Masker::default());
            let whole = masker.push(&secrets, text.as_bytes(), true);
            prop_assert!(!secrets.occur_in(&whole) && !String::from_utf8_lossy(&whole).contains("key/1234"));
            let mut sent: Vec<u8> =
                text.as_bytes().chunks(piece).flat_map(|piece| masker.push(&secrets, piece, false)).collect();
            sent.extend(masker.push(&secrets, b"", true));
            prop_assert_eq!(sent, whole);
        }
    }

    #[test]
    fn a_secret_that_repeats_itself_without_end_costs_the_rest_of_the_text() {
        let (secrets, mut masker) = (secrets(&[&format!("{}z", "a".repeat(9000))]), Masker::default());
        assert_eq!(masker.push(&secrets, &[b"x", &[b'a'; 999][..]].concat(), false), [b"x", &[b'*'; 999][..]].concat());
        assert_eq!(masker.push(&secrets, b"more", true), b"****");
        assert_eq!(masker.push(&secrets, b"the next text", true), b"the next text");
    }
}
