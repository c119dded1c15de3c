//! One minijinja expression, checked when it is compiled. Callers' text only ever enters it as a value.

use std::{collections::BTreeSet, sync::Arc};

use minijinja::{
    Value,
    machinery::Token,
    value::{Object, ValueKind},
};

use super::{
    filters::{self, ENVIRONMENT},
    limits, lint, raw,
    scope::Scope,
    signatures,
};
use crate::{
    settings::{Mistake, suggest},
    signing::{Exposure, SignError},
};

const KEYWORDS: [&str; 8] = ["if", "else", "and", "or", "not", "in", "true", "false"];

type Compiled = minijinja::Expression<'static, 'static>;

pub struct Expression {
    /// Where it stands in the recipe, such as `steps.signature`.
    pub place: String,
    pub source: String,
    compiled: Compiled,
    /// The names used as a key, and those used anywhere else.
    keys: BTreeSet<String>,
    pub values: BTreeSet<String>,
    /// Whether it applies a hash or an HMAC.
    pub hashes: bool,
    /// Whether it may sign with a private key.
    pub signs: bool,
    /// The names that it looks a text up in, as in `name["text"]`.
    tables: BTreeSet<String>,
    pub exposure: Exposure,
}

impl Expression {
    pub fn compile(place: &[&str], source: &str, known: &[&str]) -> Result<Self, Mistake> {
        let here = |reason: String| place.iter().rfold(Mistake::new(reason), |mistake, key| mistake.at(key));
        let tokens = lint::tokens(source).map_err(here)?;
        let not_valid = |error| {
            let advice = if source.contains("{{") { "; write the expression without {{ }}" } else { "" };
            format!("{}{advice}", raw::reason(&error))
        };
        let compiled = ENVIRONMENT.compile_expression_owned(source.to_owned()).map_err(not_valid).map_err(here)?;
        let mut expression = Self {
            place: place.join("."),
            source: source.to_owned(),
            compiled,
            keys: BTreeSet::new(),
            values: BTreeSet::new(),
            hashes: false,
            signs: false,
            tables: BTreeSet::new(),
            exposure: Exposure::Public,
        };
        expression.collect_names(&tokens, known).map_err(here)?;
        Ok(expression)
    }

    /// minijinja finds an unknown name only when it gets there, which may be in a branch that few requests take.
    fn collect_names(&mut self, tokens: &[Token], known: &[&str]) -> Result<(), String> {
        let filters = filters::names();
        // For each open parenthesis, whether it holds a key.
        let mut open = Vec::new();
        for (index, token) in tokens.iter().enumerate() {
            match (tokens.get(..index).unwrap_or_default(), token) {
                ([.., Token::Pipe], Token::Ident(name))
                | (
                    [.., Token::Pipe, Token::Ident("map" | "map_names" | "map_values"), Token::ParenOpen],
                    Token::Str(name),
                ) if !filters.contains(name) => {
                    return Err(format!("unknown filter `{name}`; {}", suggest(name, &filters)));
                }
                ([.., Token::Pipe], Token::Ident(filter)) => {
                    self.hashes |= signatures::is_one_way(filter);
                    self.signs |= matches!(*filter, "sign" | "jwt");
                }
                ([.., Token::Ident(name), Token::BracketOpen], Token::Str(_) | Token::String(_))
                    if known.contains(name) =>
                {
                    self.tables.extend([(*name).to_owned()])
                }
                // The name of an argument.
                (_, Token::Ident(_)) if matches!(tokens.get(index + 1), Some(Token::Assign)) => {}
                ([.., Token::Pipe, Token::Ident(filter)], Token::ParenOpen) => {
                    open.push(filter.starts_with("hmac_") || matches!(*filter, "sign" | "jwt"))
                }
                ([.., Token::Ident(name)], Token::ParenOpen) if !KEYWORDS.contains(name) => {
                    return Err(format!("`{name}` is not a function; apply a filter with `value | filter`"));
                }
                (_, Token::ParenOpen) => open.push(false),
                (_, Token::ParenClose) => drop(open.pop()),
                (_, Token::Dot) => {
                    return Err("there are no attributes; use `value | filter` or headers[\"name\"]".into());
                }
                (_, Token::Ident(name)) if KEYWORDS.contains(name) => {}
                (_, Token::Ident(name)) if !known.contains(name) => {
                    return Err(format!("unknown name `{name}`; {}. Text goes in quotes", suggest(name, known)));
                }
                (_, Token::Ident(name)) => {
                    if open.contains(&true) { &mut self.keys } else { &mut self.values }.insert((*name).to_owned());
                }
                _ => {}
            }
        }
        Ok(())
    }

    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.keys.iter().chain(&self.values)
    }

    pub fn uses(&self, name: &str) -> bool {
        self.names().any(|used| used == name)
    }

    pub fn value(&self, scope: &Arc<Scope>) -> Result<Value, SignError> {
        // minijinja would give nothing, and the output would be left out without a word.
        if let Some(name) =
            self.tables.iter().find(|name| scope.get_value_by_str(name).is_some_and(|it| it.kind() != ValueKind::Map))
        {
            return Err(self.failure(&format!(
                "`{name}` has no names to look up; for a parameter, write query | pairs | get(\"name\")"
            )));
        }
        let outcome = self.compiled.eval(Value::from_dyn_object(scope.clone()));
        if raw::was_used_as_text() {
            return Err(
                self.failure("bytes were used as text; combine them with `join`, or apply `hex`, `base64` or `text`")
            );
        }
        outcome.map_err(|error| self.explain(&error))
    }

    /// The text to send. `None` comes from an `if` with no `else`.
    pub fn output(&self, scope: &Arc<Scope>) -> Result<Option<String>, SignError> {
        let value = self.value(scope)?;
        match value.kind() {
            ValueKind::Undefined => Ok(None),
            ValueKind::String if value.as_str().is_some_and(|text| text.len() > limits::MAX_OUTPUT) => {
                Err(SignError::TooLarge(format!("{}: the result is over 128 KiB", self.place)))
            }
            ValueKind::String | ValueKind::Number => {
                Ok(Some(value.as_str().map_or_else(|| value.to_string(), str::to_owned)))
            }
            _ => Err(self.failure("the result is not text; apply `hex`, `base64`, `text` or `join`")),
        }
    }

    pub fn explain(&self, error: &minijinja::Error) -> SignError {
        raw::explain(&self.place, error)
    }

    pub fn failure(&self, reason: &str) -> SignError {
        SignError::Invalid(format!("{}: {reason}", self.place))
    }
}
