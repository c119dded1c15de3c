//! Signing schemes that are written in TOML. docs/recipes.md describes the language.

mod compile;
mod expression;
mod filters;
mod inputs;
mod masking;
mod raw;
mod scope;
mod step;
mod syntax;
#[cfg(test)]
mod tests;

use std::{mem, path::Path, sync::Arc};

use http::{Method, header};
use minijinja::Value;
use schemars::{Schema, SchemaGenerator};
use serde_json::json;

use self::{
    compile::{Program, Rewrite},
    scope::Scope,
    syntax::Text,
};
use crate::{
    message::{Body, Request, path, query},
    settings::{At, Mistake, Source, Table, extract, parse_toml},
    signing::{Draft, Place, Profile, ReplyView, Scheme, Setup, SignError, VendorRules, Verdict},
    upstream::Address,
};

type Built = Result<Arc<dyn Scheme>, Mistake>;

struct Recipe {
    text: Text,
    program: Program,
}

/// For `scheme = "recipe"`, where `recipe` is a file's path or the recipe itself.
pub fn build(auth: &Table, setup: &mut Setup) -> Built {
    let mut keys = auth.clone();
    let recipe = keys.remove("recipe").ok_or_else(|| Mistake::missing_key("recipe"))?;
    let (table, file) = match (recipe.as_str().or_else(|| recipe.get("file")?.as_str()), recipe.as_object()) {
        (Some(file), _) => {
            let text = setup.sources.text(Path::new(file)).at("recipe")?;
            (parse_toml(&text).map_err(|error| format!("{file}: {error}")).at("recipe")?, Some(file))
        }
        (None, Some(table)) => (table.clone(), None),
        (None, None) => return Err("give the path of a recipe file, or the recipe as a table").at("recipe"),
    };
    let in_recipe =
        |mistake: Mistake| file.map(|file| format!("{file}: {mistake}").into()).unwrap_or(mistake).at("recipe");
    let text = extract(&table).map_err(in_recipe)?;
    let values = read_keys(&text, &keys, setup)?;
    Recipe::checked(text, values, setup).map_err(in_recipe)
}

pub fn build_preset(preset: &str, keys: &Table, setup: &mut Setup) -> Built {
    let text = extract(&parse_toml(preset)?)?;
    let values = read_keys(&text, keys, setup)?;
    Recipe::checked(text, values, setup)
}

/// In the order of [`Text::keys`].
fn read_keys(text: &Text, given: &Table, setup: &mut Setup) -> Result<Vec<Value>, Mistake> {
    let names: Vec<&str> = text.keys().collect();
    if let Some(unknown) = given.keys().find(|key| !names.contains(&key.as_str())) {
        return Err(Mistake::unknown_key(unknown, &names));
    }
    let sources: std::collections::BTreeMap<String, Source> = extract(given)?;
    let read = |name: &str| {
        Ok(match text.secrets.iter().any(|secret| secret == name) {
            true => setup.required(name, sources.get(name))?.expose().into(),
            false => setup.required_identifier(name, sources.get(name))?.into(),
        })
    };
    names.into_iter().map(read).collect()
}

pub fn schema(generator: &mut SchemaGenerator) -> Schema {
    let recipe = json!({ "anyOf": [generator.subschema_for::<Source>(), generator.subschema_for::<Text>()] });
    schemars::json_schema!({
        "properties": { "recipe": recipe },
        "required": ["recipe"],
        "additionalProperties": generator.subschema_for::<Source>(),
    })
}

pub fn preset_schema(preset: &str, generator: &mut SchemaGenerator) -> Schema {
    let text = parse_toml(preset).ok().and_then(|table| extract::<Text>(&table).ok());
    let names: Vec<&str> = text.iter().flat_map(Text::keys).collect();
    let keys: Table =
        names.iter().map(|name| ((*name).to_owned(), json!(generator.subschema_for::<Source>()))).collect();
    schemars::json_schema!({ "properties": keys, "required": names, "additionalProperties": false })
}

