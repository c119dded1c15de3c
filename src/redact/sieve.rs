//! Rules out most places in a text at the cost of one look-up for each byte.

use super::spelling::{ESCAPES, hex_digit};

/// How many bytes of a secret's start are compared.
pub const WIDTH: usize = 4;

/// Bit `n` of an entry says that the byte may stand at place `n` of a plain secret, and bit `4 + n` of a hex dump.
const FIRST_PLACES: u16 = 0b0001_0001;
const LAST_PLACES: u16 = 0b1000_1000;
const IS_ESCAPE: u16 = 1 << 15;

#[derive(Clone)]
pub struct Sieve([u16; 256]);

impl Default for Sieve {
    fn default() -> Self {
        let mut sieve = Self([0; 256]);
        ESCAPES.into_iter().for_each(|escape| sieve.allow(escape, IS_ESCAPE));
        sieve
    }
}

impl Sieve {
    pub fn add(&mut self, start: [u8; WIDTH]) {
        for (place, byte) in start.into_iter().enumerate() {
            self.allow(if byte == b'+' { b' ' } else { byte }, 1 << place);
        }
        let [a, b, c, d] = [start[0] >> 4, start[0], start[1] >> 4, start[1]].map(hex_digit);
        for dump in [[a, b, c, d], [a, b, b' ', c]] {
            for (place, byte) in dump.into_iter().enumerate() {
                self.allow(byte, 1 << (WIDTH + place));
                self.allow(byte.to_ascii_uppercase(), 1 << (WIDTH + place));
            }
        }
    }

    fn allow(&mut self, byte: u8, bits: u16) {
        if let Some(entry) = self.0.get_mut(usize::from(byte)) {
            *entry |= bits;
        }
    }

    /// The first byte that ends a secret's first [`WIDTH`] bytes, or begins an escape. No secret starts more than
    /// `WIDTH - 1` bytes before it.
    pub fn first_doubt(&self, text: &[u8]) -> Option<usize> {
        let mut matched = 0;
        text.iter().position(|byte| {
            let entry = self.0.get(usize::from(*byte)).copied().unwrap_or_default();
            matched = (matched << 1 | FIRST_PLACES | IS_ESCAPE) & entry;
            matched & (LAST_PLACES | IS_ESCAPE) != 0
        })
    }
}
