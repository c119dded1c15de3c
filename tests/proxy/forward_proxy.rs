//! The proxy as HTTPS_PROXY.

use std::{fs, io::Read, os::unix::fs::PermissionsExt};

use crate::{clients::sdk_signature, support::*};

const API: &str = "api.vendor.test";
const URL: &str = "https://api.vendor.test";
const ON: &str = "[forward_proxy]\n";
const TUNNEL: &str = "[forward_proxy]\nother_hosts = 'tunnel'\n";
const ALL_OF_AWS: &str = "{ scheme = 'aws-sigv4', access_key_id = 'AKID', secret_access_key = 'aws-secret' }";

fn bearer(token: &str) -> String {
    format!("{{ scheme = 'bearer', token = '{token}' }}")
}

fn caller(allow: &str) -> String {
    format!("[callers.c]\ntoken = '{TOKEN}'\n{allow}\n")
}

#[test]
fn the_host_and_the_longest_base_path_pick_the_route() {
    let vendor = Named::start();
    let routes = [("a", "/v1", ""), ("b", "/v1/admin", ""), ("c", "/v1", "intercept = false"), ("d", "/-", "")]
        .map(|(name, base, more)| vendor.route(name, &format!("{URL}{base}"), &bearer(name), more));
    let proxy = vendor.home(&(routes.concat() + ON)).serve();
    for (path, token) in [("/v1", "a"), ("/v1/administer?q", "a"), ("/v1/admin/x", "b"), ("/-/health", "d")] {
        assert_eq!(proxy.through(API, &format!("GET {path}"), "", b"").tried(), (200, 1));
        assert_eq!(
            (vendor.mock.last().target(), vendor.mock.last().header("authorization")),
            (path, Some(&*format!("Bearer {token}")))
        );
    }
    assert_eq!(proxy.through(API, "GET /v10", "", b"").problem(), "403 forbidden");
    assert_eq!(proxy.through(API, "GET /v1/../x", "", b"").problem(), "400 invalid_request");
    assert_eq!(proxy.through(API, "GET /v1", "Origin: https://page.test", b"").problem(), "403 forbidden");
    let mut client = proxy.secure_tunnel(API, "");
    for (line, host) in
        [("GET /v1", "b.vendor.test"), ("GET /v1", "api.vendor.test:8"), ("GET https://b.vendor.test/v1", API)]
    {
        assert_eq!(client.write(request(line, &format!("Host: {host}"), b"")).reply().problem(), "421 misdirected");
    }
    assert_eq!(vendor.mock.seen().len(), 4);
}

#[test]
fn links_and_cookies_are_left_alone_and_secrets_are_not() {
    let vendor = Named::start();
    let proxy = vendor.home(&(vendor.route("v", URL, BEARER, "") + ON)).serve();
    vendor.mock.script([reply(
        404,
        "Location: /a\nLink: </b>\nSet-Cookie: s=1; Path=/; Domain=vendor.test",
        "vendor-token-91c2",
    )]);
    let reply = proxy.through(API, "GET /x", "", b"");
    assert_eq!(
        ["location", "link", "set-cookie"].map(|name| reply.header(name).unwrap()),
        ["/a", "</b>", "s=1; Path=/; Domain=vendor.test"]
    );
    assert_eq!(reply.text(), "*".repeat(17));
}

#[test]
fn a_plain_upstream_is_served_in_absolute_form_and_in_a_tunnel() {
    let (vendor, proxy) = pair(BEARER, &(caller("") + ON));
    let (line, password) =
        (format!("GET {}/x", vendor.url), format!("Proxy-Authorization: {}", basic(&format!("x:{TOKEN}"))));
    assert_eq!(proxy.send(&line, "", b"").problem(), "407 unauthenticated");
    assert_eq!(proxy.send(&line, &password, b"").tried(), (200, 1));
    assert_eq!(proxy.send(&format!("GET http://{}/v/x", proxy.address), &password, b"").tried(), (200, 1));
    let (mut client, _) = proxy.tunnel(vendor.address(), &password);
    assert_eq!(client.write(request("GET /x", &format!("Host: {}", vendor.address()), b"")).reply().tried(), (200, 1));
    for seen in vendor.seen() {
        assert_eq!((seen.target(), seen.header("proxy-authorization")), ("/x", None));
    }
}

