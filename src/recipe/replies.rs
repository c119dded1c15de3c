//! A recipe's rules for what replies mean.

use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use crate::signing::{ReplyView, Verdict, mentions};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "ReplyRule")]
pub struct Rule {
    status: u16,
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
    Refused,
    Unavailable,
    Final,
}

impl Rule {
    pub fn check(&self) -> Result<(), &'static str> {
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

    pub fn reads_content(&self, status: StatusCode) -> bool {
        status == self.status && (self.contains.is_some() || self.field.is_some())
    }

    pub fn judge(&self, reply: &ReplyView) -> Option<Verdict> {
        let field_matches = |(field, wanted): (&String, &String)| match serde_json::from_slice::<Value>(reply.content)
            .unwrap_or_default()
            .pointer(field)
        {
            Some(Value::String(text)) => text == wanted,
            other => other.map(Value::to_string).as_ref() == Some(wanted),
        };
        let matches = reply.status == self.status
            && self.contains.as_ref().is_none_or(|words| mentions(reply.content, words))
            && self.field.as_ref().zip(self.equals.as_ref()).is_none_or(field_matches);
        matches.then_some(match self.means {
            Meaning::RateLimited => Verdict::RateLimited,
            Meaning::Refused => Verdict::Refused,
            Meaning::Unavailable => Verdict::Unavailable,
            Meaning::Final => Verdict::Final,
        })
    }
}
