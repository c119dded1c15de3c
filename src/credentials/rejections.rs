//! Decides whether a refusal means that the credential has died, or only that one endpoint refuses every credential.
//!
//! Each renewal that a refusal causes starts a backoff, which is lifted when a refused request succeeds with the new
//! credential. Endpoints back off in groups by their record, so that one which always refuses holds up no other.

use std::{num::NonZeroUsize, time::Duration};

use lru::LruCache;

use super::{backoff::Backoff, login_backoff::AFTER_REFUSAL};
use crate::message::Request;

const MAX_ENDPOINTS: NonZeroUsize = NonZeroUsize::MIN.saturating_add(1023);
const MAX_WITNESSES: usize = 64;

/// A group's waits while the credential has worked for someone, and so may really have died.
const WHILE_IN_USE: (Duration, Duration) = (AFTER_REFUSAL.0, Duration::from_secs(30));

pub struct Rejections {
    endpoints: LruCache<u64, Endpoint>,
    accepting: Backoff,
    unknown: Backoff,
    refusing: Backoff,
    /// The last renewal, until it is known to have helped.
    trial: Option<Trial>,
}

#[derive(Clone, Copy, Default)]
struct Endpoint {
    record: Record,
    backoff: Backoff,
}

#[derive(Clone, Copy, Default)]
enum Record {
    Accepting,
    #[default]
    Unknown,
    Refusing,
}

struct Trial {
    charged: Record,
    /// Requests that were refused with the old credential.
    witnesses: Vec<u64>,
}

impl Default for Rejections {
    fn default() -> Self {
        let (accepting, unknown, refusing, trial) = Default::default();
        Self { endpoints: LruCache::sparse(MAX_ENDPOINTS), accepting, unknown, refusing, trial }
    }
}

impl Rejections {
    pub fn accepted(&mut self, request: &Request) {
        self.endpoints.put(request.endpoint_id(), Endpoint { record: Record::Accepting, ..Endpoint::default() });
        if let Some(trial) = self.trial.take_if(|trial| trial.witnesses.contains(&request.id())) {
            *self.group(trial.charged) = Backoff::default();
        }
    }

    /// For a refusal of the current credential. Tells whether to renew it, and if so starts the backoff.
    pub fn should_renew(&mut self, request: &Request, has_worked: bool) -> bool {
        self.refused_again(request);
        let Endpoint { record, mut backoff } = self.endpoints.get(&request.endpoint_id()).copied().unwrap_or_default();
        if !backoff.is_over() || !self.group(record).is_over() {
            return false;
        }
        backoff.add(AFTER_REFUSAL);
        self.group(record).add(if has_worked { WHILE_IN_USE } else { AFTER_REFUSAL });
        self.endpoints.put(request.endpoint_id(), Endpoint { record: Record::Refusing, backoff });
        self.trial = Some(Trial { charged: record, witnesses: vec![request.id()] });
        true
    }

    /// For a refusal of a credential that is being replaced already.
    pub fn refused_before(&mut self, request: &Request) {
        if let Some(trial) = self.trial.as_mut().filter(|trial| trial.witnesses.len() < MAX_WITNESSES) {
            trial.witnesses.push(request.id());
        }
    }

    /// For a refusal of the current credential, which shows that the last renewal did not help this request.
    pub fn refused_again(&mut self, request: &Request) {
        if let Some(Trial { witnesses, .. }) = self.trial.as_mut().filter(|trial| !trial.witnesses.is_empty()) {
            let id = request.id();
            witnesses.retain(|witness| *witness != id);
            if witnesses.is_empty() {
                tracing::warn!("the vendor rejected a new credential too; that endpoint's next renewal will wait");
            }
        }
    }

    fn group(&mut self, record: Record) -> &mut Backoff {
        match record {
            Record::Accepting => &mut self.accepting,
            Record::Unknown => &mut self.unknown,
            Record::Refusing => &mut self.refusing,
        }
    }
}
