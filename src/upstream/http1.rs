//! An HTTP/1.1 connection, which carries one request at a time.

use std::sync::Arc;

use http::{Request, Response};
use hyper::{body::Incoming, client::conn::http1};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};

use super::{error::SendError, payload::Payload, socket::Traffic, task::Task};
use crate::message::headers::MAX_BUFFER;

/// Dropping it closes the connection.
pub struct Http1 {
    sender: http1::SendRequest<Payload>,
    traffic: Arc<Traffic>,
    _driver: Task,
}

impl Http1 {
    pub async fn handshake(
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        traffic: Arc<Traffic>,
    ) -> Result<Self, SendError> {
        let mut builder = http1::Builder::new();
        // Title case, because some servers compare header names exactly.
        builder.title_case_headers(true).writev(false).max_buf_size(MAX_BUFFER);
        let (sender, driver) =
            builder.handshake(TokioIo::new(stream)).await.map_err(|it| SendError::connecting(&it))?;
        Ok(Self { sender, traffic, _driver: Task::spawn(driver.with_upgrades()) })
    }

    pub fn is_ready(&self) -> bool {
        self.sender.is_ready()
    }

    pub fn is_open(&self) -> bool {
        !self.sender.is_closed()
    }

    pub async fn send(&mut self, request: Request<Payload>) -> Result<Response<Incoming>, SendError> {
        let writes = self.traffic.writes();
        self.sender.try_send_request(request).await.map_err(|error| {
            let was_written = error.message().is_none() && self.traffic.writes() != writes;
            SendError::sending(error.error(), was_written)
        })
    }
}
