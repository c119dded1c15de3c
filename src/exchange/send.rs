//! One attempt: sign, send and classify.

use std::{sync::Arc, time::Duration};

use jiff::Timestamp;
use tokio::{task::spawn_blocking, time::Instant};

use super::problem::Problem;
use crate::{
    credentials::Lease,
    message::{Body, Request},
    routes::{Learned, Route, clock::Reading},
    signing::{Addition, Draft, ReplyView, Scheme, SignError, Signed, Verdict},
    throttle::{Hints, Outcome, Permit},
    upstream::{Reply, SendError},
};

/// Hashing more than this would hold up the other requests on the thread.
const MAX_SIGNED_INLINE: u64 = 128 << 10;

/// A vendor's reply to one attempt.
pub struct Answer {
    pub reply: Reply,
    pub verdict: Verdict,
    /// The wait that the vendor named.
    pub asked: Option<Duration>,
    pub signed: Reading,
    /// What signing put into the request, which the caller must not get back.
    pub additions: Vec<Addition>,
}

/// The place in the queue of the request on whose behalf a call is made.
#[derive(Clone, Copy)]
pub struct Turn {
    pub arrival: Instant,
    pub patience: Duration,
}

impl Route {
    /// One attempt: sign, send, classify. The outer error is one that no other attempt could mend.
    pub(super) async fn attempt(
        self: &Arc<Self>,
        signer: &Arc<dyn Scheme>,
        request: &Request,
        lease: Option<&Arc<Lease>>,
        permit: Permit,
    ) -> Result<Result<Box<Answer>, SendError>, Problem> {
        let Learned { throttle, clock, .. } = &*self.learned;
        let signed = clock.read();
        let signing = if matches!(request.body, Body::Memory(_)) && request.body.len() <= MAX_SIGNED_INLINE {
            self.sign(&**signer, request.clone(), lease, signed.time)
        } else {
            let (route, signer, request, lease) = (self.clone(), signer.clone(), request.clone(), lease.cloned());
            let signing = spawn_blocking(move || route.sign(&*signer, request, lease.as_ref(), signed.time));
            signing.await.unwrap_or_else(|error| Err(SignError::System(error.into())))
        };
        let Signed { request: outgoing, additions, .. } = match signing {
            Ok(signed) => signed,
            Err(error) => {
                throttle.settle(permit, Outcome::Unsent, &self.config.retry).await;
                return Err(error.into());
            }
        };
        let mut reply = match self.config.client.connect_and_send(outgoing).await {
            Ok(reply) => reply,
            Err(error) => {
                // A request that may have arrived stays counted, as its permit stands.
                if !error.may_have_arrived() {
                    throttle.settle(permit, Outcome::Unsent, &self.config.retry).await;
                }
                return Ok(Err(error));
            }
        };

        let verdict = if signer.reads_content(reply.head.status) {
            Box::pin(reply.read_ahead()).await;
            signer.judge(&view(request, &reply, &reply.content()))
        } else {
            signer.judge(&view(request, &reply, &[]))
        };
        let (sent_at, longest) = (reply.sent_at, signer.profile().max_pause);
        let (asked, refill) = {
            let hints = Hints { headers: &reply.head.headers, now: &|| clock.read().time, longest };
            let asked = match verdict {
                Verdict::RateLimited | Verdict::PartlyDone => hints.after_refusal(),
                Verdict::Unavailable => hints.retry_after(),
                _ => None,
            };
            (asked, hints.until_refill())
        };
        let outcome = match verdict {
            Verdict::RateLimited | Verdict::PartlyDone => Outcome::Refused { sent_at, asked },
            _ => Outcome::Accepted { sent_at, refill },
        };
        throttle.settle(permit, outcome, &self.config.retry).await;
        Ok(Ok(Box::new(Answer { reply, verdict, asked, signed, additions })))
    }

    fn sign(
        &self,
        signer: &dyn Scheme,
        request: Request,
        lease: Option<&Arc<Lease>>,
        now: Timestamp,
    ) -> Result<Signed, SignError> {
        Draft::new(request, &self.config.client.address, now, lease.map(|lease| &lease.credential)).sign(signer)
    }

    /// A single attempt on Countersign's own account, with the start of its reply read.
    pub(super) async fn ask(
        self: &Arc<Self>,
        signer: &Arc<dyn Scheme>,
        path: &str,
        lease: Option<&Arc<Lease>>,
        turn: Turn,
    ) -> Option<Answer> {
        let permit = self.learned.throttle.permit(turn.arrival, turn.patience).await.ok()?;
        let mut answer = self.attempt(signer, &self.own_request(path), lease, permit).await.ok()?.ok()?;
        answer.reply.read_ahead().await;
        Some(*answer)
    }
}

fn view<'a>(request: &'a Request, reply: &'a Reply, content: &'a [u8]) -> ReplyView<'a> {
    ReplyView { request, status: reply.head.status, headers: &reply.head.headers, content }
}
