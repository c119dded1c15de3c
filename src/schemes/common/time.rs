//! The ways in which vendors write an instant. All are in UTC.

use std::time::{Duration, UNIX_EPOCH};

use jiff::Timestamp;

/// `Fri, 02 Jan 2026 03:04:05 GMT`
pub fn http_date(now: Timestamp) -> String {
    // The formatter panics outside the years 1970 to 9999, and a timestamp ends with 9999.
    httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(now.as_second().try_into().unwrap_or(0)))
}

/// `20260102T030405Z`
pub fn compact(now: Timestamp) -> String {
    now.strftime("%Y%m%dT%H%M%SZ").to_string()
}

/// `2026-01-02T03:04Z`
pub fn to_the_minute(now: Timestamp) -> String {
    now.strftime("%Y-%m-%dT%H:%MZ").to_string()
}
