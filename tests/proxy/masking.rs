//! Masking under the worst that callers and vendors do.

use proptest::{
    prelude::*,
    sample::{select, subsequence},
    test_runner::{Config, RngSeed},
};

use crate::support::*;

const KEY: &str = r#"top/se\cret+"k&y%25="#;
const HEADER: &str = r#"{ scheme = 'header', name = 'X-Key', value = 'top/se\cret+"k&y%25=' }"#;

const SPELLINGS: [&str; 7] = [
    KEY,
    "top%2Fse%5Ccret%2B%22k%26y%2525%3D",
    "top%252fse%255ccret%252b%2522k%2526y%252525%253d",
    r#"top\/se\\cret\u002b\"k\u0026y%25="#,
    r#"top/se\\\\cret+\\\"k&y%25="#,
    r"top&#x2F;se\cret&#43;&quot;k&amp;y%25=",
    "74 6f 70 2f 73 65 5c 63 72 65 74 2b 22 6b 26 79 25 32 35 3d",
];

const CALLERS_HEADERS: [&str; 7] = [
    "Connection: Upgrade\nUpgrade: websocket",
    "Content-Type: application/grpc",
    "Accept-Encoding: br, zstd, lz4",
    "TE: gzip",
    "Connection: X-Key, Content-Encoding",
    "Grpc-Encoding: gzip",
    "X-Key: mine",
];

/// Random, so that it stays long when it is packed.
fn filler(length: usize) -> String {
    let mut random = fastrand::Rng::with_seed(1);
    (0..length).map(|_| random.alphanumeric()).collect()
}

