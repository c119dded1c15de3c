//! HTTP/1 as servers really speak it.

use std::{io::BufRead, sync::mpsc};

use crate::support::*;

fn raw(lines: &str, body: &str) -> Reply {
    Reply::Bytes(format!("{}\r\n\r\n{body}", lines.replace('\n', "\r\n")).into())
}

fn lines_of_a_head(from: &mut impl BufRead) -> Vec<String> {
    from.lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect()
}

#[test]
fn header_names_keep_their_case_both_ways() {
    let (heads, arrived) = mpsc::channel();
    let vendor = listen(move |mut peer| {
        heads.send(lines_of_a_head(&mut peer.0)).unwrap();
        peer.write("HTTP/1.1 200 OK\r\nx-meta-orderNo: 1\r\nETag: 2\r\nContent-Length: 0\r\n\r\n");
    });
    let proxy = Proxy::start(&route("v", &format!("http://{vendor}"), BEARER, ""));
    let back = lines_of_a_head(&mut proxy.connect().write(request("GET /v/x", "x-ms-meta-customerId: 7", b"")).0);
    let out = arrived.recv().unwrap();
    assert_eq!(
        out[1..],
        [&format!("Host: {vendor}"), "x-ms-meta-customerId: 7", "Authorization: Bearer vendor-token-91c2"]
    );
    assert!(back.contains(&"x-meta-orderNo: 1".into()) && back.contains(&"ETag: 2".into()), "{back:?}");
}

#[test]
fn a_head_that_curl_reads_goes_on_as_a_valid_one() {
    let (vendor, proxy) = pair(BEARER, "");
    for (head, body, name, wanted) in [
        ("HTTP/1.1 200 OK\nNote : a\nContent-Length: 2", "ok", "note", vec!["a"]),
        ("HTTP/1.1 200 OK\nNote: a\n\tb\nContent-Length: 2", "ok", "note", vec!["a b"]),
        ("HTTP/1.1 200\nBad (name): a\nContent-Length: 2", "ok", "bad (name)", vec![]),
        ("HTTP/1.1 200 OK\nContent-Length: 2\nContent-Length: 2", "ok", "content-length", vec!["2"]),
        ("HTTP/1.1 200 OK\nContent-Length: 2, 2", "ok", "content-length", vec!["2"]),
        ("HTTP/1.1 200 OK\nTransfer-Encoding: chunked\nTransfer-Encoding: chunked\n\n0", "", "note", vec![]),
        ("HTTP/1.1 204 OK\nContent-Length: 2", "", "content-length", vec![]),
    ] {
        vendor.script([raw(head, body)]);
        let got = proxy.get("/v/x");
        let values: Vec<_> = got.headers.iter().filter(|it| it.0 == name).map(|it| it.1.as_str()).collect();
        assert_eq!((got.tried().1, &*got.text(), values), (1, body, wanted), "{head}");
    }
}

#[test]
fn a_reply_that_cannot_be_read_is_not_asked_for_again() {
    let (vendor, proxy) = pair(BEARER, "");
    for head in [
        "SSH-2.0-server",
        "HTTP/1.1 200 OK\nContent-Length: 1, 2",
        "HTTP/1.1 200 OK\nTransfer-Encoding: gzip, chunked",
        "HTTP/1.1 101 OK\nConnection: upgrade\nUpgrade: h2c",
    ] {
        vendor.script([raw(head, "0\r\n\r\n")]);
        let got = proxy.get("/v/x");
        assert_eq!((got.problem(), got.tried().1), ("502 upstream_failed".into(), 1), "{head}");
    }
}

#[test]
fn a_connection_is_not_used_beyond_its_keep_alive_timeout() {
    let (vendor, proxy) = pair(BEARER, "");
    vendor.script([reply(200, "Keep-Alive: timeout=60", ""), reply(200, "Keep-Alive: timeout=0", "")]);
    assert_eq!([(); 3].map(|()| (proxy.get("/v/x"), vendor.connections()).1), [1, 1, 2]);
}

#[test]
fn grpc_from_an_http1_caller_is_an_ordinary_request() {
    for auth in [BEARER, USABILLA] {
        let (vendor, proxy) = pair(auth, "");
        let got = proxy.send("POST /v/p.Echo/Say", "Content-Type: application/grpc", b"\0\0\0\0\0");
        assert_eq!((got.tried(), got.text(), vendor.seen().len()), ((200, 1), "ok".into(), 1));
    }
}

#[test]
fn a_reply_that_breaks_off_still_has_its_head_and_what_came_of_its_body() {
    let (vendor, proxy) = pair(BEARER, "");
    for rest in ["Content-Length: 50\r\n\r\n{", "Transfer-Encoding: chunked\r\n\r\n1\r\n{\r\nnot a size\r\n"].repeat(30)
    {
        vendor.script([Reply::ThenClose(format!("HTTP/1.1 201 Created\r\n{rest}").into())]);
        let mut client = proxy.connect();
        let head = client.write(request("POST /v/x", "", b"1")).head();
        let body = client.rest();
        assert!(head.status() == 201 && body.contains(&b'{') && !body.ends_with(b"0\r\n\r\n"), "{rest}");
    }
}
