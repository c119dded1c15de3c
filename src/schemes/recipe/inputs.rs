//! What an expression can name: the request, the time, the route's keys, and other steps.

use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use http::{HeaderMap, header};
use jiff::Timestamp;
use minijinja::{
    Value,
    value::{Object, ObjectRepr},
};

use super::raw::{self, Raw};
use crate::{
    message::query,
    schemes::{
        Draft, SignError,
        signing::{hex, time},
    },
};

pub struct Input {
    pub name: &'static str,
    pub is_time: bool,
    read: fn(&mut Draft) -> Result<Value, SignError>,
}

const fn input(name: &'static str, read: fn(&mut Draft) -> Result<Value, SignError>) -> Input {
    Input { name, is_time: false, read }
}

const fn time_input(name: &'static str, read: fn(&mut Draft) -> Result<Value, SignError>) -> Input {
    Input { name, is_time: true, read }
}

pub static INPUTS: [Input; 17] = [
    input("method", |draft| Ok(draft.request.method.as_str().into())),
    input("protocol", |draft| Ok(draft.upstream.scheme().into())),
    input("host", |draft| Ok(draft.upstream.host().into())),
    input("hostname", |draft| Ok(draft.upstream.hostname().into())),
    input("path", |draft| Ok(draft.request.path.as_str().into())),
    input("query", |draft| Ok(draft.request.query().into())),
    input("canonical_query", |draft| Ok(query::canonical(draft.request.query()).into())),
    input("target", |draft| {
        // An empty query is dropped, since vendors differ on whether its `?` is signed.
        draft.request.query.take_if(|query| query.is_empty());
        Ok(draft.request.target().into())
    }),
    input("headers", |draft| {
        // As they are sent, with the two that are added last.
        let mut sent = draft.request.clone();
        sent.set_content_length();
        sent.headers.extend(draft.upstream.host().parse().ok().map(|host| (header::HOST, host)));
        Ok(Value::from_object(Headers(sent.headers)))
    }),
    input("body", |draft| Ok(Raw::of_body(draft.request.body.clone()))),
    input("body_length", |draft| Ok(draft.request.body.len().into())),
    input("nonce", |draft| Ok(hex(draft.nonce()?).into())),
    input("uuid", |draft| Ok(uuid(draft.nonce()?).into())),
    time_input("now", |draft| {
        Ok(Value::from_object(Now(Timestamp::from_millisecond(draft.now.as_millisecond()).unwrap_or(draft.now))))
    }),
    time_input("unix_seconds", |draft| Ok(draft.now.as_second().into())),
    time_input("unix_millis", |draft| Ok(draft.now.as_millisecond().into())),
    time_input("http_date", |draft| Ok(time::http_date(draft.now).into())),
];

/// Version 4, as RFC 9562 lays it out.
fn uuid(random: [u8; 16]) -> String {
    let bits = u128::from_be_bytes(random) & !(0xF << 76 | 0x3 << 62) | 0x4 << 76 | 0x2 << 62;
    let group = |shift: u32, digits: usize| format!("{:0digits$x}", bits >> shift & ((1 << (4 * digits)) - 1));
    [group(96, 8), group(80, 4), group(64, 4), group(48, 4), group(0, 12)].join("-")
}

pub struct Names {
    meanings: HashMap<String, Meaning>,
    slots: usize,
}

enum Meaning {
    Key(Value),
    Slot(usize),
}

impl Names {
    pub fn new<'a>(keys: impl Iterator<Item = (&'a str, Value)>) -> Self {
        Self { meanings: keys.map(|(name, value)| (name.to_owned(), Meaning::Key(value))).collect(), slots: 0 }
    }

    /// Where each request keeps the value of an input or a step.
    pub fn slot(&mut self, name: &str) -> usize {
        if let Some(Meaning::Slot(slot)) = self.meanings.get(name) {
            return *slot;
        }
        self.meanings.insert(name.to_owned(), Meaning::Slot(self.slots));
        self.slots += 1;
        self.slots - 1
    }
}

/// The values of one request.
pub struct Scope {
    names: Arc<Names>,
    slots: Vec<OnceLock<Value>>,
}

impl Scope {
    pub fn new(names: &Arc<Names>, inputs: &[(usize, &Input)], draft: &mut Draft) -> Result<Arc<Self>, SignError> {
        let scope = Self { names: names.clone(), slots: vec![OnceLock::new(); names.slots] };
        for (slot, input) in inputs {
            scope.set(*slot, (input.read)(draft)?);
        }
        Ok(Arc::new(scope))
    }

    pub fn get(&self, name: &str) -> Option<Value> {
        match self.names.meanings.get(name)? {
            Meaning::Key(value) => Some(value.clone()),
            Meaning::Slot(slot) => self.slots.get(*slot)?.get().cloned(),
        }
    }

    pub fn set(&self, slot: usize, value: Value) {
        if let Some(slot) = self.slots.get(slot) {
            slot.get_or_init(|| value);
        }
    }
}

impl Object for Scope {
    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        self.get_value_by_str(key.as_str()?)
    }

    fn get_value_by_str(self: &Arc<Self>, name: &str) -> Option<Value> {
        self.get(name)
    }
}

/// It holds the keys.
impl std::fmt::Debug for Scope {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Scope").finish_non_exhaustive()
    }
}

#[derive(Debug)]
pub struct Headers(HeaderMap);

impl Headers {
    /// Lines of one name are joined, as HTTP allows. A missing header is empty.
    fn value(&self, name: &str) -> Value {
        Raw::text_or_bytes(
            self.0.get_all(name).iter().map(|value| value.as_bytes()).collect::<Vec<_>>().join(&b", "[..]),
        )
    }

    /// A name and a value for each header that starts with `prefix`, sorted by name.
    pub fn prefixed(&self, prefix: &str) -> Value {
        let prefix = prefix.to_ascii_lowercase();
        let mut names: Vec<&str> =
            self.0.keys().map(|name| name.as_str()).filter(|it| it.starts_with(&prefix)).collect();
        names.sort_unstable();
        names.into_iter().map(|name| Value::from(vec![name.into(), self.value(name)])).collect()
    }
}

impl Object for Headers {
    fn get_value(self: &Arc<Self>, name: &Value) -> Option<Value> {
        Some(self.value(name.as_str()?))
    }

    fn render(self: &Arc<Self>, _: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        raw::flag_use_as_text()
    }
}

#[derive(Debug)]
pub struct Now(pub Timestamp);

impl Object for Now {
    fn repr(self: &Arc<Self>) -> ObjectRepr {
        ObjectRepr::Plain
    }

    fn render(self: &Arc<Self>, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:.0}", self.0)
    }
}
