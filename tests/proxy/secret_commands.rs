//! Credentials that a command prints.

use std::fs;

use crate::support::*;

fn start(more: &str) -> (Mock, Proxy) {
    let vendor = Mock::ok();
    let auth = format!("{{ scheme = 'bearer', token = {{ command = ['/bin/sh', 'get'] {more} }} }}");
    let home = Home::with(&route("v", &vendor.url, &auth, ""));
    home.write("get", "echo >> runs; read value < 'a; b' && echo $value");
    home.write("a; b", "first\n");
    (vendor, home.serve())
}

fn sent(vendor: &Mock, proxy: &Proxy) -> String {
    proxy.get("/v/x");
    vendor.last().header("authorization").unwrap().to_owned()
}

fn runs(proxy: &Proxy) -> usize {
    fs::read(proxy.home.path("runs")).unwrap().len()
}

#[test]
fn a_command_is_run_again_and_its_failure_costs_one_warning() {
    let (vendor, proxy) = start(", refresh = '1s'");
    assert_eq!(sent(&vendor, &proxy), "Bearer first");
    proxy.home.write("a; b", "second\n");
    eventually("the new value is used", || sent(&vendor, &proxy) == "Bearer second");
    fs::remove_file(proxy.home.path("a; b")).unwrap();
    let before = runs(&proxy);
    eventually("it fails twice", || runs(&proxy) > before + 2);
    assert_eq!((sent(&vendor, &proxy), proxy.log().matches("WARN").count()), ("Bearer second".into(), 1));
}

#[test]
fn refusals_run_it_once_more_and_asking_for_status_does_not() {
    let (vendor, proxy) = start("");
    assert_eq!(proxy.home.run(&["status", "--listen", &proxy.address]).0, 0);
    assert_eq!(runs(&proxy), 1);
    proxy.home.write("a; b", "second\n");
    vendor.script(std::iter::repeat_n(reply(401, "", ""), 9999));
    eventually("the new value is used", || sent(&vendor, &proxy) == "Bearer second");
    pause(1500);
    assert_eq!(runs(&proxy), 2);
}
