//! What the private proxy of `run` has seen of its command, so that a failure can be explained.

use std::collections::BTreeSet;

use parking_lot::Mutex;

/// Further refused hosts go unnamed.
const MAX_NAMED: usize = 100;

/// The furthest that any request has come.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Progress {
    #[default]
    Nothing,
    /// It came to the proxy, but without the token, or opened a tunnel and left it unused.
    Reached,
    /// It went to a route, or was passed on or refused for its host.
    Handled,
}

#[derive(Default)]
pub struct Witness {
    progress: Mutex<Progress>,
    refused: Mutex<BTreeSet<String>>,
}

impl Witness {
    pub fn note(&self, progress: Progress) {
        let mut furthest = self.progress.lock();
        *furthest = progress.max(*furthest);
    }

    pub fn progress(&self) -> Progress {
        *self.progress.lock()
    }

    /// Most clients show no more of a refused tunnel than its status.
    pub fn note_refusal(&self, host: &str) {
        let mut refused = self.refused.lock();
        if refused.len() < MAX_NAMED && refused.insert(host.to_owned()) {
            tracing::warn!(host, "refused, since no route covers it; add a route, or leave out --only-routes");
        }
    }
}
