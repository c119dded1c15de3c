//! Decides which values of a recipe may be shown.
//!
//! A secret flows into every value made from it, except through the key of an HMAC. What comes out of an HMAC is a
//! signature, unless it goes on to be a key itself.

use std::collections::BTreeSet;

use super::{expression::Expression, step::Step};
use crate::schemes::common::draft::{Exposure, Place};

/// `steps` are in order.
pub fn classify(secrets: &[String], steps: &mut [Step], outputs: &mut [(Place, Expression)]) {
    let mut hidden: BTreeSet<String> = secrets.iter().cloned().collect();
    let mut derived = hidden.clone();
    for Step { name, expression, .. } in &*steps {
        if expression.names().any(|used| derived.contains(used)) {
            derived.insert(name.clone());
        }
    }

    // Backwards: a key, and all that a key is made from.
    let expressions = steps.iter().map(|step| &step.expression).chain(outputs.iter().map(|(_, it)| it));
    hidden.extend(expressions.flat_map(|it| &it.keys).filter(|key| derived.contains(*key)).cloned());
    for Step { name, expression, .. } in steps.iter().rev() {
        if hidden.contains(name) {
            hidden.extend(expression.values.intersection(&derived).cloned());
        }
    }

    let exposure = |expression: &Expression, hidden: &BTreeSet<String>| {
        if !expression.values.is_disjoint(hidden) {
            Exposure::Secret
        } else if expression.names().any(|used| derived.contains(used)) {
            Exposure::Signature
        } else {
            Exposure::Public
        }
    };
    for Step { name, expression, .. } in steps {
        expression.exposure = if hidden.contains(name) { Exposure::Secret } else { exposure(expression, &hidden) };
        if expression.exposure == Exposure::Secret {
            hidden.insert(name.clone());
        }
    }
    for (_, expression) in outputs {
        expression.exposure = exposure(expression, &hidden);
    }
}
