//! Reads a caller's body to its end before anything is sent, so that a cut upload never reaches the vendor.

use std::time::Duration;

use bytes::Bytes;
use http::{header, request::Parts};
use http_body_util::BodyExt;
use tokio::time::timeout;

use crate::{
    config::RouteConfig,
    exchange::{Code, Problem},
    message::{
        Body,
        spool::{Room, Spool},
    },
    settings::Span,
};

const MAX_DISCARD: Duration = Duration::from_secs(5);

/// The body of a caller's request.
pub trait Incoming: hyper::body::Body<Data = Bytes, Error = hyper::Error> + Send + Unpin + 'static {}
impl<B: hyper::body::Body<Data = Bytes, Error = hyper::Error> + Send + Unpin + 'static> Incoming for B {}

pub struct Upload<B> {
    body: B,
    /// The caller sends nothing until the body is first read.
    expects_continue: bool,
}

impl<B: Incoming> Upload<B> {
    pub fn new(body: B, head: &Parts) -> Self {
        Self { expects_continue: !body.is_end_stream() && head.headers.contains_key(header::EXPECT), body }
    }

    pub async fn read(&mut self, route: &RouteConfig, room: &Room) -> Result<Body, Problem> {
        if self.body.is_end_stream() { Ok(Body::default()) } else { Box::pin(self.spool(route, room)).await }
    }

    async fn spool(&mut self, route: &RouteConfig, room: &Room) -> Result<Body, Problem> {
        let within_limit = |length: u64| {
            let detail = || format!("the body is over this route's limit of {}; `max_body` sets it", route.max_body);
            if length > route.max_body.0 { Err(Problem::new(Code::BodyTooLarge, detail())) } else { Ok(length) }
        };
        let stalled = |_| {
            let detail =
                format!("the upload stalled for {}, and nothing was forwarded; send it again", Span(route.timeout));
            Problem::new(Code::RequestTimeout, detail)
        };
        let broken =
            |_| Problem::new(Code::InvalidRequest, "the upload broke off or is malformed; nothing was forwarded");

        let mut spool = Spool::new(room, within_limit(self.body.size_hint().lower())?).await?;
        let mut length = 0;
        self.expects_continue = false;
        while let Some(frame) = timeout(route.timeout, self.body.frame()).await.map_err(stalled)? {
            let Ok(data) = frame.map_err(broken)?.into_data() else { continue };
            length = within_limit(length + data.len() as u64)?;
            if self.body.is_end_stream() {
                return Ok(spool.finish_with(data).await?);
            }
            spool.push(&data).await?;
        }
        Ok(spool.finish().await?)
    }

    /// Many clients read no reply until they have sent everything, and would see a reset in place of the refusal.
    pub fn discard(mut self) {
        if !self.body.is_end_stream() && !self.expects_continue {
            tokio::spawn(timeout(MAX_DISCARD, async move { while let Some(Ok(_)) = self.body.frame().await {} }));
        }
    }
}
