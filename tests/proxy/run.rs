//! `countersign run`.

use std::{collections::HashMap, fs, process::Command};

use crate::support::*;

const FROM_ENV: &str = "{ scheme = 'bearer', token = { env = 'KEY' } }";

fn run(home: &Home, options: &[&str], script: &str) -> Command {
    let mut command = home.program(BINARY);
    command.env("KEY", "real-key").env("PATH", std::env::var_os("PATH").unwrap());
    command.arg("run").args(options).args(["--", "sh", "-c", script]);
    command
}

/// Starts a command that writes down its environment, and waits.
fn start(home: &Home, command: &mut Command) -> (Process, HashMap<String, String>) {
    let process = Process(command.spawn().unwrap());
    eventually("the command starts", || home.path("env").exists());
    let text = fs::read_to_string(home.path("env")).unwrap();
    (
        process,
        text.lines().filter_map(|line| line.split_once('=')).map(|(name, value)| (name.into(), value.into())).collect(),
    )
}

const WAIT: &str = "trap 'exit 9' TERM; env > e; mv e env; for i in $(seq 300); do sleep 0.1; done";

#[test]
fn the_command_gets_the_api_and_not_the_keys() {
    let (vendor, other) = (Mock::ok(), Mock::ok());
    let aws = "{ scheme = 'aws-sigv4', service = 's3', region = 'r', credentials = 'chain' }";
    let config = route("v", &vendor.url, FROM_ENV, "")
        + &route("aws", "https://s3.vendor.test", aws, "[callers.c]\ntoken = { env = 'CALLER' }");
    for (options, other_status) in [(&[][..], 200), (&["--only-routes"], 403)] {
        let (home, own_root) = (Home::with(&config), Authority::new().pem());
        home.write("own.pem", &own_root);
        let given = [
            "CALLER",
            "COUNTERSIGN_ROUTES__V__HEADERS__X_KEY",
            "AWS_SECRET_ACCESS_KEY",
            "AWS_SESSION_TOKEN",
            "NO_PROXY",
        ]
        .map(|name| (name, "real-key"));
        let (mut process, env) = start(&home, run(&home, options, WAIT).envs(given).env("AWS_CA_BUNDLE", "own.pem"));
        assert!(
            !env.values().any(|value| value.contains("real-key")) && env["KEY"] == env["AWS_ACCESS_KEY_ID"],
            "{env:?}"
        );
        let bundle = fs::read_to_string(&env["SSL_CERT_FILE"]).unwrap();
        assert!(bundle.contains(&own_root) && !bundle.starts_with(&own_root) && !bundle.contains("PRIVATE"));

        let (pair, address) = env["https_proxy"].trim_start_matches("http://").split_once('@').unwrap();
        let get = |url: &str, pair| {
            Client::connect(address)
                .write(request(&format!("GET {url}/x"), &format!("Proxy-Authorization: {}", basic(pair)), b""))
                .reply()
                .status()
        };
        assert_eq!(
            [get(&vendor.url, "x:real-key"), get(&vendor.url, pair), get(&other.url, pair)],
            [407, 200, other_status]
        );
        assert_eq!(vendor.last().header("authorization"), Some("Bearer real-key"));

        process.signal("TERM");
        assert_eq!(process.exit_status(), Some(9));
        let left: Vec<_> = fs::read_dir(home.path("")).unwrap().map(|entry| entry.unwrap().file_name()).collect();
        assert_eq!(left.len(), 3, "{left:?}");
    }
}

#[test]
fn output_and_exit_status_pass_through_and_nothing_else_is_printed() {
    let home = Home::with(&route("v", "https://api.vendor.test", FROM_ENV, ""));
    for (script, wanted) in [("echo out; echo err >&2; exit 7", 7), ("echo out; echo err >&2; kill -9 $$", 137)] {
        let output = run(&home, &["--only-routes"], script).output().unwrap();
        assert_eq!(
            (output.status.code(), &output.stdout[..], &output.stderr[..]),
            (Some(wanted), &b"out\n"[..], &b"err\n"[..])
        );
    }
    let missing =
        home.program(BINARY).env("KEY", "k").args(["run", "--only-routes", "--", "./missing"]).output().unwrap();
    assert_eq!(missing.status.code(), Some(127));
}
