//! Writes with ids go through a proxy whose vendor, configuration and callers all misbehave at random.

mod http2;
mod vendor;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use self::vendor::{TIMEOUT_MS, Tally, Vendor};
use crate::support::*;

const CALLERS: usize = 16;

/// The proxy under the soak, and its vendor.
pub struct Soak {
    pub proxy: Proxy,
    upstreams: Upstreams,
    vendor: Arc<Mutex<Vendor>>,
    threads: u32,
    seed: u64,
}

/// One vendor, in three protocols.
struct Upstreams {
    plain: Mock,
    tls: Mock,
    http2: String,
}

impl Soak {
    pub fn start(threads: u32, seed: u64) -> Self {
        let (vendor, authority) = (Arc::new(Mutex::new(Vendor::new(seed))), Authority::new());
        let certified = || authority.server("127.0.0.1", 2100, false);
        let [plain, tls] = [None, Some(certified().into())].map(|tls| {
            let [answering, refusing, delaying] = [(); 3].map(|()| vendor.clone());
            let answer = move |request: &Message| {
                let (stall, reply) = answering.lock().answer(request);
                pause(stall);
                reply
            };
            let mock = Mock::start(Box::new(answer), tls);
            mock.refuse_early(move |head| refusing.lock().refuses_early(head));
            mock.delay_handshakes(move || delaying.lock().handshake_delay());
            mock.close_idle_after(200);
            mock
        });
        let upstreams = Upstreams { plain, tls, http2: http2::start(vendor.clone(), certified()) };
        let home = Home::with(&config(&upstreams, threads, 0));
        home.write("ca.pem", &authority.pem());
        Self { proxy: home.serve(), upstreams, vendor, threads, seed }
    }

    /// Panics if any promise was broken.
    pub fn run(&self, length: Duration) {
        let Self { proxy, upstreams, vendor, threads, seed } = self;
        let (descriptors, end) = (proxy.process.count("fd"), Instant::now() + length);
        let tallies = together(CALLERS + 1, |index| {
            if index < CALLERS {
                return call(proxy, index, fastrand::Rng::with_seed(seed + 1 + index as u64), end);
            }
            for round in (1..).take_while(|_| Instant::now() < end) {
                proxy.reload(&config(upstreams, *threads, round));
                upstreams.plain.forget();
                upstreams.tls.forget();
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

fn config(Upstreams { plain, tls, http2 }: &Upstreams, threads: u32, round: usize) -> String {
    let more = format!(
        "timeout = '{TIMEOUT_MS}ms'\nretry.max_delay = '50ms'\nretry.max_wait = '1s'\nheaders.X-Round = '{round}'\n\
         tls.ca_file = 'ca.pem'"
    );
    let routes = [
        ("static", &plain.url, BEARER),
        ("signed", &tls.url, USABILLA),
        ("session", &plain.url, JOTURL),
        ("http2", http2, BEARER),
    ];
    let routes = routes.map(|(name, url, auth)| route(name, url, auth, &more)).concat();
    format!("log.access = false\nlimits.threads = {threads}\n{routes}")
}

fn call(proxy: &Proxy, caller: usize, mut random: fastrand::Rng, end: Instant) -> Tally {
    let (mut client, mut tally) = (proxy.connect(), Tally::default());
    while Instant::now() < end {
        tally.sent += 1;
        let id = format!("{caller}-{};", tally.sent);
        // JotUrl writes on GET.
        let line = ["POST /static", "PUT /signed", "GET /session", "POST /http2"][caller % 4];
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
            Ok(reply)
                if matches!(reply.status(), 403 | 408 | 413 | 429 | 500)
                    || reply.text().contains("upstream_unreachable") =>
            {
                tally.turned_down.push(id);
                // While a route is paused or holds back a login, refusals come at once, and would swamp the run.
                pause(50);
            }
            Ok(reply) => assert!(matches!(reply.status(), 502..=504), "{} {}", reply.line, reply.text()),
        }
    }
    tally
}
