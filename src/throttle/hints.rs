//! What a reply's headers say about when to come back.

use std::{collections::BTreeMap, time::Duration};

use http::{HeaderMap, HeaderName, header};
use jiff::Timestamp;

use crate::{message::headers, settings::Span};

/// A number above these is a time since the epoch, not a delay.
const EPOCH_SECONDS: f64 = 1e9;
const EPOCH_MILLISECONDS: f64 = 1e12;

/// Words for when a quota refills, the most exact first.
const RESET_WORDS: [&str; 4] = ["reset-after", "retry-after", "reset", "next"];

static RATE_LIMIT: HeaderName = HeaderName::from_static("ratelimit");

/// Reads one reply's headers. A wait of zero counts as none, so that the usual backoff applies.
pub struct Hints<'a> {
    pub headers: &'a HeaderMap,
    /// Gives the vendor's time, for replies that have no `Date`.
    pub now: &'a dyn Fn() -> Timestamp,
    /// Longer waits are cut to this.
    pub longest: Duration,
}

/// What a reply says about one quota.
struct Quota<'a> {
    remaining: Option<f64>,
    reset: Option<&'a str>,
}

impl Hints<'_> {
    pub fn retry_after(&self) -> Option<Duration> {
        let in_millis = self.headers.iter().filter(|(name, _)| is_retry_after_in_millis(name));
        let exact =
            in_millis.filter_map(|(_, value)| number(value.to_str().ok()?)).find_map(|ms| self.capped(ms / 1000.0));
        exact.or_else(|| self.wait_in(headers::text(self.headers, header::RETRY_AFTER)?))
    }

    /// The wait that a rate-limit reply asks for.
    pub fn after_refusal(&self) -> Option<Duration> {
        // A quota that has requests left is not the one that was hit.
        self.retry_after().or_else(|| self.longest_reset(|quota| quota.remaining.is_none() || quota.is_spent()))
    }

    /// The wait until a quota resets, if the reply says that nothing of it remains.
    pub fn until_refill(&self) -> Option<Duration> {
        // A cached reply describes the quota as it was.
        self.longest_reset(|quota| quota.is_spent()).filter(|_| !self.headers.contains_key(header::AGE))
    }

    fn longest_reset(&self, counts: fn(&Quota) -> bool) -> Option<Duration> {
        quotas(self.headers).into_iter().filter(counts).filter_map(|quota| self.wait_in(quota.reset?)).max()
    }

    /// Reads seconds, a length such as `6m0s`, an epoch time or a date.
    fn wait_in(&self, text: &str) -> Option<Duration> {
        let at_millisecond = |epoch: f64| Timestamp::from_millisecond(epoch as i64).unwrap_or(Timestamp::MAX);
        let instant = match number(text).or_else(|| Some(text.trim().parse::<Span>().ok()?.0.as_secs_f64())) {
            Some(epoch @ EPOCH_MILLISECONDS..) => at_millisecond(epoch),
            Some(epoch @ EPOCH_SECONDS..) => at_millisecond(epoch * 1000.0),
            Some(seconds) => return self.capped(seconds),
            None => headers::parse_date(text).or_else(|| text.trim().parse().ok())?,
        };
        // Measured on the reply's own clock, so that a wrong local one does no harm.
        self.capped(instant.duration_since(headers::date(self.headers).unwrap_or_else(self.now)).as_secs_f64())
    }

    fn capped(&self, seconds: f64) -> Option<Duration> {
        Some(Duration::from_secs_f64(seconds.clamp(0.0, self.longest.as_secs_f64()))).filter(|wait| !wait.is_zero())
    }
}

impl Quota<'_> {
    fn is_spent(&self) -> bool {
        self.remaining.is_some_and(|remaining| remaining < 1.0)
    }
}

/// Whether the reply names a wait, even of zero, or says that nothing of a quota remains.
pub fn signals_a_limit(headers: &HeaderMap) -> bool {
    headers.keys().any(|name| name == header::RETRY_AFTER || is_retry_after_in_millis(name))
        || quotas(headers).iter().any(Quota::is_spent)
}

/// The name of the quota that the request drew on, where a vendor keeps several.
pub fn bucket(headers: &HeaderMap) -> Option<&[u8]> {
    let names_it = |name: &str| (name.ends_with("-resource") || name.ends_with("-bucket")) && is_about_a_limit(name);
    headers
        .iter()
        .find(|(name, _)| names_it(name.as_str()))
        .map(|(_, value)| value.as_bytes())
        .filter(|it| !it.is_empty())
}

/// Whether a refusal that names a bucket was for another limit, which covers the whole account.
pub fn is_beyond_its_bucket(headers: &HeaderMap) -> bool {
    let remaining: Vec<f64> = quotas(headers).iter().filter_map(|quota| quota.remaining).collect();
    (!remaining.is_empty() && remaining.iter().all(|left| *left >= 1.0))
        || headers::text(headers, "x-ratelimit-global").is_some_and(|it| it.eq_ignore_ascii_case("true"))
        || headers::text(headers, "x-ratelimit-scope") == Some("global")
}

