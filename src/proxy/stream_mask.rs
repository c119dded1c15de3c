//! Masks bytes that come in pieces, holding back only what may be the start of a secret.

use std::mem;

use crate::{redact::Secrets, upstream::Protocol};

pub struct StreamMask {
    /// New bytes are appended here.
    pub pending: Vec<u8>,
    /// How many of them `frames` has seen.
    seen: usize,
    frames: Frames,
}

/// Follows the frames of gRPC or WebSocket. Nothing of a whole frame may be held back, since the next may never come.
struct Frames {
    protocol: Protocol,
    header: Vec<u8>,
    payload_left: u64,
}

impl StreamMask {
    pub fn new(protocol: Protocol) -> Self {
        Self { pending: Vec::new(), seen: 0, frames: Frames { protocol, header: Vec::new(), payload_left: 0 } }
    }

    /// Takes out and masks as much of `pending` as is settled.
    pub fn take(&mut self, secrets: &Secrets, has_ended: bool) -> Vec<u8> {
        let last_end = self.frames.last_end(self.pending.get(self.seen..).unwrap_or_default());
        let (whole_frames, rest) = self.pending.split_at_mut(last_end.map_or(0, |end| self.seen + end));
        let settled = secrets.overwrite(whole_frames, true) + secrets.overwrite(rest, has_ended);
        let undecided = self.pending.split_off(settled);
        self.seen = undecided.len();
        mem::replace(&mut self.pending, undecided)
    }
}

impl Frames {
    /// Where in these next bytes the last whole frame ends.
    fn last_end(&mut self, bytes: &[u8]) -> Option<usize> {
        let (mut at, mut last_end) = (0, None);
        while let Some(byte) = bytes.get(at).filter(|_| self.protocol != Protocol::Http) {
            if self.payload_left > 0 {
                let taken = self.payload_left.min((bytes.len() - at) as u64);
                (at, self.payload_left) = (at + taken as usize, self.payload_left - taken);
            } else {
                self.header.push(*byte);
                at += 1;
                let Some(length) = self.payload_length() else { continue };
                self.header.clear();
                self.payload_left = length;
            }
            if self.payload_left == 0 {
                last_end = Some(at);
            }
        }
        last_end
    }

    /// `None` until the header is whole. A server's WebSocket frames have no masking key.
    fn payload_length(&self) -> Option<u64> {
        match (self.protocol, &self.header[..]) {
            (Protocol::Grpc, [_, length @ ..]) => Some(u32::from_be_bytes(length.try_into().ok()?).into()),
            (_, [_, 126, length @ ..]) => Some(u16::from_be_bytes(length.try_into().ok()?).into()),
            (_, [_, 127, length @ ..]) => Some(u64::from_be_bytes(length.try_into().ok()?)),
            (_, [_, length]) => Some((length & 0x7F).into()),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_whole_frame_is_never_held_back_and_a_secret_across_pieces_is_masked() {
        let mut secrets = Secrets::default();
        secrets.add_bytes("top-secret".into());
        let long = [&[b'a'; 290][..], b"top-secret"].concat();
        for (protocol, short_header, long_header) in [
            (Protocol::WebSocket, &[0x81, 3][..], &[0x82, 126, 1, 44][..]),
            (Protocol::Grpc, &[0, 0, 0, 0, 3], &[0, 0, 0, 1, 44]),
        ] {
            for piece in [1, 7, 999] {
                let mut mask = StreamMask::new(protocol);
                let mut pass = |frame: &[u8]| -> Vec<u8> {
                    frame
                        .chunks(piece)
                        .flat_map(|piece| (mask.pending.extend(piece), mask.take(&secrets, false)).1)
                        .collect()
                };
                let short = [short_header, b"top"].concat();
                assert_eq!(pass(&short), short);
                assert_eq!(pass(&[long_header, &long].concat()), [long_header, &[b'a'; 290], &[b'*'; 10]].concat());
                assert_eq!(pass(&short), short);
            }
        }
    }
}
