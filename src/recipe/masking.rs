//! Decides which values of a recipe may be shown.
//!
//! A secret flows into every value made from it, except through a hash, an HMAC or a signature. What comes out of one is
//! a signature if it holds the time or a nonce and is sent. Otherwise it is a derived key, or could be replayed for
//! ever, and is as secret as what it came from.

use std::collections::{BTreeMap, BTreeSet};

use minijinja::machinery::{
    ast::{CallArg, Expr},
    parse_expr,
};

use super::{expression::Expression, inputs::Input, signatures, step::Step};
use crate::signing::{Exposure, Place};

#[derive(Clone, Copy)]
struct Taint {
    exposure: Exposure,
    /// Whether it holds the time or a nonce.
    is_fresh: bool,
}

const PUBLIC: Taint = Taint { exposure: Exposure::Public, is_fresh: false };
const SECRET: Taint = Taint { exposure: Exposure::Secret, is_fresh: false };

pub struct Masking<'a> {
    names: BTreeMap<String, Taint>,
    keys: BTreeSet<String>,
    secret_headers: &'a [String],
}

impl<'a> Masking<'a> {
    pub fn new(keys: BTreeSet<String>, inputs: &[&Input], secret_headers: &'a [String]) -> Self {
        let of_input = |input: &&Input| match input.name {
            "token" => (input.name.to_owned(), SECRET),
            name => (
                name.to_owned(),
                Taint { is_fresh: input.is_time || matches!(name, "nonce" | "uuid" | "rising_nonce"), ..PUBLIC },
            ),
        };
        Self {
            names: inputs.iter().map(of_input).chain(keys.iter().map(|name| (name.clone(), SECRET))).collect(),
            keys,
            secret_headers,
        }
    }

    /// A time or a nonce that a rewrite puts into the request is in the `inputs` that read that part.
    pub fn rewrite(&mut self, expression: &Expression, inputs: &[&str]) {
        let taint = Taint { is_fresh: self.of_source(expression).is_fresh, ..PUBLIC };
        for (_, known) in
            self.names.iter_mut().filter(|(name, _)| inputs.contains(&name.as_str()) && !self.keys.contains(*name))
        {
            *known = known.and(taint);
        }
    }

    /// `steps` are in order.
    pub fn classify(mut self, steps: &mut [Step], outputs: &mut [(Place, Expression)]) {
        let sent = sent_unhashed(steps, outputs);
        for Step { name, expression, .. } in steps {
            let mut taint = self.of_source(expression);
            if taint.exposure > Exposure::Public && !sent.contains(name) {
                taint.exposure = Exposure::Secret;
            }
            expression.exposure = taint.exposure;
            self.names.insert(name.clone(), taint);
        }
        for (_, expression) in outputs {
            expression.exposure = self.of_source(expression).exposure;
        }
    }

    fn of_source(&self, expression: &Expression) -> Taint {
        parse_expr(&expression.source).map_or(SECRET, |parsed| self.of(&parsed))
    }

    fn of(&self, expression: &Expr) -> Taint {
        let is_headers = |it: &Expr| matches!(it, Expr::Var(name) if name.id == "headers");
        match expression {
            Expr::Const(_) => PUBLIC,
            _ if is_headers(expression) => self.of_headers(None),
            Expr::Var(name) => self.names.get(name.id).copied().unwrap_or(PUBLIC),
            Expr::GetItem(item) if is_headers(&item.expr) => self.of_headers(Some(&item.subscript_expr)),
            Expr::GetItem(item) => self.of_all([&item.expr, &item.subscript_expr]),
            Expr::Filter(filter) if filter.name == "prefixed" => self.of_headers(arguments(&filter.args).next()),
            Expr::Filter(filter) if filter.name == "algorithm" => PUBLIC,
            Expr::Filter(filter) if signatures::is_one_way(filter.name) || filter.name == "jwt" => {
                let message = self.of_all(&filter.expr);
                let both = message.and(self.of_all(arguments(&filter.args)));
                // A token shows its claims, and is good for many requests.
                let least =
                    if filter.name == "jwt" { message.exposure.max(Exposure::Password) } else { Exposure::Signature };
                if both.exposure > Exposure::Public && both.is_fresh { Taint { exposure: least, ..both } } else { both }
            }
            Expr::Filter(filter) => self.of_all(filter.expr.iter().chain(arguments(&filter.args))),
            Expr::IfExpr(choice) => {
                let is_fresh = [&choice.true_expr].into_iter().chain(&choice.false_expr).all(|it| self.of(it).is_fresh);
                // Whether an optional key was given is no secret.
                let test = Some(&choice.test_expr)
                    .filter(|test| !matches!(test, Expr::Var(name) if self.keys.contains(name.id)));
                Taint { is_fresh, ..self.of_all(test.into_iter().chain([&choice.true_expr]).chain(&choice.false_expr)) }
            }
            Expr::Slice(slice) => {
                self.of_all([&slice.start, &slice.stop, &slice.step].into_iter().flatten().chain([&slice.expr]))
            }
            Expr::UnaryOp(operation) => self.of(&operation.expr),
            Expr::BinOp(operation) => self.of_all([&operation.left, &operation.right]),
            Expr::Compare(chain) => self.of_all(chain.ops.iter().map(|it| &it.expr).chain([&chain.expr])),
            Expr::List(list) => self.of_all(&list.items),
            Expr::Tuple(tuple) => self.of_all(&tuple.items),
            Expr::Map(map) => self.of_all(map.keys.iter().chain(&map.values)),
            // These are refused when a recipe is compiled.
            Expr::Test(_) | Expr::GetAttr(_) | Expr::Call(_) => SECRET,
        }
    }

    fn of_all<'e>(&self, parts: impl IntoIterator<Item = &'e Expr<'e>>) -> Taint {
        parts.into_iter().map(|part| self.of(part)).fold(PUBLIC, Taint::and)
    }

    /// For the headers whose names start with `prefix`, or for all if that is not known.
    fn of_headers(&self, prefix: Option<&Expr>) -> Taint {
        let prefix =
            prefix.and_then(Expr::as_const).and_then(|it| it.as_str().map(str::to_ascii_lowercase)).unwrap_or_default();
        if self.secret_headers.iter().any(|name| name.starts_with(&prefix)) { SECRET } else { PUBLIC }
    }
}

impl Taint {
    fn and(self, other: Self) -> Self {
        Self { exposure: self.exposure.max(other.exposure), is_fresh: self.is_fresh || other.is_fresh }
    }
}

fn arguments<'e>(all: &'e [CallArg<'e>]) -> impl Iterator<Item = &'e Expr<'e>> {
    all.iter().map(|(CallArg::Pos(it) | CallArg::Kwarg(_, it) | CallArg::PosSplat(it) | CallArg::KwargSplat(it))| it)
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
