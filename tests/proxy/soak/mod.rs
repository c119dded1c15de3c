//! Writes with ids go through a proxy whose vendor, configuration and callers all misbehave at random.

mod http2;
mod vendor;

use std::{
    io::{self, Read, Write},
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use self::vendor::{ECHO, TIMEOUT_MS, Tally, Vendor};
use crate::support::*;

/// Each caller keeps to one of these. JotUrl writes on GET.
const WAYS: [&str; 7] =
    ["POST /static", "PUT /signed", "GET /session", "POST /http2", "PUT /streamed", "CONNECT", "WebSocket"];

/// The proxy under the soak, and its vendor.
pub struct Soak {
    pub proxy: Proxy,
    upstreams: Upstreams,
    vendor: Arc<Mutex<Vendor>>,
    threads: u32,
    seed: u64,
}

/// One vendor in three protocols, and an echo.
struct Upstreams {
    plain: Mock,
    tls: Mock,
    http2: String,
    websocket: String,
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
        let websocket = listen(|mut peer| {
            if Message::read_head(&mut peer.0).is_ok() {
                peer.write("HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n");
                let _ = io::copy(&mut peer.0.get_ref().try_clone().unwrap(), peer.0.get_mut());
            }
        });
        let upstreams = Upstreams {
            plain,
            tls,
            http2: http2::start(vendor.clone(), certified()),
            websocket: format!("http://{websocket}"),
        };
        let home = Home::with(&config(&upstreams, threads, 0));
        home.write("vendor.pem", &authority.pem());
        Self { proxy: home.serve(), upstreams, vendor, threads, seed }
    }

    /// Panics if any promise was broken.
    pub fn run(&self, length: Duration, callers: usize) {
        let Self { proxy, upstreams, vendor, threads, seed } = self;
        let (descriptors, end) = (proxy.process.count("fd"), Instant::now() + length);
        let tallies = together(callers + 1, |index| {
            let random = fastrand::Rng::with_seed(seed + 1 + index as u64);
            match WAYS[index % WAYS.len()] {
                _ if index == callers => {}
                "WebSocket" => return converse(proxy, index, random, end),
                "CONNECT" => {
                    let host = upstreams.tls.address();
                    return call(|| proxy.secure_tunnel(host, ""), "PUT ", host, index, random, end);
                }
                line => return call(|| proxy.connect(), line, "localhost", index, random, end),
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

fn config(Upstreams { plain, tls, http2, websocket }: &Upstreams, threads: u32, round: usize) -> String {
    let more = format!(
        "timeout = '{TIMEOUT_MS}ms'\nretry.max_delay = '50ms'\nretry.max_wait = '1s'\nstrip_headers = 'X-Round-{round}'\n\
         tls.ca_file = 'vendor.pem'"
    );
    let routes = [
        ("static", &plain.url, BEARER, ""),
        ("signed", &tls.url, USABILLA, ""),
        ("session", &plain.url, JOTURL, "intercept = false"),
        ("http2", http2, BEARER, ""),
        ("streamed", &tls.url, BEARER, "intercept = false\nstream_uploads = true"),
        ("echo", websocket, BEARER, ""),
    ];
    let routes = routes.map(|(name, url, auth, own)| route(name, url, auth, &format!("{more}\n{own}"))).concat();
    format!("log.access = false\nlimits.threads = {threads}\n[forward_proxy]\n{routes}")
}

/// Opens WebSockets, which must outlast reloads, and leaves each with a message under way.
fn converse(proxy: &Proxy, caller: usize, mut random: fastrand::Rng, end: Instant) -> Tally {
    let mut tally = Tally::default();
    while Instant::now() < end {
        let (mut client, upgrade) = (proxy.connect(), "Connection: Upgrade\nUpgrade: websocket");
        let status = client.write(request("GET /echo", upgrade, b"")).head().status();
        assert!(matches!(status, 101 | 504), "{status}");
        for _ in 0..random.usize(..50) * usize::from(status == 101) {
            let text = format!("{caller}-{};", tally.echoed);
            let frame = [&[0x81, text.len() as u8], text.as_bytes()].concat();
            let mut echo = vec![0; frame.len()];
            client.write(&frame).0.read_exact(&mut echo).unwrap();
            assert_eq!(echo, frame, "a message reached the wrong caller");
            tally.echoed += 1;
            pause(10);
        }
        client.write(b"\x81\x02a");
    }
    tally
}

fn assert_masked(reply: &Message) {
    let text = reply.text();
    let echoed = text.split_once(ECHO).unwrap_or_default().1;
    assert!(echoed.bytes().all(|byte| byte == b'*'), "a caller saw a secret: {echoed}");
    assert_eq!(reply.header("content-encoding"), None, "a packed error with a secret went on as it was");
}

fn call<S: Read + Write>(
    connect: impl Fn() -> Client<S>,
    line: &str,
    host: &str,
    caller: usize,
    mut random: fastrand::Rng,
    end: Instant,
) -> Tally {
    let (mut client, mut tally) = (connect(), Tally::default());
    while Instant::now() < end {
        tally.sent += 1;
        let id = format!("{caller}-{};", tally.sent);
        let body = id.repeat(if random.usize(..100) == 0 { 1_200_000 / id.len() } else { random.usize(1..50) });
        let bytes = request(
            &format!("{line}/write"),
            &format!("Host: {host}\nX-Id: {id}\nX-Length: {}", body.len()),
            body.as_bytes(),
        );
        if random.usize(..25) == 0 {
            client.write(&bytes[..if random.bool() { bytes.len() } else { random.usize(..bytes.len()) }]);
            pause(random.u64(..3));
            (client, tally.hung_up) = (connect(), tally.hung_up + 1);
            continue;
        }
        let Ok(head) = Message::read_head(&mut client.write(&bytes).0) else {
            tally.unanswered.push(id);
            client = connect();
            continue;
        };
        assert!(matches!(head.header("x-echo"), None | Some("redacted")), "a caller saw a secret: {head:?}");
        match head.read_body(&mut client.0, true).inspect(assert_masked) {
            Err(_) => client = connect(),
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
