//! One budget for one account: which routes share it, what survives a reload, and the vendor's named quotas.

use crate::support::*;

fn statuses<const N: usize>(proxy: &Proxy, paths: [&str; N]) -> [u16; N] {
    paths.map(|path| proxy.get(path).status())
}

#[test]
fn routes_share_by_account_or_by_name_with_and_without_redis() {
    let redis = Redis::start();
    for state in [String::new(), redis.setting()] {
        let (one, two, limit) = (Mock::ok(), Mock::ok(), "rate_limit = ['2/hour']");
        let routes = [
            route("a", &one.url, BEARER, limit),
            route("b", &one.url, BEARER, limit),
            route("apart", &one.url, BEARER, &format!("{limit}\nquota = 'search'")),
            route("joined", &two.url, BEARER, "quota = 'search'"),
            route("unlimited", &one.url, BEARER, ""),
        ];
        let proxy = Proxy::start(&(state + &routes.concat()));
        assert_eq!(statuses(&proxy, ["/a", "/b", "/a", "/b"]), [200, 200, 429, 429]);
        assert_eq!(statuses(&proxy, ["/apart", "/joined", "/apart", "/joined"]), [200, 200, 429, 429]);
        assert_eq!(proxy.get("/unlimited").status(), 200);
        for said in [proxy.log(), proxy.home.run(&["check"]).1] {
            assert!(said.contains("routes a, b, unlimited share") && said.contains("apart, joined share"), "{said}");
        }
    }
}

#[test]
fn a_quota_name_does_not_part_a_session() {
    let joturl = JotUrl::start();
    let proxy = Proxy::start(&(joturl.route("quota = 'one'") + &route("w", &joturl.mock.url, JOTURL, "quota = 'two'")));
    assert_eq!((statuses(&proxy, ["/v/x", "/w/x"]), joturl.logins()), ([200; 2], 1));
    joturl.mock.script([reply(403, "Retry-After: 600", "")]);
    assert_eq!(statuses(&proxy, ["/v/x", "/v/x", "/w/x"]), [403, 429, 200]);
}

#[test]
fn counts_survive_a_new_name_a_new_key_and_a_new_period() {
    let vendor = Mock::ok();
    let config = |name, key, more: &str| route(name, &vendor.url, &BEARER.replace("91c2", key), more);
    let proxy = Proxy::start(&config("v", "old", "rate_limit = ['4/hour']"));
    assert_eq!(proxy.get("/v").status(), 200);
    for (key, more) in [
        ("old", "rate_limit = ['4/hour']"),
        ("new", "rate_limit = ['4/hour']"),
        ("new", "rate_limit = ['4/day']\nquota = 'q'"),
    ] {
        proxy.reload(&config("w", key, more));
        assert_eq!(proxy.get("/w").status(), 200);
    }
    assert_eq!(proxy.get("/w").problem(), "429 rate_limited");
}

#[test]
fn routes_that_change_their_key_one_by_one_count_each_request_once() {
    let vendor = Mock::ok();
    let config = |keys: [&str; 2]| {
        let route = |name, key| route(name, &vendor.url, &BEARER.replace("91c2", key), "rate_limit = ['3/hour']");
        route("a", keys[0]) + &route("b", keys[1])
    };
    let proxy = Proxy::start(&config(["old", "old"]));
    proxy.get("/a");
    proxy.reload(&config(["new", "old"]));
    proxy.get("/b");
    proxy.reload(&config(["new", "new"]));
    assert_eq!(statuses(&proxy, ["/a", "/b"]), [200, 429]);
}

#[test]
fn a_fleets_counts_survive_a_new_key() {
    let (redis, vendor) = (Redis::start(), Mock::ok());
    let config =
        |key| redis.setting() + &route("v", &vendor.url, &BEARER.replace("91c2", key), "rate_limit = ['3/hour']");
    let fleet = [(); 2].map(|()| Proxy::start(&config("old")));
    assert_eq!(fleet.each_ref().map(|proxy| proxy.get("/v").status()), [200; 2]);
    fleet.iter().for_each(|proxy| proxy.reload(&config("new")));
    assert_eq!(fleet.each_ref().map(|proxy| proxy.get("/v").status()), [200, 429]);
}

#[test]
fn a_request_that_cannot_connect_costs_the_fleet_nothing() {
    let (redis, (closed, _socket), vendor) = (Redis::start(), closed_port(), Mock::ok());
    let replica =
        |url| Proxy::start(&(redis.setting() + &route("v", url, BEARER, "quota = 'q'\nrate_limit = ['1/hour']")));
    assert_eq!(replica(&closed).get("/v").problem(), "502 upstream_unreachable");
    assert_eq!(redis.ask::<Vec<String>>(&["KEYS", "*window*"]), [""; 0]);
    assert_eq!(statuses(&replica(&vendor.url), ["/v", "/v"]), [200, 429]);
}

fn with_buckets() -> Mock {
    Mock::new(|request| {
        let name = if request.path().starts_with("/search") { "search" } else { "core" };
        reply(200, &format!("X-RateLimit-Resource: {name}\nX-RateLimit-Remaining: 9"), "")
    })
}

#[test]
fn a_spent_bucket_holds_only_its_endpoints_on_every_replica() {
    let redis = Redis::start();
    for (status, headers) in [
        (200, "X-RateLimit-Resource: search\nX-RateLimit-Remaining: 0\nX-RateLimit-Reset: 600"),
        (429, "X-RateLimit-Bucket: search\nRetry-After: 600"),
    ] {
        let vendor = with_buckets();
        let [one, two] = [(); 2].map(|()| Proxy::start(&(redis.setting() + &route("v", &vendor.url, BEARER, ""))));
        assert_eq!([&one, &two].map(|proxy| proxy.get("/v/search/code").status()), [200; 2]);
        vendor.script([reply(status, headers, "")]);
        assert_eq!(one.get("/v/search/issues").tried(), (status, 1));
        assert_eq!(statuses(&one, ["/v/search/issues?q=1", "/v/search/code", "/v/user"]), [429, 429, 200]);
        assert_eq!(statuses(&two, ["/v/search/code", "/v/user"]), [429, 200]);
    }
}

#[test]
fn a_refusal_beyond_its_bucket_holds_the_whole_account() {
    for sign in ["X-RateLimit-Remaining: 4999", "X-RateLimit-Global: true"] {
        let (vendor, proxy) = pair(BEARER, "");
        vendor.script([reply(403, &format!("X-RateLimit-Resource: core\nRetry-After: 600\n{sign}"), "")]);
        assert_eq!(statuses(&proxy, ["/v/a", "/v/b"]), [403, 429]);
    }
}
