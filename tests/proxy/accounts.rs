//! What tells accounts apart, which of their secrets are masked, and what a reload keeps of them.

use std::{fs, sync::Arc};

use parking_lot::Mutex;

use crate::support::*;

/// A recipe that logs in at `url`, and sends the token that the whole reply is.
fn logging_in(url: &str) -> String {
    let recipe = format!(
        "secrets = ['password'], headers.X-Session = 'token', login = {{ url = '{url}', body = 'password', token = '' }}"
    );
    format!("{{ scheme = 'recipe', recipe = {{ {recipe} }}, password = 'pw-12' }}")
}

#[test]
fn routes_share_a_token_only_if_their_logins_are_the_same() {
    let vendor = Mock::new(|request| reply(200, "", request.header("x-realm").unwrap_or("none")));
    let route =
        |(name, realm)| route(name, &vendor.url, &logging_in(r#""/login""#), &format!("headers.X-Realm = '{realm}'"));
    let routes = [("a", "live"), ("b", "staging"), ("c", "live")];
    let proxy = Proxy::start(&routes.map(route).concat());
    for (name, realm) in routes {
        proxy.get(&format!("/{name}/x"));
        assert_eq!(vendor.last().header("x-session"), Some(realm));
    }
    assert_eq!(vendor.count("/login"), 2);
}

#[test]
fn a_session_of_an_earlier_release_goes_to_no_route_if_it_could_be_either_ones() {
    let vendor = JotUrl::start();
    let route = |name| route(name, &vendor.mock.url, JOTURL, &format!("headers.X-Realm = '{name}'"));
    let home = Home::with(&format!("state.dir = 'state'\n{}", route("a")));
    assert_eq!(home.serve().get("/a/x").status(), 200);
    // An earlier release leaves only the session.
    for file in fs::read_dir(home.path("state")).unwrap().map(Result::unwrap) {
        if !file.file_name().to_str().unwrap().starts_with("session-") {
            fs::remove_file(file.path()).unwrap();
        }
    }
    home.write("countersign.toml", &format!("state.dir = 'state'\n{}{}", route("a"), route("b")));
    for order in [["b", "a"], ["a", "b"]] {
        let proxy = home.serve();
        for name in order {
            proxy.get(&format!("/{name}/x"));
            assert!(vendor.mock.last().parameter("_sid").unwrap().ends_with(if name == "b" { '2' } else { '3' }));
        }
    }
    assert_eq!(vendor.mock.count("/login"), 3);
}

#[test]
fn a_login_that_lost_its_lock_leaves_a_newer_session_alone() {
    let (account, gate) = (Arc::new(Mutex::new(Account::default())), Arc::new(Mutex::new(())));
    let (shared, login_gate) = (account.clone(), gate.clone());
    let vendor = Mock::new(move |request| {
        drop(request.path().ends_with("/login").then(|| login_gate.lock()));
        shared.lock().intercept(request).unwrap_or_else(|| reply(200, "", ""))
    });
    let redis = Redis::start();
    let proxy = Proxy::start(&format!("{}\n{}", redis.setting(), route("v", &vendor.url, JOTURL, "")));
    proxy.get("/v/x");
    let key = redis.ask::<Vec<String>>(&["KEYS", "*:session"]).remove(0);
    account.lock().sessions.clear();
    let (slow_login, mut caller) = (gate.lock(), proxy.connect());
    caller.write(request("GET /v/x", "", b""));
    eventually("the login arrives", || vendor.count("/login") == 2);
    let newer = format!(r#"{{"version":1,"session":"newer","obtained_at":{}}}"#, jiff::Timestamp::now().as_second());
    redis.ask::<()>(&["SET", &key, &newer]);
    drop(slow_login);
    assert_eq!((caller.reply().status(), redis.ask::<String>(&["GET", &key])), (200, newer));
}

#[test]
fn a_token_stays_the_text_that_it_was() {
    let digits = "123456789012345678901234567890";
    for (pointer, body, wanted) in
        [("", digits.into(), digits), ("", "1.50\n".into(), "1.50"), ("/0/t", format!(r#"[{{"t":{digits}}}]"#), digits)]
    {
        let auth = logging_in(r#""/login""#).replace("token = ''", &format!("token = '{pointer}'"));
        let (vendor, proxy) = pair(&auth, "");
        vendor.script([reply(200, "", body)]);
        proxy.get("/v/x");
        assert_eq!(vendor.last().header("x-session"), Some(wanted));
    }
}

#[test]
fn a_documents_parts_are_masked_but_not_the_names_in_it() {
    let auth = "{ scheme = 'recipe', recipe = { documents = ['keys'], headers.X-Sum = 'keys | sha256 | hex' }, keys.file = 'keys' }";
    for document in [
        "{\n\"project_id\": \"our-project\",\n\"inner\": {\"secret_id\": \"top-secret\"}}",
        "-----BEGIN PRIVATE KEY-----\nAAAA\n-----END PRIVATE KEY-----\npass = 'top-secret'",
    ] {
        let vendor =
            Mock::new(move |_| reply(400, "", format!("our-project top-secret {}", serde_json::json!(document))));
        let home = Home::with(&route("v", &vendor.url, auth, ""));
        home.write("keys", document);
        let shown = home.serve().get("/v/x").text();
        assert_eq!(shown.trim_end_matches(['*', '"', ' ']), "our-project");
    }
}

#[test]
fn sign_shows_no_secret_in_a_logins_url() {
    for expression in ["password", "password | base64", "password | sha256 | hex"] {
        let auth = logging_in(&format!(r#""/login?p=" ~ {expression} ~ "&v=1""#));
        let (status, said) = Home::with(&route("v", "https://a.test", &auth, "")).run(&["sign", "/v/x"]);
        assert!(status == 0 && said.contains("POST /login?p=********&v=1 "), "{said}");
    }
}

#[test]
fn run_hides_a_variable_inside_a_list_or_under_an_overridden_key() {
    let state = "state.redis_sentinel = { master = 'm', nodes = [{ env = 'NODE' }] }";
    let home = Home::with(&format!(
        "{state}\n{}",
        route("v", "https://a.test", "{ scheme = 'bearer', token.env = 'OLD' }", "")
    ));
    let variables = [("NODE", "redis://:pw@127.0.0.1:1"), ("OLD", "pw"), ("COUNTERSIGN_ROUTES__V__AUTH__TOKEN", "new")];
    let output =
        home.program(BINARY).envs(variables).args(["run", "--only-routes", "--", "/usr/bin/env"]).output().unwrap();
    let said = String::from_utf8(output.stdout).unwrap();
    assert!(said.contains("NODE=countersign") && said.contains("OLD=countersign"), "{said}");
}

#[test]
fn a_new_value_reaches_its_route_whatever_else_is_broken() {
    let vendor = Mock::ok();
    let route = |name| route(name, &vendor.url, &format!("{{ scheme = 'bearer', token.file = '{name}' }}"), "");
    let home = Home::with(&["a", "b", "c"].map(route).concat());
    ["a", "b", "c"].iter().for_each(|name| home.write(name, "old"));
    let proxy = home.serve();
    let sent =
        |name| (proxy.get(&format!("/{name}/x")), vendor.last().header("authorization").unwrap()[7..].to_owned()).1;
    fs::remove_file(home.path("a")).unwrap();
    home.write("c", "");
    proxy.await_log("the reload failed");
    home.write("b", "second");
    eventually("the second value", || sent("b") == "second");
    home.write("countersign.toml", "not TOML");
    home.write("b", "third");
    eventually("the third value", || sent("b") == "third");
    home.write("c", "mended");
    eventually("the mended value", || ["a", "b", "c"].map(sent) == ["old", "third", "mended"]);
}

#[test]
fn a_hangup_during_a_command_gets_a_run_of_its_own() {
    let vendor = Mock::ok();
    let script = "cat token; : > began; while [ -e hold ]; do sleep 0.05; done";
    let home = Home::with(&route(
        "v",
        &vendor.url,
        &format!("{{ scheme = 'bearer', token.command = ['/bin/sh', '-c', '{script}'] }}"),
        "",
    ));
    home.write("token", "old");
    let proxy = home.serve();
    fs::rename(home.path("began"), home.path("hold")).unwrap();
    proxy.process.signal("HUP");
    eventually("the command runs", || home.path("began").exists());
    home.write("token", "new");
    proxy.process.signal("HUP");
    eventually("both signals are handled", || proxy.log().matches("reloaded").count() == 2);
    fs::remove_file(home.path("hold")).unwrap();
    eventually("the new value", || (proxy.get("/v/x"), vendor.last()).1.header("authorization") == Some("Bearer new"));
}

#[test]
fn a_removed_route_leaves_no_metrics_and_a_replaced_link_no_second_replica() {
    let (vendor, redis) = (Mock::ok(), Redis::start());
    let config = |name, suffix: &str| {
        let state = format!("{}{suffix}'", redis.setting().trim().strip_suffix('\'').unwrap());
        format!("{state}\n{}", route(name, &vendor.url, BEARER, ""))
    };
    let proxy = Proxy::start(&config("gone", ""));
    vendor.script([Reply::Bytes(b"HTTP/1.1 200 OK\r\n\r\n".into())]);
    let mut stream = proxy.connect();
    stream.write(request("GET /gone/events", "", b"")).head();
    proxy.reload(&config("kept", "/0"));
    assert_eq!(redis.ask::<usize>(&["ZCARD", "countersign:v1:replicas"]), 1);
    drop(stream);
    eventually("the stream ends", || proxy.log().contains("/gone/events"));
    let metrics = proxy.get("/-/metrics").text();
    assert!(metrics.contains("route=\"kept\"") && !metrics.contains("gone"), "{metrics}");
}

#[test]
fn foreign_data_under_one_key_leaves_the_link_up() {
    let (vendor, redis) = (Mock::ok(), Redis::start());
    let proxy =
        Proxy::start(&format!("{}\n{}", redis.setting(), route("v", &vendor.url, BEARER, "rate_limit = '9/h'")));
    proxy.get("/v/x");
    redis.ask::<()>(&["SET", &redis.ask::<Vec<String>>(&["KEYS", "*:window:*"])[0], "foreign"]);
    assert_eq!(proxy.get("/v/x").status(), 200);
    proxy.await_log("foreign data");
    assert!(proxy.get("/-/status").json()["redis_connected"] == true && !proxy.log().contains("unavailable"));
}

#[test]
fn status_shows_when_a_token_ends_and_a_failure_for_as_long_as_it_stands() {
    let tokens = Mock::new(|_| reply(200, "", r#"{"access_token":"fetched-token","expires_in":1000}"#));
    tokens.script([reply(401, "", r#"{"error":"invalid_client","error_description":"<b>top-secret"}"#)]);
    let auth =
        format!("{{ scheme = 'oauth2', token_url = '{}', client_id = 'c', client_secret = 'top-secret' }}", tokens.url);
    let (_vendor, proxy) = pair(&auth, "");
    let is_failing = || proxy.get("/-/metrics").text().contains("countersign_login_failing{route=\"v\"} 1");
    assert_eq!(proxy.get("/v/x").status(), 502);
    let detail = proxy.status_of("login_failure")["detail"].to_string();
    assert!(is_failing() && detail.contains("invalid_client: <b>redacted; check the keys"), "{detail}");
    assert!(proxy.get("/-/").text().contains("&lt;b&gt;redacted"));
    eventually("the next login", || proxy.get("/v/x").status() == 200);
    assert!(!is_failing() && (900..1000).contains(&proxy.status_of("token_ends_in_seconds").as_u64().unwrap()));
}

#[test]
fn a_route_that_forbids_sending_a_token_again_is_obeyed_beside_one_that_does_not() {
    let issuer = Mock::new(|_| reply(502, "", ""));
    let route = |name, more| {
        let auth = format!(
            "{{ scheme = 'oauth2', token_url = '{}', client_id = 'c', refresh_token = 'first'{more} }}",
            issuer.url
        );
        route(name, &issuer.url, &auth, "")
    };
    let proxy = Proxy::start(&(route("a", "") + &route("b", ", rotates = true")));
    assert!(proxy.get("/b/x").text().contains("rotates = true"));
}

#[test]
fn an_error_in_wide_text_is_masked_though_it_does_not_say_so() {
    let wide = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let (vendor, proxy) = pair(BEARER, "");
    vendor.script([reply(400, "Content-Type: application/xml", wide("<a>vendor-token-91c2</a>"))]);
    assert_eq!(proxy.get("/v/x").body, wide("<a>*****************</a>"));
}
