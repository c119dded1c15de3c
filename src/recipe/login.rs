//! A recipe's login: the request, and the token in its reply.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Duration,
};

use jiff::Timestamp;
use serde_json::{Value, value::RawValue};

use super::{
    compile::{self, Parts},
    keys::Keys,
    program::Program,
    syntax::{Dropped, Endpoint, LoginText, Rewrites},
};
use crate::{
    account::{Issued, Issuer, Login, LoginReply, Pending, Setup, Vendor},
    message::{Request, headers},
    secret::{Fingerprint, MASK, Secret},
    settings::{At, Mistake},
    signing::{Credential, Draft, Profile, ReplyRule, ReplyView, Scheme, SignError, VendorRules, Verdict},
    upstream::{Address, Client},
};

/// Where vendors say why they refused. The whole reply is never shown, since it may hold a token.
const REASONS: [&str; 6] = ["/error", "/error/message", "/error_description", "/code", "/message", "/msg"];

/// A larger time since the epoch is in milliseconds.
const MAX_EPOCH_SECONDS: f64 = 1e11;

pub struct RecipeLogin {
    text: LoginText,
    request: Request,
    shown_target: String,
    signer: Arc<dyn Scheme>,
    client: Option<Client>,
    account: Fingerprint,
}

struct Signer(Program);

impl RecipeLogin {
    pub fn new(text: LoginText, keys: &Keys, replies: Vec<ReplyRule>, setup: &mut Setup) -> Result<Self, Mistake> {
        for (key, pointer) in [
            ("token", Some(&text.token)),
            ("expires_in", text.expires_in.as_ref()),
            ("expires_at", text.expires_at.as_ref()),
        ] {
            if pointer.is_some_and(|pointer| !pointer.is_empty() && !pointer.starts_with('/')) {
                return Err("write a JSON pointer, such as \"/data/token\"").at(key);
            }
        }
        let (rewrite, default_headers) = (&Rewrites::default(), &BTreeMap::new());
        let parts = Parts {
            rewrite,
            default_headers,
            steps: &text.steps,
            headers: &text.headers,
            parameters: &text.parameters,
            path: None,
            body: text.body.as_ref(),
            drop: &Dropped::default(),
            has_token: false,
        };
        let signer = VendorRules::over(
            Arc::new(Signer(compile::compile(&parts, keys, setup)?.checked()?)),
            replies,
            Vec::new(),
        )?;

        let url = compile::constant("url", &text.url, keys.identifiers.iter().chain(&keys.secrets))?;
        let secret_part = secret_part(&text.url, &url, keys).to_owned();
        for part in secret_part.split(['&', '=', '/', '?']).chain([&*secret_part]) {
            setup.conceal(&Secret::new(part));
        }
        let (client, target) = match url.parse::<Endpoint>() {
            Ok(Endpoint(target)) => (None, target),
            Err(_) => {
                let (address, target) = Address::split(&url).at("url")?;
                (Some(setup.client("url", address)?), target)
            }
        };
        let method = text
            .method
            .as_deref()
            .unwrap_or("POST")
            .to_ascii_uppercase()
            .parse()
            .map_err(|_| "write a method, such as POST")
            .at("method")?;
        let sources = text
            .steps
            .values()
            .chain(text.headers.values())
            .chain(text.parameters.iter().map(|it| &it.value))
            .chain(&text.body);
        let account = sources.fold(keys.fingerprint.and(&url).and(&text.token), Fingerprint::and);
        let shown_target = if secret_part.is_empty() { target.clone() } else { target.replace(&secret_part, MASK) };
        Ok(Self { request: Request { method, ..Request::own(&target) }, shown_target, text, signer, client, account })
    }

    fn login(&self) -> Login {
        let (request, signer, client) = (self.request.clone(), self.signer.clone(), self.client.clone());
        Login { request, signer, client, is_repeatable: self.text.repeatable.unwrap_or(true) }
    }

    fn lifetime(&self, fields: &Value, reply: &LoginReply) -> Option<Duration> {
        let field = |pointer: &Option<String>| fields.pointer(pointer.as_ref()?);
        field(&self.text.expires_in).and_then(Issued::seconds).or_else(|| {
            let end = field(&self.text.expires_at)?;
            let end = match Issued::seconds(end).map(|it| it.as_secs_f64()) {
                Some(epoch) => {
                    Timestamp::from_millisecond(if epoch > MAX_EPOCH_SECONDS { epoch } else { epoch * 1000.0 } as i64)
                        .ok()?
                }
                None => end.as_str().and_then(|text| text.parse().ok().or_else(|| headers::parse_date(text)))?,
            };
            Some(reply.time_until(end))
        })
    }
}

