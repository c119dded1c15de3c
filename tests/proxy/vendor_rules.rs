//! What replies mean: by a route's rules, by a preset's, and by convention.

use crate::support::*;

const BINANCE: &str = "{ scheme = 'binance', api_key = 'k', api_secret = 's' }";
const AKAMAI: &str = "{ scheme = 'akamai-edgegrid', client_token = 'c', access_token = 'a', client_secret = 's' }";
const DUO: &str = "{ scheme = 'duo', integration_key = 'i', secret_key = 's' }";

#[test]
fn a_routes_rules_come_before_its_schemes() {
    let rules = "replies = [
        { status = 403, contains = 'slow down', means = 'rate_limited' },
        { status = 429, endpoint = 'POST /jobs/*/run', means = 'partly_done' },
    ]";
    let (vendor, proxy) = pair(USABILLA, rules);
    for (line, first, wanted) in [
        ("POST /v/x", reply(403, "", "Slow down"), (200, 2)),
        ("POST /v/x", reply(403, "", "no"), (403, 1)),
        ("POST /v/jobs/7/run", reply(429, "", ""), (429, 1)),
        ("POST /v/jobs/7", reply(429, "", ""), (200, 2)),
        ("POST /v/x", reply(429, "", "TooManyRequests"), (429, 1)),
    ] {
        vendor.script([first]);
        assert_eq!(proxy.send(line, "", b"1").tried(), wanted, "{line}");
    }
}

#[test]
fn a_limit_that_follows_work_done_is_handed_over_and_still_pauses() {
    let (vendor, proxy) = pair(BINANCE, "");
    vendor.script([reply(429, "Retry-After: 600", r#"{"code":-2021}"#)]);
    assert_eq!(proxy.send("POST /v/api/v3/order/cancelReplace", "", b"a=1").tried(), (429, 1));
    assert_eq!(proxy.get("/v/x").problem(), "429 rate_limited");
}

#[test]
fn a_ban_of_days_is_believed_only_from_a_vendor_that_gives_them() {
    for (auth, status, wanted) in [(BINANCE, 418, 259_200), (BEARER, 429, 3600)] {
        let (vendor, proxy) = pair(auth, "");
        vendor.script([reply(status, "Retry-After: 259200", "")]);
        proxy.get("/v/x");
        let told: u32 = proxy.get("/v/x").header("retry-after").unwrap().parse().unwrap();
        assert!((wanted - 30..=wanted).contains(&told), "{told}");
    }
}

#[test]
fn an_overloaded_vendor_gets_only_safe_reads_again() {
    let (vendor, proxy) = pair(BEARER, "");
    for (line, wanted) in [("GET /v/x", (200, 2)), ("POST /v/x", (529, 1))] {
        vendor.script([reply(529, "", "")]);
        assert_eq!(proxy.send(line, "", b"").tried(), wanted);
    }
}

#[test]
fn a_clock_that_is_a_little_ahead_is_repaired_for_a_strict_vendor() {
    let vendor = Mock::new(|request| {
        let now = jiff::Timestamp::now().as_millisecond() - 1600;
        match request.parameter("timestamp").map(|time| time.parse::<i64>().unwrap()) {
            None => reply(200, &date_header(-1), format!(r#"{{"serverTime":{}}}"#, now | 1)),
            Some(time) if time > now + 1000 => reply(400, &date_header(-1), r#"{"code":-1021}"#),
            Some(_) => reply(200, "", ""),
        }
    });
    let proxy = Proxy::start(&route("v", &vendor.url, BINANCE, ""));
    assert_eq!([proxy.get("/v/x").tried(), proxy.get("/v/x").tried()], [(200, 2), (200, 1)]);
}

#[test]
fn a_wrong_clock_is_repaired_from_a_fresh_reply_and_never_from_a_cached_one() {
    let (vendor, proxy) = pair(AKAMAI, "");
    for (age, wanted) in [("Age: 900", (400, 1)), ("", (200, 2))] {
        vendor.script([reply(400, &(date_header(-900) + age), r#"{"detail":"Invalid timestamp"}"#)]);
        assert_eq!(proxy.send("POST /v/x", "", b"1").tried(), wanted);
    }
}

#[test]
fn presets_and_routes_close_credential_endpoints_by_method_and_pattern() {
    let clients = "/v/identity-management/v3/api-clients/self/credentials";
    for (auth, more, closed, open) in [
        (DUO, "", "GET /v/admin/v2/integrations/DI1/skey", "GET /v/admin/v2/integrations/DI1"),
        (AKAMAI, "", &*format!("POST {clients}"), &*format!("GET {clients}")),
        (BEARER, "credential_endpoints = ['PUT /users/*/key']", "PUT /v/users/7/key", "PUT /v/users/7"),
    ] {
        let (_vendor, proxy) = pair(auth, more);
        assert_eq!(proxy.send(closed, "", b"").problem(), "403 credential_endpoint");
        assert_eq!(proxy.send(open, "", b"").status(), 200);
    }
}
