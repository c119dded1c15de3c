use std::{fs, os::unix::fs::PermissionsExt, path::PathBuf};

use crate::support::*;

fn session_file(home: &Home) -> PathBuf {
    let mut files = fs::read_dir(home.path(".local/state/countersign")).unwrap().map(|entry| entry.unwrap().path());
    files.find(|path| path.extension().unwrap() == "json").unwrap()
}

#[test]
fn one_login_serves_all_callers_and_all_routes_of_an_account() {
    let joturl = JotUrl::start();
    let in_headers = route("h", &joturl.mock.url, &JOTURL.replace(" }", ", send_in = 'headers' }"), "");
    let proxy = Proxy::start(&(joturl.route("") + &in_headers));
    assert_eq!(together(32, |i| proxy.get(["/v/x", "/h/x"][i % 2]).status()), [200; 32]);
    assert_eq!(joturl.logins(), 1);
}

#[test]
fn an_expired_session_is_renewed_once_in_every_format() {
    let joturl = JotUrl::start();
    let proxy = Proxy::start(&joturl.route(""));
    proxy.get("/v/x");
    for format in ["json", "jsonp", "xml", "txt", "plain"] {
        for coding in ["identity", "gzip"] {
            let before = joturl.logins();
            joturl.expire_sessions();
            let send =
                |_| proxy.send(&format!("POST /v/x?format={format}"), &format!("Accept-Encoding: {coding}"), b"a=1");
            assert_eq!(together(8, |i| send(i).status()), [200; 8], "{format} {coding}");
            assert_eq!(joturl.logins(), before + 1, "{format} {coding}");
        }
    }
}

#[test]
fn an_ordinary_error_is_no_reason_to_log_in_or_to_repeat() {
    let joturl = JotUrl::start();
    let proxy = Proxy::start(&joturl.route(""));
    for format in ["json", "jsonp", "xml", "txt"].into_iter().chain(["plain"; 20]) {
        assert_eq!(proxy.get(&format!("/v/invalid?format={format}")).tried(), (500, 1));
    }
    joturl.mock.script([reply(503, "", "")]);
    assert_eq!((proxy.get("/v/urls/shorten").tried(), joturl.logins()), ((503, 1), 1));
    assert!((1..6).contains(&joturl.mock.count("/users/info")));
}

#[test]
fn a_session_survives_a_kill_but_not_a_change_of_keys() {
    let joturl = JotUrl::start();
    let home = Home::with(&joturl.route(""));
    assert_eq!([home.serve().get("/v/x").status(), home.serve().get("/v/x").status()], [200; 2]);
    assert_eq!(joturl.logins(), 1);
    assert_eq!(fs::metadata(session_file(&home)).unwrap().permissions().mode() & 0o777, 0o600);

    joturl.expire_sessions();
    assert_eq!((home.serve().get("/v/x").status(), joturl.logins()), (200, 2));

    joturl.mock.forget();
    home.write("countersign.toml", &joturl.route("").replace("private-5e21d3", "another"));
    home.serve().get("/v/x");
    assert_eq!(joturl.mock.count("/x"), 0);
}

#[test]
fn a_broken_store_is_only_a_warning() {
    let joturl = JotUrl::start();
    let home = Home::with(&joturl.route(""));
    home.serve().get("/v/x");
    fs::write(session_file(&home), "{\"vers").unwrap();
    let unwritable = Home::with(&format!("state.dir = 'countersign.toml/state'\n{}", joturl.route("")));
    for (proxy, warning) in [(home.serve(), "corrupt"), (unwritable.serve(), "cannot store")] {
        assert_eq!(proxy.get("/v/x").status(), 200);
        proxy.await_log(warning);
    }
}

#[test]
fn failed_logins_back_off_and_give_the_vendors_reason() {
    let joturl = JotUrl::start();
    let proxy = Proxy::start(&joturl.route("").replace("private-5e21d3", "wrong"));
    for reply in together(30, |_| proxy.get("/v/x")) {
        assert_eq!(reply.problem(), "502 upstream_login_failed");
        assert!(reply.text().contains("INVALID password redacted"), "{}", reply.text());
    }
    assert!(joturl.logins() <= 3);
    assert_eq!(proxy.status_of("state"), "login_failed");
}

#[test]
fn a_vendor_that_rejects_every_session_causes_no_login_storm() {
    let joturl = JotUrl::start();
    joturl.account.lock().forgets_sessions = true;
    let proxy = Proxy::start(&joturl.route(""));
    together(8, |_| (0..8).for_each(|_| assert_eq!(proxy.get("/v/x").status(), 500)));
    assert!(joturl.logins() <= 4, "{} logins", joturl.logins());
}

#[test]
fn a_session_stored_in_format_version_1_is_used() {
    let joturl = JotUrl::start();
    joturl.account.lock().sessions.insert("stored".into());
    let chained = |so_far: Vec<u8>, value: &str| {
        aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, &[&so_far, value.as_bytes()].concat()).as_ref()[..16]
            .to_vec()
    };
    let account =
        ["a@example.com", "public-0411fe", "private-5e21d3", &joturl.mock.url].into_iter().fold(vec![0; 16], chained);
    let (account, stored) = (hex::encode(account), r#"{"version":1,"session":"stored","obtained_at":1767323045}"#);

    let home = Home::with(&format!("state.dir = '.'\n{}", joturl.route("")));
    home.write(&format!("session-{account}.json"), stored);
    let redis = Redis::start();
    redis.ask::<()>(&["SET", &format!("countersign:v1:{{{account}}}:session"), stored]);
    for proxy in [home.serve(), Proxy::start(&(redis.setting() + &joturl.route("")))] {
        assert_eq!((proxy.get("/v/x").status(), joturl.logins()), (200, 0));
    }
}
