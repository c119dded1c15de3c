use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::TcpStream,
    os::unix::{
        fs::{PermissionsExt, symlink},
        net::{UnixListener, UnixStream},
    },
    process::Stdio,
    sync::{Arc, Barrier},
};

use crate::support::*;

#[test]
fn metrics_and_status_describe_each_route() {
    let joturl = JotUrl::start();
    let proxy = Proxy::start(&joturl.route("rate_limit = ['500/hour']"));
    proxy.get("/v/x");
    joturl.mock.script([reply(403, "", "")]);
    assert_eq!(
        [proxy.get("/v/x"), proxy.get("/v/invalid"), proxy.get("/any\"thing")].map(|it| it.status()),
        [200, 500, 404]
    );
    let metrics = proxy.get("/-/metrics").text();
    for line in [
        r#"requests_total{route="v",status="200"} 2"#,
        r#"requests_total{route="v",status="500"} 1"#,
        r#"requests_total{route="",status="404"} 1"#,
        r#"request_duration_seconds_count{route="v"} 3"#,
        r#"attempts_total{route="v"} 4"#,
        r#"logins_total{outcome="ok",route="v"} 1"#,
        r#"queue_depth{route="v"} 0"#,
        r#"clock_offset_seconds{route="v"} 0"#,
    ] {
        assert!(metrics.contains(&format!("countersign_{line}\n")), "{line} in {metrics}");
    }
    assert!(
        metrics.lines().any(|line| line.starts_with("countersign_throttled_seconds_total") && !line.ends_with(" 0"))
    );

    let (status, table) = proxy.home.run(&["status", "--listen", &proxy.address]);
    assert!(
        status == 0 && table.contains("SESSION AGE") && table.contains("joturl") && table.contains("500/h"),
        "{table}"
    );
}

#[test]
fn commands_that_ask_the_proxy_ignore_proxy_variables() {
    let ((_, proxy), other) = (pair(BEARER, ""), Mock::ok());
    let mut command = proxy.home.program(BINARY);
    command.args(["healthcheck", "--listen", &proxy.address]);
    command.envs(["HTTP_PROXY", "http_proxy", "ALL_PROXY"].map(|name| (name, &other.url)));
    assert_eq!((command.output().unwrap().stdout, other.connections()), (b"healthy\n".into(), 0));
    assert_eq!(proxy.send("POST /-/health", "", b"").problem(), "404 unknown_route");
}

