//! Decides which values of a recipe may be shown.
//!
//! A secret flows into every value made from it, except through the key of an HMAC. What comes out of an HMAC is a
//! signature if it is sent, and otherwise a derived key, which is as secret as what it came from.

use std::collections::BTreeSet;

use super::{expression::Expression, step::Step};
use crate::signing::{Exposure, Place};

/// `steps` are in order.
pub fn classify(secrets: &[String], steps: &mut [Step], outputs: &mut [(Place, Expression)]) {
    let sent = sent_unhashed(steps, outputs);
    let mut hidden: BTreeSet<String> = secrets.iter().cloned().collect();
    let mut derived = hidden.clone();
    for Step { name, expression, .. } in steps {
        expression.exposure = match exposure(expression, &hidden, &derived) {
            Exposure::Signature if !sent.contains(name) => Exposure::Secret,
            exposure => exposure,
        };
        derived.extend((expression.exposure > Exposure::Public).then(|| name.clone()));
        hidden.extend((expression.exposure == Exposure::Secret).then(|| name.clone()));
    }
    for (_, expression) in outputs {
        expression.exposure = exposure(expression, &hidden, &derived);
    }
}

fn exposure(expression: &Expression, hidden: &BTreeSet<String>, derived: &BTreeSet<String>) -> Exposure {
    if !expression.values.is_disjoint(hidden) {
        Exposure::Secret
    } else if expression.names().any(|used| derived.contains(used)) {
        Exposure::Signature
    } else {
        Exposure::Public
    }
}

/// The names whose values reach the request without going through a hash.
fn sent_unhashed(steps: &[Step], outputs: &[(Place, Expression)]) -> BTreeSet<String> {
    let passed_on =
        |expression: &Expression| if expression.hashes { BTreeSet::new() } else { expression.values.clone() };
    let mut sent: BTreeSet<String> = outputs.iter().flat_map(|(_, expression)| passed_on(expression)).collect();
    for Step { name, expression, .. } in steps.iter().rev() {
        if sent.contains(name) {
            sent.extend(passed_on(expression));
        }
    }
    sent
}
