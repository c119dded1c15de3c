//! Keeps the process alive while a refresh token is on its way, since the reply holds the only copy of the next one.

use tokio::sync::{RwLock, RwLockReadGuard};

use super::issuer::LoginError;

static UNDER_WAY: RwLock<()> = RwLock::const_new(());

pub fn begin() -> Result<RwLockReadGuard<'static, ()>, LoginError> {
    UNDER_WAY.try_read().map_err(|_| LoginError::Unavailable("the proxy is shutting down".into()))
}

/// Waits for those under way, and lets no other begin.
pub async fn finish() {
    std::mem::forget(UNDER_WAY.write().await);
}
