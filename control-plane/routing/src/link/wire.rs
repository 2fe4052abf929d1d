//! The item in which a router tells its neighbours what their links cost. No input can make this panic.

use bytes::{Buf, BufMut};
use xdpmesh_common::NodeAddr;

use crate::metric::PathCost;
use crate::wire::{WireError, items, put_item};

const LINKS: u8 = 246;
pub(super) const MAX_REPORTS: usize = 8;
const REPORT_LEN: usize = 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct LinkReport {
    pub neighbor: NodeAddr,
    /// The share of the neighbour's broadcasts that the sender hears, in 255ths.
    heard: u8,
    /// What the sender pays for sending to the neighbour.
    pub price: PathCost,
}

impl LinkReport {
    pub fn new(neighbor: NodeAddr, heard: f64, price: PathCost) -> Self {
        Self { neighbor, heard: (heard * 255.0).round() as u8, price }
    }

    pub fn heard(&self) -> f64 {
        f64::from(self.heard) / 255.0
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct LinkReports {
    /// The cost of each link on this interface that is not listed, if they all have one rate.
    pub usual: Option<PathCost>,
    pub links: Vec<LinkReport>,
}

impl LinkReports {
    pub const MAX_LEN: usize = 4 + MAX_REPORTS * REPORT_LEN;

    pub fn parse(body: &[u8]) -> Result<Option<Self>, WireError> {
        let Some((_, mut value)) = items(body)?.into_iter().find(|&(kind, _)| kind == LINKS) else { return Ok(None) };
        let price = |price: u16| PathCost(price).max(PathCost::LEAST);
        let mut reports =
            Self { usual: Some(value.try_get_u16()?).filter(|&usual| usual > 0).map(price), links: Vec::new() };
        while !value.is_empty() {
            let (neighbor, heard) = (NodeAddr(value.try_get_u32()?), value.try_get_u8()?);
            reports.links.push(LinkReport { neighbor, heard, price: price(value.try_get_u16()?) });
        }
        Ok(Some(reports))
    }

    pub fn emit(&self, out: &mut Vec<u8>) {
        put_item(out, LINKS, |value| {
            value.put_u16(self.usual.unwrap_or_default().0);
            for link in &self.links {
                value.put_u32(link.neighbor.0);
                value.put_u8(link.heard);
                value.put_u16(link.price.0);
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reports_have_the_documented_bytes() {
        let links = vec![LinkReport::new(NodeAddr::new(10, 42, 0, 2), 0.2, PathCost(0x0102))];
        let (reports, mut body) = (LinkReports { usual: Some(PathCost(21)), links }, Vec::new());
        reports.emit(&mut body);
        assert_eq!(body, [246, 9, 0, 21, 10, 42, 0, 2, 51, 1, 2]);
        assert_eq!(LinkReports::parse(&body), Ok(Some(reports)));
    }

    proptest::proptest! {
        #[test]
        fn any_value_is_read_whole_or_refused_and_no_link_is_free(value: Vec<u8>) {
            let parsed = LinkReports::parse(&[&[LINKS, value.len() as u8], &value[..]].concat());
            assert_eq!(parsed.is_ok(), value.len() % REPORT_LEN == 2);
            if let Ok(Some(reports)) = parsed {
                assert!(reports.links.iter().map(|link| link.price).chain(reports.usual).all(|price| price.0 > 0));
            }
        }
    }
}
