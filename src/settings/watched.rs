//! What the settings were read from, so that a change can be noticed.

use std::{
    collections::BTreeMap,
    fs,
    io::{self, Read},
    path::{Path, PathBuf},
    sync::Arc,
};

use super::command::Printed;
use crate::secret::Fingerprint;

const MAX_FILE: u64 = 16 << 20;

#[derive(Clone, Debug, Default)]
pub struct Watched {
    /// Each with a fingerprint of its content, or `None` if it could not be read.
    pub(super) files: BTreeMap<PathBuf, Option<Fingerprint>>,
    pub(super) commands: Vec<(Arc<Printed>, Fingerprint)>,
}

impl Watched {
    /// The same as they are now. Comparing content sees through symlink swaps and kept timestamps.
    pub fn reread(&self) -> Self {
        self.commands.iter().for_each(|(command, _)| command.start_if_due());
        Self {
            files: self.files.keys().map(|path| (path.clone(), read(path).ok().map(Fingerprint::of))).collect(),
            commands: self.commands.iter().map(|(it, _)| (it.clone(), Fingerprint::of(it.value().expose()))).collect(),
        }
    }

    pub fn expire_commands(&self) {
        self.commands.iter().for_each(|(command, _)| command.expire());
    }
}

impl PartialEq for Watched {
    fn eq(&self, other: &Self) -> bool {
        self.files == other.files && self.commands.iter().map(|it| it.1).eq(other.commands.iter().map(|it| it.1))
    }
}

pub(super) fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut content = Vec::new();
    fs::File::open(path)?.take(MAX_FILE + 1).read_to_end(&mut content)?;
    if content.len() as u64 > MAX_FILE { Err(io::Error::other("it is larger than 16 MiB")) } else { Ok(content) }
}