#[test]
fn the_ca_is_made_once_by_serve_and_a_host_outside_it_is_named() {
    let vendor = Named::start();
    let config = vendor.route("v", URL, BEARER, "") + ON;
    let home = vendor.home(&config);
    assert_eq!((home.run(&["check"]).0, home.path("ca.key").exists()), (0, false));
    let made = home.serve().get("/-/ca.pem").text();
    assert_eq!(fs::metadata(home.path("ca.key")).unwrap().permissions().mode() & 0o777, 0o600);
    let proxy = home.serve();
    assert_eq!((proxy.get("/-/ca.pem").text(), fs::read_to_string(home.path("ca.pem")).unwrap()), (made.clone(), made));

    proxy.reload(&(config + &vendor.route("new", "https://new.vendor.test", BEARER, "")));
    let (mut client, head) = proxy.tunnel("new.vendor.test:443", "");
    let (status, said) = home.run(&["check"]);
    for text in [proxy.log(), head.read_body(&mut client.0, false).unwrap().text(), said] {
        assert!(status == 1 && text.contains("does not cover new.vendor.test; delete `ca_cert`"), "{text}");
    }
    assert_eq!((proxy.get("/new/x").status(), proxy.through(API, "GET /x", "", b"").status()), (200, 200));
    fs::remove_file(home.path("ca.pem")).unwrap();
    assert!(home.run(&["check"]).1.contains("forward_proxy.ca_cert: this file is missing"));
}

#[test]
fn a_caller_answers_407_on_the_same_connection_and_keeps_to_its_rules() {
    let vendor = Named::start();
    let routes = vendor.route("v", URL, BEARER, "")
        + &vendor.route("w", "https://w.vendor.test", BEARER, "prefix = '/v/w'")
        + TUNNEL;
    let proxy = vendor.home(&(routes.clone() + &caller("allow = ['GET /v/public/*', '* /v/w/**']"))).serve();
    let (mut client, head) = proxy.tunnel("api.vendor.test:443", "");
    assert_eq!((head.status(), head.header("proxy-authenticate")), (407, Some("Basic realm=\"countersign\"")));
    head.read_body(&mut client.0, false).unwrap();
    let password = format!("Proxy-Authorization: {}", basic(&format!("x:{TOKEN}")));
    assert_eq!(client.write(request("CONNECT api.vendor.test:443", &password, b"")).head().status(), 200);

    let statuses = ["GET /public/a", "POST /public/a", "GET /admin", "GET /w/x"]
        .map(|line| proxy.through(API, line, "", b"").status());
    assert_eq!((statuses, proxy.tunnel(vendor.mock.address(), &password).1.status()), ([200, 403, 403, 403], 403));

    let mut open = proxy.secure_tunnel(API, &password);
    proxy.reload(&(routes + "[callers.c]\ntoken = 'a-new-token'"));
    assert_eq!(open.write(request("GET /public/a", &format!("Host: {API}"), b"")).reply().status(), 401);
}

#[test]
fn what_no_route_covers_is_refused_or_passed_on_unsigned() {
    let (vendor, other) = (Named::start(), Mock::ok());
    let routes = vendor.route("v", &format!("{URL}/v1"), BEARER, "");
    let refusing = vendor.home(&(routes.clone() + ON)).serve();
    assert_eq!(
        (refusing.tunnel(other.address(), "").1.status(), refusing.get(&other.url).status(), other.connections()),
        (403, 403, 0)
    );

    let proxy = vendor.home(&(routes + TUNNEL)).serve();
    let (mut client, head) = proxy.tunnel(other.address(), "");
    assert_eq!((head.status(), client.write(request("GET /raw", "TE: kept", b"")).reply().text()), (200, "ok".into()));
    assert_eq!(other.last().header("te"), Some("kept"));
    assert_eq!(proxy.send(&format!("POST {}/-/health?q", other.url), "Authorization: own", b"1").text(), "ok");
    assert_eq!(proxy.through(API, "POST /-/health?q", "Authorization: own", b"1").text(), "ok");
    for seen in [other.last(), vendor.mock.last()] {
        assert_eq!(
            (seen.target(), seen.header("authorization"), seen.text()),
            ("/-/health?q", Some("own"), "1".into())
        );
    }
}

#[test]
fn an_uncovered_path_does_not_get_the_routes_client_certificate() {
    let authority = Authority::new();
    let tls = authority.server(API, 2100, true);
    let vendor = Named { mock: Mock::start(Box::new(|_| reply(200, "", "ok")), Some(tls.into())), authority };
    let home = vendor.home(
        &(vendor.route("v", &format!("{URL}/v1"), BEARER, "tls.client_cert = 'c.pem'\ntls.client_key = 'c.key'")
            + TUNNEL),
    );
    let (certificate, key) = vendor.authority.issue("client.test", 2100);
    home.write("c.pem", &certificate.pem());
    home.write("c.key", &key.serialize_pem());
    let proxy = home.serve();
    assert_eq!(["GET /v1/x", "GET /v2/x"].map(|line| proxy.through(API, line, "", b"").status()), [200, 502]);
}

