//! From a recipe's text to a program whose every name is known and whose steps are in order.

use std::{collections::BTreeMap, sync::Arc};

use minijinja::Value;

use super::{
    expression::Expression,
    inputs::{INPUTS, Input, SHADOWABLE},
    keys::Keys,
    limits::MAX_STEPS,
    lint,
    masking::Masking,
    program::{Program, Rewrite},
    scope::{Names, Operand, Scope},
    step::Step,
    syntax::{Dropped, Parameter, Rewrites},
};
use crate::{
    account::Setup,
    message::headers,
    settings::{At, Mistake},
    signing::Place,
};

/// The expressions for one kind of request: a call, or the login.
pub struct Parts<'a> {
    pub rewrite: &'a Rewrites,
    pub default_headers: &'a BTreeMap<String, String>,
    pub steps: &'a BTreeMap<String, String>,
    pub headers: &'a BTreeMap<String, String>,
    pub parameters: &'a [Parameter],
    pub path: Option<&'a String>,
    pub body: Option<&'a String>,
    pub drop: &'a Dropped,
    pub has_token: bool,
}

pub fn compile(parts: &Parts, keys: &Keys, setup: &mut Setup) -> Result<Program, Mistake> {
    if parts.steps.len() > MAX_STEPS {
        return Err(format!("there are over {MAX_STEPS}")).at("steps");
    }
    let all_keys = || keys.identifiers.iter().chain(&keys.secrets);
    let is_free = |name: &str| {
        !parts.steps.contains_key(name) && all_keys().all(|key| key.0 != name) && (name != "token" || parts.has_token)
    };
    let inputs: Vec<&Input> = INPUTS.iter().chain(SHADOWABLE.iter().filter(|input| is_free(input.name))).collect();
    let (secret_inputs, mut known): (Vec<&str>, Vec<&str>) =
        inputs.iter().map(|input| input.name).partition(|name| *name == "token");
    keys.identifiers.iter().try_for_each(|(name, _)| declare(name, &mut known)).at("identifiers")?;
    // The target is shown and logged, so no secret may get into it.
    let rewrites = rewrites(parts, &known)?;
    known.extend(secret_inputs);
    keys.secrets.iter().try_for_each(|(name, _)| declare(name, &mut known)).at("secrets")?;
    parts.steps.keys().try_for_each(|name| declare(name, &mut known)).at("steps")?;

    let mut names = Names::new(all_keys());
    let step = |(name, source): (&String, &String)| Step::compile(name, source, &known, &mut names);
    let mut steps = in_order(parts.steps.iter().map(step).collect::<Result<_, Mistake>>()?)?;
    let mut outputs = outputs(parts, &known)?;
    let mut masking =
        Masking::new(keys.secrets.iter().map(|(name, _)| name.clone()).collect(), &inputs, &setup.route.secret_headers);
    rewrites.iter().for_each(|(part, expression)| masking.rewrite(expression, part.read_by()));
    masking.classify(&mut steps, &mut outputs);
    Step::remember_where_possible(&mut steps, &inputs);

    let before: Vec<&Expression> = rewrites.iter().map(|(_, it)| it).collect();
    let after: Vec<&Expression> =
        steps.iter().map(|step| &step.expression).chain(outputs.iter().map(|(_, it)| it)).collect();
    let (mut bytes, step_names) =
        (lint::Bytes::new(), steps.iter().map(|step| Some(step.name.as_str())).chain(std::iter::repeat(None)));
    for (expression, _) in
        after.iter().chain(&before).zip(step_names).filter(|(it, name)| bytes.are_joined_in(&it.source, *name))
    {
        setup.warn(format!("{}: `~` fails on some requests, when it gets bytes; use `join`", expression.place));
    }
    let mut inputs_of = |expressions: &[&Expression]| -> Vec<(Operand, &'static Input)> {
        let used = inputs.iter().filter(|input| expressions.iter().any(|it| it.uses(input.name)));
        used.map(|input| (names.operand(input.name), *input)).collect()
    };
    let (rewrite_inputs, inputs) = (inputs_of(&before), inputs_of(&after));
    let uses = |is_it: fn(&Input) -> bool| inputs.iter().chain(&rewrite_inputs).any(|(_, input)| is_it(input));
    Ok(Program {
        signs_time: uses(|input| input.is_time),
        signs_body: uses(|input| input.name.starts_with("body") || input.name == "form")
            || parts.rewrite.body.is_some(),
        signs_slowly: keys.may_be_slow && after.iter().any(|expression| expression.signs),
        in_flight: uses(|input| input.name == "rising_nonce").then(|| keys.in_flight()),
        names: Arc::new(names),
        dropped_fields: parts.drop.fields.clone(),
        cleared: outputs.iter().map(|(place, _)| place.clone()).chain(dropped(parts.drop).at("drop")?).collect(),
        rewrite_inputs,
        inputs,
        rewrites,
        steps,
        outputs,
    })
}