/// A string, or a number as it was written, since one of many digits would not survive being read. Content that is not
/// a JSON string, list or object is one text, which the empty pointer finds.
fn text_at(content: &str, pointer: &str) -> Option<String> {
    let mut found = content;
    for step in pointer.split('/').skip(1).map(|step| step.replace("~1", "/").replace("~0", "~")) {
        let in_object =
            serde_json::from_str::<HashMap<String, &RawValue>>(found).ok().and_then(|mut it| it.remove(&step));
        let in_list = || serde_json::from_str::<Vec<&RawValue>>(found).ok()?.get(step.parse::<usize>().ok()?).copied();
        found = in_object.or_else(in_list)?.get();
    }
    match serde_json::from_str(found) {
        Ok(Value::String(text)) => Some(text),
        Ok(Value::Number(_)) | Err(_) => Some(found.to_owned()),
        Ok(_) => None,
    }
}

/// The part of the `url` that changes with the secrets, from one delimiter to another. A filter may have made it
/// unrecognisable, so it is found by trying other secrets.
fn secret_part<'a>(expression: &str, url: &'a str, keys: &Keys) -> &'a str {
    let others = ["00000000", "ffffffffffff"].map(|stand_in| {
        let secrets: Vec<_> = keys.secrets.iter().map(|(name, _)| (name.clone(), stand_in.into())).collect();
        compile::constant("url", expression, keys.identifiers.iter().chain(&secrets)).unwrap_or_default()
    });
    fn pieces(text: &str) -> impl DoubleEndedIterator<Item = &str> {
        text.split_inclusive(['/', '?', '&', '='])
    }
    let same =
        |pairs: &mut dyn Iterator<Item = (&str, &str)>| pairs.take_while(|(a, b)| a == b).map(|(a, _)| a.len()).sum();
    let start: usize = others.iter().map(|other| same(&mut pieces(url).zip(pieces(other)))).min().unwrap_or_default();
    let end: usize =
        others.iter().map(|it| same(&mut pieces(url).rev().zip(pieces(it).rev()))).min().unwrap_or_default();
    url.get(start..url.len() - end).unwrap_or_default().trim_end_matches(['/', '?', '&'])
}

impl Issuer for RecipeLogin {
    fn account(&self) -> Fingerprint {
        self.account
    }

    fn logs_in_through_the_route(&self) -> bool {
        self.client.is_none()
    }

    fn issue<'a>(&'a self, _: Option<&'a Credential>, vendor: &'a dyn Vendor) -> Pending<'a, Issued> {
        Box::pin(async {
            let reply = vendor.call(self.login()).await?;
            let content = String::from_utf8_lossy(&reply.content);
            let content = content.trim_start_matches('\u{FEFF}').trim();
            let fields: Value = serde_json::from_str(content).unwrap_or_default();
            let text = |pointer: &str| text_at(content, pointer);
            match text(&self.text.token).filter(|_| reply.status.is_success()) {
                Some(token) => Issued::token(token, self.lifetime(&fields, &reply)),
                None => Err(reply.refusal(&REASONS.into_iter().filter_map(text).collect::<Vec<_>>().join(": "))),
            }
        })
    }

    fn shown_login(&self) -> Option<Login> {
        let request = Request { method: self.request.method.clone(), ..Request::own(&self.shown_target) };
        Some(Login { request, ..self.login() })
    }

    fn stand_in(&self) -> Credential {
        Credential::Token(Secret::new("token"))
    }
}

impl Scheme for Signer {
    fn sign(&self, draft: &mut Draft) -> Result<(), SignError> {
        self.0.run(draft)
    }

    fn judge(&self, reply: &ReplyView) -> Verdict {
        match (Verdict::by_convention(reply), reply.status.as_u16()) {
            (Verdict::Final, 401 | 403) if self.0.signs_time => Verdict::Refused,
            (Verdict::Final, 408 | 500..) => Verdict::Unavailable,
            (verdict, _) => verdict,
        }
    }

    fn profile(&self) -> Profile<'_> {
        Profile { signs_slowly: self.0.signs_slowly, ..Profile::DEFAULT }
    }
}