#[test]
fn a_tunnel_never_leads_to_redis_or_to_the_proxy() {
    let redis = Redis::start();
    let proxy = Proxy::start(&format!(
        "admin_listen = '127.0.0.1:0'\n{}\n{}{TUNNEL}",
        redis.setting(),
        route("v", URL, BEARER, "connect_to = '127.0.0.1:1'")
    ));
    for host in [format!("localhost:{}", redis.port), proxy.address.clone(), address_after("/-/…", &proxy.log())] {
        assert_eq!(proxy.tunnel(&host, "").1.status(), 403, "{host}");
    }
}

#[test]
fn a_tunnel_goes_through_the_outbound_proxy() {
    // TCP cannot be sent to a multicast address, so nothing leaves the machine even if this fails.
    let outbound = listen(|mut peer| {
        let head = peer.head();
        peer.write("HTTP/1.1 200 OK\r\n\r\n");
        peer.0.read_exact(&mut [0]).unwrap();
        peer.write(head.line);
    });
    let proxy =
        Proxy::start_with(&(route("v", URL, BEARER, "") + TUNNEL), &[("HTTPS_PROXY", &format!("http://{outbound}"))]);
    assert_eq!(proxy.tunnel("224.0.0.1:443", "").0.write("?").rest(), b"CONNECT 224.0.0.1:443 HTTP/1.1");
}

#[test]
fn one_route_serves_all_of_aws_but_gives_out_no_keys() {
    let vendor = Named::start();
    let config = vendor.route("aws", URL, ALL_OF_AWS, "hosts = ['*.vendor.test']") + ON;
    let proxy = vendor.home(&config).serve();
    let call = |proxy: &Proxy, service: &str, body: &str| {
        proxy
            .through(
                &format!("{service}.vendor.test"),
                "POST /",
                &sdk_signature("dummy", &format!("eu-west-1/{service}")),
                body.as_bytes(),
            )
            .status()
    };
    for service in ["sqs", "sts"] {
        assert_eq!(call(&proxy, service, "Action=GetCallerIdentity"), 200);
        let seen = vendor.mock.last();
        assert_eq!(seen.header("host"), Some(&*format!("{service}.vendor.test")));
        let authorization = seen.header("authorization").unwrap();
        assert!(
            authorization.contains("=AKID/") && authorization.contains(&format!("/eu-west-1/{service}/")),
            "{authorization}"
        );
    }
    assert_eq!(call(&proxy, "sts", "Action=AssumeRole"), 403);
    assert_eq!(proxy.through("sqs.vendor.test", "GET /", "", b"").problem(), "400 invalid_request");
    for host in ["id.execute-api.eu-west-1.vendor.test:443", "sqs.vendor.test:8443", "vendor.test:443"] {
        assert_eq!(proxy.tunnel(host, "").1.status(), 403, "{host}");
    }

    let ruled = vendor.home(&(config + &caller("allow = ['* /**', 'POST sns.vendor.test/**']"))).serve();
    assert_eq!(["api", "sns", "sqs"].map(|service| call(&ruled, service, "")), [200, 200, 403]);
}

#[test]
fn settings_that_cannot_be_safe_are_mistakes() {
    for (config, wanted) in [
        (route("a", URL, BEARER, "") + &route("b", URL, &bearer("b"), ON), "intercept = false"),
        (route("a", URL, BEARER, "hosts = ['b.test']") + &route("b", "https://b.test", BEARER, ON), "serves b.test"),
        (format!("listen = '0.0.0.0:1'\nallow_anonymous = true\n{}", route("a", URL, BEARER, TUNNEL)), "open proxy"),
        (route("a", URL, BEARER, "hosts = ['*.vendor.test']"), "`aws-sigv4` alone"),
        (route("a", URL, ALL_OF_AWS, "hosts = ['*.elb.vendor.test']"), "customers"),
        (route("a", URL, ALL_OF_AWS, ""), "auth.service"),
        (route("a", "http://localhost", BEARER, "hosts = ['b.test']"), "HTTPS"),
    ] {
        let (status, said) = Home::with(&config).run(&["check"]);
        assert!(status == 1 && said.contains(wanted), "{config}\n{said}");
    }
}

#[test]
fn a_reload_keeps_the_connections_to_further_hosts() {
    let vendor = Named::start();
    let config = |more: &str| vendor.route("v", URL, BEARER, &format!("hosts = ['files.vendor.test']\n{more}")) + ON;
    let proxy = vendor.home(&config("")).serve();
    assert_eq!(proxy.through("files.vendor.test", "GET /", "", b"").status(), 200);
    proxy.reload(&config("strip_headers = ['x-debug']"));
    assert_eq!(proxy.through("files.vendor.test", "GET /", "", b"").status(), 200);
    assert_eq!(vendor.mock.connections(), 1);
}
