//! A compiled recipe, run on one request: rewrites, then steps, then outputs.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderName, Method, header};

use super::{
    expression::Expression,
    form,
    inputs::Input,
    limits::Allowance,
    raw,
    scope::{Names, Operand, Scope},
    step::Step,
};
use crate::{
    message::{Body, Request, path, query},
    secret::Secret,
    settings::Mistake,
    signing::{Credential, Draft, Place, SignError},
    upstream::Address,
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
    /// What is taken out of the caller's request: whatever the recipe sets or drops.
    pub cleared: Vec<Place>,
    pub dropped_fields: Vec<String>,
    pub signs_time: bool,
    pub signs_body: bool,
    pub signs_slowly: bool,
    pub in_flight: Option<Arc<tokio::sync::Mutex<()>>>,
}

pub enum Rewrite {
    Path,
    Query,
    ContentType,
    Body,
    MissingHeader(HeaderName),
}

impl Rewrite {
    /// The inputs in which its result shows.
    pub fn read_by(&self) -> &'static [&'static str] {
        match self {
            Self::Path => &["path", "relative_path", "target"],
            Self::Query => &["query", "canonical_query", "target"],
            Self::Body => &["body", "form"],
            Self::ContentType | Self::MissingHeader(_) => &[],
        }
    }
}

impl Program {
    /// Signs two sample requests, so that a wrong argument or a key in the wrong encoding fails at load.
    pub fn checked(self) -> Result<Self, Mistake> {
        let (upstream, token): (Address, _) =
            ("https://example.com".parse()?, Credential::Token(Secret::new("00000000")));
        let get = Request::get("/a/b/c/d/e/f?a=1");
        for request in [Request { method: Method::POST, body: Body::Memory("{}".into()), ..get.clone() }, get] {
            self.run(&mut Draft::new(request, &upstream, jiff::Timestamp::now(), Some(&token)))
                .map_err(|error| error.to_string())?;
        }
        Ok(self)
    }

    pub fn run(&self, draft: &mut Draft) -> Result<(), SignError> {
        // First, so that the steps never sign something that is then replaced.
        for place in &self.cleared {
            match place {
                Place::Header(name) => drop(draft.request.headers.remove(name)),
                Place::Parameter(name) => query::remove(&mut draft.request.query, |other, _| other == name.as_bytes()),
                Place::Path | Place::Body => {}
            }
        }
        if !self.dropped_fields.is_empty() {
            form::drop_fields(&mut draft.request, &self.dropped_fields);
        }
        if !self.rewrites.is_empty() {
            self.rewrite(draft)?;
        }
        let (mut scope, mut allowance) = (Scope::new(&self.names, &self.inputs, draft)?, Allowance::new());
        for step in &self.steps {
            let value = step.value(&scope)?;
            allowance.spend(&value).map_err(|error| step.expression.explain(&error))?;
            draft.note(&step.title, step.expression.exposure, || raw::display(&value));
            Arc::make_mut(&mut scope).set(&step.result, value);
        }
        for (place, expression) in &self.outputs {
            let exposure = expression.exposure;
            match place {
                Place::Header(name) => {
                    expression.output(&scope)?.map_or(Ok(()), |it| draft.set_header(name.clone(), it, exposure))?
                }
                Place::Parameter(name) => expression
                    .output(&scope)?
                    .into_iter()
                    .for_each(|it| draft.set_parameter(name.clone(), it, exposure)),
                Place::Path => {
                    if let Some(text) = expression.output(&scope)? {
                        draft.set_path(as_path(text, expression)?, exposure);
                    }
                }
                Place::Body => body(expression, &scope)?.into_iter().for_each(|it| draft.set_body(it, exposure)),
            }
        }
        Ok(())
    }

    fn rewrite(&self, draft: &mut Draft) -> Result<(), SignError> {
        let scope = Scope::new(&self.names, &self.rewrite_inputs, draft)?;
        for (part, expression) in &self.rewrites {
            let request = &mut draft.request;
            if let Rewrite::Body = part {
                body(expression, &scope)?.into_iter().for_each(|body| request.body = Body::Memory(body));
                continue;
            }
            let Some(text) = expression.output(&scope)? else { continue };
            match part {
                Rewrite::Path => request.path = as_path(text, expression)?,
                Rewrite::Query if text.contains('#') => return Err(expression.failure("the result is not a query")),
                Rewrite::Query => request.query = Some(text).filter(|query| !query.is_empty()),
                Rewrite::ContentType => draft.set_header(header::CONTENT_TYPE, text, expression.exposure)?,
                Rewrite::MissingHeader(name) if !request.headers.contains_key(name) => {
                    draft.set_header(name.clone(), text, expression.exposure)?
                }
                Rewrite::MissingHeader(_) | Rewrite::Body => {}
            }
        }
        Ok(())
    }
}

fn as_path(text: String, expression: &Expression) -> Result<String, SignError> {
    let is_path = text.starts_with('/') && !text.contains(['?', '#']) && !path::may_climb(&text);
    is_path.then_some(text).ok_or_else(|| expression.failure("the result is not a path"))
}

fn body(expression: &Expression, scope: &Arc<Scope>) -> Result<Option<Bytes>, SignError> {
    let value = Some(expression.value(scope)?).filter(|value| !value.is_undefined());
    value
        .map(|value| raw::bytes(&value).map(|it| it.into_owned().into()).map_err(|error| expression.explain(&error)))
        .transpose()
}
