use http::HeaderMap;
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::TokioIo;
use proptest::prelude::*;
use tokio::io::{AsyncWriteExt, DuplexStream, duplex};

use super::*;
use crate::{
    message::{Body, headers::MAX_BUFFER},
    test_support::seeded,
    upstream::payload::Payload,
};

/// A reply's status, body and trailers.
type Read = Option<(u16, Bytes, Option<HeaderMap>)>;

/// Answers one request, `pace` bytes at a time.
fn vendor(reply: &str, pace: usize, closes: bool) -> DuplexStream {
    let ((near, mut far), reply) = (duplex(pace), reply.to_owned());
    tokio::spawn(async move {
        let mut request = Vec::new();
        while !request.ends_with(b"\r\n\r\n") {
            request.push(far.read_u8().await?);
        }
        far.write_all(reply.as_bytes()).await?;
        if closes { Ok(0) } else { far.read_u8().await }
    });
    near
}

async fn exchange(stream: DuplexStream, method: Method) -> (Read, Box<Http1>) {
    let mut connection = Http1::new(Box::new(stream), Arc::default());
    let payload = Payload::new(Body::default()).unwrap();
    let request = Encoded::new(method, &"/".parse().unwrap(), "a.test", &HeaderMap::new(), payload);
    let read = async {
        let (head, mut body, mut trailers) = (connection.send(request).await.ok()?, Vec::new(), None);
        while let Some(frame) = poll_fn(|cx| connection.poll_frame(cx)).await {
            match frame.ok()?.into_data() {
                Ok(data) => body.extend(data),
                Err(frame) => trailers = frame.into_trailers().ok(),
            }
        }
        Some((head.status.as_u16(), body.into(), trailers))
    };
    (read.await, connection)
}

async fn read_by_hyper(stream: DuplexStream, method: Method) -> Read {
    let (mut sender, driver) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.ok()?;
    tokio::spawn(driver);
    let request = http::Request::builder().method(method).body(Empty::<Bytes>::new()).unwrap();
    let (head, body) = sender.send_request(request).await.ok()?.into_parts();
    let body = body.collect().await.ok()?;
    let trailers = body.trailers().cloned();
    Some((head.status.as_u16(), body.to_bytes(), trailers))
}

#[test]
fn a_reply_is_read_as_hyper_reads_it_however_it_is_cut_up() {
    let replies = concat!(
        r"(HTTP/1\.1 10[03] X\r\n(Content-Length: 1\r\n)?\r\n)?HTTP/1\.[1110] (200|200|204|304|404) (OK|)\r?\n",
        r"(Content-Length: (3|3|3|0|03|3, 3|3,4|\+3|-0|x|)\r\n|Transfer-Encoding: (chunked|Chunked|gzip, chunked|chunked, gzip)\r\n|A: b\r\n){0,2}\r?\n",
        r"(3\r\nabc\r\n|3\r\nabc\r\n|0A;x=y\r\n0123456789\r\n|3 \r\nabc\r\n|3\nabc\r\n|2\r\nabc\r\n|\r\n|f{17}\r\n){0,2}",
        r"(0\r\n(T: 1\r\n)?\r\n|0\r\n\r\n|0\r\n)?",
    );
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let config = ProptestConfig { cases: 3000, ..seeded() };
    proptest!(config, |(reply in replies, pace in 1..200_usize, is_head in prop::bool::weighted(0.1))| {
        let method = if is_head { Method::HEAD } else { Method::GET };
        let (ours, hypers) = runtime.block_on(async {
            let ours = exchange(vendor(&reply, pace, true), method.clone()).await.0;
            (ours, read_by_hyper(vendor(&reply, 4096, true), method).await)
        });
        prop_assert_eq!(ours, hypers);
    });
}

#[tokio::test]
async fn a_connection_is_used_again_only_after_exactly_one_reply_that_allows_it() {
    for (reply, is_idle) in [
        ("HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\na", true),
        ("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n", true),
        ("HTTP/1.0 204 OK\r\nConnection: Keep-Alive\r\n\r\n", true),
        ("HTTP/1.0 204 OK\r\n\r\n", false),
        ("HTTP/1.1 101 OK\r\n\r\n", false),
        ("HTTP/1.1 204 OK\r\nConnection: keep-alive\r\nConnection: a, Close\r\n\r\n", false),
        ("HTTP/1.1 200 OK\r\nContent-Length: 1\r\n\r\naHTTP/1.1 204 OK\r\n\r\n", false),
        ("HTTP/1.1 200 OK\r\nContent-Length: 1, 2\r\n\r\n", false),
        ("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\nz\r\n", false),
        ("HTTP/1.1 200 OK\r\nContent-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n", false),
    ] {
        let (_, mut connection) = exchange(vendor(reply, 4096, false), Method::GET).await;
        assert_eq!(connection.is_idle(Waker::noop()), is_idle, "{reply}");
    }
}

#[tokio::test]
async fn nothing_is_sent_on_a_connection_that_has_closed_or_spoken_unasked() {
    for unasked in ["", "HTTP/1.1 408 Late\r\nContent-Length: 0\r\n\r\n"] {
        let (near, mut far) = duplex(4096);
        far.write_all(unasked.as_bytes()).await.unwrap();
        far.shutdown().await.unwrap();
        let (read, connection) = exchange(near, Method::POST).await;
        drop(connection);
        assert_eq!((read, far.read_u8().await.ok()), (None, None));
    }
}

#[tokio::test(start_paused = true)]
async fn framing_that_never_ends_is_refused() {
    let (chunked, endless) = ("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n", "a".repeat(MAX_BUFFER));
    for reply in [
        format!("HTTP/1.1 200 OK\r\nA: {endless}"),
        format!("{chunked}1;{endless}"),
        format!("{chunked}0\r\nA: {endless}"),
        "HTTP/1.1 100 Continue\r\n\r\n".repeat(2000),
    ] {
        let reading = exchange(vendor(&reply, 1000, false), Method::GET);
        assert_eq!(tokio::time::timeout(std::time::Duration::from_secs(1), reading).await.unwrap().0, None);
    }
}
