//! Callers who share one account.

use crate::support::*;

const CALLERS: &str = "[callers.greedy]\ntoken = 'g'\n[callers.modest]\ntoken = 'm'\n";

fn begin(proxy: &Proxy, line: &str, headers: &str) -> Client {
    let mut client = proxy.connect();
    client.write(request(line, headers, b""));
    client
}

#[test]
fn a_caller_does_not_wait_behind_anothers_queue() {
    let (vendor, proxy) = pair(BEARER, &format!("rate_limit = ['1/200ms']\n{CALLERS}"));
    let _waiting: Vec<_> = (0..40).map(|_| begin(&proxy, "GET /v/greedy", "Countersign-Token: g")).collect();
    eventually("they are queued", || vendor.seen().len() >= 2);
    assert_eq!(proxy.send("GET /v/modest", "Countersign-Token: m", b"").status(), 200);
    assert!(vendor.count("/greedy") < 20);
}

#[test]
fn a_caller_leaves_room_for_anothers_requests_and_bodies() {
    let (_vendor, proxy) = pair(BEARER, &format!("{CALLERS}[limits]\nrequests = 8\nbuffered = '0B'\nspooled = '800B'"));
    let post = |token: &str| proxy.send("POST /v/x", &format!("Countersign-Token: {token}"), &[0; 90]).status();
    for start in [String::new(), format!("fff\r\n{}", "x".repeat(350))] {
        let mut stalled = Vec::new();
        eventually("the greedy caller is turned away", || {
            stalled.push(begin(&proxy, "POST /v/x", "Countersign-Token: g\nTransfer-Encoding: chunked"));
            stalled.last_mut().unwrap().write(&start);
            pause(20);
            post("g") == 503
        });
        assert_eq!(post("m"), 200);
        drop(stalled);
        eventually("the room is free", || post("g") == 200);
    }
}

#[test]
fn a_callers_own_limit_spans_routes_replicas_and_reloads() {
    let (redis, vendor) = (Redis::start(), Mock::ok());
    let routes = route("a", &vendor.url, BEARER, "") + &route("b", &vendor.url, USABILLA, "rate_limit = ['1/hour']");
    let config = format!("{}{routes}{CALLERS}rate_limit = ['3/hour']", redis.setting());
    let fleet = [(); 2].map(|()| Proxy::start(&config));
    let get = |replica: usize, path: &str, token: &str| {
        fleet[replica].send(&format!("GET {path}"), &format!("Countersign-Token: {token}"), b"")
    };
    // The route's own limit turns the second away, which costs the caller nothing.
    assert_eq!(["/b/x", "/b/x", "/a/x"].map(|path| get(0, path, "m").status()), [200, 429, 200]);
    fleet[0].reload(&(config + "\n"));
    assert_eq!([get(1, "/a/x", "m").status(), get(1, "/a/x", "g").status()], [200, 200]);
    let refused = get(0, "/a/x", "m");
    assert!(
        refused.text().contains("caller's own")
            && refused.header("retry-after").unwrap().parse::<u32>().unwrap() > 3500
    );
}
