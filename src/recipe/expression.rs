//! One minijinja expression, checked when it is compiled. Callers' text only ever enters it as a value.

use std::{collections::BTreeSet, error::Error as _, sync::Arc};

use minijinja::{
    Value,
    machinery::{Token, tokenize},
    value::ValueKind,
};

use super::{
    filters::{self, ENVIRONMENT},
    raw::{self, TooLarge},
    scope::Scope,
};
use crate::{
    settings::{At, Mistake, suggest},
    signing::{Exposure, SignError},
};

const KEYWORDS: [&str; 8] = ["if", "else", "and", "or", "not", "in", "true", "false"];

type Compiled = minijinja::Expression<'static, 'static>;

pub struct Expression {
    /// Where it stands in the recipe, such as `steps.signature`.
    place: String,
    pub source: String,
    compiled: Compiled,
    /// The names used in the key of an HMAC, and those used anywhere else.
    keys: BTreeSet<String>,
    pub values: BTreeSet<String>,
    /// Whether it applies a hash or an HMAC.
    pub hashes: bool,
    pub exposure: Exposure,
}

impl Expression {
    pub fn compile([table, key]: [&str; 2], source: &str, known: &[&str]) -> Result<Self, Mistake> {
        let not_valid = |error| {
            let advice = if source.contains("{{") { "; write the expression without {{ }}" } else { "" };
            format!("{}{advice}", reason(&error))
        };
        let compiled = ENVIRONMENT.compile_expression_owned(source.to_owned()).map_err(not_valid).at(key).at(table)?;
        let mut expression = Self {
            place: format!("{table}.{key}"),
            source: source.to_owned(),
            compiled,
            keys: BTreeSet::new(),
            values: BTreeSet::new(),
            hashes: false,
            exposure: Exposure::Public,
        };
        expression.collect_names(source, known).at(key).at(table)?;
        Ok(expression)
    }

    /// minijinja finds an unknown name only when it gets there, which may be in a branch that few requests take.
    fn collect_names(&mut self, source: &str, known: &[&str]) -> Result<(), String> {
        let tokens: Vec<Token> = tokenize(source, true, Default::default()).flatten().map(|(token, _)| token).collect();
        let filters = filters::names();
        // For each open parenthesis, whether it holds the key of an HMAC.
        let mut open = Vec::new();
        for (index, token) in tokens.iter().enumerate() {
            match (tokens.get(..index).unwrap_or_default(), token) {
                ([.., Token::Pipe], Token::Ident(name)) if !filters.contains(name) => {
                    return Err(format!("unknown filter `{name}`; {}", suggest(name, &filters)));
                }
                ([.., Token::Pipe], Token::Ident(filter)) => self.hashes |= filter.contains("sha"),
                ([.., Token::Pipe, Token::Ident(filter)], Token::ParenOpen) => open.push(filter.starts_with("hmac_")),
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
        let outcome = self.compiled.eval(Value::from_dyn_object(scope.clone()));
        if raw::was_used_as_text() {
            return Err(
                self.failure("bytes were used as text; combine them with `join`, or apply `hex`, `base64` or `text`")
            );
        }
        outcome.map_err(|error| match error.source().is_some_and(|source| source.is::<TooLarge>()) {
            true => SignError::TooLarge(format!("{}: {TooLarge}", self.place)),
            false => self.failure(&reason(&error)),
        })
    }

    /// The text to send. `None` comes from an `if` with no `else`.
    pub fn output(&self, scope: &Arc<Scope>) -> Result<Option<String>, SignError> {
        let value = self.value(scope)?;
        match value.kind() {
            ValueKind::Undefined => Ok(None),
            ValueKind::String | ValueKind::Number => {
                Ok(Some(value.as_str().map_or_else(|| value.to_string(), str::to_owned)))
            }
            _ => Err(self.failure("the result is not text; apply `hex`, `base64`, `text` or `join`")),
        }
    }

    pub fn failure(&self, reason: &str) -> SignError {
        SignError::Invalid(format!("{}: {reason}", self.place))
    }
}

fn reason(error: &minijinja::Error) -> String {
    error.detail().map_or_else(|| error.kind().to_string(), str::to_owned)
}
