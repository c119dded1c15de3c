//! Asks a running proxy for one of its own endpoints.

use std::{
    error::Error,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use bytes::Bytes;
use http::StatusCode;
use http_body_util::{BodyExt, Limited};
use reqwest::redirect::Policy;

use crate::{
    access::token::TOKEN_HEADER,
    config::{Listen, Loader},
    upstream::describe,
};

const TIMEOUT: Duration = Duration::from_secs(4);
const MAX_REPLY: usize = 16 << 20;

type Failure = Box<dyn Error + Send + Sync>;

/// Finds the proxy, and a caller who may ask it, from the same configuration that it runs with.
pub async fn get(loader: &Loader, path: &str) -> Result<Bytes, String> {
    let (listeners, callers) = loader.load_for_client().map_err(|error| error.to_string())?;
    let address = listeners.admin.filter(|_| loader.listen.is_none()).unwrap_or(listeners.main);
    let asking = async {
        let client = reqwest::Client::builder().no_proxy().redirect(Policy::none());
        let (client, url) = match &address {
            Listen::Tcp(address) => (client, format!("http://{}{path}", reachable(*address))),
            Listen::Unix(socket) => (client.unix_socket(socket.as_path()), format!("http://localhost{path}")),
        };
        let mut request = client.build()?.get(url);
        let (head, ()) = http::Request::get(path).body(())?.into_parts();
        if let Some(caller) = callers.iter().find(|caller| caller.authorize(&head, None, Some(head.uri.path())).is_ok())
        {
            request = request.header(TOKEN_HEADER, caller.token.expose().as_bytes());
        }
        let (head, body) = http::Response::from(request.send().await?).into_parts();
        Ok::<_, Failure>((head.status, Limited::new(body, MAX_REPLY).collect().await?.to_bytes()))
    };
    match tokio::time::timeout(TIMEOUT, asking).await.unwrap_or_else(|late| Err(late.into())) {
        Ok((StatusCode::OK, body)) => Ok(body),
        Ok((status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN), _)) => Err(format!(
            "{address} answered {status}; use a configuration with `admin_listen`, or with a caller who may GET {path}"
        )),
        Ok((status, _)) => Err(format!("{address} answered {status}")),
        Err(error) => {
            Err(format!("no proxy answers at {address}: {}; start it, or give --listen or --config", describe(&*error)))
        }
    }
}

fn reachable(address: SocketAddr) -> SocketAddr {
    match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => (Ipv4Addr::LOCALHOST, address.port()).into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => (Ipv6Addr::LOCALHOST, address.port()).into(),
        _ => address,
    }
}
