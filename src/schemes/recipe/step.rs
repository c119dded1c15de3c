//! A named expression. One that derives a key is worked out again only when what it is made from changes.

use std::sync::Arc;

use minijinja::Value;
use parking_lot::Mutex;

use super::{
    expression::Expression,
    inputs::{INPUTS, Scope},
    raw,
};
use crate::{schemes::SignError, settings::Mistake};

pub struct Step {
    pub name: String,
    /// What `sign` heads the step with.
    pub title: String,
    pub slot: usize,
    pub expression: Expression,
    memo: Option<Mutex<Option<Memo>>>,
}

struct Memo {
    made_from: Vec<Value>,
    value: Value,
}

impl Step {
    pub fn compile(name: &str, source: &str, known: &[&str], slot: usize) -> Result<Self, Mistake> {
        let expression = Expression::compile(["steps", name], source, known)?;
        let title = format!("{name} = {}", source.split_whitespace().collect::<Vec<_>>().join(" "));
        Ok(Self { name: name.to_owned(), title, slot, expression, memo: None })
    }

    /// `steps` are in order. Nothing that comes from a request is kept.
    pub fn remember_derived_keys(steps: &mut [Self]) {
        let mut per_request: Vec<&str> = INPUTS.iter().filter(|it| !it.is_time).map(|it| it.name).collect();
        for Self { name, expression, memo, .. } in steps {
            if per_request.iter().any(|input| expression.uses(input)) {
                per_request.push(name);
            } else if !expression.keys.is_empty() {
                *memo = Some(Mutex::default());
            }
        }
    }

    pub fn value(&self, scope: &Arc<Scope>) -> Result<Value, SignError> {
        let Some(memo) = &self.memo else { return self.expression.value(scope) };
        let made_from: Vec<_> = self.expression.names().map(|name| scope.get(name).unwrap_or_default()).collect();
        if let Some(memo) = &*memo.lock()
            && memo.made_from.iter().zip(&made_from).all(|(old, new)| raw::is_same(old, new))
        {
            return Ok(memo.value.clone());
        }
        let value = self.expression.value(scope)?;
        *memo.lock() = Some(Memo { made_from, value: value.clone() });
        Ok(value)
    }
}
