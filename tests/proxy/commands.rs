use crate::support::*;

#[test]
fn every_line_that_the_demo_prints_works_and_its_sandbox_really_verifies() {
    let home = Home::with("not even TOML");
    let demo = home.spawn(home.program(BINARY).args(["demo", "--listen", "127.0.0.1:0"]));
    demo.await_log("Ctrl-C");
    let (said, origin) = (demo.log(), format!("http://{}", demo.address));
    let lines = said.lines().filter(|line| line.trim_start().starts_with("curl"));
    let paths: Vec<&str> =
        lines.flat_map(str::split_whitespace).filter_map(|word| word.strip_prefix(&origin)).collect();
    let tried: Vec<_> = paths.iter().map(|path| demo.get(path).tried()).collect();
    assert_eq!(tried, [(200, 1), (200, 1), (200, 1), (200, 1), (200, 1), (200, 2)]);

    let sandbox = format!("http://{}", address_after("UPSTREAM", &said));
    for (auth, path, wanted) in [
        ("scheme='usabilla', access_key='sandbox-access-key', secret_key='x'", "/live/apps", "SignatureDoesNotMatch"),
        ("scheme='mobiledataanywhere', username='demo', api_secret='x'", "/api/v1/devices", "forbidden"),
        ("scheme='betterservers', api_id='1', api_secret='x', auth_type='SANDBOX'", "/v1/x", "authorization failed"),
        ("scheme='joturl', token='x'", "/a/i1/users/info", "INVALID session"),
    ] {
        let reply = Proxy::start(&route("v", &sandbox, &format!("{{ {auth} }}"), "")).get(&format!("/v{path}"));
        assert!(reply.status() >= 400 && reply.text().contains(wanted), "{}", reply.text());
    }
}

#[test]
fn sign_shows_each_step_and_the_request() {
    let home = Home::with(&format!("routes.u.auth = {USABILLA}"));
    let (status, said) = home.run(&["sign", "--at", "2026-01-02T03:04:05Z", "/u/live/websites/button"]);
    assert_eq!(status, 0);
    for wanted in [
        "1. canonical request\n   GET\\n\n   /live/websites/button\\n\n",
        "   20260102/usbl1_request\\n\n",
        "Signature=f5ffae917ccf4b2e2837f356b06c9354cf00a518ea1f0f36e9db7efe92d671a1\n",
        "   GET /live/websites/button HTTP/1.1\n   Host: data.usabilla.com\n",
    ] {
        assert!(said.contains(wanted), "{said}");
    }
}

#[test]
fn sign_shows_no_secret_and_calls_nobody() {
    let vendor = Mock::ok();
    let oauth = format!("scheme='oauth2', token_url='{}', client_id='a', client_secret='hunter2'", vendor.url);
    for auth in [
        "scheme='bearer', token='hunter2'",
        "scheme='basic', username='ab', password='hunter2'",
        "scheme='header', name='X-Key', value='hunter2'",
        "scheme='query', name='key', value='hunter2'",
        "scheme='joturl', username='a', public_key='hunter2', private_key='hunter2'",
        "scheme='mobiledataanywhere', username='ab', password='hunter2'",
        "scheme='aws-sigv4', service='s3', region='r', access_key_id='a', secret_access_key='hunter2', session_token='hunter2'",
        "scheme='okx', api_key='hunter2', api_secret='hunter2', passphrase='hunter2'",
        &oauth,
    ] {
        let home =
            Home::with(&route("v", &vendor.url, &format!("{{ {auth} }}"), "headers.X-Other = { file = 'other' }"));
        home.write("other", "hunter2");
        let (status, said) = home.run(&["sign", "--show-passwords", "-H", "X-A: 1", "-d", "{}", "/v/x"]);
        assert!(status == 0 && said.contains("POST /x") && said.contains("Content-Length: 2"), "{said}");
        assert!(!said.contains("hunter2") && !said.contains("aHVudGVyMg"), "{said}");
    }
    assert_eq!(vendor.connections(), 0);
}

#[test]
fn a_password_made_from_the_time_is_shown_only_when_asked_for() {
    let home = Home::with(
        "routes.m.auth = { scheme='mobiledataanywhere', username='username', api_secret='some-api-secret' }",
    );
    let shows = |more: &[&str]| {
        let said = home.run(&[&["sign", "--at", "123456789", "/m/x"], more].concat()).1;
        said.contains("gFUxSuDp1AexwedepvxGPOixhk4jsiinClqYGrjqkNc=")
    };
    assert_eq!([shows(&[]), shows(&["--show-passwords"])], [false, true]);
}

#[test]
fn only_check_online_calls_the_vendors_unasked() {
    let (joturl, refusing, (closed, _socket)) = (JotUrl::start(), Mock::new(|_| reply(401, "", "")), closed_port());
    joturl.account.lock().skew_seconds = 600;
    let home = Home::with(&joturl.route(""));
    home.serve().stop();
    assert_eq!((home.run(&["check"]).0, joturl.mock.connections()), (0, 0));

    let (status, said) = home.run(&["check", "--online"]);
    assert!(status == 0 && said.contains("accepted") && said.contains("s behind"), "{said}");
    assert!(said.contains(r#"rate_limit = ["500/hour"]"#), "{said}");

    assert!(!said.contains("may need none"), "{said}");
    let (status, said) = Home::with(&route("open", &Mock::ok().url, BEARER, "")).run(&["check", "--online"]);
    assert!(status == 0 && said.contains("a GET of /, which may need none"), "{said}");

    let (status, said) = Home::with(&(route("a", &refusing.url, BEARER, "") + &route("b", &closed, BEARER, "")))
        .run(&["check", "--online"]);
    assert!(
        status == 1 && said.contains("REFUSED") && said.contains("cannot connect") && said.contains("a, b"),
        "{said}"
    );
}

#[test]
fn exit_statuses_and_small_commands() {
    let home = Home::with("");
    std::fs::remove_file(home.path("countersign.toml")).unwrap();
    for (arguments, status, wanted) in [
        (&["serve"][..], 1, "Write a countersign.toml"),
        (&["check", "--config", "absent.toml"], 1, "cannot read absent.toml"),
        (&["serve", "--listen", "8080"], 2, "127.0.0.1:8080"),
        (&[], 2, "Usage"),
        (&["completions", "zsh"], 0, "healthcheck"),
    ] {
        let (got, said) = home.run(arguments);
        assert!(got == status && said.contains(wanted), "{arguments:?}: {got} {said}");
    }
    let schema: serde_json::Value = serde_json::from_str(&home.run(&["schema"]).1).unwrap();
    let schemes = schema["$defs"]["RouteSettings"]["properties"]["auth"]["oneOf"].as_array().unwrap();
    assert!(schemes.iter().any(|it| it["properties"]["scheme"]["const"] == "okx" && it["required"][2] == "passphrase"));
}