impl Recipe {
    /// Signs two sample requests, so that a wrong argument or a key in the wrong encoding fails at load.
    fn checked(mut text: Text, keys: Vec<Value>, setup: &Setup) -> Built {
        let (replies, credential_endpoints) = (mem::take(&mut text.replies), mem::take(&mut text.credential_endpoints));
        let recipe = Self { program: Program::compile(&text, keys, &setup.secret_headers)?, text };
        let upstream: Address = "https://example.com".parse()?;
        let get = Request::get("/a/b/c/d/e/f?a=1");
        for request in [Request { method: Method::POST, body: Body::Memory("{}".into()), ..get.clone() }, get] {
            Draft::new(request, &upstream, jiff::Timestamp::now(), None)
                .sign(&recipe)
                .map_err(|error| error.to_string())?;
        }
        VendorRules::over(Arc::new(recipe), replies, credential_endpoints)
    }

    fn rewrite(&self, draft: &mut Draft) -> Result<(), SignError> {
        let scope = Scope::new(&self.program.names, &self.program.rewrite_inputs, draft)?;
        for (part, expression) in &self.program.rewrites {
            let Some(text) = expression.output(&scope)? else { continue };
            let request = &mut draft.request;
            match part {
                Rewrite::Path if !text.starts_with('/') || text.contains(['?', '#']) || path::may_climb(&text) => {
                    return Err(expression.failure("the result is not a path"));
                }
                Rewrite::Path => request.path = text,
                Rewrite::Query if text.contains('#') => return Err(expression.failure("the result is not a query")),
                Rewrite::Query => request.query = Some(text).filter(|query| !query.is_empty()),
                Rewrite::ContentType => draft.set_header(header::CONTENT_TYPE, text, expression.exposure)?,
            }
        }
        Ok(())
    }
}

impl Scheme for Recipe {
    fn sign(&self, draft: &mut Draft) -> Result<(), SignError> {
        let Program { names, inputs, rewrites, steps, outputs, .. } = &self.program;
        // First, so that the steps never sign something that is then replaced.
        for (place, _) in outputs {
            match place {
                Place::Header(name) => drop(draft.request.headers.remove(name)),
                Place::Parameter(name) => query::remove(&mut draft.request.query, |other, _| other == name.as_bytes()),
            }
        }
        if !rewrites.is_empty() {
            self.rewrite(draft)?;
        }
        let mut scope = Scope::new(names, inputs, draft)?;
        for step in steps {
            let value = step.value(&scope)?;
            draft.note(&step.title, step.expression.exposure, || raw::display(&value));
            Arc::make_mut(&mut scope).set(&step.result, value);
        }
        for (place, expression) in outputs {
            match (place, expression.output(&scope)?) {
                (Place::Header(name), Some(value)) => draft.set_header(name.clone(), value, expression.exposure)?,
                (Place::Parameter(name), Some(value)) => draft.set_parameter(name.clone(), value, expression.exposure),
                (_, None) => {}
            }
        }
        Ok(())
    }

    fn judge(&self, reply: &ReplyView) -> Verdict {
        match (Verdict::by_convention(reply), reply.status.as_u16()) {
            (Verdict::Final, 401 | 403) if self.program.signs_time => Verdict::Refused,
            (verdict, _) => verdict,
        }
    }

    fn is_safe_read(&self, _: &str) -> bool {
        self.text.safe_reads.unwrap_or(true)
    }

    fn key_places(&self) -> Vec<Place> {
        self.program.outputs.iter().map(|(place, _)| place.clone()).collect()
    }

    fn profile(&self) -> Profile<'_> {
        Profile {
            default_upstream: self.text.upstream.as_deref(),
            signs_body: self.program.signs_body,
            max_pause: self.text.max_pause.map_or(Profile::DEFAULT.max_pause, |span| span.0),
            clock_tolerance: self.text.clock_tolerance.map_or(Profile::DEFAULT.clock_tolerance, |span| span.0),
            time_endpoint: self.text.time_endpoint.as_ref().map(|path| path.0.as_str()),
            harmless_call: self.text.harmless_call.as_ref().map(|path| path.0.as_str()),
            ..Profile::DEFAULT
        }
    }
}
