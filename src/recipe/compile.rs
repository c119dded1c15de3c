//! From a recipe's text to a program whose every name is known and whose steps are in order.

use std::sync::Arc;

use minijinja::Value;

use super::{
    expression::Expression,
    inputs::{INPUTS, Input},
    masking::Masking,
    scope::{Names, Operand},
    step::Step,
    syntax::Text,
};
use crate::{
    message::headers,
    settings::{At, Mistake},
    signing::Place,
};

pub struct Program {
    pub names: Arc<Names>,
    /// The inputs that the rewrites use, and those that the rest does, each with its slot.
    pub rewrite_inputs: Vec<(Operand, &'static Input)>,
    pub inputs: Vec<(Operand, &'static Input)>,
    pub rewrites: Vec<(Rewrite, Expression)>,
    /// Each comes after those that it uses.
    pub steps: Vec<Step>,
    pub outputs: Vec<(Place, Expression)>,
    pub signs_time: bool,
    pub signs_body: bool,
}

pub enum Rewrite {
    Path,
    Query,
    ContentType,
}

impl Program {
    /// `keys` are the values of [`Text::keys`].
    pub fn compile(text: &Text, keys: Vec<Value>, secret_headers: &[String]) -> Result<Self, Mistake> {
        let mut names = Names::new(text.keys().zip(keys));
        let mut known: Vec<&str> = INPUTS.iter().map(|input| input.name).collect();
        text.identifiers.iter().try_for_each(|name| declare(name, &mut known)).at("identifiers")?;
        // The target is shown and logged, so no secret may get into it.
        let rewrites = rewrites(text, &known)?;
        text.secrets.iter().try_for_each(|name| declare(name, &mut known)).at("secrets")?;
        text.steps.keys().try_for_each(|name| declare(name, &mut known)).at("steps")?;

        let step = |(name, source): (&String, &String)| Step::compile(name, source, &known, &mut names);
        let mut steps = in_order(text.steps.iter().map(step).collect::<Result<_, Mistake>>()?)?;
        let mut outputs = outputs(text, &known)?;
        let mut masking = Masking::new(&text.secrets, secret_headers);
        for (part, expression) in &rewrites {
            masking.rewrite(
                expression,
                match part {
                    Rewrite::Path => &["path", "target"],
                    Rewrite::Query => &["query", "canonical_query", "target"],
                    Rewrite::ContentType => &[],
                },
            );
        }
        masking.classify(&mut steps, &mut outputs);
        Step::remember_where_possible(&mut steps);

        let mut inputs_of = |expressions: Vec<&Expression>| -> Vec<(Operand, &'static Input)> {
            let used = INPUTS.iter().filter(|input| expressions.iter().any(|it| it.uses(input.name)));
            used.map(|input| (names.operand(input.name), input)).collect()
        };
        let rewrite_inputs = inputs_of(rewrites.iter().map(|(_, it)| it).collect());
        let inputs =
            inputs_of(steps.iter().map(|step| &step.expression).chain(outputs.iter().map(|(_, it)| it)).collect());
        let signs_time = inputs.iter().chain(&rewrite_inputs).any(|(_, input)| input.is_time);
        let signs_body = inputs.iter().chain(&rewrite_inputs).any(|(_, input)| input.name.starts_with("body"));
        Ok(Self { names: Arc::new(names), rewrite_inputs, inputs, rewrites, steps, outputs, signs_time, signs_body })
    }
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

fn rewrites(Text { rewrite, .. }: &Text, known: &[&str]) -> Result<Vec<(Rewrite, Expression)>, Mistake> {
    [
        (Rewrite::Path, "path", &rewrite.path),
        (Rewrite::Query, "query", &rewrite.query),
        (Rewrite::ContentType, "content_type", &rewrite.content_type),
    ]
    .into_iter()
    .filter_map(|(part, key, source)| {
        Some(Expression::compile(["rewrite", key], source.as_ref()?, known).map(|it| (part, it)))
    })
    .collect()
}

fn outputs(text: &Text, known: &[&str]) -> Result<Vec<(Place, Expression)>, Mistake> {
    let mut outputs = Vec::new();
    for (name, source) in &text.headers {
        let place = Place::Header(headers::settable(name).at(name).at("headers")?);
        outputs.push((place, Expression::compile(["headers", name], source, known)?));
    }
    for parameter in &text.parameters {
        let expression = Expression::compile(["parameters", &parameter.name], &parameter.value, known)?;
        outputs.push((Place::Parameter(parameter.name.clone().into()), expression));
    }
    if outputs.is_empty() { Err("the recipe sends nothing; add `headers` or `parameters`".into()) } else { Ok(outputs) }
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
