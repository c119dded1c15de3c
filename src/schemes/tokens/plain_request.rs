//! A login's request that is not in OAuth's form: to a metadata server, for a discovery document, or to impersonate.

use std::sync::Arc;

use http::{HeaderName, Method, header};

use super::{endpoint::Endpoint, reply::TokenReply};
use crate::{
    account::{Login, LoginError, Vendor},
    message::Request,
    secret::Secret,
    signing::{Draft, Exposure, ReplyView, Scheme, SignError, Verdict},
};

#[derive(Clone, Default)]
pub struct PlainRequest {
    pub headers: Vec<(HeaderName, Secret)>,
    /// With this it is a POST, and otherwise a GET.
    pub json: Option<serde_json::Value>,
}

impl PlainRequest {
    pub fn with_header(name: &'static str, value: impl Into<String>) -> Self {
        Self { headers: vec![(HeaderName::from_static(name), Secret::new(value))], json: None }
    }

    pub async fn send(&self, to: &Endpoint, vendor: &dyn Vendor) -> Result<TokenReply, LoginError> {
        self.exchange(to, vendor).await.and_then(unless_down)
    }

    /// A metadata server that does not answer is not waited for, since the machine may be on no cloud. `tried` says
    /// what the chain has looked at.
    pub async fn send_to_metadata(
        &self,
        to: &Endpoint,
        tried: &str,
        vendor: &dyn Vendor,
    ) -> Result<TokenReply, LoginError> {
        match self.exchange(to, vendor).await {
            Err(LoginError::Interrupted(cause) | LoginError::Unavailable(cause)) => {
                Err(LoginError::Unavailable(format!("{tried}, and no metadata server answers at {cause}")))
            }
            outcome => outcome.and_then(unless_down),
        }
    }

    async fn exchange(&self, to: &Endpoint, vendor: &dyn Vendor) -> Result<TokenReply, LoginError> {
        let method = if self.json.is_some() { Method::POST } else { Method::GET };
        let request = Request { method, ..Request::own(&to.target) };
        let login =
            Login { request, signer: Arc::new(self.clone()), client: Some(to.client.clone()), is_repeatable: true };
        vendor.call(login).await.map(TokenReply::new)
    }
}

/// Azure's metadata server says 410 while it is being updated.
fn unless_down(reply: TokenReply) -> Result<TokenReply, LoginError> {
    match reply.status().as_u16() {
        408 | 410 | 500.. => Err(LoginError::Interrupted(reply.refusal().to_string())),
        _ => Ok(reply),
    }
}

impl Scheme for PlainRequest {
    fn sign(&self, draft: &mut Draft) -> Result<(), SignError> {
        for (name, value) in &self.headers {
            draft.set_header(name.clone(), value.expose().to_owned(), Exposure::Secret)?;
        }
        if let Some(json) = &self.json {
            draft.set_header(header::CONTENT_TYPE, "application/json", Exposure::Public)?;
            draft.set_body(json.to_string().into(), Exposure::Public);
        }
        Ok(())
    }

    /// A 5xx is final here, so that the step sees it, and can tell a server that is down from one that is not there.
    fn judge(&self, reply: &ReplyView) -> Verdict {
        if Verdict::of_status(reply.status) == Verdict::RateLimited { Verdict::RateLimited } else { Verdict::Final }
    }
}
