//! Where one OAuth grant is kept. It may be the only copy of a refresh token, so here a store that fails is an error.
//!
//! Each write has a higher generation than the last. Each process remembers the newest that it has seen, and puts
//! that back if the store has lost it.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::{Arc, LazyLock},
    time::Duration,
};

use parking_lot::Mutex;
use redis::Script;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, sleep_until};

use super::{folder, link::Link, session::LoginLock, store::Store};
use crate::secret::Fingerprint;

const COMPARE_EVERY: Duration = Duration::from_secs(1);
const POLL_EVERY: Duration = Duration::from_millis(50);

/// Longer than a refresh can take.
const MAX_LOCK_WAIT: Duration = Duration::from_secs(120);

/// After Redis may have lost something, other replicas get this long to reconnect and put theirs back.
const SETTLE: Duration = Duration::from_millis(2500);

const REDIS_IS_DOWN: &str = "Redis is unavailable";
const NOWHERE: &str = "there is no state folder; set `state.dir`";

static WRITE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("scripts/grant.lua")));

/// They last as long as the process, since one may hold what could not be stored.
static STORES: Mutex<BTreeMap<Fingerprint, Arc<GrantStore>>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Serialize, Deserialize)]
pub struct Record {
    pub version: u32,
    pub generation: u64,
    #[serde(flatten)]
    pub content: serde_json::Map<String, serde_json::Value>,
}

pub struct GrantStore {
    id: Fingerprint,
    memory: Mutex<Memory>,
}

struct Memory {
    state: Store,
    newest: Option<Record>,
    epoch: u64,
    settled_at: Instant,
}

impl GrantStore {
    pub fn of(id: Fingerprint, state: &Store) -> Arc<Self> {
        let new = || {
            let memory = Memory { state: state.clone(), newest: None, epoch: 1, settled_at: Instant::now() };
            let store = Arc::new(Self { id, memory: memory.into() });
            tokio::spawn(store.clone().keep_comparing());
            store
        };
        let store = STORES.lock().entry(id).or_insert_with(new).clone();
        store.memory.lock().state = state.clone();
        store
    }

    async fn keep_comparing(self: Arc<Self>) {
        loop {
            sleep(COMPARE_EVERY).await;
            let _ = self.compare().await;
        }
    }

    /// Redis compares generations itself. A file is written only under the lock.
    async fn compare(&self) -> Result<(), String> {
        let lock =
            if let Store::Redis(_) = self.state() { Some(LoginLock::Uncontested) } else { self.try_lock().await? };
        if lock.is_some() { self.load().await.map(drop) } else { Ok(()) }
    }

    /// One for all routes, processes and replicas.
    pub async fn lock(&self) -> Result<LoginLock, String> {
        if let Store::Redis(_) = self.state() {
            let _ = self.load().await;
            let settled_at = self.memory.lock().settled_at;
            sleep_until(settled_at).await;
        }
        let began = Instant::now();
        while began.elapsed() < MAX_LOCK_WAIT {
            match self.try_lock().await? {
                Some(lock) => return Ok(lock),
                None => sleep(POLL_EVERY).await,
            }
        }
        Err("another process holds its lock".into())
    }

    async fn try_lock(&self) -> Result<Option<LoginLock>, String> {
        match self.state() {
            Store::Memory => Err(NOWHERE.into()),
            Store::Folder(at) => {
                let lock = folder::try_lock(&self.path(&at).with_extension("lock"))
                    .await
                    .map_err(|error| explain(&at, &error))?;
                Ok(lock.map(|_lock| LoginLock::File { _lock }))
            }
            Store::Redis(link) => Ok(LoginLock::in_redis(link, Link::key(self.id, "grant-lock")).await),
        }
    }

    /// The newest record, which is in the store by the time that it is given.
    pub async fn load(&self) -> Result<Option<Record>, String> {
        let known = self.memory.lock().newest.clone();
        let stored = self.read().await?;
        let lost = known.filter(|known| stored.as_ref().is_none_or(|stored| stored.generation < known.generation));
        if let Store::Redis(link) = self.state() {
            let mut memory = self.memory.lock();
            if std::mem::replace(&mut memory.epoch, link.epoch()) != link.epoch() || lost.is_some() {
                memory.settled_at = Instant::now() + SETTLE;
            }
        }
        match lost {
            Some(lost) if self.save(&lost).await? => Ok(Some(lost)),
            Some(_) => self.read().await,
            None => Ok(stored),
        }
    }

    async fn read(&self) -> Result<Option<Record>, String> {
        let content: Option<Vec<u8>> = match self.state() {
            Store::Memory => return Err(NOWHERE.into()),
            Store::Folder(at) => folder::read(&self.path(&at)).await.map_err(|error| explain(&at, &error))?,
            Store::Redis(link) => {
                link.ask(redis::cmd("GET").arg(Link::key(self.id, "grant"))).await.ok_or(REDIS_IS_DOWN)?
            }
        };
        // A damaged record must not pass for none, which would have the first token spent again.
        let damaged = || Record { version: 0, generation: 0, content: Default::default() };
        Ok(content.map(|content| {
            serde_json::from_slice(&content).inspect(|record| self.remember(record)).unwrap_or_else(|_| damaged())
        }))
    }

    /// False if another has written this generation first, which takes a lock in Redis that has run out.
    pub async fn save(&self, record: &Record) -> Result<bool, String> {
        let text = serde_json::to_string(record).map_err(|error| error.to_string())?;
        let is_saved = match self.state() {
            Store::Memory => return Err(NOWHERE.into()),
            Store::Folder(at) => {
                folder::write(&self.path(&at), text).await.map(|()| true).map_err(|error| explain(&at, &error))?
            }
            Store::Redis(link) => link
                .run(WRITE.key(Link::key(self.id, "grant")).arg(record.generation).arg(text))
                .await
                .ok_or(REDIS_IS_DOWN)?,
        };
        if is_saved {
            self.remember(record);
        }
        Ok(is_saved)
    }

    /// From then on, the record is written as soon as the store can take it.
    pub fn remember(&self, record: &Record) {
        let newest = &mut self.memory.lock().newest;
        if newest.as_ref().is_none_or(|newest| newest.generation < record.generation) {
            *newest = Some(record.clone());
        }
    }

    fn state(&self) -> Store {
        self.memory.lock().state.clone()
    }

    fn path(&self, folder: &Path) -> PathBuf {
        folder.join(format!("grant-{}.json", self.id))
    }
}

fn explain(folder: &Path, error: &std::io::Error) -> String {
    format!("{}: {error}", folder.display())
}
