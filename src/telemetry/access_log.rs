//! One line for each request.

use std::time::Duration;

use http::Method;
use tracing::Level;

use super::effort::Effort;
use crate::logging;

const MAX_LOGGED_PATH: usize = 512;

pub struct AccessLine<'a> {
    pub caller: Option<&'a str>,
    pub route: Option<&'a str>,
    pub method: &'a Method,
    /// Never with the query, where callers and vendors put secrets.
    pub path: &'a str,
    pub status: u16,
    pub effort: &'a Effort,
    pub duration: Duration,
    /// The code of Countersign's own error.
    pub error: Option<&'static str>,
}

impl AccessLine<'_> {
    pub fn write(&self) {
        let mut line = logging::line(Level::INFO, "request");
        line.text("caller", self.caller.unwrap_or("-"))
            .text("route", self.route.unwrap_or("-"))
            .text("method", self.method.as_str())
            .text("path", self.path.get(..self.path.floor_char_boundary(MAX_LOGGED_PATH)).unwrap_or_default())
            .number("status", self.status)
            .number("attempts", self.effort.attempts)
            .milliseconds("wait_ms", self.effort.waited)
            .milliseconds("duration_ms", self.duration);
        if let Some(code) = self.error {
            line.text("error", code);
        }
        line.write();
    }
}