fn chunked(status: u16, headers: &str, body: &[u8], chunk: usize) -> Reply {
    let mut bytes = format!("HTTP/1.1 {status} Mock\r\n{headers}Transfer-Encoding: chunked\r\n\r\n").into_bytes();
    for chunk in body.chunks(chunk).chain([&[][..]]) {
        bytes.extend([format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
    }
    Reply::Bytes(bytes)
}

#[test]
fn no_secret_reaches_the_caller_and_the_rest_is_unchanged() {
    let vendor = Mock::ok();
    let routes =
        ["errors", "all"].map(|it| route(it, &vendor.url, HEADER, &format!("redact = '{it}'\nretry.attempts = 1")));
    let proxy = Proxy::start(&routes.concat());
    let config = Config { cases: 300, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Config::default() };
    proptest!(config, |(
        redact in select(&["errors", "all"][..]),
        asked in subsequence(&CALLERS_HEADERS[..], 0..4),
        status in select(&[200_u16, 201, 302, 400, 404, 500, 503][..]),
        kind in select(&["application/json", "application/grpc", "text/event-stream"][..]),
        coding in select(&["identity", "identity", "gzip", "deflate", "br", "zstd", "zstd, gzip", "gzip, br, deflate"][..]),
        chunk in select(&[1_usize, 3, 50, 5000][..]),
        depth in prop_oneof![15 => Just(0), 1 => Just(150_000)],
        parts in prop::collection::vec((r"([ -~]|top/|%2|\\|\x00){0,40}", select(&SPELLINGS[..])), 1..4),
    )| {
        let text = |write: &dyn Fn(&str) -> String| {
            filler(depth) + &parts.iter().map(|(before, echo)| format!("{before}{};", write(echo))).collect::<String>()
        };
        let packed = pack(coding, text(&str::to_owned).as_bytes());
        let headers = format!("Content-Type: {kind}\r\nContent-Encoding: {coding}\r\nX-Echo: <{}>\r\n", parts[0].1);
        vendor.script([chunked(status, &headers, &packed, chunk + depth / 20)]);

        let got = proxy.send(&format!("GET /{redact}/x"), &asked.join("\n"), b"");
        prop_assert_eq!((got.status(), got.header("x-echo")), (status, Some("<redacted>")));
        if status < 300 && redact == "errors" {
            prop_assert!(got.body == packed && got.header("content-encoding") == Some(coding));
        } else {
            prop_assert!(got.text() == text(&|echo| "*".repeat(echo.len())), "{}", &got.text()[depth.min(got.body.len())..]);
            prop_assert!(matches!(got.header("content-encoding"), None | Some("identity")));
        }
    });
}

#[test]
fn an_error_that_cannot_be_unpacked_keeps_its_status_and_loses_its_body() {
    let (vendor, proxy) = pair(HEADER, "");
    let four_layers = "gzip, gzip, gzip, gzip";
    for (coding, body) in [
        ("gzip", KEY.as_bytes().to_vec()),
        ("br", vec![0xFF; 99]),
        ("zstd", KEY.as_bytes().to_vec()),
        ("lz4", gzip(KEY)),
        (four_layers, pack(four_layers, KEY.as_bytes())),
    ] {
        vendor.script([reply(409, &format!("Content-Encoding: {coding}"), body)]);
        let got = proxy.get("/v/x");
        assert_eq!((got.status(), got.header("content-encoding"), got.text()), (409, None, String::new()), "{coding}");
    }
    eventually("each has its warning", || proxy.log().matches("cannot be masked").count() == 5);
}

#[test]
fn a_label_that_packs_nothing_costs_no_body() {
    let (vendor, proxy) = pair(HEADER, "redact = 'all'");
    vendor.script([reply(400, "Content-Encoding: UTF-8", "no"), chunked(200, "Content-Encoding: gzip\r\n", b"", 1)]);
    assert_eq!([proxy.get("/v/x").text(), proxy.get("/v/x").text()], ["no", ""]);
}

/// A search that goes back does not end before the client gives up.
#[test]
fn a_caller_cannot_make_the_search_slow() {
    let vendor = Mock::new(|request| match request.header("authorization") {
        None => reply(401, r#"WWW-Authenticate: Digest realm="r", nonce="n", qop="auth""#, ""),
        Some(sent) => reply(400, "", serde_json::json!({ "sent": sent }).to_string()),
    });
    let proxy = Proxy::start(&route("v", &vendor.url, "{ scheme = 'digest', username = 'u', password = 'p' }", ""));
    let shown = proxy.get(&format!("/v/a{}", "\\".repeat(5000))).json();
    assert_eq!(shown["sent"].as_str().unwrap().trim_matches('*'), "");
}

#[test]
fn a_body_that_unpacks_to_nothing_for_hours_stalls_nobody() {
    let (vendor, proxy) = pair(HEADER, "");
    let members = gzip(gzip("").repeat(100_000));
    for first in [&b""[..], &gzip(gzip(KEY))] {
        let body = gzip([first, &members.repeat(1000)].concat());
        vendor.script([reply(400, "Content-Encoding: gzip, gzip, gzip", body)]);
    }
    let _waiting = [(); 2].map(|()| {
        let mut client = proxy.connect();
        client.write(request("GET /v/x", "", b""));
        client
    });
    eventually("both have arrived", || vendor.seen().len() == 2);
    for _ in 0..20 {
        assert_eq!(proxy.get("/-/health").status(), 200);
    }
}

#[test]
fn unpackers_wait_for_memory_while_short_errors_pass() {
    let (vendor, proxy) = pair(HEADER, "timeout = '2s'\n[limits]\nunpacking = '30MiB'");
    let long = reply(400, "Content-Encoding: br", pack("br", &[b' '; 1 << 20].repeat(32)));
    let [too_deep, short] = [("br, br", filler(99_999)), ("br, br", KEY.into())]
        .map(|(coding, text)| reply(400, &format!("Content-Encoding: {coding}"), pack(coding, text.as_bytes())));
    vendor.script([long.clone(), long.clone(), short, too_deep, long]);

    let mut slow_reader = proxy.connect();
    assert_eq!(slow_reader.write(request("GET /v/x", "", b"")).head().status(), 400);
    assert_eq!(proxy.get("/v/x").body.len(), 0, "there is room for one window");
    assert_eq!(proxy.get("/v/x").text(), "*".repeat(KEY.len()));
    drop(slow_reader);
    assert_eq!(proxy.get("/v/x").body.len(), 0, "two windows never fit");
    assert_eq!(proxy.get("/v/x").body.len(), 32 << 20);
    proxy.await_log("`limits.unpacking`");
}

#[test]
fn no_spelling_or_override_of_an_echoing_method_is_forwarded() {
    let (vendor, proxy) = pair(HEADER, "");
    let (form, multipart) =
        ("Content-Type: application/x-www-form-urlencoded", "Content-Type: multipart/form-data; boundary=b");
    let part = |method| format!("--b\r\nContent-Disposition: form-data; name=\"_method\"\r\n\r\n{method}\r\n--b--\r\n");
    for (line, headers, body) in [
        ("TRACE /v/x", "", String::new()),
        ("trace /v/x", "", String::new()),
        ("TRACK /v/x", "", String::new()),
        ("POST /v/x", "X-HTTP-Method-Override: Trace", String::new()),
        ("POST /v/x", "X_HTTP_Method: GET, TRACK", String::new()),
        ("POST /v/x?a=1&%5Fmethod=+%54RACE", "", String::new()),
        ("GET /v/x?_HttpMethod=TRACE", "", String::new()),
        ("POST /v/x", form, "a=1&_method=trace".into()),
        ("POST /v/x", form, format!("a={}&_method=trace", "1".repeat((2 << 20) - 12))),
        ("POST /v/x", multipart, part("TRACE")),
        ("POST /v/x", "", "_method=TRACE".into()),
    ] {
        assert_eq!(proxy.send(line, headers, body.as_bytes()).problem(), "501 unsupported", "{line} {headers}");
    }
    assert_eq!(vendor.seen().len(), 0);
    for (line, headers, body) in [
        ("GET /v/x?method=track&_method=track.get", "", String::new()),
        ("POST /v/x", multipart, part("How we track").replace("name=\"_method", "filename=\"_methods.md")),
        ("POST /v/x", form, "shipping_method=track".into()),
        ("POST /v/x", multipart, part("PUT") + &part("track").replace("_method", "shipping_method")),
    ] {
        assert_eq!(proxy.send(line, headers, body.as_bytes()).status(), 200, "{line} {headers}");
    }
}

#[test]
fn what_lenient_clients_unpack_arrives_whole_and_masked() {
    let (vendor, proxy) = pair(HEADER, "");
    let long = filler(99_999);
    for (coding, body, wanted) in [
        ("gzip", [gzip("no"), b"\r\n".into()].concat(), "no"),
        ("gzip", [gzip(&long), vec![0; 9]].concat(), &long),
        ("zstd", [&b"\x50\x2A\x4D\x18\x02\0\0\0ab"[..], &pack("zstd", long.as_bytes())].concat(), &long),
        ("deflate", [pack("deflate", b"no"), pack("deflate", KEY.repeat(9).as_bytes())].concat(), "no"),
    ] {
        vendor.script([reply(400, &format!("Content-Encoding: {coding}\nX-Amz-Checksum-Crc32: 1"), body)]);
        let got = proxy.get("/v/x");
        assert!(got.text() == wanted && got.header("x-amz-checksum-crc32").is_none(), "{coding}");
    }
}

#[test]
fn a_character_set_or_a_compression_that_a_caller_asks_for_hides_no_secret() {
    let (vendor, proxy) = pair(HEADER, "");
    let wide = |text: &str| format!("é{text}.").encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>();
    let (utf16, masked) = ("Content-Type: text/plain; Charset=\"UTF-16BE\"\r\n", wide(&"*".repeat(SPELLINGS[1].len())));
    for (first, wanted) in [
        (chunked(401, utf16, &wide(SPELLINGS[1]), 3), &masked[..]),
        (chunked(401, &format!("{utf16}Content-Encoding: gzip\r\n"), &gzip(wide(SPELLINGS[1])), 3), &masked),
        (reply(401, "Content-Type: text/plain;charset=IBM037", [0xA3; 9]), b""),
        (reply(401, "Content-Type: application/grpc-web\nGrpc-Encoding: gzip", gzip(KEY)), b""),
    ] {
        vendor.script([first]);
        assert_eq!(proxy.get("/v/x").body, wanted);
    }
}

#[test]
fn a_header_whose_name_holds_a_secret_is_dropped_and_so_is_an_errors_checksum() {
    let (vendor, proxy) = pair("{ scheme = 'bearer', token = 'Top-Secret-Key' }", "");
    vendor.script([reply(400, "X-Top-Secret-Key: 1\nX-Amz-Crc32: 2", "Top-Secret-Key")]);
    let names: Vec<String> = proxy.get("/v/x").headers.into_iter().map(|(name, _)| name).collect();
    assert!(names.iter().all(|name| !name.starts_with("x-")), "{names:?}");
}
