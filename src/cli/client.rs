//! Asks a running proxy for one of its own endpoints.

use std::{
    error::Error,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use bytes::Bytes;
use http::{Request, StatusCode, header};
use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, UnixStream},
};

use crate::{
    access::TOKEN_HEADER,
    config::{Listen, Loader},
};

const TIMEOUT: Duration = Duration::from_secs(4);
const MAX_REPLY: usize = 16 << 20;

type Failure = Box<dyn Error + Send + Sync>;

/// Finds the proxy, and a caller who may ask it, from the same configuration that it runs with.
pub async fn get(loader: &Loader, path: &str) -> Result<Bytes, String> {
    let (listeners, callers) = loader.load_for_client().map_err(|error| error.to_string())?;
    let address = listeners.admin.filter(|_| loader.listen.is_none()).unwrap_or(listeners.main);
    let asking = async {
        let (mut head, ()) = Request::get(path).header(header::HOST, "localhost").body(())?.into_parts();
        if let Some(caller) = callers.iter().find(|caller| caller.authorize(&head).is_ok()) {
            head.headers.insert(TOKEN_HEADER, caller.token.expose().parse()?);
        }
        let request = Request::from_parts(head, Empty::new());
        match &address {
            Listen::Tcp(address) => exchange(TcpStream::connect(reachable(*address)).await?, request).await,
            Listen::Unix(path) => exchange(UnixStream::connect(path).await?, request).await,
        }
    };
    match tokio::time::timeout(TIMEOUT, asking).await.unwrap_or_else(|late| Err(late.into())) {
        Ok((StatusCode::OK, body)) => Ok(body),
        Ok((status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN), _)) => Err(format!(
            "{address} answered {status}; use a configuration with `admin_listen`, or with a caller who may GET {path}"
        )),
        Ok((status, _)) => Err(format!("{address} answered {status}")),
        Err(error) => Err(format!("no proxy answers at {address}: {error}; start it, or give --listen or --config")),
    }
}

fn reachable(address: SocketAddr) -> SocketAddr {
    match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => (Ipv4Addr::LOCALHOST, address.port()).into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => (Ipv6Addr::LOCALHOST, address.port()).into(),
        _ => address,
    }
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    request: Request<Empty<Bytes>>,
) -> Result<(StatusCode, Bytes), Failure> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let (head, body) = sender.send_request(request).await?.into_parts();
    Ok((head.status, Limited::new(body, MAX_REPLY).collect().await?.to_bytes()))
}
