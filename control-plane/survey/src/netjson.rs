//! The survey as a NetJSON NetworkGraph.

use serde_json::{Value, json};

use crate::Survey;
use crate::text::inert_json;

/// NetJSON requires a cost, so a link that nobody has measured gets the highest that a router reports.
const UNMEASURED_COST_US: f64 = 1.3e6;

impl Survey {
    /// Formats a NetworkGraph. The cost of a link is that of its worse direction.
    pub fn netjson(&self) -> String {
        let nodes = self.nodes();
        let version = nodes.get(&self.origin).and_then(|origin| origin.version());
        let nodes = nodes.iter().map(|(address, node)| {
            let properties = json!({
                "answered": node.answered(),
                "gateway": node.is_gateway(),
                "version": node.version(),
                "prefixes": node.prefixes(),
                "warnings": node.warnings(),
            });
            json!({ "id": address, "label": node.name().unwrap_or(address.to_string()), "properties": properties })
        });
        let links = self.links.iter().map(|link| {
            let properties =
                json!({ "measured": link.cost_us().is_some(), "forward": link.forward, "backward": link.backward });
            let cost = link.cost_us().unwrap_or(UNMEASURED_COST_US);
            json!({ "source": link.source, "target": link.target, "cost": cost, "properties": properties })
        });
        let graph = json!({
            "type": "NetworkGraph",
            "protocol": format!("xdpmesh-{}", self.protocol),
            "version": version.as_deref().unwrap_or(env!("CARGO_PKG_VERSION")),
            "metric": "airtime",
            "router_id": self.origin,
            "nodes": nodes.collect::<Value>(),
            "links": links.collect::<Value>(),
        });
        inert_json(&format!("{graph:#}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::*;

    fn parsed(survey: &Survey) -> Value {
        serde_json::from_str(&survey.netjson()).unwrap()
    }

    fn column(list: &Value, key: &str) -> Value {
        list.as_array().unwrap().iter().map(|item| item[key].clone()).collect()
    }

    #[test]
    fn describes_every_router_and_link() {
        let graph = parsed(&village());
        let head = ["type", "protocol", "version", "metric", "router_id"].map(|key| graph[key].as_str().unwrap());
        assert_eq!(head, ["NetworkGraph", "xdpmesh-dos", "0.1.0", "airtime", "10.0.0.1"]);
        assert_eq!(column(&graph["nodes"], "label"), json!(["hall", "Mill Roof", "10.0.0.3"]));
        assert_eq!(graph["nodes"][0]["properties"]["gateway"], true);
        assert_eq!(column(&graph["links"], "cost"), json!([440.0, 20.0, UNMEASURED_COST_US]));
        assert_eq!(graph["links"][0]["properties"]["backward"]["loss"], 0.5);
    }

    #[test]
    fn ids_are_unique_and_cover_the_ends_of_links() {
        let graph = parsed(&survey(vec![router(1, "a"), router(1, "b")], vec![link(1, 9)]));
        assert_eq!(column(&graph["nodes"], "id"), json!(["10.0.0.1", "10.0.0.9"]));
        assert_eq!(graph["nodes"][0]["label"], "a / b");
    }

    #[test]
    fn a_cost_that_is_not_finite_counts_as_unmeasured() {
        let mut survey = village();
        survey.links[2].forward.cost_us = Some(f64::INFINITY);
        assert_eq!(parsed(&survey)["links"][2]["cost"], UNMEASURED_COST_US);
    }

    #[test]
    fn hostile_names_are_escaped_and_read_back_unchanged() {
        assert_safe_for_terminal(&hostile().netjson());
        assert_eq!(column(&parsed(&hostile())["nodes"], "label"), json!(HOSTILE));
    }
}
