//! From a route's `auth` table to its scheme.

use std::sync::Arc;

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{Scheme, betterservers, fixed, joturl, mobiledataanywhere, usabilla};
use crate::{
    secret::Secret,
    settings::{At, Mistake, Source, Sources, Table, extract, suggest},
    upstream::{Clients, Transport},
};

const KINDS: &[Kind] = &[
    Kind::of::<usabilla::Settings>("usabilla"),
    Kind::of::<joturl::Settings>("joturl"),
    Kind::of::<mobiledataanywhere::Settings>("mobiledataanywhere"),
    Kind::of::<betterservers::Settings>("betterservers"),
    Kind::of::<fixed::Bearer>("bearer"),
    Kind::of::<fixed::Basic>("basic"),
    Kind::of::<fixed::Header>("header"),
    Kind::of::<fixed::Query>("query"),
];

pub type Built = Result<Arc<dyn Scheme>, Mistake>;

/// The keys of an `auth` table, less `scheme`.
pub trait Auth: DeserializeOwned + JsonSchema {
    fn build(self, setup: &mut Setup) -> Built;
}

/// What a scheme is built with.
pub struct Setup<'a, 'e> {
    pub sources: &'a mut Sources<'e>,
    pub clients: &'a mut Clients,
    pub transport: &'a Transport,
}

impl Setup<'_, '_> {
    pub fn secret(&mut self, key: &str, source: &Source) -> Result<Secret, Mistake> {
        self.sources.secret(key, source)
    }

    /// For a key that only some forms of a scheme need.
    pub fn required(&mut self, key: &str, source: Option<&Source>) -> Result<Secret, Mistake> {
        self.secret(key, source.ok_or_else(|| Mistake::missing_key(key))?)
    }

    /// A name or an id: read like a secret, but sent in the clear and shown by `sign`.
    pub fn identifier(&mut self, key: &str, source: &Source) -> Result<String, Mistake> {
        Ok(self.secret(key, source)?.expose().to_owned())
    }

    /// A name for Basic authentication.
    pub fn username(&mut self, source: &Source) -> Result<String, Mistake> {
        let name = Some(self.identifier("username", source)?).filter(|name| !name.contains(':'));
        name.ok_or("Basic authentication allows no `:` in a user name").at("username")
    }
}

struct Kind {
    name: &'static str,
    build: fn(&Table, &mut Setup) -> Built,
    schema: fn(&mut SchemaGenerator) -> Schema,
}

impl Kind {
    const fn of<A: Auth>(name: &'static str) -> Self {
        Self { name, build: |table, setup| extract::<A>(table)?.build(setup), schema: A::json_schema }
    }
}

/// Gives the scheme's name as well.
pub fn build(mut auth: Table, setup: &mut Setup) -> Result<(&'static str, Arc<dyn Scheme>), Mistake> {
    let names: Vec<&str> = KINDS.iter().map(|kind| kind.name).collect();
    let Some(Value::String(name)) = auth.remove("scheme") else {
        return Err(match auth.keys().find(|key| strsim::damerau_levenshtein(key, "scheme") <= 2) {
            Some(misspelt) => Mistake::unknown_key(misspelt, &["scheme"]),
            None => Mistake::new(format!("set `scheme` to one of: {}", names.join(", "))).at("scheme"),
        });
    };
    let kind = KINDS.iter().find(|kind| kind.name.eq_ignore_ascii_case(name.trim()));
    let kind = kind.ok_or_else(|| format!("unknown scheme; {}", suggest(&name, &names))).at("scheme")?;
    Ok((kind.name, (kind.build)(&auth, setup)?))
}

pub fn schema(generator: &mut SchemaGenerator) -> Schema {
    let with_name = |kind: &Kind| {
        let mut schema = (kind.schema)(generator);
        if let Value::Object(keys) = schema.ensure_object().entry("properties").or_insert(json!({})) {
            keys.insert("scheme".into(), json!({ "const": kind.name }));
        }
        schema
    };
    let kinds: Vec<Schema> = KINDS.iter().map(with_name).collect();
    schemars::json_schema!({ "type": "object", "required": ["scheme"], "oneOf": kinds })
}
