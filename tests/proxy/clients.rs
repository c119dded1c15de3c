//! Clients that nobody changed for the proxy, by prefix.

use crate::support::*;

const AWS: &str = "{ scheme = 'aws-sigv4', service = 's3', region = 'eu-west-1', access_key_id = 'AKID', secret_access_key = 'aws-secret' }";

pub fn sdk_signature(key: &str, scope: &str) -> String {
    format!(
        "Authorization: AWS4-HMAC-SHA256 Credential={key}/20260102/{scope}/aws4_request, SignedHeaders=host, Signature=0"
    )
}

#[test]
fn links_and_cookies_lead_back_through_the_proxy() {
    let vendor = Mock::ok();
    let upstream = format!("{}/api", vendor.url);
    let proxy =
        Proxy::start(&(route("v", &upstream, BEARER, "") + &route("none", &upstream, BEARER, "cookies = 'drop'")));
    let headers = format!(
        "Link: <{upstream}/a?page=2>; rel=next\nContent-Location: /api/a\nSet-Cookie: s=1; Path=/; Domain=v.test"
    );
    vendor.script([reply(200, &headers, ""), reply(200, &headers, "")]);
    let kept = proxy.send("GET /v/a", "Host: sidecar:9\nCookie: s=0", b"");
    let wanted = ["<http://sidecar:9/v/a?page=2>; rel=next", "/v/a", "s=1; Path=/v"].map(Some);
    assert_eq!(["link", "content-location", "set-cookie"].map(|name| kept.header(name)), wanted);
    assert_eq!(vendor.last().header("cookie"), Some("s=0"));
    let dropped = proxy.send("GET /none/a", "Cookie: s=0", b"");
    assert_eq!((dropped.header("set-cookie"), vendor.last().header("cookie")), (None, None));
}

#[test]
fn a_client_may_name_the_routes_own_host_and_no_other() {
    let vendor = Named::start();
    let routes = vendor.route("a", "https://a.vendor.test", BEARER, "")
        + &vendor.route("b", "https://b.vendor.test", BEARER, "");
    let open = vendor.home(&routes).serve();
    assert_eq!(
        ["/a/x", "/b/x"].map(|path| open.send(&format!("GET {path}"), "Host: a.vendor.test", b"").status()),
        [200, 403]
    );

    let guarded =
        vendor.home(&format!("allowed_hosts = ['proxy.test']\ncallers.c.token = '{TOKEN}'\n{routes}")).serve();
    for (host, wanted) in
        [("a.vendor.test", 200), ("proxy.test", 200), ("[::1]:1", 200), ("b.vendor.test", 403), ("192.0.2.1", 403)]
    {
        let reply = guarded.send(&format!("GET http://{host}/a/x"), &format!("Countersign-Token: {TOKEN}"), b"");
        assert_eq!(reply.status(), wanted, "{host}");
    }
}

#[test]
fn an_offer_of_another_protocol_is_ignored() {
    let (vendor, proxy) = pair(BEARER, "");
    let mut client = proxy.connect();
    for offer in ["TLS/1.2", "h2c"] {
        let reply =
            client.write(request("POST /v/x", &format!("Connection: Upgrade\nUpgrade: {offer}"), b"body")).reply();
        assert_eq!((reply.status(), vendor.last().header("upgrade"), vendor.last().text()), (200, None, "body".into()));
    }
}

#[test]
fn a_token_is_taken_where_the_vendors_key_would_go_and_goes_no_further() {
    for (auth, query, headers) in [
        (
            "{ scheme = 'header', name = 'X-Key', value = 'real' }",
            "",
            format!("X-Key: {TOKEN}\nAuthorization: Bearer other"),
        ),
        ("{ scheme = 'query', name = 'key', value = 'real' }", "?key=TOKEN", String::new()),
        ("{ scheme = 'binance', api_key = 'a', api_secret = 'b' }", "", format!("X-MBX-APIKEY: {TOKEN}")),
        (BEARER, "?access_token=TOKEN", format!("Authorization: token {TOKEN}\nX-Also: Key {TOKEN}")),
        (BEARER, "", format!("Authorization: {}", basic(&format!("{TOKEN}:x-oauth-basic")))),
        (
            USABILLA,
            "",
            format!("Authorization: USBL1-HMAC-SHA256 Credential={TOKEN}/20260102/usbl1_request, Signature=0"),
        ),
        (AWS, "", sdk_signature(TOKEN, "eu-west-1/s3")),
        (AWS, "?X-Amz-Credential=TOKEN%2F20260102%2Fr%2Fs3%2Faws4_request", String::new()),
    ] {
        let (vendor, proxy) = pair(auth, &format!("[callers.c]\ntoken = '{TOKEN}'"));
        let line = format!("GET /v/x{}", query.replace("TOKEN", TOKEN));
        assert_eq!(proxy.send(&line, &headers, b"").status(), 200, "{line} {headers}");
        assert!(!format!("{} {:?}", vendor.last().line, vendor.last().headers).contains(TOKEN), "{line} {headers}");
    }
}

