//! A connection after CONNECT or a WebSocket handshake.

use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::connection::{Connection, Stream};
use crate::proxy::{Handover, relay};

/// A request inside a tunnel may take the connection over once more.
pub async fn carry_on(
    connection: &Connection,
    caller: OnUpgrade,
    handover: Handover,
) -> Option<(OnUpgrade, Box<Handover>)> {
    let caller = TokioIo::new(caller.await.ok()?);
    match handover {
        Handover::WebSocket(vendor, masked) => {
            let vendor = TokioIo::new(until_shutdown(connection, vendor).await?.ok()?);
            until_shutdown(connection, relay(caller, vendor, masked.as_ref())).await;
        }
        Handover::Untouched(host) => drop(until_shutdown(connection, relay(caller, host, None)).await),
        Handover::Intercept(tunnel, None) => return connection.serve(boxed(caller), Some(tunnel)).await,
        Handover::Intercept(tunnel, Some(tls)) => {
            let handshake = timeout(connection.app.limits.header_timeout.0, TlsAcceptor::from(tls).accept(caller));
            match until_shutdown(connection, handshake).await?.ok()? {
                Ok(caller) => return connection.serve(boxed(caller), Some(tunnel)).await,
                Err(error) => {
                    tracing::warn!(host = tunnel.origin.host(), %error, "a caller gave up the TLS handshake; does it trust the CA?")
                }
            }
        }
    }
    None
}

/// So that the HTTP server is compiled once for tunnels.
fn boxed(stream: impl Stream) -> Box<dyn Stream> {
    Box::new(stream)
}

/// There is no telling when such a stream is between messages, so the drain does not wait for it.
async fn until_shutdown<T>(connection: &Connection, work: impl Future<Output = T>) -> Option<T> {
    let mut draining = connection.draining.clone()?;
    tokio::select! {
        biased;
        _ = draining.wait_for(|is_draining| *is_draining) => None,
        done = work => Some(done),
    }
}