#[test]
fn the_access_log_has_one_line_for_each_request() {
    let config = format!("log.format = 'json'\ncallers.me.token = 't'\n{}", route("v", &Mock::ok().url, BEARER, ""));
    let proxy = Proxy::start(&config);
    proxy.send("GET /v/a\"b?secret", "Countersign-Token: t", b"");
    proxy.reload(&format!("log.access = false\n{config}"));
    proxy.get("/v/unlogged");
    let lines: Vec<serde_json::Value> = proxy.stop().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let [line] = &lines.iter().filter(|line| line["message"] == "request").collect::<Vec<_>>()[..] else {
        panic!("{lines:?}")
    };
    let fields = ["caller", "route", "path", "status", "attempts", "wait_ms"].map(|name| line[name].to_string());
    assert_eq!(fields.join(" "), r#""me" "v" "/v/a\"b" 200 1 0.0"#);
    assert!(line["duration_ms"].is_number());
}

#[test]
fn a_log_that_nobody_reads_stalls_nothing() {
    let home = Home::with(&route("v", &Mock::ok().url, BEARER, ""));
    let mut process = Process(home.serve_command().stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
    let banner = BufReader::new(process.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let mut client = Client::connect(&address_after("listening", &banner));
    for _ in 0..3000 {
        assert_eq!(client.write(request(&format!("GET /{}", "a".repeat(500)), "", b"")).reply().status(), 404);
    }
    let metrics = client.write(request("GET /-/metrics", "", b"")).reply().text();
    assert!(
        metrics.contains("log_lines_dropped_total") && !metrics.contains("\ncountersign_log_lines_dropped_total 0")
    );
    process.signal("TERM");
    assert_eq!(process.exit_status(), Some(0));
}

#[test]
fn a_reload_keeps_sessions_and_limits_and_a_bad_one_changes_nothing() {
    let joturl = JotUrl::start();
    let config = format!("state.dir = 'countersign.toml/none'\n{}", joturl.route("rate_limit = ['3/hour']"));
    let proxy = Proxy::start(&config);
    proxy.get("/v/x");
    proxy.reload(&(config + &route("new", &Mock::ok().url, BEARER, "")));
    proxy.reload("routes = [");
    proxy.await_log("the old configuration stays error=\"countersign.toml: line 1");
    assert_eq!(["/new/x", "/v/x", "/v/x"].map(|path| proxy.get(path).status()), [200, 200, 429]);
    assert_eq!(joturl.logins(), 1);
}

#[test]
fn a_secret_swapped_as_kubernetes_does_is_picked_up() {
    let vendor = Mock::ok();
    let home = Home::with(&route("v", &vendor.url, "{ scheme = 'bearer', token = { file = 'token' } }", ""));
    let publish = |version: &str| {
        fs::create_dir(home.path(version)).unwrap();
        fs::write(home.path(version).join("token"), version).unwrap();
        symlink(version, home.path("..data_tmp")).unwrap();
        fs::rename(home.path("..data_tmp"), home.path("..data")).unwrap();
    };
    publish("one");
    symlink("..data/token", home.path("token")).unwrap();
    let proxy = home.serve();
    publish("two");
    eventually("the new token is sent", || {
        assert_eq!(proxy.get("/v/x").status(), 200);
        vendor.last().header("authorization") == Some("Bearer two")
    });
}

#[test]
fn sigterm_lets_requests_finish_for_a_bounded_time() {
    let gate = Arc::new(Barrier::new(2));
    let held = gate.clone();
    let vendor = Mock::new(move |request| {
        if request.path() == "/never" {
            return Reply::Bytes(Vec::new());
        }
        held.wait();
        reply(200, "", "done")
    });
    let mut proxy = Proxy::start(&format!(
        "admin_listen = '127.0.0.1:0'\nlimits.drain = '3s'\n{}",
        route("v", &vendor.url, BEARER, "")
    ));
    let [mut slow, mut never] = [proxy.connect(), proxy.connect()];
    slow.write(request("POST /v/slow", "", b"1"));
    never.write(request("GET /v/never", "", b""));
    eventually("both are in flight", || vendor.seen().len() == 2);

    proxy.process.signal("TERM");
    proxy.await_log("shutting down");
    assert!(TcpStream::connect(&proxy.address).is_err());
    let mut admin = Client::connect(&address_after("/-/", &proxy.log()));
    assert_eq!(admin.write(request("GET /-/ready", "", b"")).reply().status(), 503);
    gate.wait();
    assert_eq!((slow.reply().text(), proxy.process.exit_status()), ("done".into(), Some(0)));
}

#[test]
fn a_unix_socket_replaces_a_stale_one_but_never_a_live_one() {
    let home = Home::with(&format!("listen = 'unix:c.sock'\n{}", route("v", &Mock::ok().url, BEARER, "")));
    drop(UnixListener::bind(home.path("c.sock")).unwrap());
    let proxy = home.spawn(home.program(BINARY).arg("serve"));
    assert_eq!(fs::metadata(home.path("c.sock")).unwrap().permissions().mode() & 0o777, 0o660);
    assert_eq!([home.run(&["serve"]).0, home.run(&["healthcheck"]).0], [1, 0]);

    let mut stream = UnixStream::connect(home.path("c.sock")).unwrap();
    stream.write_all(&request("GET /v/x", "", b"")).unwrap();
    assert_eq!(Message::read_head(&mut BufReader::new(stream)).unwrap().status(), 200);
    proxy.stop();
    assert!(!home.path("c.sock").exists());
    assert_eq!(home.run(&["healthcheck"]).0, 1);
}
