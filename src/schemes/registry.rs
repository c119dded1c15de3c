//! From a route's `auth` table to its scheme.

use schemars::{Schema, SchemaGenerator};
use serde_json::{Value, json};

use super::{
    auth::{Auth, Authenticator, Built},
    aws, betterservers, digest, fixed, joturl, mobiledataanywhere, oauth2, usabilla,
};
use crate::{
    recipe,
    settings::{At, Mistake, Table, extract, suggest},
    signing::Setup,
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
    Kind::of::<digest::Settings>("digest"),
    Kind::of::<aws::Settings>("aws-sigv4"),
    Kind::of::<oauth2::Settings>("oauth2"),
    Kind::Code {
        name: "recipe",
        build: |auth, setup| recipe::build(auth, setup).map(|(scheme, issuer)| Authenticator { scheme, issuer }),
        schema: recipe::schema,
        starter: ("recipe=recipe.toml", false),
    },
];

/// One for each file in `presets/`, which build.rs lists.
const PRESETS: &[Kind] = include!(concat!(env!("OUT_DIR"), "/presets.rs"));

enum Kind {
    Code {
        name: &'static str,
        build: fn(&Table, &mut Setup) -> Built,
        schema: fn(&mut SchemaGenerator) -> Schema,
        starter: (&'static str, bool),
    },
    Preset {
        name: &'static str,
        recipe: &'static str,
    },
}

/// A scheme, for someone who is about to write a route.
pub struct Description {
    pub name: &'static str,
    /// Its usual keys. One that is no credential has an example.
    pub starter: Vec<(String, Option<String>)>,
    pub others: Vec<String>,
    pub has_default_upstream: bool,
}

pub fn describe_all() -> Vec<Description> {
    KINDS.iter().chain(PRESETS).map(Kind::describe).collect()
}

impl Kind {
    const fn of<A: Auth>(name: &'static str) -> Self {
        Self::Code {
            name,
            build: |table, setup| extract::<A>(table)?.build(setup),
            schema: A::json_schema,
            starter: (A::STARTER, A::HAS_DEFAULT_UPSTREAM),
        }
    }

    fn schema(&self, generator: &mut SchemaGenerator) -> Schema {
        match self {
            Self::Code { schema, .. } => schema(generator),
            Self::Preset { recipe, .. } => recipe::preset_schema(recipe, generator),
        }
    }

    fn describe(&self) -> Description {
        let schema = self.schema(&mut SchemaGenerator::default());
        let required = schema.get("required").and_then(Value::as_array).into_iter().flatten().filter_map(Value::as_str);
        let (starter, has_default_upstream) = match self {
            Self::Code { starter: ("", has_default), .. } => (required.map(str::to_owned).collect(), *has_default),
            Self::Code { starter: (keys, has_default), .. } => {
                (keys.split(' ').map(str::to_owned).collect(), *has_default)
            }
            Self::Preset { recipe, .. } => recipe::preset_starter(recipe),
        };
        let with_example = |key: &String| {
            key.split_once('=').map_or((key.clone(), None), |(key, example)| (key.into(), Some(example.into())))
        };
        let starter: Vec<_> = starter.iter().map(with_example).collect();
        let all = schema.get("properties").and_then(Value::as_object).into_iter().flat_map(|keys| keys.keys());
        let others = all.filter(|key| starter.iter().all(|(usual, _)| usual != *key)).cloned().collect();
        Description { name: self.name(), starter, others, has_default_upstream }
    }

    fn name(&self) -> &'static str {
        let (Self::Code { name, .. } | Self::Preset { name, .. }) = self;
        name
    }
}

/// Gives the scheme's name as well.
pub fn build(mut auth: Table, setup: &mut Setup) -> Result<(&'static str, Authenticator), Mistake> {
    let names: Vec<&str> = KINDS.iter().chain(PRESETS).map(Kind::name).collect();
    let Some(Value::String(name)) = auth.remove("scheme") else {
        return Err(match auth.keys().find(|key| strsim::damerau_levenshtein(key, "scheme") <= 2) {
            Some(misspelt) => Mistake::unknown_key(misspelt, &["scheme"]),
            None => Mistake::new(format!("set `scheme` to one of: {}", names.join(", "))).at("scheme"),
        });
    };
    let kind = KINDS.iter().chain(PRESETS).find(|kind| kind.name().eq_ignore_ascii_case(name.trim()));
    let kind = kind.ok_or_else(|| format!("unknown scheme; {}", suggest(&name, &names))).at("scheme")?;
    let scheme = match kind {
        Kind::Code { build, .. } => build(&auth, setup),
        Kind::Preset { recipe, .. } => {
            recipe::build_preset(recipe, &auth, setup).map(|(scheme, issuer)| Authenticator { scheme, issuer })
        }
    };
    Ok((kind.name(), scheme?))
}

pub fn schema(generator: &mut SchemaGenerator) -> Schema {
    let with_name = |kind: &Kind| {
        let mut schema = kind.schema(generator);
        if let Value::Object(keys) = schema.ensure_object().entry("properties").or_insert(json!({})) {
            keys.insert("scheme".into(), json!({ "const": kind.name() }));
        }
        schema
    };
    let kinds: Vec<Schema> = KINDS.iter().chain(PRESETS).map(with_name).collect();
    schemars::json_schema!({ "type": "object", "required": ["scheme"], "oneOf": kinds })
}
