//! Routes given on the command line.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::str::FromStr;

use anyhow::{Context, Result, bail, ensure};
use xdpmesh_common::route::{MAX_HOPS, RouteEntry};
use xdpmesh_common::tables::MAX_ROUTES;
use xdpmesh_common::{Link, Mac, MeshAddr, NodeAddr};
use xdpmesh_routing::dos::MAX_DESTINATIONS;

/// What the protocol leaves of the route map.
const MAX_STATIC: usize = MAX_ROUTES as usize - MAX_DESTINATIONS;

#[derive(Clone, Debug)]
pub struct StaticRoute {
    dest: NodeAddr,
    iface: String,
    mac: Mac,
}

impl FromStr for StaticRoute {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let [dest, iface, mac] = text.split(',').map(str::trim).collect::<Vec<_>>()[..] else {
            bail!("expected DEST,IFACE,MAC, such as 10.42.0.9,wlan0,02:00:00:00:00:09");
        };
        let dest: Ipv4Addr = dest.parse().with_context(|| format!("{dest} is not an IPv4 address"))?;
        let mac: Mac = mac.parse()?;
        ensure!(mac.is_station(), "{mac} is not the address of one station");
        Ok(Self { dest: dest.into(), iface: iface.to_owned(), mac })
    }
}

/// The map entries for `routes`. Several for one destination share its flows.
pub fn entries(routes: &[StaticRoute], mesh: MeshAddr, ifaces: &[String]) -> Result<Vec<(NodeAddr, RouteEntry)>> {
    let mut hops: BTreeMap<NodeAddr, Vec<Link>> = BTreeMap::new();
    for StaticRoute { dest, iface, mac } in routes {
        ensure!(mesh.is_peer(*dest), "--static {dest}: that is not another node of {mesh}");
        let position = ifaces.iter().position(|name| name == iface);
        let position = position.with_context(|| format!("--static {dest}: {iface} is not given with --iface"))?;
        let links = hops.entry(*dest).or_default();
        links.push(Link { iface: position as u8, mac: *mac });
        ensure!(links.len() <= MAX_HOPS, "--static {dest}: a destination has at most {MAX_HOPS} next hops");
    }
    ensure!(hops.len() <= MAX_STATIC, "--static: at most {MAX_STATIC} destinations fit");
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
    fn a_bad_route_names_its_fault() {
        for (routes, fault) in [
            (&["10.42.0.9,a"][..], "DEST,IFACE,MAC"),
            (&["10.42.0.0/24,a,02:00:00:00:00:01"], "not an IPv4 address"),
            (&["10.42.0.9,a,ff:ff:ff:ff:ff:ff"], "one station"),
            (&["10.43.0.9,a,02:00:00:00:00:01"], "not another node"),
            (&["10.42.0.1,a,02:00:00:00:00:01"], "not another node"),
            (&["10.42.0.9,c,02:00:00:00:00:01"], "c is not given with --iface"),
            (&["10.42.0.9,a,02:00:00:00:00:01"; 5], "at most 4"),
        ] {
            let error = build(routes).unwrap_err().to_string();
            assert!(error.contains(fault), "{error}");
        }
    }
}
