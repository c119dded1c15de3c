//! The soak's vendor over HTTP/2, with a low limit on streams and faults of that protocol's own.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use h2::{Reason, RecvStream, server::SendResponse};
use parking_lot::Mutex;
use tokio::{
    net::TcpStream,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;

use super::vendor::Vendor;
use crate::support::*;

type Outcome = Result<(), Box<dyn std::error::Error + Send + Sync>>;

/// Gives its URL.
pub fn start(vendor: Arc<Mutex<Vendor>>, mut tls: rustls::ServerConfig) -> String {
    tls.alpn_protocols = vec![b"h2".to_vec()];
    let (listener, tls) = (std::net::TcpListener::bind("127.0.0.1:0").unwrap(), TlsAcceptor::from(Arc::new(tls)));
    let url = format!("https://{}", listener.local_addr().unwrap());
    listener.set_nonblocking(true).unwrap();
    std::thread::spawn(move || {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let listener = tokio::net::TcpListener::from_std(listener).unwrap();
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve(stream, tls.clone(), vendor.clone()));
            }
        })
    });
    url
}

async fn serve(stream: TcpStream, tls: TlsAcceptor, vendor: Arc<Mutex<Vendor>>) -> Outcome {
    stream.set_nodelay(true)?;
    let delay = vendor.lock().handshake_delay();
    sleep(Duration::from_millis(delay)).await;
    let mut connection =
        h2::server::Builder::new().max_concurrent_streams(3).handshake(tls.accept(stream).await?).await?;
    loop {
        let Ok(next) = timeout(Duration::from_millis(200), connection.accept()).await else {
            connection.graceful_shutdown();
            continue;
        };
        let Some((request, mut respond)) = next.transpose()? else { return Ok(()) };
        let mut faults = vendor.lock();
        if faults.rolls("REFUSED_STREAM", 100) {
            respond.send_reset(Reason::REFUSED_STREAM);
            continue;
        }
        tokio::spawn(answer(request, respond, vendor.clone()));
        if faults.rolls("GOAWAY", 100) {
            connection.graceful_shutdown();
        } else if faults.rolls("HTTP/2 connection dropped", 300) {
            return Ok(());
        }
    }
}

async fn answer(
    request: http::Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
    vendor: Arc<Mutex<Vendor>>,
) -> Outcome {
    let (head, mut body) = request.into_parts();
    let headers = head.headers.iter().map(|(name, value)| (name.to_string(), value.to_str().unwrap().into())).collect();
    let mut request =
        Message { line: format!("{} {}", head.method, head.uri.path()), headers, body: Vec::new(), at: Instant::now() };
    if vendor.lock().refuses_early(&request) {
        respond.send_response(http::Response::builder().status(413).body(())?, true)?;
        return Ok(());
    }
    while let Some(data) = body.data().await.transpose()? {
        body.flow_control().release_capacity(data.len())?;
        request.body.extend(data);
    }
    let (stall, reply) = vendor.lock().answer(&request);
    sleep(Duration::from_millis(stall)).await;
    // A stream that is dropped unfinished is reset.
    let (Reply::Bytes(bytes) | Reply::ThenClose(bytes)) = reply else { return Ok(()) };
    let mut rest = &bytes[..];
    let head = Message::read_head(&mut rest)?;
    let is_whole = head.header("content-length") == Some(&rest.len().to_string());
    let passed_on = head.headers.iter().filter(|(name, _)| name != "content-length");
    let response = passed_on.fold(http::Response::builder(), |response, (name, value)| response.header(name, value));
    let mut stream = respond.send_response(response.status(head.status()).body(())?, false)?;
    Ok(stream.send_data(Bytes::copy_from_slice(rest), is_whole)?)
}
