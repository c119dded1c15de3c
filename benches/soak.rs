//! `cargo bench --bench soak [-- SECONDS [SEED]]`: the tests' soak, for three minutes and with a look at memory.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, clippy::indexing_slicing, clippy::string_slice)]

#[path = "../tests/proxy/soak.rs"]
mod soak;
#[allow(dead_code, unused_imports, reason = "the soak needs only part of what the tests share")]
#[path = "../tests/proxy/support/mod.rs"]
mod support;

const MAX_SECONDS: u64 = 3600;

/// The allocator keeps some of what a busy moment needed.
const SLACK_MIB: f64 = 8.0;

fn main() {
    let mut numbers = std::env::args().filter_map(|argument| argument.parse::<u64>().ok());
    let (seconds, seed) = (numbers.next().unwrap_or(180).min(MAX_SECONDS), numbers.next().unwrap_or(1));
    println!("soaking for {seconds} s with seed {seed}");
    let memory = soak::run(std::time::Duration::from_secs(seconds), seed);
    let [start, half_time, end] = memory.map(|mib| mib.expect("memory is read from /proc, so this needs Linux"));
    println!("resident memory: {start:.1} MiB at the start, {half_time:.1} at half time, {end:.1} at the end");
    assert!(end <= half_time + SLACK_MIB, "memory kept growing");
}
