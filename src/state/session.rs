//! Where one account's session is kept, and who may log in for it. A store that fails costs a login, never a request.

use std::{
    fs::File,
    path::PathBuf,
    sync::{Arc, LazyLock},
    time::Duration,
};

use jiff::Timestamp;
use redis::Script;
use serde::{Deserialize, Serialize};

use super::{folder, link::Link};
use crate::secret::{Fingerprint, Secret};

const VERSION: u32 = 1;
const KEEP_IN_REDIS: Duration = Duration::from_hours(31 * 24);

/// A replica that dies while logging in holds up the others for this long.
const LOCK_TTL: Duration = Duration::from_secs(3);
static LOCK: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("scripts/lock.lua")));

pub struct Session {
    pub id: Secret,
    pub obtained_at: Timestamp,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    session: String,
    obtained_at: i64,
}

/// A refused login, shared so that other replicas back off too.
pub struct LoginFailure {
    pub reason: String,
    pub wait: Duration,
}

pub enum SessionStore {
    Nowhere,
    File(PathBuf),
    Redis(Arc<Link>, Fingerprint),
}

/// The lock that lets one process log in at a time.
pub enum LoginLock {
    Uncontested,
    File { _lock: File },
    Redis { link: Arc<Link>, key: String, holder: u64 },
}

impl SessionStore {
    pub async fn load(&self) -> Option<Session> {
        let content: Vec<u8> = match self {
            Self::Nowhere => None,
            Self::File(path) => folder::read(path)
                .await
                .inspect_err(|error| tracing::warn!(%error, path = %path.display(), "cannot read the stored session"))
                .ok()?,
            Self::Redis(link, account) => link.ask(redis::cmd("GET").arg(Link::key(*account, "session"))).await?,
        }?;
        let session = parse(&content);
        if session.is_none() {
            tracing::warn!("the stored session is corrupt or from a newer release; a login will replace it");
        }
        session
    }

    pub async fn save(&self, session: &Session) {
        self.write(session, None).await;
    }

    /// Changes whenever the store may have lost the session, which calls for [`SessionStore::restore`].
    pub fn epoch(&self) -> u64 {
        if let Self::Redis(link, _) = self { link.epoch() } else { 0 }
    }

    /// Saves the session unless another replica has saved one.
    pub async fn restore(&self, session: &Session) {
        self.write(session, Some("NX")).await;
    }

    async fn write(&self, session: &Session, condition: Option<&str>) {
        let (id, obtained_at) = (session.id.expose().to_owned(), session.obtained_at.as_second());
        let Ok(content) = serde_json::to_string(&Stored { version: VERSION, session: id, obtained_at }) else { return };
        match self {
            Self::Nowhere => {}
            Self::File(path) => {
                if let Err(error) = folder::write(path, content).await {
                    tracing::warn!(%error, path = %path.display(), "cannot store the session; check `state.dir`");
                }
            }
            Self::Redis(link, account) => {
                let mut set = redis::cmd("SET");
                set.arg(Link::key(*account, "session")).arg(content).arg("EX").arg(KEEP_IN_REDIS.as_secs());
                link.ask::<()>(set.arg(condition)).await;
            }
        }
    }

    /// `None` while another process is logging in.
    pub async fn lock(&self) -> Option<LoginLock> {
        match self {
            Self::Nowhere => Some(LoginLock::Uncontested),
            Self::File(path) => match folder::try_lock(&path.with_extension("lock")).await {
                Ok(lock) => lock.map(|_lock| LoginLock::File { _lock }),
                Err(_) => Some(LoginLock::Uncontested),
            },
            Self::Redis(link, account) => LoginLock::in_redis(link.clone(), Link::key(*account, "login")).await,
        }
    }

    pub async fn failure(&self) -> Option<LoginFailure> {
        let Self::Redis(link, account) = self else { return None };
        let key = Link::key(*account, "login-failure");
        let reason = link.ask::<Option<String>>(redis::cmd("GET").arg(&key)).await??;
        let left: i64 = link.ask(redis::cmd("PTTL").arg(&key)).await?;
        Some(LoginFailure { reason, wait: Duration::from_millis(u32::try_from(left).ok()?.into()) })
    }

    pub async fn share_failure(&self, failure: &LoginFailure) {
        if let Self::Redis(link, account) = self {
            let mut set = redis::cmd("SET");
            set.arg(Link::key(*account, "login-failure")).arg(&failure.reason);
            link.ask::<()>(set.arg("PX").arg(failure.wait.as_millis().max(1) as u64)).await;
        }
    }
}

impl LoginLock {
    pub(super) async fn in_redis(link: Arc<Link>, key: String) -> Option<Self> {
        let lock = Self::Redis { link, key, holder: fastrand::u64(..) };
        lock.hold_for(LOCK_TTL).await.then_some(lock)
    }

    /// Keeps the lock until `work` is done, then gives it up.
    pub async fn during<T>(self, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        loop {
            if let Ok(result) = tokio::time::timeout(LOCK_TTL / 3, &mut work).await {
                self.hold_for(Duration::ZERO).await;
                return result;
            }
            self.hold_for(LOCK_TTL).await;
        }
    }

    async fn hold_for(&self, length: Duration) -> bool {
        let Self::Redis { link, key, holder } = self else { return true };
        link.run(LOCK.key(key).arg(holder).arg(length.as_millis() as u64)).await.unwrap_or(true)
    }
}

fn parse(content: &[u8]) -> Option<Session> {
    let stored: Stored = serde_json::from_slice(content).ok()?;
    let is_usable =
        stored.version == VERSION && !stored.session.is_empty() && !stored.session.contains(char::is_control);
    let obtained_at = Timestamp::from_second(stored.obtained_at).ok()?;
    is_usable.then(|| Session { id: Secret::new(stored.session), obtained_at })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_opens_and_nothing_else_does() {
        let session = parse(br#"{"version":1,"session":"abc","obtained_at":1767323045}"#).unwrap();
        assert_eq!((session.id.expose(), session.obtained_at.as_second()), ("abc", 1767323045));
        for content in [r#"{"version":2,"session":"abc","obtained_at":0}"#, r#"{"version":1,"sess"#, ""] {
            assert!(parse(content.as_bytes()).is_none(), "{content}");
        }
    }
}
