//! Opens one connection: TCP, then the outbound proxy's tunnel, then TLS, then HTTP.

use std::{sync::Arc, time::Duration};

use http::Uri;
use hyper::client::conn::{http1, http2};
use hyper_util::{
    client::{
        legacy::connect::{HttpConnector, proxy::Tunnel},
        proxy::matcher::{Intercept, Matcher},
    },
    rt::{TokioExecutor, TokioIo, TokioTimer},
};
use rustls::{ClientConfig, pki_types::ServerName};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};
use tokio_rustls::TlsConnector;
use tower::Service;

use super::{
    address::Address,
    error::{SendError, describe},
    payload::Payload,
};
use crate::{
    message::headers::MAX_BUFFER,
    settings::{Mistake, Sources},
};

pub enum Sender {
    Http1(http1::SendRequest<Payload>),
    Http2(http2::SendRequest<Payload>),
}

pub struct Connector {
    origin: Uri,
    proxy: Option<Intercept>,
    tls: Option<(TlsConnector, ServerName<'static>)>,
}

impl Connector {
    pub fn new(address: &Address, tls: Option<Arc<ClientConfig>>, sources: &Sources) -> Result<Self, Mistake> {
        const BAD_HOST: &str = "the upstream's host is not a valid name or IP address";
        let origin: Uri = address.origin().parse().map_err(|_| BAD_HOST)?;
        let Some(tls) = tls else { return Ok(Self { origin, proxy: None, tls: None }) };
        let name = address.hostname().trim_matches(['[', ']']).to_owned().try_into().map_err(|_| BAD_HOST)?;
        let proxy = if address.is_loopback() { None } else { outbound_proxy(&origin, sources)? };
        Ok(Self { origin, proxy, tls: Some((tls.into(), name)) })
    }

    pub fn may_get_http2(&self) -> bool {
        self.tls.is_some()
    }

    pub async fn connect(&self) -> Result<Sender, SendError> {
        let stream = self.tcp().await?;
        let handshake = match &self.tls {
            None => speak_http1(stream).await,
            Some((tls, name)) => {
                let stream = tls.connect(name.clone(), stream).await.map_err(|error| SendError::connecting(&error))?;
                match stream.get_ref().1.alpn_protocol() {
                    Some(b"h2") => speak_http2(stream).await,
                    _ => speak_http1(stream).await,
                }
            }
        };
        handshake.map_err(|error| SendError::connecting(&error))
    }

    async fn tcp(&self) -> Result<TcpStream, SendError> {
        let mut direct = HttpConnector::new();
        direct.enforce_http(false);
        direct.set_nodelay(true);
        let stream = match &self.proxy {
            None => direct.call(self.origin.clone()).await.map_err(|error| describe(&error)),
            Some(proxy) => {
                let mut tunnel = Tunnel::new(proxy.uri().clone(), direct);
                if let Some(credentials) = proxy.basic_auth() {
                    tunnel = tunnel.with_auth(credentials.clone());
                }
                let stream = tunnel.call(self.origin.clone()).await;
                stream.map_err(|error| format!("the proxy in HTTPS_PROXY failed: {}", describe(&error)))
            }
        };
        stream.map(TokioIo::into_inner).map_err(SendError::Unreachable)
    }
}

fn outbound_proxy(origin: &Uri, sources: &Sources) -> Result<Option<Intercept>, &'static str> {
    let Some(proxy) = sources.any_variable(&["HTTPS_PROXY", "https_proxy"]) else { return Ok(None) };
    let intercept = |exceptions: &str| Matcher::builder().https(proxy).no(exceptions).build().intercept(origin);
    let exceptions = sources.any_variable(&["NO_PROXY", "no_proxy"]).unwrap_or_default();
    let is_readable = intercept("").is_some();
    match intercept(exceptions) {
        Some(proxy) if proxy.uri().scheme_str() == Some("http") => Ok(Some(proxy)),
        None if is_readable => Ok(None),
        _ => Err("HTTPS_PROXY must have the form http://[user:password@]host:port"),
    }
}

async fn speak_http1(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> hyper::Result<Sender> {
    // Title case, because some servers compare header names exactly.
    let mut builder = http1::Builder::new();
    let (sender, connection) =
        builder.title_case_headers(true).writev(false).max_buf_size(MAX_BUFFER).handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    Ok(Sender::Http1(sender))
}

async fn speak_http2(stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) -> hyper::Result<Sender> {
    let (sender, connection) = http2::Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        // All requests share this connection, so a dead one must be noticed.
        .keep_alive_interval(Duration::from_secs(30))
        // Far above one stream's window, so that a few slow readers do not hold up the rest.
        .initial_connection_window_size(64 << 20)
        .initial_stream_window_size(1 << 20)
        .max_header_list_size(MAX_BUFFER as u32)
        .handshake(TokioIo::new(stream))
        .await?;
    tokio::spawn(connection);
    Ok(Sender::Http2(sender))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_names_the_exceptions() {
        let proxy_for = |host: &str, proxy: &str| {
            let variables = [("https_proxy", proxy), ("NO_PROXY", "direct.test, 192.0.2.0/24")];
            let environment = variables.map(|(name, value)| (name.to_owned(), value.into())).into();
            outbound_proxy(&format!("https://{host}").parse().unwrap(), &Sources::new(&environment))
                .map(|it| it.is_some())
        };
        for (host, is_proxied) in [("vendor.test", true), ("api.direct.test", false), ("192.0.2.7", false)] {
            assert_eq!(proxy_for(host, "proxy.test:3128"), Ok(is_proxied), "{host}");
        }
        assert!(proxy_for("vendor.test", "socks5://proxy.test").is_err());
    }
}
