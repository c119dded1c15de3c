//! Opens one connection: TCP, then the outbound proxy's tunnel, then TLS, then HTTP.

use std::sync::Arc;

use http::Uri;
use hyper_util::{
    client::{
        legacy::connect::proxy::Tunnel,
        proxy::matcher::{Intercept, Matcher},
    },
    rt::TokioIo,
};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tower::{Service, service_fn};

use super::{
    address::Address,
    error::{SendError, describe},
    http1::Http1,
    http2::Http2,
    socket::Socket,
    tcp,
};
use crate::settings::{Mistake, Sources};

pub enum Opened {
    Http1(Http1),
    Http2(Arc<Http2>),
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

    pub async fn connect(&self) -> Result<Opened, SendError> {
        let socket = Socket::new(self.tcp().await.map_err(SendError::Unreachable)?);
        let traffic = socket.traffic.clone();
        let Some((tls, name)) = &self.tls else { return Http1::handshake(socket, traffic).await.map(Opened::Http1) };
        let stream = tls.connect(name.clone(), socket).await.map_err(|error| SendError::connecting(&error))?;
        match stream.get_ref().1.alpn_protocol() {
            Some(b"h2") => Http2::handshake(stream, traffic).await.map(Opened::Http2),
            _ => Http1::handshake(stream, traffic).await.map(Opened::Http1),
        }
    }

    async fn tcp(&self) -> Result<TcpStream, String> {
        let Some(proxy) = &self.proxy else { return tcp::dial(&self.origin).await.map_err(|error| describe(&error)) };
        let direct = service_fn(|proxy: Uri| async move { tcp::dial(&proxy).await.map(TokioIo::new) });
        let mut tunnel = Tunnel::new(proxy.uri().clone(), direct);
        if let Some(credentials) = proxy.basic_auth() {
            tunnel = tunnel.with_auth(credentials.clone());
        }
        let stream = tunnel.call(self.origin.clone()).await.map(TokioIo::into_inner);
        stream.map_err(|error| format!("the proxy in HTTPS_PROXY failed: {}", describe(&error)))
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
