use std::sync::{
    Arc, Barrier,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use crate::support::*;

/// A token endpoint, a vendor and a proxy. `more` are further keys of `auth`.
fn trio(more: &str) -> (Mock, Mock, Proxy) {
    trio_with(more, "")
}

/// `in_route` are further lines of the route.
fn trio_with(more: &str, in_route: &str) -> (Mock, Mock, Proxy) {
    let issued = AtomicUsize::new(0);
    let tokens = Mock::new(move |_| {
        let count = issued.fetch_add(1, SeqCst);
        reply(200, "", format!(r#"{{"access_token":"token-{count}","token_type":"Bearer","expires_in":"3600"}}"#))
    });
    let client = "client_id = 'a b', client_secret = 'hunter:2'";
    let (vendor, proxy) =
        pair(&format!("{{ scheme = 'oauth2', token_url = '{}/token?p=1', {client}{more} }}", tokens.url), in_route);
    (tokens, vendor, proxy)
}

#[test]
fn one_token_serves_all_stays_in_memory_and_is_renewed_on_a_401() {
    let (tokens, vendor, proxy) = trio(", scope = ['read', 'write'], params = { audience = 'x&y' }");
    assert_eq!(together(16, |_| proxy.get("/v/x").status()), [200; 16]);
    let [call] = &tokens.seen()[..] else { panic!("one call") };
    assert_eq!(
        (&*call.line, call.header("authorization")),
        ("POST /token?p=1 HTTP/1.1", Some("Basic YSUyMGI6aHVudGVyJTNBMg=="))
    );
    assert_eq!(call.text(), "audience=x%26y&grant_type=client_credentials&scope=read%20write");

    vendor.script([reply(401, "", "")]);
    assert_eq!(proxy.send("POST /v/x", "", b"1").tried(), (200, 2));
    assert_eq!(vendor.last().header("authorization"), Some("Bearer token-1"));
    assert!(!proxy.home.path(".local").exists());
}

#[test]
fn an_endpoint_that_always_says_401_renews_once_and_harms_no_other() {
    let (tokens, vendor, proxy) = trio(", client_auth = 'body'");
    vendor.script(vec![reply(401, "", ""); 3]);
    assert_eq!([(); 3].map(|()| proxy.get("/v/x").tried()), [(401, 2), (401, 1), (200, 1)]);
    assert_eq!((tokens.seen().len(), tokens.last().header("authorization")), (2, None));
    assert_eq!(tokens.last().text(), "client_id=a%20b&client_secret=hunter%3A2&grant_type=client_credentials");
}

#[test]
fn a_refusal_backs_off_and_is_explained_without_the_secret() {
    let (tokens, _, proxy) = trio("");
    tokens.script([reply(401, "", r#"{"error":"invalid_client","error_description":"not hunter:2"}"#)]);
    for reply in together(8, |_| proxy.get("/v/x")) {
        assert_eq!(reply.problem(), "502 upstream_login_failed");
        assert!(reply.text().contains("invalid_client: not redacted"), "{}", reply.text());
    }
    eventually("the next login works", || proxy.get("/v/x").status() == 200);
    assert_eq!(tokens.seen().len(), 2);
}

#[test]
fn a_reload_that_mends_tls_reaches_the_token_endpoint() {
    let authority = Authority::new();
    let tls = authority.server("127.0.0.1", 2100, false);
    let tokens = Mock::start(Box::new(|_| reply(200, "", r#"{"access_token":"t"}"#)), Some(tls.into()));
    let auth = format!("{{ scheme = 'oauth2', token_url = '{}', client_id = 'a', client_secret = 'b' }}", tokens.url);
    let (vendor, proxy) = pair(&auth, "");
    assert!(proxy.get("/v/x").text().contains("unknown issuer"));
    proxy.home.write("ca.pem", &authority.pem());
    proxy.reload(&route("v", &vendor.url, &auth, "tls.ca_file = 'ca.pem'"));
    eventually("a token is had", || proxy.get("/v/x").status() == 200);
}

#[test]
fn one_attempt_and_good_calls_between_cause_no_login_storm() {
    let (tokens, vendor, proxy) = trio_with("", "retry.attempts = 1");
    for _ in 0..20 {
        vendor.script([reply(401, "", "")]);
        assert_eq!([proxy.get("/v/denied").status(), proxy.get("/v/x").status()], [401, 200]);
    }
    let before = tokens.seen().len();
    assert!(before <= 4, "{before} logins");
    vendor.script([reply(401, "", "")]);
    assert_eq!(
        ([proxy.get("/v/x").status(), proxy.get("/v/x").status()], tokens.seen().len()),
        ([401, 200], before + 1)
    );
}

#[test]
fn a_token_request_that_is_lost_or_fails_in_passing_is_tried_again() {
    let cut_short = reply(200, "", r#"{"access_token":"t"}"#).cut(3);
    for mishap in [Reply::Reset, cut_short, reply(500, "", ""), reply(429, "", "")] {
        let (tokens, _vendor, proxy) = trio("");
        tokens.script([mishap]);
        assert_eq!((proxy.send("POST /v/x", "", b"1").tried(), tokens.seen().len()), ((200, 1), 2));
    }
}

#[test]
fn a_rate_limited_login_is_not_blamed_on_the_keys() {
    let (tokens, _vendor, proxy) = trio("");
    tokens.script([reply(429, "Retry-After: 600", "")]);
    for reply in [proxy.get("/v/x"), proxy.get("/v/x")] {
        assert_eq!(reply.problem(), "429 rate_limited");
        assert!((570..=600).contains(&reply.header("retry-after").unwrap().parse::<u32>().unwrap()));
    }
    assert_eq!(tokens.seen().len(), 1);

    let joturl = Mock::new(|_| reply(403, "", r#"{"status":{"text":"LIMIT EXCEEDED"}}"#));
    assert_eq!(
        Proxy::start(&route("v", &joturl.url, JOTURL, "retry.attempts = 2")).get("/v/x").problem(),
        "429 rate_limited"
    );
}

#[test]
fn any_token_type_is_taken_unless_it_needs_more_than_a_header() {
    for (kind, wanted) in
        [("BearerToken", 200), ("Application Access Token", 200), ("mac", 502), ("dpop", 502), ("N_A", 502)]
    {
        let (tokens, _vendor, proxy) = trio("");
        tokens.script([reply(200, "", format!(r#"{{"access_token":"t","token_type":"{kind}"}}"#))]);
        assert_eq!(proxy.get("/v/x").status(), wanted, "{kind}");
    }
}

#[test]
fn a_token_that_runs_out_in_the_queue_or_at_once_is_replaced() {
    for lifetime in [0, 1] {
        let (tokens, vendor, proxy) = trio_with("", "rate_limit = ['1/2s']");
        tokens.script([reply(200, "", format!(r#"{{"access_token":"short","expires_in":{lifetime}}}"#))]);
        let sent = [(); 2].map(|()| (proxy.get("/v/x"), vendor.last().header("authorization").unwrap().to_owned()).1);
        assert_eq!(sent, ["Bearer short", "Bearer token-0"]);
    }
}

#[test]
fn a_late_login_goes_on_in_the_background() {
    let gate = Arc::new(Barrier::new(2));
    let held = gate.clone();
    let tokens = Mock::new(move |_| (held.wait(), reply(200, "", r#"{"access_token":"t"}"#)).1);
    let auth = format!("{{ scheme = 'oauth2', token_url = '{}', client_id = 'a', client_secret = 'b' }}", tokens.url);
    let (_vendor, proxy) = pair(&auth, "retry.max_wait = '0s'");
    assert_eq!(proxy.get("/v/x").problem(), "502 upstream_login_failed");
    gate.wait();
    assert_eq!((proxy.get("/v/x").status(), tokens.seen().len()), (200, 1));
}
