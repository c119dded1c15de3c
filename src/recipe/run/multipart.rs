//! The text fields of a multipart body. Its files go by in pieces, and are never held.

use std::{
    pin::pin,
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use futures_util::stream;
use parking_lot::Mutex;

use crate::{message::Body, signing::SignError};

/// For the fields together, and for what the parser holds while it looks for a part's start.
const MAX_HELD: usize = 1 << 20;
const MAX_FIELDS: usize = 10_000;

type TextFields = Vec<(String, Vec<u8>)>;

/// What the body's reader and the parser tell each other.
#[derive(Default)]
struct Feed {
    piece: Option<Bytes>,
    has_ended: bool,
    /// Bytes that the parser has got since it last gave something out.
    held: usize,
}

/// This blocks if the body is in a file.
pub fn text_fields(body: &Body, boundary: String) -> Result<TextFields, SignError> {
    let handover = Mutex::new(Feed::default());
    // The parser is written for a stream. It gets one that has a single piece ready each time that it is polled.
    let mut parsing = pin!(parse(&handover, boundary));
    let mut outcome = None;
    let mut poll = |outcome: &mut Option<_>| {
        if let Poll::Ready(done) = parsing.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            *outcome = Some(done);
        }
    };
    body.feed(u64::MAX, &mut |piece| {
        if outcome.is_none() && handover.lock().held > MAX_HELD {
            outcome = Some(Err(too_large()));
        } else if outcome.is_none() {
            let mut next = handover.lock();
            (next.piece, next.held) = (Some(Bytes::copy_from_slice(piece)), next.held + piece.len());
            drop(next);
            poll(&mut outcome);
        }
    })?;
    handover.lock().has_ended = true;
    if outcome.is_none() {
        poll(&mut outcome);
    }
    outcome.unwrap_or_else(|| Err(malformed()))
}

async fn parse(handover: &Mutex<Feed>, boundary: String) -> Result<TextFields, SignError> {
    let pieces = stream::poll_fn(|_| {
        let mut next = handover.lock();
        match next.piece.take() {
            None if !next.has_ended => Poll::Pending,
            piece => Poll::Ready(piece.map(Ok::<_, std::convert::Infallible>)),
        }
    });
    let (mut parts, mut fields, mut size) = (multer::Multipart::new(pieces, boundary), TextFields::new(), 0);
    while let Some(mut part) = parts.next_field().await.map_err(|_| malformed())? {
        let name = part.name().filter(|_| part.file_name().is_none()).map(str::to_owned);
        let mut value = Vec::new();
        while let Some(piece) = part.chunk().await.map_err(|_| malformed())? {
            handover.lock().held = 0;
            value.extend(name.iter().flat_map(|_| &piece));
            if size + value.len() > MAX_HELD {
                return Err(too_large());
            }
        }
        size += value.len() + name.as_ref().map_or(0, String::len);
        fields.extend(name.map(|name| (name, value)));
        if size > MAX_HELD || fields.len() > MAX_FIELDS {
            return Err(too_large());
        }
    }
    Ok(fields)
}

fn malformed() -> SignError {
    SignError::Invalid("form_fields: the body is not the multipart form that its Content-Type says".into())
}

fn too_large() -> SignError {
    SignError::TooLarge("form_fields: the fields that are not files are over 1 MiB, or over 10,000".into())
}
