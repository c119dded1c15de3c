use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::support::*;

/// A token endpoint, a vendor and a proxy. `more` are further keys of `auth`.
fn trio(more: &str) -> (Mock, Mock, Proxy) {
    let issued = AtomicUsize::new(0);
    let tokens = Mock::new(move |_| {
        let count = issued.fetch_add(1, SeqCst);
        reply(200, "", format!(r#"{{"access_token":"token-{count}","token_type":"Bearer","expires_in":"3600"}}"#))
    });
    let client = "client_id = 'a b', client_secret = 'hunter:2'";
    let (vendor, proxy) =
        pair(&format!("{{ scheme = 'oauth2', token_url = '{}/token?p=1', {client}{more} }}", tokens.url), "");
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
