//! The threads that a command runs on.

use std::{num::NonZeroU32, thread::available_parallelism, time::Duration};

use tokio::runtime::Builder;

use super::output::Outcome;
use crate::credentials::refreshes;

/// Hashing and spooling use these threads. More would only add memory.
const MAX_BLOCKING_THREADS: usize = 32;

/// The check for changed files uses one of these threads each second, so about three stay alive after a burst.
const KEEP_IDLE_THREADS: Duration = Duration::from_secs(3);

/// A thread that is stuck on a disk or a name server must not hold up the exit.
const MAX_SHUTDOWN: Duration = Duration::from_millis(500);

pub fn on_one_thread(command: impl Future<Output = Outcome>) -> Outcome {
    on_threads(NonZeroU32::MIN, command)
}

pub fn on_threads<T>(wanted: NonZeroU32, command: impl Future<Output = Outcome<T>>) -> Outcome<T> {
    let threads = available_parallelism().map_or(1, usize::from).min(wanted.get() as usize);
    // On one thread, a scheduler that can move work between threads is pure cost.
    let mut builder = if threads == 1 { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    let runtime = builder
        .worker_threads(threads)
        .max_blocking_threads(MAX_BLOCKING_THREADS)
        .thread_keep_alive(KEEP_IDLE_THREADS)
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(command);
    runtime.block_on(refreshes::finish());
    runtime.shutdown_timeout(MAX_SHUTDOWN);
    outcome
}
