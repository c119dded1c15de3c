//! A pattern for a vendor's endpoint, which matches however a caller spells the request.

use std::str::FromStr;

use http::Method;

use super::{method, path::Lenient, request::Request};
use crate::settings::written_as_text;

/// An optional method, and segments that may stand anywhere in a path. `*` is any one segment.
#[derive(Clone, Debug)]
pub struct EndpointPattern {
    method: Option<Method>,
    segments: Vec<Vec<u8>>,
}

written_as_text!(EndpointPattern, "POST /clients/*/keys");

impl EndpointPattern {
    pub fn matches(&self, request: &Request) -> bool {
        let is_match =
            |given: &[&[u8]]| self.segments.iter().zip(given).all(|(own, given)| own == b"*" || own == given);
        !self.segments.is_empty()
            && self.method.as_ref().is_none_or(|method| may_act_as(request, method))
            && Lenient::new(&request.path).segments().windows(self.segments.len()).any(is_match)
    }
}

/// Servers run HEAD as a GET, may ignore letter case, and may obey a method override.
fn may_act_as(request: &Request, wanted: &Method) -> bool {
    let is_it = |method: &Method| {
        method.as_str().eq_ignore_ascii_case(wanted.as_str()) || (method == Method::HEAD && wanted == Method::GET)
    };
    is_it(&request.method)
        || method::overrides(&request.headers, request.query()).any(|it| it.as_ref().is_none_or(is_it))
}

impl FromStr for EndpointPattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str =
            "write a path that starts with `/`, after a method if you like, such as \"POST /clients/*/keys\"";
        let (method, path) = text.split_once(char::is_whitespace).unwrap_or(("*", text));
        let method = match method {
            "*" => None,
            name if name.bytes().all(|byte| byte.is_ascii_alphabetic()) => {
                Some(name.to_ascii_uppercase().parse().map_err(|_| FORM)?)
            }
            _ => return Err(FORM),
        };
        let path =
            Some(path.trim_start()).filter(|it| it.starts_with('/') && it.parse::<http::Uri>().is_ok()).ok_or(FORM)?;
        let segments: Vec<Vec<u8>> = Lenient::new(path).segments().into_iter().map(Vec::from).collect();
        if segments.iter().any(|segment| segment.len() > 1 && segment.contains(&b'*')) {
            return Err("`*` stands for one whole segment, so put a `/` on each side");
        }
        Ok(Self { method, segments })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schemes::test_support::request;

    #[test]
    fn a_pattern_matches_in_any_spelling_and_by_any_override() {
        let pattern: EndpointPattern = "post /clients/*/keys".parse().unwrap();
        for (line, headers, wanted) in [
            ("POST /v3/clients/7/keys", "", true),
            ("post /v3//CLIENTS/self;x/%6Beys.json/more", "", true),
            ("GET /clients/7/keys", "x-http-method-override: post", true),
            ("GET /clients/7/keys?_method=POST", "", true),
            ("GET /clients/7/keys", "", false),
            ("POST /clients/keys", "", false),
            ("POST /clients/7/8/keys", "", false),
        ] {
            assert_eq!(pattern.matches(&request(line, headers, "")), wanted, "{line}");
        }
    }

    #[test]
    fn patterns_that_could_never_match_are_mistakes() {
        for text in ["keys", "POST", "POST keys", "GET|POST /keys", "/clients/**/keys", "/key*"] {
            assert!(text.parse::<EndpointPattern>().is_err(), "{text}");
        }
    }
}