fn is_retry_after_in_millis(name: &HeaderName) -> bool {
    name.as_str().ends_with("retry-after-ms") || name == "x-amz-retry-after"
}

fn is_about_a_limit(name: &str) -> bool {
    // Every header of every reply comes here, and most are too short to need a search.
    name.len() >= "ratelimit".len()
        && name.as_bytes().windows(4).any(|word| word == b"rate")
        && ["ratelimit", "rate-limit", "rate_limit"].iter().any(|word| name.contains(word))
}

/// Headers describe one quota if their names differ only in `remaining` or a word for the reset.
fn quotas(headers: &HeaderMap) -> Vec<Quota<'_>> {
    let relevant = headers.iter().filter(|(name, _)| is_about_a_limit(name.as_str()));
    let relevant: Vec<_> = relevant.filter_map(|(name, value)| Some((name.as_str(), value.to_str().ok()?))).collect();
    if relevant.is_empty() {
        return Vec::new();
    }
    let with = |word| relevant.iter().filter_map(move |(name, value)| Some((name.split_once(word)?, *value)));
    let mut by_name = BTreeMap::new();
    for (name, value) in with("remaining") {
        by_name.insert(name, Quota { remaining: value.trim().parse().ok(), reset: None });
    }
    for (name, value) in RESET_WORDS.into_iter().flat_map(with).filter(|((_, after), _)| *after != "-after") {
        by_name.entry(name).or_insert(Quota { remaining: None, reset: None }).reset.get_or_insert(value);
    }

    // `RateLimit` is `"name";r=0;t=30` for each quota, or in earlier drafts `remaining=0, reset=30`.
    let items = || headers::items(headers, &RATE_LIMIT);
    let named = items().map(|item| (parameter(item, "r"), parameter(item, "t")));
    let unnamed = (items().find_map(|i| parameter(i, "remaining")), items().find_map(|i| parameter(i, "reset")));
    let standard = named.chain([unnamed]).map(|(left, reset)| Quota { remaining: left.and_then(number), reset });
    by_name.into_values().chain(standard).collect()
}

fn parameter<'a>(item: &'a str, wanted: &str) -> Option<&'a str> {
    let mut pairs = item.split(';').filter_map(|pair| pair.split_once('='));
    pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted)).map(|(_, value)| value)
}

fn number(text: &str) -> Option<f64> {
    let text = text.trim();
    text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.').then(|| text.parse().ok())?
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::test_support::{header_map, vector_time};

    fn seconds(read: fn(&Hints) -> Option<Duration>, lines: &str) -> Option<f64> {
        let hints = Hints { headers: &header_map(lines), now: &vector_time, longest: Duration::from_hours(1) };
        read(&hints).map(|wait| wait.as_secs_f64())
    }

    #[test]
    fn refusals() {
        for (lines, wanted) in [
            ("retry-after: 2", Some(2.0)),
            ("retry-after: 1.5", Some(1.5)),
            ("retry-after: 99999999999999999999999", Some(3600.0)),
            ("retry-after: Fri, 02 Jan 2026 03:04:15 GMT", Some(10.0)),
            ("retry-after: Fri, 02 Jan 2026 03:00:00 GMT", None),
            ("retry-after: 0", None),
            ("retry-after: 0\nx-ratelimit-reset: 4", Some(4.0)),
            ("retry-after: 1767323050", Some(5.0)),
            ("retry-after: 1\nretry-after-ms: 250", Some(0.25)),
            ("x-amz-retry-after: 1500", Some(1.5)),
            ("x-ratelimit-next: 2026-01-02T03:04:07.500Z", Some(2.5)),
            ("x-ratelimit-reset: 1767323050\nage: 60\ndate: Fri, 02 Jan 2026 03:03:05 GMT", Some(5.0)),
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
            assert_eq!(seconds(|it| it.after_refusal(), lines), wanted, "{lines}");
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
            ("x-ratelimit-remaining-tokens: 0\nx-ratelimit-reset-tokens: 6m0s", Some(360.0)),
            (
                "x-ratelimit-remaining-requests: 0\nx-ratelimit-reset-requests: 20ms\n\
 x-ratelimit-remaining-tokens: 9\nx-ratelimit-reset-tokens: 6m0s",
                Some(0.02),
            ),
            (
                "anthropic-ratelimit-input-tokens-remaining: 0\nanthropic-ratelimit-input-tokens-reset: 2026-01-02T03:04:08Z",
                Some(3.0),
            ),
            ("x-ratelimit-remaining: 0\nx-ratelimit-reset: 1767323050\nx-ratelimit-reset-after: 4.5", Some(4.5)),
            ("akamai-ratelimit-remaining: 0\nakamai-ratelimit-next: 2026-01-02T03:04:08Z", Some(3.0)),
            ("x-ratelimit-remaining: 0\nx-ratelimit-reset: 3\nage: 9", None),
            ("x-credits-remaining: 0\nx-credits-reset: 3", None),
            ("x-ratelimit-reset: 3", None),
            ("x-ratelimit-remaining: 0", None),
        ] {
            assert_eq!(seconds(|it| it.until_refill(), lines), wanted, "{lines}");
        }
    }
}
