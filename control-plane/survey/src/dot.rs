//! The survey in Graphviz's language.

use crate::text::cost;
use crate::{Survey, plain};

impl Survey {
    /// Formats an undirected graph. Gateways are boxes, routers with warnings are filled, and those that did not answer
    /// are dashed.
    pub fn dot(&self) -> String {
        let mut lines = vec!["graph mesh {".to_owned(), "  overlap=false;".to_owned()];
        for (address, node) in self.nodes() {
            let name = node.name().map(|name| escaped(&name) + "\\n").unwrap_or_default();
            let shape = if node.is_gateway() { ", shape=box" } else { "" };
            let style = match (node.answered(), node.warnings().is_empty()) {
                (false, _) => ", style=dashed",
                (true, false) => ", style=filled, fillcolor=gold",
                (true, true) => "",
            };
            lines.push(format!("  \"{address}\" [label=\"{name}{address}\"{shape}{style}];"));
        }
        for link in &self.links {
            let look = link.cost_us().map_or("style=dotted".into(), |micros| format!("label=\"{}\"", cost(micros)));
            lines.push(format!("  \"{}\" -- \"{}\" [{look}];", link.source, link.target));
        }
        lines.join("\n") + "\n}"
    }
}

/// Escapes text for a quoted label, in which Graphviz expands both backslashes and HTML entities.
fn escaped(text: &str) -> String {
    plain(text).replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;")
}

#[cfg(test)]
mod tests {
    use crate::fixtures::*;

    #[test]
    fn marks_gateways_warnings_and_who_did_not_answer() {
        let expected = r#"graph mesh {
  overlap=false;
  "10.0.0.1" [label="hall\n10.0.0.1", shape=box];
  "10.0.0.2" [label="Mill Roof\n10.0.0.2", style=filled, fillcolor=gold];
  "10.0.0.3" [label="10.0.0.3", style=dashed];
  "10.0.0.1" -- "10.0.0.2" [label="440 us"];
  "10.0.0.1" -- "10.0.0.2" [label="20 us"];
  "10.0.0.2" -- "10.0.0.3" [style=dotted];
}"#;
        assert_eq!(village().dot(), expected);
    }

    #[test]
    fn hostile_names_stay_in_their_labels() {
        let dot = hostile().dot();
        assert_safe_for_terminal(&dot);
        assert_eq!(dot.lines().count(), 2 * HOSTILE.len() + 3);
        assert!(dot.contains(r#"[label="a\"]; \"b' &amp;lt;\n10.0.0.3","#), "{dot}");
        assert!(dot.contains(r#"[label="back\\N\\\n10.0.0.4","#), "{dot}");
    }
}
