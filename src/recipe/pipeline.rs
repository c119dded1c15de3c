//! Works out the commonest expressions without minijinja's machine, which costs several times what their hashing does.
//!
//! That machine still defines the language. Whatever is unusual or fails here is left to it, errors included.

use std::borrow::Cow;

use aws_lc_rs::hmac;
use minijinja::{
    Value,
    machinery::ast::{BinOpKind, CallArg, Expr, Filter},
};

use super::{
    filters::{self, KEYED, PLAIN, Plain},
    raw,
    scope::{Names, Operand, Scope},
};

pub enum Pipeline {
    Operand(Operand),
    Concat(Vec<Self>),
    Join(Vec<Self>, Option<String>),
    Plain(Plain, Box<Self>),
    Keyed(hmac::Algorithm, Box<[Self; 2]>),
}

impl Pipeline {
    pub fn of(expression: &Expr, names: &mut Names) -> Option<Self> {
        Some(match expression {
            Expr::Const(constant) => Self::Operand(Operand::Fixed(constant.value.clone())),
            Expr::Var(name) => Self::Operand(names.operand(name.id)),
            Expr::BinOp(pair) if matches!(pair.op, BinOpKind::Concat) => {
                let mut parts = match Self::of(&pair.left, names)? {
                    Self::Concat(parts) => parts,
                    first => vec![first],
                };
                parts.push(Self::of(&pair.right, names)?);
                Self::Concat(parts)
            }
            Expr::Filter(filter) => Self::of_filter(filter, names)?,
            _ => return None,
        })
    }

    fn of_filter(Filter { name, expr, args }: &Filter, names: &mut Names) -> Option<Self> {
        let argument = match args.as_slice() {
            [] => None,
            [CallArg::Pos(argument)] => Some(argument),
            _ => return None,
        };
        Some(match (expr.as_ref()?, argument) {
            (Expr::List(list), separator) if *name == "join" => {
                let separator = match separator {
                    Some(separator) => Some(separator.as_const()?.as_str()?.to_owned()),
                    None => None,
                };
                Self::Join(list.items.iter().map(|item| Self::of(item, names)).collect::<Option<_>>()?, separator)
            }
            (input, None) => Self::Plain(PLAIN.iter().find(|it| it.0 == *name)?.1, Self::of(input, names)?.into()),
            (input, Some(key)) => {
                let algorithm = KEYED.iter().find(|it| it.0 == *name)?.1;
                Self::Keyed(algorithm, [Self::of(input, names)?, Self::of(key, names)?].into())
            }
        })
    }

    pub fn value<'a>(&'a self, scope: &'a Scope) -> Option<Cow<'a, Value>> {
        let made = match self {
            Self::Operand(operand) => return scope.get(operand).map(Cow::Borrowed),
            Self::Concat(parts) => {
                let mut text = String::with_capacity(128);
                for part in parts {
                    text.push_str(&raw::text(&*part.value(scope)?).ok()?);
                }
                Ok(text.into())
            }
            Self::Join(items, separator) => {
                // An item that fails becomes undefined, which fails the join.
                let values = items.iter().map(|item| item.value(scope).map(Cow::into_owned));
                filters::join(values.map(Option::unwrap_or_default), separator.as_deref())
            }
            Self::Plain(filter, input) => filter(&*input.value(scope)?),
            Self::Keyed(algorithm, pair) => {
                let [input, key] = &**pair;
                filters::mac(*algorithm, &*input.value(scope)?, &*key.value(scope)?)
            }
        };
        made.ok().map(Cow::Owned)
    }
}
