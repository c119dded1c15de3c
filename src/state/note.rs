//! A short text that a store keeps for a time. It is a key with an expiry in Redis, and a small file in a folder.

use std::{path::PathBuf, time::Duration};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{folder, link::Link, store::Store};
use crate::secret::Fingerprint;

const VERSION: u32 = 1;

pub struct Note {
    pub text: String,
    pub time_left: Duration,
}

#[derive(Serialize, Deserialize)]
struct NoteFile {
    version: u32,
    text: String,
    length_ms: u64,
    ends_at_ms: i64,
}

impl Store {
    /// `None` if the store fails, too.
    pub async fn note(&self, account: Fingerprint, name: &str) -> Option<Note> {
        match self {
            Self::Memory => None,
            Self::Folder(at) => {
                let file: NoteFile =
                    serde_json::from_slice(&folder::read(&path(at, account, name)).await.ok()??).ok()?;
                // A clock that was set back must not lengthen it.
                let left = file.ends_at_ms.saturating_sub(Timestamp::now().as_millisecond()).try_into().ok()?;
                let time_left = Duration::from_millis(file.length_ms.min(left));
                (file.version == VERSION).then_some(Note { text: file.text, time_left })
            }
            Self::Redis(link) => {
                let key = Link::key(account, name);
                let text = link.ask::<Option<String>>(redis::cmd("GET").arg(&key)).await??;
                let left: i64 = link.ask(redis::cmd("PTTL").arg(&key)).await?;
                Some(Note { text, time_left: Duration::from_millis(left.try_into().ok()?) })
            }
        }
    }

    pub async fn set_note(&self, account: Fingerprint, name: &str, Note { text, time_left }: Note) {
        let length_ms = (time_left.as_millis() as u64).max(1);
        match self {
            Self::Memory => {}
            Self::Folder(at) => {
                let ends_at_ms = Timestamp::now().as_millisecond().saturating_add_unsigned(length_ms);
                let file = NoteFile { version: VERSION, text, length_ms, ends_at_ms };
                // Whatever else needs the folder warns of one that cannot be written.
                let _ = folder::write(&path(at, account, name), serde_json::to_string(&file).unwrap_or_default()).await;
            }
            Self::Redis(link) => {
                link.ask::<()>(redis::cmd("SET").arg(Link::key(account, name)).arg(text).arg("PX").arg(length_ms))
                    .await;
            }
        }
    }

    pub async fn remove_note(&self, account: Fingerprint, name: &str) {
        match self {
            Self::Memory => {}
            Self::Folder(at) => drop(tokio::fs::remove_file(path(at, account, name)).await),
            Self::Redis(link) => drop(link.ask::<()>(redis::cmd("DEL").arg(Link::key(account, name))).await),
        }
    }
}

fn path(folder: &folder::Folder, account: Fingerprint, name: &str) -> PathBuf {
    folder.path.join(format!("{name}-{account}.note"))
}
