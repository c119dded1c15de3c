use crate::support::*;

#[test]
fn the_clock_is_repaired_once_and_again_when_it_is_put_right() {
    for hides_date in [false, true] {
        let joturl = JotUrl::start();
        let proxy = Proxy::start(&joturl.route(""));
        proxy.get("/v/x");
        joturl.account.lock().hides_date = hides_date;
        for skew in [-1800, 0] {
            joturl.account.lock().skew_seconds = skew;
            assert_eq!(together(8, |_| proxy.send("POST /v/x", "", b"1").status()), [200; 8]);
            assert_eq!(proxy.get("/v/x").tried(), (200, 1));
            assert!((proxy.status_of("clock_offset_seconds").as_f64().unwrap() - skew as f64).abs() < 3.0);
        }
        assert_eq!((joturl.logins(), joturl.mock.count("/timestamp")), (1, if hides_date { 2 } else { 0 }));
        assert_eq!(proxy.stop().matches("WARN").count(), 1);
    }
}

#[test]
fn a_login_is_repaired_too() {
    let joturl = JotUrl::start();
    joturl.account.lock().skew_seconds = 86_400;
    assert_eq!((Proxy::start(&joturl.route("")).get("/v/x").tried(), joturl.logins()), ((200, 1), 2));
}

#[test]
fn a_wrong_key_is_not_blamed_on_the_clock_forever() {
    let vendor = Mock::new(|_| reply(403, &date_header(600), "SignatureDoesNotMatch"));
    let proxy = Proxy::start(&route("v", &vendor.url, USABILLA, ""));
    assert_eq!([proxy.get("/v/x").tried(), proxy.get("/v/x").tried()], [(403, 2), (403, 1)]);
}
