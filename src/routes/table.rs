//! Finds the route with the longest prefix, at a cost that does not depend on the number of routes.

use std::sync::Arc;

use foldhash::HashMap;

use super::route::Route;
use crate::message::path;

pub struct Table {
    all: Vec<Arc<Route>>,
    root: Node,
}

#[derive(Default)]
struct Node {
    route: Option<Arc<Route>>,
    children: HashMap<Vec<u8>, Node>,
}

impl Table {
    pub fn new(all: Vec<Arc<Route>>) -> Self {
        let mut root = Node::default();
        for route in &all {
            let segments = path::segments(&route.config.prefix);
            let node = segments.fold(&mut root, |node, segment| node.children.entry(segment.into_owned()).or_default());
            node.route = Some(route.clone());
        }
        Self { all, root }
    }

    pub fn all(&self) -> &[Arc<Route>] {
        &self.all
    }

    /// Also gives the length of the prefix, as it is written in `path`.
    pub fn find(&self, path: &str) -> Option<(&Arc<Route>, usize)> {
        let (mut node, mut length) = (&self.root, 0);
        let mut found = node.route.as_ref().map(|route| (route, length));
        for written in path::written_segments(path) {
            let Some(child) = node.children.get(&*path::decode(written)) else { break };
            (node, length) = (child, length + 1 + written.len());
            found = node.route.as_ref().map(|route| (route, length)).or(found);
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use crate::{
        config::Loader,
        proxy::{Proxy, inbound},
        settings::parse_toml,
        test_support::seeded,
    };

    #[tokio::main(flavor = "current_thread")]
    async fn proxy() -> Proxy {
        let route = |(name, prefix)| {
            format!(
                "routes.{name} = {{ prefix='{prefix}', upstream='http://[::1]/base/', auth={{ scheme='bearer', token='t' }} }}\n"
            )
        };
        let text = [("root", "/"), ("v", "/v"), ("deep", "/v/x/y/")].map(route).concat();
        let loader = Loader { built_in: Some(parse_toml(&text).unwrap()), ..Loader::default() };
        Proxy::start(loader.load().0.unwrap(), None).await.unwrap()
    }

    #[test]
    fn the_longest_prefix_of_whole_segments_wins() {
        let proxy = proxy();
        for (path, wanted) in [
            ("/", ("root", "/")),
            ("/very", ("root", "/very")),
            ("/v%2Fx", ("root", "/v%2Fx")),
            ("/v", ("v", "")),
            ("/v/x/yz", ("v", "/x/yz")),
            ("/%76/x/%79//%7a", ("deep", "//%7a")),
        ] {
            let (route, length) = proxy.route_for(&http::Request::get(path).body(()).unwrap().into_parts().0).unwrap();
            assert_eq!((route.config.name.as_str(), path.split_at(length).1), wanted);
        }
    }

    #[test]
    fn a_target_keeps_its_bytes_and_stays_under_the_base() {
        let proxy = proxy();
        proptest!(seeded(), |(rest in "(/([a-c;@:+'{}*é]|%[0-9a-fA-F]{0,2}){0,5}){0,4}", query in "([a-c=&+?/'%]{0,9})")| {
            prop_assume!(!crate::message::path::may_climb(&rest));
            let (mut head, ()) = http::Request::get(format!("/v{rest}?{query}")).body(()).unwrap().into_parts();
            let (route, length) = proxy.route_for(&head).unwrap();
            let request = inbound::prepare(&route.config, &mut head, length);
            prop_assert_eq!(request.unwrap().target(), format!("/base{rest}?{query}"));
        });
    }
}
