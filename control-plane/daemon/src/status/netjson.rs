//! `xdpmesh show --netjson`: this router's view, in NetJSON's objects.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::path::Path;

use anyhow::{Result, bail};
use serde_json::{Value, json};

use super::model::{Neighbor, Neighbors, Prefixes, Routes, Status};
use super::query;
use crate::cli::Topic;

pub(super) fn show(state_dir: &Path, topic: Topic) -> Result<String> {
    if topic == Topic::Counters {
        bail!("NetJSON has no object for these counters: use --json, or `xdpmesh run --metrics`");
    }
    let status: Status = query(state_dir, Topic::Status)?;
    // A release from before announcements does not answer this query.
    let prefixes = query(state_dir, Topic::Prefixes).ok();
    let routes = || query(state_dir, Topic::Routes).map(|routes| network_routes(&status, &routes, prefixes.as_ref()));
    let graph = || query(state_dir, Topic::Neighbors).map(|neighbors| network_graph(&status, &neighbors));
    let object = match topic {
        Topic::Routes | Topic::Prefixes => routes()?,
        Topic::Neighbors => graph()?,
        Topic::Status | Topic::Counters => json!({ "type": "NetworkCollection", "collection": [graph()?, routes()?] }),
    };
    Ok(serde_json::to_string_pretty(&object)?)
}

fn router_id(status: &Status) -> &str {
    status.address.split('/').next().unwrap_or_default()
}

fn object(kind: &str, metric: &str, status: &Status) -> Value {
    let protocol = format!("xdpmesh-{}", status.protocol);
    json!({ "type": kind, "protocol": protocol, "version": status.version, "metric": metric, "router_id": router_id(status) })
}

fn network_routes(status: &Status, routes: &Routes, prefixes: Option<&Prefixes>) -> Value {
    let to_nodes = routes.routes.iter().flat_map(|route| {
        route.next_hops.iter().filter(|hop| hop.weight > 0).map(|hop| {
            let next = hop.neighbor.map_or(hop.mac.clone(), |neighbor| neighbor.to_string());
            let destination = format!("{}/32", route.destination);
            json!({ "destination": destination, "next": next, "device": hop.interface, "cost": hop.hops.unwrap_or(0) })
        })
    });
    let to_prefixes = prefixes.into_iter().flat_map(|all| &all.prefixes).filter_map(|prefix| {
        let best = prefix.edges.first().filter(|edge| edge.hops > 0)?;
        Some(json!({ "destination": prefix.prefix, "next": best.address, "device": status.device, "cost": best.hops }))
    });
    let mut object = object("NetworkRoutes", "hop", status);
    object["routes"] = to_nodes.chain(to_prefixes).collect();
    object
}

fn network_graph(status: &Status, neighbors: &Neighbors) -> Value {
    let link = |neighbor: &Neighbor| {
        let cost = (1e3 / neighbor.quality.max(0.001)).round() / 1e3;
        let properties =
            json!({ "interface": neighbor.interface, "mac": neighbor.mac, "distrusted": neighbor.distrusted });
        json!({ "source": router_id(status), "target": neighbor.address, "cost": cost, "properties": properties })
    };
    let others: BTreeSet<Ipv4Addr> = neighbors.neighbors.iter().map(|neighbor| neighbor.address).collect();
    let ids = [router_id(status).to_owned()].into_iter().chain(others.iter().map(Ipv4Addr::to_string));
    let mut object = object("NetworkGraph", "etx", status);
    object["nodes"] = ids.map(|id| json!({ "id": id })).collect();
    object["links"] = neighbors.neighbors.iter().map(link).collect();
    object
}
