//! Known limits, kept exactly by a log of recent requests.

use std::{collections::VecDeque, fmt, str::FromStr, time::Duration};

use tokio::time::Instant;

use crate::settings::{Span, written_as_text};

/// This bounds a route's log at 16 MB.
const MAX_COUNT: usize = 1_000_000;

/// At most `count` requests in any `period`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit {
    count: usize,
    period: Duration,
}

written_as_text!(Limit, "10/s");

impl FromStr for Limit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "write a count from 1 to 1000000 and a period, such as \"10/s\", \"500/hour\" or \"9/3d\"";
        let (count, period) = text.split_once('/').ok_or(FORM)?;
        let count = count.trim().parse().ok().filter(|count| (1..=MAX_COUNT).contains(count)).ok_or(FORM)?;
        let period = period.trim();
        let Span(period) = period.parse().or_else(|_| format!("1{period}").parse()).map_err(|_| FORM)?;
        if period < Duration::from_millis(1) { Err(FORM) } else { Ok(Self { count, period }) }
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let period = Span(self.period).to_string();
        let unit = period.strip_prefix('1').filter(|unit| unit.len() == 1);
        write!(f, "{}/{}", self.count, unit.unwrap_or(&period))
    }
}

#[derive(Default)]
pub struct Window {
    pub limits: Vec<Limit>,
    /// The latest time at which each recent request can have reached the vendor, in order.
    arrivals: VecDeque<Instant>,
}

impl Window {
    pub fn counts_and_periods(&self) -> Vec<(usize, Duration)> {
        self.limits.iter().map(|limit| (limit.count, limit.period)).collect()
    }

    /// The earliest turn of a caller with `ahead` others before it, if none goes before `start`.
    pub fn turn(&self, start: Instant, ahead: usize) -> Instant {
        let turn_under = |limit: &Limit| {
            let (whole_periods, rest) = (ahead / limit.count, ahead % limit.count);
            let blocker = (self.arrivals.len() + rest).checked_sub(limit.count).and_then(|i| self.arrivals.get(i));
            blocker.map_or(start, |arrival| start.max(*arrival + limit.period)) + limit.period * whole_periods as u32
        };
        self.limits.iter().map(turn_under).max().unwrap_or(start)
    }

    pub fn record(&mut self, arrival: Instant, now: Instant) {
        let Some(longest) = self.limits.iter().map(|limit| limit.period).max() else { return };
        while self.arrivals.pop_front_if(|oldest| *oldest + longest <= now).is_some() {}
        self.arrivals.insert(self.arrivals.partition_point(|other| *other <= arrival), arrival);
    }

    pub fn forget(&mut self, arrival: Instant) {
        if let Ok(position) = self.arrivals.binary_search(&arrival) {
            self.arrivals.remove(position);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn limits_read_and_print() {
        for (given, printed) in [("10/s", "10/s"), ("500 / HOUR", "500/h"), ("9/3d", "9/3d"), ("5/100ms", "5/100ms")] {
            assert_eq!(given.parse::<Limit>().unwrap().to_string(), printed);
        }
        for given in ["10", "0/s", "-1/s", "1.5/s", "10/0s", "10/", "10/moon", "1000001/s"] {
            assert!(given.parse::<Limit>().is_err(), "{given}");
        }
    }
}
