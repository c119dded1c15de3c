//! Seeing who spends the account.

use crate::support::*;

#[test]
fn the_page_the_status_and_the_metrics_agree_and_names_stay_text() {
    let callers = "[callers.'<b>&']\ntoken = 't'\n[callers.viewer]\ntoken = 'v'\nallow = ['GET /-/status']\n[callers.blind]\ntoken = 'b'\nallow = ['GET /-/']";
    let (vendor, proxy) = pair(BEARER, &format!("rate_limit = ['3/hour']\n{callers}"));
    let get = |path: &str, token: &str| proxy.send(&format!("GET {path}"), &format!("Countersign-Token: {token}"), b"");
    vendor.script([reply(429, "", "")]);
    assert_eq!([(); 3].map(|()| get("/v/x", "t").status()), [200, 200, 429]);

    let route = get("/-/status", "v").json()["routes"][0].clone();
    let wanted = serde_json::json!([[{ "limit": "3/h", "allowed": 3, "used": 3 }], { "by_vendor": 1, "by_proxy": 1 }, [{ "name": "<b>&", "requests": 2 }]]);
    assert_eq!(serde_json::json!([route["limits"], route["recent_refusals"], route["callers"]]), wanted);
    let metrics = get("/-/metrics", "t").text();
    for line in [
        r#"limit_used{limit="3/h",route="v"} 3"#,
        r#"refusals_total{by="vendor",route="v"} 1"#,
        r#"caller_requests_total{caller="<b>&",route="v"} 2"#,
    ] {
        assert!(metrics.contains(line), "{line}\n{metrics}");
    }
    let page = get("/-/", "v").text();
    assert!(
        page.contains("<meter value=3 max=3 ") && page.contains("&lt;b&gt;&amp; <small>2") && !page.contains("<b>&"),
        "{page}"
    );
    assert_eq!([get("/-/", "b").status(), proxy.get("/-/").status()], [403, 401]);
}

#[test]
fn the_access_log_has_the_id_of_a_valid_traceparent() {
    let (_vendor, proxy) = pair(BEARER, "");
    for id in
        ["0af7651916cd43dd8448eb211c80319c", "00000000000000000000000000000000", "+af7651916cd43dd8448eb211c80319c"]
    {
        proxy.send("GET /v/x", &format!("traceparent: 00-{id}-b7ad6b7169203331-01"), b"");
    }
    let log = proxy.stop();
    assert!(log.matches("trace_id").count() == 1 && log.contains("trace_id=0af7651916cd43dd8448eb211c80319c"), "{log}");
}

#[test]
fn status_shows_each_routes_requests_and_errors_with_no_callers() {
    let vendor = Mock::ok();
    let proxy = Proxy::start(&(route("v", &vendor.url, BEARER, "") + &route("w", &vendor.url, BEARER, "")));
    vendor.script([404, 400, 500].map(|status| reply(status, "", "")));
    assert_eq!([(); 5].map(|()| proxy.get("/v/x").status()), [404, 400, 500, 200, 200]);
    eventually("the last is counted", || proxy.status_of("traffic")["requests"] == 5);
    let page = proxy.get("/-/").text();
    assert!(
        page.contains("<td>5<td>2 <small>4xx</small><br>1 <small>5xx") && page.contains("<td>0<td>0 <small>4xx"),
        "{page}"
    );
    let table = proxy.home.run(&["status", "--listen", &proxy.address]).1;
    assert!(table.lines().nth(1).unwrap().split_whitespace().rev().take(2).eq(["3", "5"]), "{table}");
}
