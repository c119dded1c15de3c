//! Serves one caller's connection, in HTTP/1.0, HTTP/1.1 or cleartext HTTP/2.

use std::{convert::Infallible, pin::pin, sync::Arc, time::Duration};

use axum::Router;
use http::Request;
use http_body_util::Either;
use hyper::{
    body::{Body as _, Incoming},
    service::service_fn,
};
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    server::conn::auto,
};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    sync::watch,
    time::{Instant, MissedTickBehavior, interval_at, timeout},
};
use tower::ServiceExt;

use super::{
    app::{App, Port},
    endpoints,
    watchdog::{Activity, Finding, Monitored, Protocol, TICK},
};
use crate::{
    budget::Budget,
    exchange::{Code, Problem},
    message::headers::MAX_BUFFER,
    proxy::GuardedBody,
};

const MAX_STREAMS: u32 = 256;

/// How many connections over the limit are told so at one time, and for how long. Others are just closed.
const MAX_REFUSING: u64 = 64;
const REFUSAL_TIME: Duration = Duration::from_secs(1);

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static {}
impl<S: AsyncRead + AsyncWrite + Unpin + Send + 'static> Stream for S {}

pub struct Acceptor {
    app: Arc<App>,
    port: Port,
    endpoints: Router,
    connections: Arc<Budget>,
    refusals: Arc<Budget>,
}

impl Acceptor {
    pub fn new(app: Arc<App>, port: Port, max_connections: u32) -> Self {
        Self {
            endpoints: endpoints::router(app.clone(), port),
            app,
            port,
            connections: Budget::new(max_connections.into()),
            refusals: Budget::new(MAX_REFUSING),
        }
    }

    pub fn accept(&self, stream: impl Stream) {
        if let Some(room) = self.connections.take(1) {
            // The admin port goes on answering probes during the drain, and does not hold it up.
            let draining = (self.port == Port::Main).then(|| self.app.draining.subscribe());
            tokio::spawn(serve(stream, self.app.clone(), self.port, self.endpoints.clone(), draining, room));
        } else if let Some(room) = self.refusals.take(1) {
            tokio::spawn(timeout(REFUSAL_TIME, refuse(stream, room)));
        }
    }
}

async fn refuse<Room>(mut stream: impl Stream, _room: Room) -> std::io::Result<u64> {
    let (mut protocol, mut start) = (Protocol::Unknown(0), [0; 32]);
    while let Protocol::Unknown(_) = protocol
        && let read @ 1.. = stream.read(&mut start).await?
    {
        protocol = protocol.after(start.get(..read).unwrap_or_default());
    }
    if protocol != Protocol::Http1 {
        return Ok(0);
    }
    let detail = "too many connections are open; try again shortly, or raise `limits.connections`";
    stream.write_all(&Problem::new(Code::Overloaded, detail).into_bytes()).await?;
    stream.shutdown().await?;
    // Closing with the request unread would reset the connection, and lose the reply.
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
}

async fn serve<Room>(
    stream: impl Stream,
    app: Arc<App>,
    port: Port,
    endpoints: Router,
    draining: Option<watch::Receiver<bool>>,
    _room: Room,
) {
    let activity = Activity::new(app.limits.header_timeout.0);
    let service = service_fn(|request: Request<Incoming>| {
        let (busy, app) = (activity.begin_request(), app.clone());
        let own = (port == Port::Admin || request.uri().path().starts_with("/-/")).then(|| endpoints.clone());
        let (head, body) = request.into_parts();
        // The rest of a refused upload is read after the reply has been written.
        let reading = (!body.is_end_stream()).then(|| activity.begin_request());
        let body = GuardedBody::new(body, reading);
        // Boxed, since the future would otherwise hold the head once for each layer, and is itself moved.
        let head = Box::new(head);
        async move {
            let response = match own {
                Some(endpoints) => {
                    Box::pin(endpoints.oneshot(Request::from_parts(*head, body))).await?.map(Either::Left)
                }
                None => app.proxy.load_full().handle(head, body).await.map(Either::Right),
            };
            Ok::<_, Infallible>(response.map(|body| GuardedBody::new(body, busy)))
        }
    });
    let mut builder = auto::Builder::new(TokioExecutor::new());
    // Copying a head and a body together costs less than a vectored write.
    builder.http1().writev(false).max_buf_size(MAX_BUFFER).header_read_timeout(None);
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(Duration::from_secs(30))
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_BUFFER as u32);

    let mut connection =
        pin!(builder.serve_connection(TokioIo::new(Monitored::new(stream, activity.clone())), service));
    let mut ticks = interval_at(Instant::now() + TICK, TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            biased;
            _ = &mut connection => return,
            _ = ticks.tick() => {}
        }
        // Polled on each tick, because awaiting the channel would take a lock on every wake-up.
        let is_draining = draining.as_ref().is_some_and(|draining| *draining.borrow());
        match activity.tick() {
            Finding::Stuck => return,
            Finding::Fine if !is_draining => {}
            Finding::Fine | Finding::Idle => connection.as_mut().graceful_shutdown(),
        }
    }
}
