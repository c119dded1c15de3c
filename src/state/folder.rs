//! Private files that are either whole or absent.

use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, Read, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

const MAX_FILE: u64 = 64 << 10;

pub async fn read(path: &Path) -> io::Result<Option<Vec<u8>>> {
    off_the_runtime(path, |path| {
        let mut content = Vec::new();
        match File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            file => file?.take(MAX_FILE).read_to_end(&mut content).map(|_| Some(content)),
        }
    })
    .await
}

/// Replaces the file in one step, with mode 0600.
pub async fn write(path: &Path, content: String) -> io::Result<()> {
    off_the_runtime(path, move |path| {
        let folder = folder_of(path)?;
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(content.as_bytes())?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        File::open(folder)?.sync_all()
    })
    .await
}

/// `None` if another process holds the lock. It lasts until the file is closed, even by `kill -9`.
pub async fn try_lock(path: &Path) -> io::Result<Option<File>> {
    off_the_runtime(path, |path| {
        folder_of(path)?;
        let file = fs::OpenOptions::new().create(true).append(true).mode(0o600).open(path)?;
        match file.try_lock() {
            Ok(()) => Ok(Some(file)),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error),
        }
    })
    .await
}

fn folder_of(path: &Path) -> io::Result<&Path> {
    let folder = path.parent().unwrap_or(path);
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    Ok(folder)
}

async fn off_the_runtime<T: Send + 'static>(
    path: &Path,
    work: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let path = PathBuf::from(path);
    tokio::task::spawn_blocking(move || work(&path)).await?
}
