//! Writes with ids go through a proxy whose vendor, configuration and callers all misbehave at random.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::support::*;

const CALLERS: usize = 16;
const TIMEOUT_MS: u64 = 300;

struct Vendor {
    random: fastrand::Rng,
    account: Account,
    applied: HashMap<String, u32>,
    damaged: Vec<String>,
    faults: BTreeMap<&'static str, u32>,
}

#[derive(Default)]
struct Tally {
    sent: usize,
    hung_up: usize,
    acknowledged: Vec<String>,
    /// The reply said that the vendor had not acted.
    turned_down: Vec<String>,
}

/// The proxy under the soak, and its vendor.
pub struct Soak {
    pub proxy: Proxy,
    mock: Mock,
    vendor: Arc<Mutex<Vendor>>,
    threads: u32,
    seed: u64,
}

impl Soak {
    pub fn start(threads: u32, seed: u64) -> Self {
        let (account, applied, damaged, faults) = Default::default();
        let vendor = Vendor { random: fastrand::Rng::with_seed(seed), account, applied, damaged, faults };
        let vendor = Arc::new(Mutex::new(vendor));
        let shared = vendor.clone();
        let mock = Mock::new(move |request| {
            let (stall, reply) = shared.lock().answer(request);
            pause(stall);
            reply
        });
        mock.close_idle_after(200);
        Self { proxy: Proxy::start(&config(&mock, threads, 0)), mock, vendor, threads, seed }
    }

    /// Panics if any promise was broken.
    pub fn run(&self, length: Duration) {
        let Self { proxy, mock, vendor, threads, seed } = self;
        let (descriptors, end) = (proxy.process.count("fd"), Instant::now() + length);
        let tallies = together(CALLERS + 1, |index| {
            if index < CALLERS {
                return call(proxy, index, fastrand::Rng::with_seed(seed + 1 + index as u64), end);
            }
            for round in (1..).take_while(|_| Instant::now() < end) {
                proxy.reload(&config(mock, *threads, round));
                mock.forget();
                pause(300);
            }
            Tally::default()
        });

        // Temporary files have no name, so they show only as descriptors.
        eventually("descriptors return to their level", || proxy.process.count("fd") <= descriptors);
        eventually("nothing is in flight", || {
            proxy.get("/-/metrics").text().contains("countersign_requests_in_flight 0\n")
        });
        vendor.lock().check(&tallies);
    }

    /// Panics unless the proxy ends cleanly, and logged no error up to its end.
    pub fn stop(self) {
        let log = self.proxy.stop();
        assert!(!log.contains("panicked") && !log.contains("ERROR"), "{log}");
        println!(
            "{} reloads; descriptors and temporary files are back at their level",
            log.matches("reloaded").count()
        );
    }
}

fn config(vendor: &Mock, threads: u32, round: usize) -> String {
    let more = format!(
        "timeout = '{TIMEOUT_MS}ms'\nretry.max_delay = '50ms'\nretry.max_wait = '1s'\nheaders.X-Round = '{round}'"
    );
    let routes = [("static", BEARER), ("signed", USABILLA), ("session", JOTURL)];
    let routes = routes.map(|(name, auth)| route(name, &vendor.url, auth, &more)).concat();
    format!("log.access = false\nlimits.threads = {threads}\n{routes}")
}

fn call(proxy: &Proxy, caller: usize, mut random: fastrand::Rng, end: Instant) -> Tally {
    let (mut client, mut tally) = (proxy.connect(), Tally::default());
    while Instant::now() < end {
        tally.sent += 1;
        let id = format!("{caller}-{};", tally.sent);
        // JotUrl writes on GET.
        let line = ["POST /static", "PUT /signed", "GET /session"][caller % 3];
        let body = id.repeat(if random.usize(..100) == 0 { 1_200_000 / id.len() } else { random.usize(1..50) });
        let bytes =
            request(&format!("{line}/write"), &format!("X-Id: {id}\nX-Length: {}", body.len()), body.as_bytes());
        if random.usize(..25) == 0 {
            client.write(&bytes[..if random.bool() { bytes.len() } else { random.usize(..bytes.len()) }]);
            pause(random.u64(..3));
            (client, tally.hung_up) = (proxy.connect(), tally.hung_up + 1);
            continue;
        }
        match client.write(&bytes).try_reply() {
            Err(_) => client = proxy.connect(),
            Ok(reply) if reply.status() == 200 => {
                assert_eq!(reply.text(), id, "a reply reached the wrong caller");
                tally.acknowledged.push(id);
            }
            Ok(reply) if matches!(reply.status(), 403 | 408 | 429 | 500) => {
                tally.turned_down.push(id);
                // While a route is paused or holds back a login, refusals come at once, and would swamp the run.
                pause(50);
            }
            Ok(reply) => assert!(matches!(reply.status(), 502..=504), "{} {}", reply.line, reply.text()),
        }
    }
    tally
}

impl Vendor {
    /// Gives a stall in milliseconds, and the reply.
    fn answer(&mut self, request: &Message) -> (u64, Reply) {
        let has_session = request.header("authorization").is_none();
        if let Some(reply) = has_session.then(|| self.account.intercept(request)).flatten() {
            return (0, reply);
        }
        let id = request.header("x-id").unwrap().to_owned();
        let done = reply(200, "", &id);
        let (fault, applies, stall, reply) = match self.random.usize(..1000) {
            0..10 => ("reset before applying", false, 0, Reply::Reset),
            10..20 => ("reset after applying", true, 0, Reply::Reset),
            20..30 => ("503 after applying", true, 0, reply(503, "", "")),
            30..40 => ("reply cut short", true, 0, done.cut(1)),
            40..60 => ("connection closed after the reply", true, 0, done.cut(0)),
            60..65 => ("stall", true, 2 * TIMEOUT_MS, done),
            65..67 => ("rate limit", false, 0, reply(if has_session { 403 } else { 429 }, "", "")),
            67..70 => {
                self.account.sessions.clear();
                ("sessions expired", true, 0, done)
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

    fn check(&self, tallies: &[Tally]) {
        let times = |id: &String| self.applied.get(id).copied().unwrap_or_default();
        let acknowledged: Vec<_> = tallies.iter().flat_map(|tally| &tally.acknowledged).collect();
        let (sent, hung_up) = tallies.iter().fold((0, 0), |(sent, gone), it| (sent + it.sent, gone + it.hung_up));
        println!("{sent} writes sent, {} acknowledged, {hung_up} abandoned by their callers", acknowledged.len());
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
        println!("none applied twice, none missing, none damaged, and no reply to the wrong caller");
    }
}
