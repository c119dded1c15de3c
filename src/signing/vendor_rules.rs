//! What a recipe or a route says about its vendor: what replies mean, and which endpoints reveal the credential.

use std::{sync::Arc, time::Duration};

use super::{
    draft::{Draft, Place, SignError},
    platform::Platform,
    reply_rule::ReplyRule,
    scheme::{Profile, Scheme},
    verdict::{ReplyView, Verdict},
};
use crate::{
    message::{EndpointPattern, Request},
    settings::{At, Mistake},
    throttle::Hints,
};

/// A scheme, with rules that come before its own.
pub struct VendorRules {
    scheme: Arc<dyn Scheme>,
    replies: Vec<ReplyRule>,
    credential_endpoints: Vec<EndpointPattern>,
}

impl VendorRules {
    pub fn over(
        scheme: Arc<dyn Scheme>,
        replies: Vec<ReplyRule>,
        credential_endpoints: Vec<EndpointPattern>,
    ) -> Result<Arc<dyn Scheme>, Mistake> {
        for (index, rule) in replies.iter().enumerate() {
            rule.check().at(&index.to_string()).at("replies")?;
        }
        let has_rules = !replies.is_empty() || !credential_endpoints.is_empty();
        Ok(if has_rules { Arc::new(Self { scheme, replies, credential_endpoints }) } else { scheme })
    }

    fn rule_for(&self, reply: &ReplyView) -> Option<&ReplyRule> {
        self.replies.iter().find(|rule| rule.matches(reply))
    }
}

impl Scheme for VendorRules {
    fn sign(&self, draft: &mut Draft) -> Result<(), SignError> {
        self.scheme.sign(draft)
    }

    fn awaits_content(&self, reply: &ReplyView) -> bool {
        self.replies.iter().any(|rule| rule.awaits_content(reply)) || self.scheme.awaits_content(reply)
    }

    fn judge(&self, reply: &ReplyView) -> Verdict {
        self.rule_for(reply).map_or_else(|| self.scheme.judge(reply), ReplyRule::verdict)
    }

    fn least_wait(&self, reply: &ReplyView, hints: &Hints) -> Option<Duration> {
        self.rule_for(reply).map_or_else(|| self.scheme.least_wait(reply, hints), |rule| rule.wait(reply, hints))
    }

    fn reveals_credentials(&self, request: &Request) -> bool {
        self.credential_endpoints.iter().any(|endpoint| endpoint.matches(request))
            || self.scheme.reveals_credentials(request)
    }

    fn way_around(&self, request: &Request) -> Option<&'static str> {
        self.scheme.way_around(request)
    }

    fn is_safe_read(&self, path: &str) -> bool {
        self.scheme.is_safe_read(path)
    }

    fn key_places(&self) -> Vec<Place> {
        self.scheme.key_places()
    }

    fn platform(&self) -> Option<&dyn Platform> {
        self.scheme.platform()
    }

    fn profile(&self) -> Profile<'_> {
        self.scheme.profile()
    }
}
