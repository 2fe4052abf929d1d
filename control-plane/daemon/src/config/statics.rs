//! Routes given on the command line.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use xdpmesh_common::route::{MAX_HOPS, RouteEntry};

use xdpmesh_common::{Link, Mac, MeshAddr, NodeAddr};

const MAX_STATIC: usize = 65_536;

#[derive(Clone, Debug)]
pub struct StaticRoute {
    first: NodeAddr,
    last: NodeAddr,
    iface: String,
    mac: Mac,
}

impl FromStr for StaticRoute {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let [dest, iface, mac] = text.split(',').map(str::trim).collect::<Vec<_>>()[..] else {
            bail!("expected DEST,IFACE,MAC, such as 10.42.0.9,wlan0,02:00:00:00:00:09");
        };
        let address =
            |text: &str| text.trim().parse::<Ipv4Addr>().with_context(|| format!("{text} is not an IPv4 address"));
        let (first, last) = dest.split_once('-').unwrap_or((dest, dest));
        let (first, last) = (address(first)?, address(last)?);
        ensure!(first <= last, "the range {dest} ends before it starts");
        let mac: Mac = mac.parse()?;
        ensure!(mac.is_station(), "{mac} is not the address of one station");
        Ok(Self { first: first.into(), last: last.into(), iface: iface.to_owned(), mac })
    }
}

/// Builds the map entries for `routes`. Several routes to one destination share its flows.
pub fn entries(routes: &[StaticRoute], mesh: MeshAddr, ifaces: &[String]) -> Result<Vec<(NodeAddr, RouteEntry)>> {
    let mut hops: BTreeMap<NodeAddr, Vec<Link>> = BTreeMap::new();
    for StaticRoute { first, last, iface, mac } in routes {
        let iface_index = ifaces.iter().position(|name| name == iface);
        let iface_index =
            iface_index.with_context(|| format!("--static {first}: {iface} is not given with --iface"))?;
        for dest in (first.0..=last.0).map(NodeAddr) {
            ensure!(mesh.is_peer(dest), "--static {dest}: that is not another node of {mesh}");
            let links = hops.entry(dest).or_default();
            links.push(Link { iface: iface_index as u8, mac: *mac });
            ensure!(links.len() <= MAX_HOPS, "--static {dest}: a destination has at most {MAX_HOPS} next hops");
            ensure!(hops.len() <= MAX_STATIC, "--static: at most {MAX_STATIC} destinations fit");
        }
    }
    Ok(hops.into_iter().map(|(dest, links)| (dest, RouteEntry::new_static(links))).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn build(routes: &[&str]) -> Result<Vec<(NodeAddr, RouteEntry)>> {
        let routes = routes.iter().map(|text| text.parse()).collect::<Result<Vec<_>>>()?;
        entries(&routes, "10.42.0.1/16".parse()?, &["a".into(), "b".into()])
    }

    #[test]
    fn routes_to_one_destination_become_one_entry() {
        let built = build(&["10.42.0.9,a,02:00:00:00:00:01", "10.42.0.9, b, 02:00:00:00:00:02"]).unwrap();
        let [(_, entry)] = built[..] else { panic!("{built:?}") };
        assert_eq!(
            entry.hops().iter().map(|hop| (hop.link.iface, hop.link.mac.0[5])).collect::<Vec<_>>(),
            [(0, 1), (1, 2)]
        );
    }

    #[test]
    fn a_range_is_a_route_to_each_of_its_addresses() {
        let built = build(&["10.42.0.254 - 10.42.1.1,a,02:00:00:00:00:01"]).unwrap();
        let dests: Vec<_> = built.iter().map(|(dest, _)| dest.to_string()).collect();
        assert_eq!(dests, ["10.42.0.254", "10.42.0.255", "10.42.1.0", "10.42.1.1"]);
    }

    proptest::proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn any_text_gives_routes_to_peers_or_an_error(text in "10\\.4[23]\\.0\\.[0-9]{1,3}(-10\\.42\\.[01]\\.[0-9]{1,3})?, ?[abc],0[123](:0[0-9g]){5}|\\PC{0,40}") {
            let mesh: MeshAddr = "10.42.0.1/16".parse().unwrap();
            proptest::prop_assert!(build(&[&text]).unwrap_or_default().iter().all(|(dest, _)| mesh.is_peer(*dest)));
        }

        #[test]
        fn any_text_gives_a_time_in_its_range_or_an_error(text in "[-+]?[0-9]{0,4}\\.?[0-9]{0,4}(e-?[0-9]{1,3})? ?(ms|S)?|inf|nan|\\PC{0,9}") {
            let span = crate::cli::seconds(0.1..=3600.0)(&text);
            proptest::prop_assert!(span.iter().all(|span| (100..=3_600_000).contains(&span.as_millis())));
        }
    }

    #[test]
    fn a_bad_route_names_its_fault() {
        for (routes, fault) in [
            (&["10.42.0.9,a"][..], "DEST,IFACE,MAC"),
            (&["10.42.0.0/24,a,02:00:00:00:00:01"], "not an IPv4 address"),
            (&["10.42.0.9,a,ff:ff:ff:ff:ff:ff"], "one station"),
            (&["10.43.0.9,a,02:00:00:00:00:01"], "not another node"),
            (&["10.42.0.1,a,02:00:00:00:00:01"], "not another node"),
            (&["10.42.0.9-10.42.0.8,a,02:00:00:00:00:01"], "ends before it starts"),
            (&["10.42.0.9-20,a,02:00:00:00:00:01"], "20 is not an IPv4 address"),
            (&["10.42.255.9-255.0.0.0,a,02:00:00:00:00:01"], "10.42.255.255: that is not another node"),
            (&["10.42.0.9,c,02:00:00:00:00:01"], "c is not given with --iface"),
            (&["10.42.0.9,a,02:00:00:00:00:01"; 5], "at most 4"),
        ] {
            let error = build(routes).unwrap_err().to_string();
            assert!(error.contains(fault), "{error}");
        }
    }
}
