//! The time that a route signs with: the local clock, plus an offset learned from the vendor.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use jiff::{SignedDuration, Timestamp};
use serde_json::Value;

use crate::{message::headers, upstream::Reply};

/// `Date` has whole seconds, and takes a while to come.
const TOLERANCE_MS: i64 = 2000;

#[derive(Default)]
pub struct Clock {
    offset_ms: AtomicI64,
}

#[derive(Clone, Copy)]
pub struct Reading {
    pub time: Timestamp,
    offset_ms: i64,
}

impl Clock {
    pub fn read(&self) -> Reading {
        let (local, offset_ms) = (Timestamp::now(), self.offset_ms.load(Relaxed));
        Reading { time: local.checked_add(SignedDuration::from_millis(offset_ms)).unwrap_or(local), offset_ms }
    }

    /// How far the vendor is ahead of the local clock.
    pub fn offset_seconds(&self) -> f64 {
        self.offset_ms.load(Relaxed) as f64 / 1000.0
    }

    pub fn has_moved_since(&self, reading: Reading) -> bool {
        self.offset_ms.load(Relaxed) != reading.offset_ms
    }

    /// Corrects the offset if it cannot explain that the vendor's clock said `told` while it made `reply`.
    pub fn compare(&self, route: &str, told: Timestamp, reply: &Reply) {
        let measured = measure_ms(told, reply);
        // The vendor may have looked at its clock as early as when the request went out.
        let possible =
            measured - TOLERANCE_MS..=measured + TOLERANCE_MS + (reply.came_at - reply.sent_at).as_millis() as i64;
        let corrected = if possible.contains(&0) { 0 } else { measured };
        if self.offset_ms.fetch_update(Relaxed, Relaxed, |old| (!possible.contains(&old)).then_some(corrected)).is_err()
        {
            return;
        }
        if corrected == 0 {
            tracing::info!(route, "the local time agrees with the vendor's again");
        } else {
            let offset_s = (corrected as f64 / 1000.0).round() as i64;
            tracing::warn!(route, offset_s, "the local clock is off, so signatures now follow the vendor's; check NTP");
        }
    }
}

/// How far ahead of the local clock `told` was when `reply` came.
pub fn measure_ms(told: Timestamp, reply: &Reply) -> i64 {
    let local = Timestamp::now().as_millisecond() - reply.came_at.elapsed().as_millis() as i64;
    // A time in whole seconds was cut short by half a second on average.
    told.as_millisecond() + if told.subsec_millisecond() == 0 { 500 } else { 0 } - local
}

/// The time in a time endpoint's reply.
pub fn told_in(reply: &Reply) -> Option<Timestamp> {
    let in_body = || time_in(&reply.content()).filter(|_| reply.head.status.is_success());
    headers::date(&reply.head.headers).or_else(in_body)
}

/// Vendors leave the shape of these replies undocumented, so the first value that reads as a time is taken.
pub fn time_in(content: &[u8]) -> Option<Timestamp> {
    let as_text = |_| Value::from(String::from_utf8_lossy(content));
    first_time(&serde_json::from_slice(content).unwrap_or_else(as_text))
}

fn first_time(value: &Value) -> Option<Timestamp> {
    let since_epoch = |number: f64| match number {
        1e9..1e10 => Timestamp::from_millisecond((number * 1000.0) as i64).ok(),
        1e12..1e13 => Timestamp::from_millisecond(number as i64).ok(),
        _ => None,
    };
    match value {
        Value::Number(number) => since_epoch(number.as_f64()?),
        Value::String(text) => {
            let text = text.trim();
            text.parse().ok().and_then(since_epoch).or_else(|| headers::parse_date(text)).or_else(|| text.parse().ok())
        }
        Value::Array(items) => items.iter().find_map(first_time),
        Value::Object(fields) => fields.values().find_map(first_time),
        Value::Null | Value::Bool(_) => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::test_support::vector_time;

    #[test]
    fn time_endpoints_in_many_shapes() {
        for content in [
            r#"{"status":{"code":200,"rate":0},"result":{"timestamp":1767323045.0}}"#,
            r#"{"status":"success","result":"1767323045000"}"#,
            r#"{"result":{"time":"2026-01-02T04:04:05+01:00"}}"#,
            r#"{"date":"Fri, 02 Jan 2026 03:04:05 +0000"}"#,
            "Fri, 02 Jan 2026 03:04:05 GMT\n",
            "1767323045",
        ] {
            assert_eq!(time_in(content.as_bytes()), Some(vector_time()), "{content}");
        }
        assert_eq!(time_in(br#"{"code":200}"#), None);
    }
}
