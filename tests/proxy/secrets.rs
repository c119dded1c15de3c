//! A vendor that echoes credentials, and what of them reaches a caller.

use std::io::Read;

use crate::support::*;

const KEY: &str = "top/secret+key=";
const HEADER: &str = "{ scheme = 'header', name = 'X-Key', value = 'top/secret+key=' }";

#[test]
fn every_header_and_error_body_is_masked_and_other_bodies_are_not() {
    let (vendor, proxy) = pair(HEADER, "");
    let echo = r"a top/secret+key= b top%2fsecret%2Bkey%3D c top\/secret\u002bkey= d";
    for (status, body) in [(200, echo), (400, "a *************** b ********************* c ********************* d")] {
        vendor.script([reply(status, &format!("X-Echo: {echo}"), echo)]);
        let reply = proxy.get("/v/x");
        assert_eq!((reply.header("x-echo"), &*reply.text()), (Some("a redacted b redacted c redacted d"), body));
    }
    vendor.script([Reply::Bytes(format!("HTTP/1.1 401 Bad key {KEY}\r\nContent-Length: 0\r\n\r\n").into())]);
    assert_eq!(proxy.get("/v/x").line, "HTTP/1.1 401 Unauthorized");
}

#[test]
fn a_short_packed_error_is_unpacked_only_if_it_holds_a_secret() {
    let (vendor, proxy) = pair(HEADER, "");
    vendor.script([format!("no {KEY}"), "no".into()].map(|it| reply(403, "Content-Encoding: gzip", gzip(it))));
    let [masked, clean] = [proxy.get("/v/x"), proxy.get("/v/x")];
    assert!(masked.header("content-encoding").is_none() && masked.text() == "no ***************");
    assert!(clean.header("content-encoding") == Some("gzip") && clean.body == gzip("no"));
}

#[test]
fn redact_all_masks_every_body_and_holds_back_only_what_may_be_a_secret() {
    let (vendor, proxy) = pair(HEADER, "redact = 'all'");
    let text = format!("{}{KEY}z", "a".repeat(65_530)).repeat(8);
    vendor.script([reply(200, "", &text), reply(200, "Content-Encoding: gzip", gzip(&text))]);
    for _ in 0..2 {
        assert!(proxy.send("GET /v/x", "Accept-Encoding: br", b"").text() == text.replace(KEY, &"*".repeat(KEY.len())));
    }
    assert_eq!(vendor.last().header("accept-encoding"), Some("identity"));

    vendor.script([Reply::Bytes(b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\nevent\n\ntop/sec".into())]);
    let (mut client, mut start) = (proxy.connect(), [0; 99]);
    client.write(request("GET /v/events", "", b"")).head();
    let length = client.0.read(&mut start).unwrap();
    assert_eq!(&start[..length], b"event\n\n");
}

#[test]
fn what_is_fetched_derived_or_set_as_a_credential_is_masked_and_identifiers_are_not() {
    let tokens = Mock::new(|_| reply(200, "", r#"{"access_token":"fetched-token"}"#));
    let oauth2 =
        format!("scheme='oauth2', token_url='{}', client_id='identifier', client_secret='secret-one'", tokens.url);
    let aws =
        "scheme='aws-sigv4', service='s3', region='r', access_key_id='identifier', secret_access_key='secret-one'";
    for (auth, hidden) in [
        (&*oauth2, "secret-one fetched-token"),
        (&format!("{oauth2}, params={{ password='secret-two', audience='identifier' }}"), "secret-two"),
        (&format!("{aws}, session_token='secret-two'"), "secret-one secret-two 736563726574 2d74776f"),
        ("scheme='basic', username='identifier', password='secret-one'", "secret-one aWRlbnRpZmllcjpzZWNyZXQtb25l"),
        ("scheme='basic', username='key-as-name', password=''", "key-as-name"),
        ("scheme='duo', integration_key='identifier', secret_key='secret-one'", "secret-one"),
    ] {
        let vendor = Mock::new(move |_| reply(404, "", format!("identifier plain-header from-a-file {hidden}")));
        let home = Home::with(&route(
            "v",
            &vendor.url,
            &format!("{{ {auth} }}"),
            "headers = { A = 'plain-header', B = { file = 'b' } }",
        ));
        home.write("b", "Token from-a-file");
        let shown = home.serve().get("/v/x").text();
        assert_eq!(shown.trim_end_matches(['*', ' ']), "identifier plain-header", "{auth}");
    }
}

#[test]
fn sign_masks_the_same_secrets_wherever_they_stand() {
    let auth =
        "{ scheme='aws-sigv4', service='s3', region='r', access_key_id='identifier', secret_access_key='secret-one' }";
    let home = Home::with(&route(
        "v",
        "https://a.test",
        auth,
        "headers = { X-Amz-Key = { file = 'long' }, X-Amz-Pin = { file = 'short' } }",
    ));
    home.write("long", "customer-key");
    home.write("short", "p1n");
    let (status, said) = home.run(&["sign", "-d", "customer-key", "/v/secret-one"]);
    assert!(status == 0 && said.contains("Credential=identifier/") && said.contains("x-amz-key:********"), "{said}");
    assert!(["customer-key", "secret-one", "p1n"].iter().all(|secret| !said.contains(secret)), "{said}");
}

#[test]
fn an_offer_to_upgrade_does_not_change_how_an_error_is_masked() {
    let (vendor, proxy) = pair(HEADER, "");
    for length in 0..130 {
        let padding = "p".repeat(length);
        vendor.script([reply(404, "", format!("{padding}{KEY}"))]);
        let shown = proxy.send("GET /v/x", "Connection: Upgrade\nUpgrade: websocket", b"").text();
        assert_eq!(shown, padding + &"*".repeat(KEY.len()));
    }
}
