//! From the vendor's reply to the one that the caller gets.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, Version, header};
use http_body_util::{Either, Full};
use hyper::body::{Body, Frame, SizeHint};

use super::route::Answer;
use crate::{
    config::RouteConfig,
    message::{headers, query},
    schemes::common::{
        self,
        draft::{Addition, Exposure, Place},
    },
    upstream::{Address, ReplyBody},
};

pub static ATTEMPTS: HeaderName = HeaderName::from_static("countersign-attempts");

/// A shorter value would be found in innocent text.
const SHORTEST_REDACTED: usize = 8;

pub type Outgoing = Either<Full<Bytes>, ReplyBody>;

pub fn own_reply(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Response<Outgoing> {
    let mut response = Response::new(Either::Left(Full::new(body.into())));
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

pub fn count(attempts: u32) -> HeaderValue {
    if attempts == 1 { HeaderValue::from_static("1") } else { attempts.into() }
}

/// `path` is the upstream path that was asked for.
pub fn forwarded(Answer { reply, additions, .. }: Answer, route: &RouteConfig, path: &str) -> Response<Outgoing> {
    let (mut head, mut body) = (reply.head, Either::Right(reply.body));
    head.version = Version::default();
    let is_chunked = head.headers.contains_key(header::TRANSFER_ENCODING);
    // The vendor's CORS headers speak for the vendor's own origin, not for a proxy that holds the keys.
    headers::strip(&mut head.headers, |name| {
        name.as_str().starts_with("access-control-") || (is_chunked && name == header::CONTENT_LENGTH)
    });
    if head.headers.keys().any(holds_links)
        && clean_links(&mut head.headers, &additions, route, path)
        && head.status.is_redirection()
    {
        // A redirect's body repeats its link.
        body = Either::Left(Full::default());
        head.headers.remove(header::CONTENT_LENGTH);
        head.headers.remove(header::CONTENT_ENCODING);
    }
    Response::from_parts(head, body)
}

fn holds_links(name: &HeaderName) -> bool {
    matches!(*name, header::LOCATION | header::CONTENT_LOCATION | header::LINK | header::REFRESH)
}

/// Tells whether a link echoed something that signing had added.
fn clean_links(headers: &mut HeaderMap, additions: &[Addition], route: &RouteConfig, path: &str) -> bool {
    let mut echoed = false;
    for (name, value) in headers.iter_mut().filter(|(name, _)| holds_links(name)) {
        let given = String::from_utf8_lossy(value.as_bytes()).into_owned();
        // `Link` has several URLs, each ending at a `>`.
        let links = given.split_inclusive('>').map(|link| without_parameters(link, additions));
        let mut clean = redact(links.collect(), additions);
        echoed |= clean != given;
        if name == header::LOCATION {
            clean = under_prefix(&clean, &route.client.address, &route.prefix, path).unwrap_or(clean);
        }
        if clean != given {
            *value = HeaderValue::try_from(clean).unwrap_or(HeaderValue::from_static(""));
        }
    }
    echoed
}

/// Values are compared too, since another host's link may have a `signature` of its own.
fn without_parameters(link: &str, additions: &[Addition]) -> String {
    let Some((before, rest)) = link.split_once('?') else { return link.to_owned() };
    let (given, after) = rest.split_at(rest.find(['#', '>']).unwrap_or(rest.len()));
    let mut kept = Some(given.to_owned());
    query::remove(&mut kept, |name, value| {
        additions
            .iter()
            .any(|it| matches!(&it.place, Place::Parameter(own) if own.as_bytes() == name) && it.value == value)
    });
    kept.map_or_else(|| format!("{before}{after}"), |kept| format!("{before}?{kept}{after}"))
}

/// Replaces each confidential value that signing added.
pub fn redact(mut text: String, additions: &[Addition]) -> String {
    for addition in additions.iter().filter(|addition| addition.exposure > Exposure::Public) {
        let value = String::from_utf8_lossy(&addition.value);
        // A header's last word is the token or signature, which may be echoed without the rest.
        let last_word = value.rsplit(' ').next().filter(|_| matches!(addition.place, Place::Header(_)));
        for secret in [&*value].into_iter().chain(last_word).filter(|secret| secret.len() >= SHORTEST_REDACTED) {
            text = common::redact(text, secret);
        }
    }
    text
}

/// Where a `Location` leads through the proxy, if the caller could not follow it as it is.
fn under_prefix(location: &str, upstream: &Address, prefix: &str, requested: &str) -> Option<String> {
    let (location, fragment) = location.split_at(location.find('#').unwrap_or(location.len()));
    let target = match location.strip_prefix('/') {
        Some(rest) if rest.starts_with('/') => same_host(&format!("{}:{location}", upstream.scheme()), upstream)?,
        Some(_) => location.to_owned(),
        // A relative link works under the prefix as it is, unless the caller's path had no `/` after the prefix.
        None if !location.contains(':') && !location.starts_with('?') && requested == "/" => format!("/{location}"),
        None => same_host(location, upstream)?,
    };
    let rest = target.strip_prefix(upstream.base()).filter(|rest| rest.is_empty() || rest.starts_with(['/', '?']));
    Some(match rest.map(|rest| format!("{prefix}{rest}")) {
        Some(path) if path.is_empty() || path.starts_with('?') => format!("/{path}{fragment}"),
        // With the root as prefix, `//` would name another host.
        Some(path) if !path.starts_with("//") && !path.starts_with("/\\") => format!("{path}{fragment}"),
        // A path outside the base would otherwise lead to another route.
        _ => format!("{}{target}{fragment}", upstream.origin()),
    })
}

fn same_host(url: &str, upstream: &Address) -> Option<String> {
    Address::split(url).ok().filter(|(host, _)| host.origin() == upstream.origin()).map(|(_, target)| target)
}

/// A body that keeps something alive until it has been sent or abandoned.
pub struct Holding<B, T> {
    body: B,
    _held: T,
}

impl<B, T> Holding<B, T> {
    pub fn new(body: B, held: T) -> Self {
        Self { body, _held: held }
    }
}

impl<B: Body + Unpin, T: Unpin> Body for Holding<B, T> {
    type Data = B::Data;
    type Error = B::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<B::Data>, B::Error>>> {
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn locations() {
        let upstream = "https://api.test/a/i1".parse().unwrap();
        for (prefix, given, wanted) in [
            ("/v", "https://API.test:443/a/i1/x?q=1#f", Some("/v/x?q=1#f")),
            ("/v", "//api.test/a/i1", Some("/v")),
            ("/v", "/a/i1?q", Some("/v?q")),
            ("/v", "/a/i10", Some("https://api.test/a/i10")),
            ("/v", "https://api.test.example.com/a/i1/x", None),
            ("/v", "http://api.test/a/i1/x", None),
            ("/v", "next?page=2", None),
            ("", "/a/i1", Some("/")),
            ("", "/a/i1//example.com", Some("https://api.test/a/i1//example.com")),
        ] {
            assert_eq!(under_prefix(given, &upstream, prefix, "/a/i1/y").as_deref(), wanted, "{given}");
        }
    }

    #[test]
    fn echoes_of_a_credential_are_removed() {
        let (place, value) = (Place::Parameter("key".into()), Bytes::from("top/secret"));
        let additions = [Addition { place, value, exposure: Exposure::Secret }];
        for (given, wanted) in [
            ("/x?a=1&key=top%2fsecret#f", "/x?a=1#f"),
            ("</x?key=top%2Fsecret>", "</x>"),
            ("/in?next=%2Fx%3Fkey%3Dtop%252Fsecret", "/in?next=%2Fx%3Fkey%3Dredacted"),
            ("https://cdn.test/x?key=theirs", "https://cdn.test/x?key=theirs"),
        ] {
            assert_eq!(redact(without_parameters(given, &additions), &additions), wanted);
        }
    }
}
