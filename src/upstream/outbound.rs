//! The way out of this network: straight, or through the proxy in HTTPS_PROXY.

use std::net::SocketAddr;

use hyper_util::{
    client::{
        legacy::connect::proxy::Tunnel,
        proxy::matcher::{Intercept, Matcher},
    },
    rt::TokioIo,
};
use tokio::net::TcpStream;
use tower::{Service, service_fn};

use super::{error::describe, host_port::HostPort, tcp};
use crate::{secret::Secret, settings::Sources};

#[derive(Clone, Default)]
pub struct Outbound {
    proxy: Option<Secret>,
    exceptions: String,
}

/// A proxy that tunnels to one host.
#[derive(Clone)]
pub struct Via(Intercept);

impl Outbound {
    pub fn new(sources: &Sources) -> Self {
        Self {
            proxy: sources.any_variable(&["HTTPS_PROXY", "https_proxy"]).map(Secret::new),
            exceptions: sources.any_variable(&["NO_PROXY", "no_proxy"]).unwrap_or_default().to_owned(),
        }
    }

    /// Leaves out a proxy that is this process, as in a shell that was set up for its clients.
    pub fn unless_at(self, own: SocketAddr) -> Self {
        let uri = self.proxy.as_ref().and_then(|proxy| proxy.expose().parse::<http::Uri>().ok());
        let address =
            uri.and_then(|uri| HostPort::of(&uri.authority()?.as_str().rsplit('@').next()?.parse().ok()?, 80));
        let is_own_host = |it: &HostPort| {
            it.ip() == Some(own.ip()) || (it.is_loopback() && (own.ip().is_loopback() || own.ip().is_unspecified()))
        };
        if address.is_some_and(|it| it.port == own.port() && is_own_host(&it)) { Self::default() } else { self }
    }

    /// `None` if the host is reached directly, as loopback always is.
    pub fn via(&self, host: &HostPort) -> Result<Option<Via>, &'static str> {
        let Some(proxy) = self.proxy.as_ref().filter(|_| !host.is_loopback()) else { return Ok(None) };
        let intercept = |exceptions: &str| {
            Matcher::builder().https(proxy.expose()).no(exceptions).build().intercept(&host.as_url())
        };
        match intercept(&self.exceptions) {
            Some(proxy) if proxy.uri().scheme_str() == Some("http") => Ok(Some(Via(proxy))),
            None if intercept("").is_some() => Ok(None),
            _ => Err("HTTPS_PROXY must have the form http://[user:password@]host:port"),
        }
    }
}

impl Via {
    pub fn address(&self) -> Option<HostPort> {
        HostPort::of(self.0.uri().authority()?, 80)
    }

    pub async fn tunnel(&self, host: &HostPort) -> Result<TcpStream, String> {
        let proxy = self.address().ok_or("HTTPS_PROXY names no valid host")?;
        let direct = service_fn(move |_| {
            let proxy = proxy.clone();
            async move { tcp::dial(&proxy).await.map(TokioIo::new) }
        });
        let mut tunnel = Tunnel::new(self.0.uri().clone(), direct);
        if let Some(credentials) = self.0.basic_auth() {
            tunnel = tunnel.with_auth(credentials.clone());
        }
        let stream = tunnel.call(host.as_url()).await.map(TokioIo::into_inner);
        stream.map_err(|error| format!("the proxy in HTTPS_PROXY failed: {}", describe(&error)))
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
            Outbound::new(&Sources::new(&environment))
                .via(&format!("{host}:443").parse().unwrap())
                .map(|it| it.is_some())
        };
        for (host, is_proxied) in [("vendor.test", true), ("api.direct.test", false), ("192.0.2.7", false)] {
            assert_eq!(proxy_for(host, "proxy.test:3128"), Ok(is_proxied), "{host}");
        }
        assert!(proxy_for("vendor.test", "socks5://proxy.test").is_err());
    }

    #[test]
    fn a_proxy_that_is_this_process_is_left_out() {
        for (own, is_used) in [("127.0.0.1:8080", false), ("0.0.0.0:8080", false), ("127.0.0.1:8081", true)] {
            let outbound =
                Outbound { proxy: Some(Secret::new("http://x:token@localhost:8080")), ..Outbound::default() };
            let via = outbound.unless_at(own.parse().unwrap()).via(&"api.test:443".parse().unwrap());
            assert_eq!(via.unwrap().is_some(), is_used, "{own}");
        }
    }
}