#[test]
fn basic_is_offered_to_tools_and_not_to_browsers() {
    let (_, proxy) = pair(BEARER, "[callers.c]\ntoken = 't'");
    for (headers, wanted) in [
        ("", 2),
        ("Sec-Fetch-Mode: cors", 2),
        ("Sec-Fetch-Site: none", 1),
        ("User-Agent: Mozilla/5.0", 1),
        ("Origin: null", 1),
    ] {
        let reply = proxy.send("GET /v/x", headers, b"");
        let offered: Vec<_> =
            reply.headers.iter().filter(|(name, _)| name == "www-authenticate").map(|(_, value)| &value[..5]).collect();
        assert_eq!(offered, ["Beare", "Basic"][..wanted], "{headers}");
    }
}

#[test]
fn an_aws_sdk_gets_errors_in_its_services_form() {
    let (_, proxy) = pair(AWS, "max_body = '1B'");
    for (service, headers, kind, wanted) in [
        (
            "s3",
            "Content-Type: application/x-amz-json-1.0",
            "application/xml",
            "?>\n<Error><Code>body_too_large</Code><Message>",
        ),
        ("ec2", "", "application/xml", "<Response><Errors><Error><Code>body_too_large<"),
        (
            "sts",
            "Content-Type: application/x-www-form-urlencoded",
            "application/xml",
            "<ErrorResponse><Error><Code>body_too_large<",
        ),
        (
            "dynamodb",
            "Content-Type: application/x-amz-json-1.0",
            "application/x-amz-json-1.0",
            r#""__type":"body_too_large""#,
        ),
        ("lambda", "", "application/json", r#""message":"Countersign"#),
        ("monitoring", "Smithy-Protocol: rpc-v2-cbor", "application/cbor", "f__typenbody_too_large"),
    ] {
        let reply =
            proxy.send("POST /v/", &format!("{}\n{headers}", sdk_signature("dummy", &format!("r/{service}"))), b"xx");
        assert_eq!((reply.status(), reply.header("content-type")), (413, Some(kind)));
        assert!(reply.text().contains(wanted) && reply.text().contains("max_body"), "{}", reply.text());
    }
    assert_eq!(proxy.send("POST /v/", "", b"xx").problem(), "413 body_too_large");
}

#[test]
fn only_an_error_after_which_the_vendor_may_have_acted_forbids_a_retry() {
    let (vendor, (closed, _held)) = (Mock::new(|_| Reply::Reset), closed_port());
    let proxy =
        Proxy::start(&(route("v", &vendor.url, BEARER, "") + &route("down", &closed, BEARER, "retry.attempts = 1")));
    assert_eq!(proxy.send("POST /v/x", "", b"1").header("x-should-retry"), Some("false"));
    assert_eq!(proxy.send("POST /down/x", "", b"1").header("x-should-retry"), None);
}

#[test]
fn a_reply_that_breaks_off_is_logged_with_its_cause() {
    let (vendor, proxy) = pair(BEARER, "");
    vendor.script([reply(200, "", "a long reply").cut(5)]);
    assert!(proxy.connect().write(request("GET /v/x", "", b"")).try_reply().is_err());
    proxy.await_log("error=upstream_failed");
    assert!(
        proxy.log().lines().any(|line| line.contains("the reply broke off") && line.contains("cause=")),
        "{}",
        proxy.log()
    );
}

#[test]
fn a_cookie_loses_secure_only_where_a_program_calls_loopback_over_plain_http() {
    let (vendor, proxy) = pair(BEARER, "");
    for (headers, cookie, wanted) in [
        ("", "cart=7; SECURE; HttpOnly", "cart=7; HttpOnly"),
        ("Host: [::1]:8080", "secure=7;secure", "secure=7"),
        ("", "__Secure-cart=7; Secure", "__Secure-cart=7; Secure"),
        ("", "__host-cart=7; Secure", "__host-cart=7; Secure"),
        ("Host: sidecar", "cart=7; Secure", "cart=7; Secure"),
        ("Sec-Fetch-Site: none", "cart=7; Secure", "cart=7; Secure"),
    ] {
        vendor.script([reply(200, &format!("Set-Cookie: {cookie}"), "")]);
        assert_eq!(proxy.send("GET /v/x", headers, b"").header("set-cookie"), Some(wanted));
    }
}
