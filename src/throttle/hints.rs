//! What a reply's headers say about when to come back.

use std::time::Duration;

use http::{HeaderMap, HeaderName, header};
use jiff::Timestamp;

use crate::message::headers;

const LONGEST: Duration = Duration::from_secs(3600);

/// A reset above these is a time since the epoch, not a delay.
const EPOCH_SECONDS: f64 = 1e9;
const EPOCH_MILLISECONDS: f64 = 1e12;

static RATE_LIMIT: HeaderName = HeaderName::from_static("ratelimit");
const REMAINING_AND_RESET: [(&str, &str); 3] = [
    ("x-ratelimit-remaining", "x-ratelimit-reset"),
    ("x-rate-limit-remaining", "x-rate-limit-reset"),
    ("ratelimit-remaining", "ratelimit-reset"),
];

/// Gives the vendor's time, for replies that have no `Date`.
type Now<'a> = &'a dyn Fn() -> Timestamp;

pub fn retry_after(headers: &HeaderMap, now: Now) -> Option<Duration> {
    let text = headers::text(headers, header::RETRY_AFTER)?;
    number(text).map(capped).or_else(|| Some(until(headers::parse_date(text)?, headers, now)))
}

/// The wait that a rate-limit reply asks for.
pub fn after_refusal(headers: &HeaderMap, now: Now) -> Option<Duration> {
    // A quota that has requests left is not the one that was hit.
    retry_after(headers, now).or_else(|| longest_reset(headers, now, |remaining| remaining.is_none_or(|n| n < 1.0)))
}

/// The wait until a quota resets, if the reply says that nothing of it remains.
pub fn until_refill(headers: &HeaderMap, now: Now) -> Option<Duration> {
    let mentions_a_quota = |name: &HeaderName| name.as_str().starts_with("x-rate") || name.as_str().starts_with("rate");
    if !headers.keys().any(mentions_a_quota) {
        return None;
    }
    longest_reset(headers, now, |remaining| remaining.is_some_and(|n| n < 1.0)).filter(|wait| !wait.is_zero())
}

fn longest_reset(headers: &HeaderMap, now: Now, counts: fn(Option<f64>) -> bool) -> Option<Duration> {
    let separate =
        REMAINING_AND_RESET.map(|(left, reset)| (headers::text(headers, left), headers::text(headers, reset)));
    // `RateLimit` is `"name";r=0;t=30` for each quota, or in earlier drafts `remaining=0, reset=30`.
    let items = || headers::items(headers, &RATE_LIMIT);
    let named = items().map(|item| (parameter(item, "r"), parameter(item, "t")));
    let unnamed = (items().find_map(|i| parameter(i, "remaining")), items().find_map(|i| parameter(i, "reset")));

    (separate.into_iter().chain(named).chain([unnamed]))
        .filter(|(remaining, _)| counts(remaining.and_then(number)))
        .filter_map(|(_, reset)| wait_for_reset(reset?, headers, now))
        .max()
}

fn parameter<'a>(item: &'a str, wanted: &str) -> Option<&'a str> {
    let mut pairs = item.split(';').filter_map(|pair| pair.split_once('='));
    pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted)).map(|(_, value)| value)
}

fn wait_for_reset(text: &str, headers: &HeaderMap, now: Now) -> Option<Duration> {
    let at_millisecond = |epoch: f64| Timestamp::from_millisecond(epoch as i64).unwrap_or(Timestamp::MAX);
    let instant = match number(text) {
        Some(epoch @ EPOCH_MILLISECONDS..) => at_millisecond(epoch),
        Some(epoch @ EPOCH_SECONDS..) => at_millisecond(epoch * 1000.0),
        Some(seconds) => return Some(capped(seconds)),
        None => headers::parse_date(text).or_else(|| text.parse().ok())?,
    };
    Some(until(instant, headers, now))
}

/// Measured on the reply's own clock, so that a wrong local one does no harm.
fn until(instant: Timestamp, headers: &HeaderMap, now: Now) -> Duration {
    capped(instant.duration_since(headers::date(headers).unwrap_or_else(now)).as_secs_f64())
}

fn number(text: &str) -> Option<f64> {
    let text = text.trim();
    text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.').then(|| text.parse().ok())?
}

fn capped(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds.clamp(0.0, LONGEST.as_secs_f64()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::test_support::{header_map, vector_time};

    fn seconds(read: fn(&HeaderMap, Now) -> Option<Duration>, lines: &str) -> Option<f64> {
        read(&header_map(lines), &vector_time).map(|wait| wait.as_secs_f64())
    }

    #[test]
    fn refusals() {
        for (lines, wanted) in [
            ("retry-after: 2", Some(2.0)),
            ("retry-after: 1.5", Some(1.5)),
            ("retry-after: 99999999999999999999999", Some(3600.0)),
            ("retry-after: Fri, 02 Jan 2026 03:04:15 GMT", Some(10.0)),
            ("retry-after: Fri, 02 Jan 2026 03:00:00 GMT", Some(0.0)),
            ("retry-after: Sat, 03 Jan 2026 00:00:07 GMT\ndate: Sat, 03 Jan 2026 00:00:00 GMT", Some(7.0)),
            ("retry-after: soon", None),
            ("retry-after: -1", None),
            ("retry-after: NaN\nx-ratelimit-reset: 4", Some(4.0)),
            ("retry-after: 1\nx-ratelimit-reset: 4", Some(1.0)),
            ("x-ratelimit-reset: 1767323050", Some(5.0)),
            ("x-rate-limit-reset: 1767323050500", Some(5.5)),
            ("x-ratelimit-reset: 2026-01-02T03:04:08Z", Some(3.0)),
            ("x-ratelimit-remaining: 4000\nx-ratelimit-reset: 3000", None),
        ] {
            assert_eq!(seconds(after_refusal, lines), wanted, "{lines}");
        }
    }

    #[test]
    fn a_spent_quota_is_announced_in_many_ways() {
        for (lines, wanted) in [
            ("x-ratelimit-remaining: 0\nx-ratelimit-reset: 3", Some(3.0)),
            ("ratelimit-remaining: 0\nratelimit-reset: 3", Some(3.0)),
            ("ratelimit: limit=10, remaining=0, reset=3", Some(3.0)),
            ("ratelimit: \"day\";r=90;t=999, \"burst\";r=0;t=3", Some(3.0)),
            ("ratelimit: \"burst\";r=1;t=3", None),
            ("x-ratelimit-reset: 3", None),
            ("x-ratelimit-remaining: 0", None),
        ] {
            assert_eq!(seconds(until_refill, lines), wanted, "{lines}");
        }
    }
}
