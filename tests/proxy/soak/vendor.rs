//! The vendor's faults, and its record of what it applied.

use std::collections::{BTreeMap, HashMap};

use crate::support::*;

pub const TIMEOUT_MS: u64 = 300;

/// In an error, the credential follows this.
pub const ECHO: &str = "you sent: ";

pub struct Vendor {
    random: fastrand::Rng,
    account: Account,
    applied: HashMap<String, u32>,
    damaged: Vec<String>,
    faults: BTreeMap<&'static str, u32>,
}

#[derive(Default)]
pub struct Tally {
    pub sent: usize,
    pub hung_up: usize,
    /// WebSocket messages.
    pub echoed: usize,
    pub acknowledged: Vec<String>,
    /// The reply said that the vendor had not acted.
    pub turned_down: Vec<String>,
    /// The caller waited, and got no status line.
    pub unanswered: Vec<String>,
}

impl Vendor {
    pub fn new(seed: u64) -> Self {
        let (account, applied, damaged, faults) = Default::default();
        Self { random: fastrand::Rng::with_seed(seed), account, applied, damaged, faults }
    }

    /// Whether a fault that comes once in so many chances comes now.
    pub fn rolls(&mut self, fault: &'static str, one_in: usize) -> bool {
        let comes = self.random.usize(..one_in) == 0;
        *self.faults.entry(fault).or_default() += u32::from(comes);
        comes
    }

    /// In milliseconds.
    pub fn handshake_delay(&mut self) -> u64 {
        if self.rolls("slow handshake", 4) { self.random.u64(..2 * TIMEOUT_MS) } else { 0 }
    }

    /// Whether to refuse a request by its head alone. A large upload is then still under way.
    pub fn refuses_early(&mut self, head: &Message) -> bool {
        head.header("x-length").is_some_and(|length| self.rolls("early reply", if length.len() > 6 { 3 } else { 200 }))
    }

    /// Gives a stall in milliseconds, and the reply.
    pub fn answer(&mut self, request: &Message) -> (u64, Reply) {
        let has_session = request.header("authorization").is_none();
        if let Some(reply) = has_session.then(|| self.account.intercept(request)).flatten() {
            return (0, reply);
        }
        let id = request.header("x-id").unwrap().to_owned();
        let credential = request.header("authorization").or(request.parameter("_sid")).unwrap();
        let (echo, complaint) = (format!("X-Echo: {credential}"), format!("{ECHO}{credential}"));
        let done = reply(200, &echo, &id);
        let (fault, applies, stall, reply) = match self.random.usize(..1000) {
            0..10 => ("reset before applying", false, 0, Reply::Reset),
            10..20 => ("reset after applying", true, 0, Reply::Reset),
            20..30 => ("503 after applying", true, 0, reply(503, &echo, &complaint)),
            30..40 => ("reply cut short", true, 0, done.cut(1)),
            40..60 => ("connection closed after the reply", true, 0, done.cut(0)),
            60..65 => ("stall", true, 2 * TIMEOUT_MS, done),
            65..67 => ("rate limit", false, 0, reply(if has_session { 403 } else { 429 }, "", "")),
            67..70 => {
                self.account.sessions.clear();
                ("sessions expired", true, 0, done)
            }
            70..80 => {
                let coding = ["gzip", "br", "zstd"][self.random.usize(..3)];
                let body = pack(coding, (" ".repeat(self.random.usize(..150_000)) + &complaint).as_bytes());
                ("packed error after applying", true, 0, reply(502, &format!("Content-Encoding: {coding}"), body))
            }
            _ => ("none", true, 0, done),
        };
        if request.text() != id.repeat(request.header("x-length").unwrap().parse::<usize>().unwrap() / id.len()) {
            self.damaged.push(id.clone());
        }
        *self.faults.entry(fault).or_default() += 1;
        *self.applied.entry(id).or_default() += u32::from(applies);
        (stall, reply)
    }

    pub fn check(&self, tallies: &[Tally]) {
        let times = |id: &String| self.applied.get(id).copied().unwrap_or_default();
        let acknowledged: Vec<_> = tallies.iter().flat_map(|tally| &tally.acknowledged).collect();
        let (sent, hung_up) = tallies.iter().fold((0, 0), |(sent, gone), it| (sent + it.sent, gone + it.hung_up));
        println!("{sent} writes sent, {} acknowledged, {hung_up} abandoned by their callers", acknowledged.len());
        println!("{} WebSocket messages echoed", tallies.iter().map(|it| it.echoed).sum::<usize>());
        println!("{} logins; faults: {:?}", self.account.logins, self.faults);

        let none: [&String; 0] = [];
        assert!(acknowledged.len() > sent / 2, "too few writes succeeded for the run to show anything");
        assert_eq!(self.applied.keys().filter(|id| times(id) > 1).collect::<Vec<_>>(), none, "applied twice");
        assert_eq!(
            acknowledged.into_iter().filter(|id| times(id) == 0).collect::<Vec<_>>(),
            none,
            "acknowledged but missing"
        );
        let turned_down = tallies.iter().flat_map(|tally| &tally.turned_down);
        assert_eq!(turned_down.filter(|id| times(id) > 0).collect::<Vec<_>>(), none, "turned down but applied");
        assert_eq!(self.damaged.iter().collect::<Vec<_>>(), none, "arrived damaged");
        let unanswered = tallies.iter().flat_map(|tally| &tally.unanswered);
        let began: Vec<_> = unanswered.filter(|id| self.applied.contains_key(*id)).collect();
        assert_eq!(began, none, "reached the vendor, and had no status line");
        println!("none applied twice, missing, damaged or unanswered; no reply to the wrong caller or with a secret");
    }
}