/// Works out an expression that needs no request.
pub fn constant<'a>(
    key: &str,
    source: &str,
    keys: impl Iterator<Item = &'a (String, Value)> + Clone,
) -> Result<String, Mistake> {
    let known: Vec<&str> = keys.clone().map(|(name, _)| name.as_str()).collect();
    let expression = Expression::compile(&[key], source, &known)?;
    expression
        .output(&Scope::of_keys(Names::new(keys)))
        .map(Option::unwrap_or_default)
        .map_err(|error| error.to_string().into())
}

fn declare<'a>(name: &'a str, known: &mut Vec<&'a str>) -> Result<(), Mistake> {
    let is_word = name.starts_with(|c: char| c.is_ascii_lowercase())
        && name.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_');
    if !is_word {
        return Err("use lower-case letters, digits and `_` in a name").at(name);
    }
    if known.contains(&name) || ["scheme", "recipe"].contains(&name) {
        return Err("this name is taken; choose another").at(name);
    }
    known.push(name);
    Ok(())
}

fn rewrites(
    Parts { rewrite, default_headers, .. }: &Parts,
    known: &[&str],
) -> Result<Vec<(Rewrite, Expression)>, Mistake> {
    let mut rewrites = Vec::new();
    for (name, source) in *default_headers {
        let part = Rewrite::MissingHeader(headers::settable(name).at(name).at("default_headers")?);
        rewrites.push((part, Expression::compile(&["default_headers", name], source, known)?));
    }
    for (part, key, source) in [
        (Rewrite::Path, "path", &rewrite.path),
        (Rewrite::Query, "query", &rewrite.query),
        (Rewrite::ContentType, "content_type", &rewrite.content_type),
        (Rewrite::Body, "body", &rewrite.body),
    ] {
        if let Some(source) = source {
            rewrites.push((part, Expression::compile(&["rewrite", key], source, known)?));
        }
    }
    Ok(rewrites)
}

fn outputs(parts: &Parts, known: &[&str]) -> Result<Vec<(Place, Expression)>, Mistake> {
    let mut outputs = Vec::new();
    for (name, source) in parts.headers {
        let place = Place::Header(headers::settable(name).at(name).at("headers")?);
        outputs.push((place, Expression::compile(&["headers", name], source, known)?));
    }
    for parameter in parts.parameters {
        let expression = Expression::compile(&["parameters", &parameter.name], &parameter.value, known)?;
        outputs.push((Place::Parameter(parameter.name.clone().into()), expression));
    }
    if let Some(source) = parts.path {
        outputs.push((Place::Path, Expression::compile(&["path"], source, known)?));
    }
    if let Some(source) = parts.body {
        outputs.push((Place::Body, Expression::compile(&["body"], source, known)?));
    }
    if outputs.is_empty() { Err("the recipe sends nothing; add `headers` or `parameters`".into()) } else { Ok(outputs) }
}

fn dropped(Dropped { headers, parameters, .. }: &Dropped) -> Result<Vec<Place>, Mistake> {
    let headers = headers.iter().map(|name| headers::settable(name).map(Place::Header).at("headers"));
    headers.chain(parameters.iter().map(|name| Ok(Place::Parameter(name.clone().into())))).collect()
}

fn in_order(mut waiting: Vec<Step>) -> Result<Vec<Step>, Mistake> {
    let mut ordered = Vec::new();
    while !waiting.is_empty() {
        let is_ready = |step: &Step| !waiting.iter().any(|other| step.expression.uses(&other.name));
        let Some(ready) = waiting.iter().position(is_ready) else {
            let names: Vec<&str> = waiting.iter().map(|step| step.name.as_str()).collect();
            return Err(format!("these steps wait for each other in a circle: {}", names.join(", "))).at("steps");
        };
        ordered.push(waiting.remove(ready));
    }
    Ok(ordered)
}
