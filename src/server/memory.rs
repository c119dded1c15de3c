//! Returns freed memory to the system while the process is idle.

use std::{hint::black_box, time::Duration};

const EVERY: Duration = Duration::from_secs(2);

/// So large that it gets a page of the allocator's to itself. It is left unwritten, and so costs next to nothing.
const BLOCK: usize = 1 << 20;

/// mimalloc returns memory that has lain free only when it next frees a page, and its call for this needs `unsafe`.
/// The soak fails if this stops working.
pub async fn keep_trimming() {
    loop {
        tokio::time::sleep(EVERY).await;
        drop(black_box(Vec::<u8>::with_capacity(BLOCK)));
    }
}
