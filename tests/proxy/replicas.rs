use std::time::Duration;

use crate::support::*;

fn replicas<const N: usize>(config: &str) -> [Proxy; N] {
    [(); N].map(|()| Proxy::start(config))
}

fn await_sharing(proxy: &Proxy) {
    eventually("Redis is connected", || proxy.get("/-/status").json()["redis_connected"] == true);
}

#[test]
fn a_fleet_has_one_session_and_one_budget() {
    let (redis, joturl) = (Redis::start(), JotUrl::start());
    let fleet = replicas::<3>(&(redis.setting() + &joturl.route("rate_limit = ['10/s', '1000/hour']")));
    assert_eq!(together(24, |i| fleet[i % 3].get("/v/x").status()), [200; 24]);
    joturl.expire_sessions();
    assert_eq!(together(3, |i| fleet[i].get("/v/x").status()), [200; 3]);
    assert_eq!(joturl.logins(), 2);

    let mut arrivals: Vec<_> = joturl.mock.seen().iter().map(|seen| seen.at).collect();
    arrivals.sort();
    assert!(arrivals.windows(11).all(|run| run[10] - run[0] >= Duration::from_millis(900)));
    let keys: Vec<String> = redis.ask(&["KEYS", "*"]);
    assert!(keys.len() >= 2);
    for key in keys {
        assert!(key.starts_with("countersign:v1:") && redis.ask::<i64>(&["PTTL", &key]) != -1, "{key}");
    }
}

#[test]
fn pauses_and_spent_limits_are_shared_within_an_account_only() {
    let (redis, vendor) = (Redis::start(), Mock::ok());
    let account = |name: &str, more| route(name, &vendor.url, &BEARER.replace("91c2", name), more);
    let config =
        redis.setting() + &account("paused", "") + &account("spent", "rate_limit = ['1/hour']") + &account("free", "");
    let [one, two] = replicas(&config);
    vendor.script([reply(429, "Retry-After: 3600", "")]);
    for path in ["/paused/x", "/spent/x"] {
        assert_eq!(one.get(path).tried().1, 1);
        let refusal = two.get(path);
        assert_eq!(refusal.problem(), "429 rate_limited");
        assert!((3570..=3601).contains(&refusal.header("retry-after").unwrap().parse::<u32>().unwrap()));
    }
    assert_eq!(two.get("/free/x").status(), 200);
}

#[test]
fn a_failed_login_holds_back_the_whole_fleet() {
    let (redis, joturl) = (Redis::start(), JotUrl::start());
    let fleet = replicas::<4>(&(redis.setting() + &joturl.route("").replace("private-5e21d3", "wrong")));
    assert_eq!(together(4, |i| fleet[i].get("/v/x").status()), [502; 4]);
    assert!(joturl.logins() <= 2);
}

#[test]
fn a_redis_that_hangs_costs_one_warning_and_local_limits_hold() {
    let (redis, vendor) = (Redis::start(), Mock::ok());
    let config = redis.setting() + &route("v", &vendor.url, BEARER, "rate_limit = ['20/hour']");
    let earlier = Proxy::start(&config);
    redis.process.signal("STOP");
    let fleet = [earlier, Proxy::start(&config)];
    for proxy in &fleet {
        assert_eq!(together(20, |_| proxy.get("/v/x").status()), [200; 20]);
        assert_eq!(proxy.get("/v/x").problem(), "429 rate_limited");
        proxy.await_log("Redis is unavailable");
    }
    redis.process.signal("CONT");
    for proxy in fleet {
        await_sharing(&proxy);
        assert_eq!(proxy.stop().matches("WARN").count(), 1);
    }
}

#[test]
fn sharing_resumes_when_an_empty_redis_comes_back() {
    let (redis, joturl) = (Redis::start(), JotUrl::start());
    let (config, port) = (redis.setting() + &joturl.route(""), redis.port);
    drop(redis);
    let first = Proxy::start(&config);
    assert_eq!(first.get("/v/x").status(), 200);

    let redis = Redis::on(port, &[]);
    await_sharing(&first);
    first.get("/v/x");
    eventually("the session is shared", || redis.ask::<Vec<String>>(&["KEYS", "*:session"]).len() == 1);
    assert_eq!((Proxy::start(&config).get("/v/x").status(), joturl.logins()), (200, 1));
}

#[test]
fn redis_may_have_tls_and_a_secret_url() {
    let (authority, tls_port) = (Authority::new(), reserved_port().to_string());
    let home = Home::with(&format!("state.redis = {{ env = 'URL' }}\n{}", route("v", &Mock::ok().url, BEARER, "")));
    let (certificate, key) = authority.issue("127.0.0.1", 2100);
    home.write("ca.pem", &authority.pem());
    home.write("redis.pem", &(certificate.pem() + &key.serialize_pem()));
    let pem = home.path("redis.pem").display().to_string();
    let tls = ["--tls-port", &tls_port, "--tls-cert-file", &pem, "--tls-key-file", &pem, "--tls-auth-clients", "no"];
    let _redis = Redis::on(reserved_port(), &[&tls[..], &["--requirepass", "hunter2"]].concat());

    let url = format!("rediss://:hunter2@127.0.0.1:{tls_port}");
    let proxy =
        home.spawn(home.serve_command().envs([("URL", &*url), ("SSL_CERT_FILE", "ca.pem"), ("RUST_LOG", "trace")]));
    await_sharing(&proxy);
    assert!(!proxy.stop().contains("hunter2"));
}
