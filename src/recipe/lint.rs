//! Expressions that minijinja would take, and that cannot mean what they say.

use std::collections::BTreeSet;

use minijinja::machinery::{
    Token,
    ast::{BinOpKind, CallArg, Expr},
    parse_expr, tokenize,
};

use super::{
    limits::{MAX_DEPTH, MAX_SOURCE, MAX_TOKENS},
    signatures,
};

/// Comes before the parser, whose recursion is what the limits protect.
pub fn tokens(source: &str) -> Result<Vec<Token<'_>>, String> {
    let tokens: Vec<Token> = tokenize(source, true, Default::default())
        .map_while(Result::ok)
        .map(|(token, _)| token)
        .take(MAX_TOKENS + 1)
        .collect();
    if source.len() > MAX_SOURCE || tokens.len() > MAX_TOKENS {
        return Err(format!("this is over 16 KiB, or over {MAX_TOKENS} words and signs; split it into steps"));
    }
    let mut depths = tokens.iter().scan(0_usize, |depth, token| {
        *depth = match token {
            Token::ParenOpen | Token::BracketOpen | Token::BraceOpen => *depth + 1,
            Token::ParenClose | Token::BracketClose | Token::BraceClose => depth.saturating_sub(1),
            _ => *depth,
        };
        Some(*depth)
    });
    if depths.any(|depth| depth > MAX_DEPTH) {
        return Err(format!("this has over {MAX_DEPTH} brackets inside each other; split it into steps"));
    }
    let is_date = |five: &[Token]| {
        matches!(
            five,
            [
                Token::Int(1900..2200),
                Token::Minus | Token::Div,
                Token::Int(1..=12),
                Token::Minus | Token::Div,
                Token::Int(1..=31)
            ]
        )
    };
    if tokens.windows(5).any(is_date)
        || matches!(tokens[..], [Token::Int(1900..2200), Token::Minus, Token::Int(1..=12)])
    {
        return Err(
            "this date would be worked out as a sum; text goes in quotes of its own, as in '\"2020-10-12\"'".into()
        );
    }
    if tokens.windows(4).any(|four| matches!(four, [Token::Ident(name), Token::ParenClose, Token::BracketOpen, Token::Str(_)] if is_a_text_filter(name))) {
        return Err("this has no names to look up; for a parameter, write query | pairs | get(\"name\")".into());
    }
    Ok(tokens)
}

fn is_a_text_filter(name: &str) -> bool {
    matches!(name, "pairs" | "lower" | "upper" | "text" | "percent_decode" | "query")
}

/// Follows which names may be bytes. Those fail under `~`, and the sample requests do not reach every such place.
pub struct Bytes(BTreeSet<String>);

impl Bytes {
    pub fn new() -> Self {
        Self(["body".into()].into())
    }

    /// Tells whether `~` may get bytes in the expression. A step gives its name.
    pub fn are_joined_in(&mut self, source: &str, step: Option<&str>) -> bool {
        let mut found = false;
        if parse_expr(source).is_ok_and(|parsed| self.may_be_bytes(&parsed, &mut found)) {
            self.0.extend(step.map(str::to_owned));
        }
        found
    }

    fn may_be_bytes(&self, expression: &Expr, found: &mut bool) -> bool {
        let mut any =
            |parts: &mut dyn Iterator<Item = &Expr>| parts.filter(|part| self.may_be_bytes(part, found)).count() > 0;
        match expression {
            Expr::Var(name) => self.0.contains(name.id),
            Expr::List(list) => any(&mut list.items.iter()),
            Expr::IfExpr(choice) => any(&mut choice.false_expr.iter().chain([&choice.true_expr])),
            Expr::Filter(filter) => {
                any(&mut filter.args.iter().map(
                    |(CallArg::Pos(it) | CallArg::Kwarg(_, it) | CallArg::PosSplat(it) | CallArg::KwargSplat(it))| it,
                ));
                (any(&mut filter.expr.iter()) && filter.name == "join")
                    || signatures::is_one_way(filter.name)
                    || matches!(filter.name, "from_hex" | "from_base64" | "percent_decode" | "take")
            }
            Expr::BinOp(operation) => {
                let has_bytes = any(&mut [&operation.left, &operation.right].into_iter());
                *found |= has_bytes && matches!(operation.op, BinOpKind::Concat);
                has_bytes && matches!(operation.op, BinOpKind::ScOr | BinOpKind::ScAnd)
            }
            _ => false,
        }
    }
}
