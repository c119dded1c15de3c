//! Keeps an upload as it arrives: in memory while it is small, then in a file, within limits on the total.

use std::{io, sync::Arc};

use bytes::Bytes;
use tokio::{fs::File, io::AsyncWriteExt};

use super::body::{Body, CHUNK, Spooled};
use crate::budget::{Budget, Share};

/// The largest body that stays in memory.
pub const MAX_IN_MEMORY: u64 = 1 << 20;

/// Smaller pieces are copied, because keeping one would keep its connection's whole read buffer alive.
const MAX_COPIED: usize = 8 << 10;

#[derive(Debug, thiserror::Error)]
pub enum SpoolError {
    #[error("uploads in progress fill `limits.spooled`; try again shortly, or raise that limit")]
    Full,
    #[error("cannot keep the upload in the temporary folder: {0}; free some space, or point TMPDIR elsewhere")]
    Disk(#[from] io::Error),
}

/// The room that all uploads have together.
#[derive(Clone)]
pub struct Room {
    pub memory: Arc<Budget>,
    pub disk: Arc<Budget>,
}

pub struct Spool<'a> {
    room: &'a Room,
    place: Place,
}

enum Place {
    Memory(Buffer<Vec<u8>>),
    File(Box<File>, Share),
}

struct Buffer<B>(B, Share);

impl<B: AsRef<[u8]>> AsRef<[u8]> for Buffer<B> {
    fn as_ref(&self) -> &[u8] {
        self.0.as_ref()
    }
}

impl<'a> Spool<'a> {
    /// `announced` is the upload's `Content-Length`, or 0.
    pub async fn new(room: &'a Room, announced: u64) -> Result<Self, SpoolError> {
        let place = if announced <= MAX_IN_MEMORY
            && let Some(share) = room.memory.take(announced)
        {
            Place::Memory(Buffer(Vec::with_capacity(announced as usize), share))
        } else {
            // Checks for room without keeping it, so that an announced length alone cannot block other uploads.
            room.disk.take(announced).ok_or(SpoolError::Full)?;
            Self::file_with(room, &[]).await?
        };
        Ok(Self { room, place })
    }

    pub async fn push(&mut self, bytes: &[u8]) -> Result<(), SpoolError> {
        if let Place::Memory(Buffer(kept, share)) = &mut self.place {
            let needed = (kept.len() + bytes.len()) as u64;
            if needed <= MAX_IN_MEMORY && share.grow(needed.saturating_sub(share.amount())) {
                kept.extend_from_slice(bytes);
            } else {
                self.place = Self::file_with(self.room, kept).await?;
            }
        }
        match &mut self.place {
            Place::File(file, share) => write(file, share, bytes).await,
            Place::Memory(_) => Ok(()),
        }
    }

    /// A body that came in this one piece is kept without a copy.
    pub async fn finish_with(mut self, last: Bytes) -> Result<Body, SpoolError> {
        match self.place {
            Place::Memory(Buffer(kept, share))
                if kept.is_empty() && share.amount() == last.len() as u64 && last.len() > MAX_COPIED =>
            {
                Ok(Body::Memory(Bytes::from_owner(Buffer(last, share))))
            }
            _ => {
                self.push(&last).await?;
                self.finish().await
            }
        }
    }

    pub async fn finish(self) -> Result<Body, SpoolError> {
        Ok(match self.place {
            Place::Memory(buffer) => Body::Memory(Bytes::from_owner(buffer)),
            Place::File(mut file, share) => {
                // The last write's error shows only here.
                file.flush().await?;
                Body::File(Arc::new(Spooled::new(file.into_std().await, share)))
            }
        })
    }

    async fn file_with(room: &Room, start: &[u8]) -> Result<Place, SpoolError> {
        let file = tokio::task::spawn_blocking(tempfile::tempfile).await.map_err(io::Error::other)??;
        let (mut file, mut share) = (Box::new(File::from_std(file)), room.disk.empty_share());
        file.set_max_buf_size(CHUNK as usize);
        write(&mut file, &mut share, start).await?;
        Ok(Place::File(file, share))
    }
}

async fn write(file: &mut File, share: &mut Share, bytes: &[u8]) -> Result<(), SpoolError> {
    if share.grow(bytes.len() as u64) { Ok(file.write_all(bytes).await?) } else { Err(SpoolError::Full) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_body_moves_to_disk_when_memory_is_short_and_gives_its_room_back() {
        let room = Room { memory: Budget::new(4), disk: Budget::new(8) };
        let mut spool = Spool::new(&room, 0).await.unwrap();
        spool.push(b"abc").await.unwrap();
        assert_eq!((room.memory.used(), room.disk.used()), (3, 0));
        spool.push(b"def").await.unwrap();
        assert!(matches!(spool.push(b"ghi").await, Err(SpoolError::Full)));

        let (body, mut read) = (spool.finish().await.unwrap(), Vec::new());
        body.feed(5, &mut |piece| read.extend(piece)).unwrap();
        assert_eq!((&read[..], room.memory.used(), room.disk.used()), (&b"abcde"[..], 0, 6));
        drop(body);
        assert_eq!(room.disk.used(), 0);
    }

    #[tokio::test]
    async fn memory_that_is_set_aside_for_an_announced_body_counts_once() {
        let room = Room { memory: Budget::new(4), disk: Budget::new(8) };
        let (mut first, mut second) = (Spool::new(&room, 3).await.unwrap(), Spool::new(&room, 3).await.unwrap());
        second.push(b"a").await.unwrap();
        first.push(b"abc").await.unwrap();
        assert_eq!((room.memory.used(), room.disk.used()), (3, 1));
    }

    #[tokio::test]
    async fn a_body_in_one_piece_is_not_copied_and_still_counts() {
        let (room, piece) = (Room { memory: Budget::new(1 << 20), disk: Budget::new(0) }, Bytes::from(vec![7; 9000]));
        for (announced, start, is_copied) in [(9000, "", false), (0, "", true), (9001, "a", true)] {
            let mut spool = Spool::new(&room, announced).await.unwrap();
            spool.push(start.as_bytes()).await.unwrap();
            let Ok(Body::Memory(kept)) = spool.finish_with(piece.clone()).await else { panic!("not in memory") };
            assert_eq!(kept, [start.as_bytes(), &piece].concat());
            assert_eq!((kept.as_ptr() != piece.as_ptr(), room.memory.used()), (is_copied, kept.len() as u64));
        }
    }

    #[tokio::test]
    #[cfg(target_os = "linux")]
    async fn a_full_disk_is_an_error_even_on_the_last_write() {
        let room = Room { memory: Budget::new(0), disk: Budget::new(8) };
        let full = File::options().write(true).open("/dev/full").await.unwrap();
        let mut spool = Spool { room: &room, place: Place::File(Box::new(full), room.disk.empty_share()) };
        spool.push(b"abc").await.unwrap();
        assert!(spool.finish().await.err().unwrap().to_string().contains("No space left"));
    }
}
