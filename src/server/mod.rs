//! The running process: listeners, connections, reload and shutdown.

mod app;
mod connection;
mod endpoints;
mod listener;
mod memory;
mod reload;
mod watchdog;

use std::{io, sync::Arc, time::Duration};

use arc_swap::ArcSwap;
use tokio::{
    signal::unix::{Signal, SignalKind, signal},
    sync::watch,
};

use self::{
    app::{App, Port},
    listener::Listener,
};
use crate::{
    config::{Config, Listen, Listeners, Loader},
    logging,
    proxy::Proxy,
    settings::Watched,
};

/// Apart from `limits.connections`, so that probes still get in when callers have used those up.
const MAX_ADMIN_CONNECTIONS: u32 = 256;

const SIGXFSZ: i32 = 25;

pub struct Server {
    app: Arc<App>,
    main: Listener,
    admin: Option<Listener>,
    configured: Listeners,
    stop_signals: [Signal; 2],
    hangup: Signal,
}

impl Server {
    pub async fn bind(config: Config) -> io::Result<Self> {
        // Before the port opens: by default these signals kill at once, or do nothing at all to PID 1.
        let stop_signals = [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?];
        let hangup = signal(SignalKind::hangup())?;
        // With a handler, a write beyond `ulimit -f` fails like one to a full disk, and does not end the process.
        drop(signal(SignalKind::from_raw(SIGXFSZ))?);
        // The usual soft limit of 1,024 is far below `limits.connections`.
        let _ = rlimit::increase_nofile_limit(1 << 20);
        logging::set_format(config.log.format);

        let (configured, limits) = (config.listeners.clone(), config.limits);
        let main = Listener::bind(&configured.main).await?;
        let admin = match &configured.admin {
            Some(address) => Some(Listener::bind(address).await?),
            None => None,
        };
        let proxy = ArcSwap::from_pointee(Proxy::start(config, None).await.map_err(io::Error::other)?);
        let app = Arc::new(App { proxy, limits, draining: watch::Sender::new(false) });
        Ok(Self { app, main, admin, configured, stop_signals, hangup })
    }

    /// With the port that was chosen, where the configuration said 0.
    pub fn addresses(&self) -> (&Listen, Option<&Listen>) {
        (&self.main.address, self.admin.as_ref().map(|admin| &admin.address))
    }

    pub fn proxy(&self) -> Arc<Proxy> {
        self.app.proxy.load_full()
    }

    /// Serves until SIGTERM or SIGINT, and then drains.
    pub async fn run(self, loader: Loader, watched: Watched) {
        let Self { app, main, admin, configured, mut stop_signals, hangup } = self;
        tokio::spawn(reload::watch(app.clone(), loader, configured, watched, hangup));
        tokio::spawn(memory::keep_trimming());
        if let Some(admin) = admin {
            tokio::spawn(admin.accept(app.clone(), Port::Admin, MAX_ADMIN_CONNECTIONS));
        }
        tokio::select! {
            () = main.accept(app.clone(), Port::Main, app.limits.connections.get()) => {}
            () = any(&mut stop_signals) => {}
        }
        drain(&app, &mut stop_signals, app.limits.drain.0).await;
    }
}

async fn drain(app: &App, stop_signals: &mut [Signal; 2], longest: Duration) {
    tracing::info!("shutting down");
    app.draining.send_replace(true);
    tokio::select! {
        () = app.draining.closed() => return,
        () = tokio::time::sleep(longest) => {}
        () = any(stop_signals) => {}
    }
    tracing::warn!(connections = app.draining.receiver_count(), "stopped before every request had finished");
}

async fn any([first, second]: &mut [Signal; 2]) {
    tokio::select! {
        _ = first.recv() => {}
        _ = second.recv() => {}
    }
}
