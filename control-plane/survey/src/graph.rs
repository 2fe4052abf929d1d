//! The survey as a graph with one node for each address.
//!
//! A link names only addresses, so routers that share an address must share a node.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use crate::{Router, Survey};

/// The routers that have one address. There are none if only a link mentions the address.
#[derive(Default)]
pub(crate) struct Node<'a> {
    pub routers: Vec<&'a Router>,
}

impl Survey {
    /// Returns a node for every router and for both ends of every link.
    pub(crate) fn nodes(&self) -> BTreeMap<Ipv4Addr, Node<'_>> {
        let mut nodes = BTreeMap::<_, Node>::new();
        for router in &self.routers {
            nodes.entry(router.address).or_default().routers.push(router);
        }
        for address in self.links.iter().flat_map(|link| [link.source, link.target]) {
            nodes.entry(address).or_default();
        }
        nodes
    }
}

impl Node<'_> {
    pub fn name(&self) -> Option<String> {
        joined(self.routers.iter().filter_map(|router| router.given_name()))
    }

    pub fn version(&self) -> Option<String> {
        joined(self.routers.iter().filter_map(|router| router.version.as_deref()))
    }

    pub fn answered(&self) -> bool {
        self.routers.iter().any(|router| router.answered)
    }

    pub fn is_gateway(&self) -> bool {
        self.routers.iter().any(|router| router.is_gateway())
    }

    pub fn prefixes(&self) -> Vec<&str> {
        distinct(self.routers.iter().flat_map(|router| &router.prefixes).map(String::as_str))
    }

    pub fn warnings(&self) -> Vec<&str> {
        distinct(self.routers.iter().flat_map(|router| &router.warnings).map(String::as_str))
    }
}

fn distinct<'a>(texts: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let mut kept = Vec::new();
    for text in texts {
        if !kept.contains(&text) {
            kept.push(text);
        }
    }
    kept
}

fn joined<'a>(texts: impl Iterator<Item = &'a str>) -> Option<String> {
    Some(distinct(texts).join(" / ")).filter(|text| !text.is_empty())
}
