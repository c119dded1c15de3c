//! Returns freed memory to the system while the process is idle.
//!
//! mimalloc gives up a thread's empty pages once in so many allocations, and so never while that thread is idle. Its call to
//! do so at once needs `unsafe`. So this makes that many allocations, which takes a fraction of a millisecond. `cargo bench
//! --bench soak` fails if that stops working.

use std::{hint::black_box, time::Duration};

const EVERY: Duration = Duration::from_secs(2);

/// The default of mimalloc's option `generic_collect`.
const ALLOCATIONS: usize = 10_000;

/// Allocations of up to 1 KiB take a faster path, and are not counted.
const SIZE: usize = 2 << 10;

/// Each serving thread runs this, since each has pages of its own.
pub async fn keep_trimming() {
    loop {
        tokio::time::sleep(EVERY).await;
        (0..ALLOCATIONS).for_each(|_| drop(black_box(Vec::<u8>::with_capacity(SIZE))));
    }
}
