//! What a recipe or a route says about its vendor: what replies mean, and which endpoints reveal the credential.

use std::sync::Arc;

use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use super::{
    draft::{Draft, Place, SignError},
    scheme::{Profile, Scheme},
    text::mentions,
    verdict::{ReplyView, Verdict},
};
use crate::{
    message::{EndpointPattern, Request},
    settings::{At, Mistake},
};

/// A scheme, with rules that come before its own.
pub struct VendorRules {
    scheme: Arc<dyn Scheme>,
    replies: Vec<ReplyRule>,
    credential_endpoints: Vec<EndpointPattern>,
}

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ReplyRule {
    status: u16,
    /// The requests that the rule is for. The default is all.
    endpoint: Option<EndpointPattern>,
    /// Text in the body, in any letter case.
    contains: Option<String>,
    /// A JSON pointer, such as "/error/code".
    field: Option<String>,
    /// What `field` must be, as text.
    equals: Option<String>,
    means: Meaning,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
enum Meaning {
    RateLimited,
    PartlyDone,
    Refused,
    Expired,
    Unavailable,
    Final,
}

impl ReplyRule {
    fn check(&self) -> Result<(), &'static str> {
        match self {
            Self { status: ..200 | 600.., .. } => Err("`status` must be from 200 to 599"),
            Self { field, equals, .. } if field.is_some() != equals.is_some() => {
                Err("give `field` and `equals` together")
            }
            Self { field: Some(field), .. } if !field.starts_with('/') => {
                Err("write `field` as a JSON pointer, such as \"/code\"")
            }
            // Stored data could otherwise pass for a refusal, and have a write sent twice.
            Self { status: ..400, field: None, .. } => Err("a rule for a successful status needs `field` and `equals`"),
            _ => Ok(()),
        }
    }

    fn reads_content(&self, status: StatusCode) -> bool {
        status == self.status && (self.contains.is_some() || self.field.is_some())
    }

    fn judge(&self, reply: &ReplyView) -> Option<Verdict> {
        let field_matches = |(field, wanted): (&String, &String)| match serde_json::from_slice::<Value>(reply.content)
            .unwrap_or_default()
            .pointer(field)
        {
            Some(Value::String(text)) => text == wanted,
            other => other.map(Value::to_string).as_ref() == Some(wanted),
        };
        let matches = reply.status == self.status
            && self.endpoint.as_ref().is_none_or(|endpoint| endpoint.matches(reply.request))
            && self.contains.as_ref().is_none_or(|words| mentions(reply.content, words))
            && self.field.as_ref().zip(self.equals.as_ref()).is_none_or(field_matches);
        matches.then_some(match self.means {
            Meaning::RateLimited => Verdict::RateLimited,
            Meaning::PartlyDone => Verdict::PartlyDone,
            Meaning::Expired => Verdict::Expired,
            Meaning::Refused => Verdict::Refused,
            Meaning::Unavailable => Verdict::Unavailable,
            Meaning::Final => Verdict::Final,
        })
    }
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
}

impl Scheme for VendorRules {
    fn sign(&self, draft: &mut Draft) -> Result<(), SignError> {
        self.scheme.sign(draft)
    }

    fn reads_content(&self, status: StatusCode) -> bool {
        self.replies.iter().any(|rule| rule.reads_content(status)) || self.scheme.reads_content(status)
    }

    fn judge(&self, reply: &ReplyView) -> Verdict {
        self.replies.iter().find_map(|rule| rule.judge(reply)).unwrap_or_else(|| {
            let content = if self.scheme.reads_content(reply.status) { reply.content } else { &[] };
            self.scheme.judge(&ReplyView { content, ..*reply })
        })
    }

    fn reveals_credentials(&self, request: &Request) -> bool {
        self.credential_endpoints.iter().any(|endpoint| endpoint.matches(request))
            || self.scheme.reveals_credentials(request)
    }

    fn is_safe_read(&self, path: &str) -> bool {
        self.scheme.is_safe_read(path)
    }

    fn key_places(&self) -> Vec<Place> {
        self.scheme.key_places()
    }

    fn profile(&self) -> Profile<'_> {
        self.scheme.profile()
    }
}
