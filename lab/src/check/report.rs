//! What a check has found, as JSON and as a table. Fields are only ever added.

use serde::{Deserialize, Serialize};
use xdpmesh::terminal::table;

pub(super) const FORMAT_VERSION: u32 = 1;
const LEGEND: &str = "Every order of moves, with frames delayed, lost and duplicated at will, up to so many requests\n\
                      for D and so many faults: link failures, expiries, and at most one reboot.";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub format_version: u32,
    pub without: Option<String>,
    pub searches: Vec<Search>,
    pub schedules: Vec<Schedules>,
    /// The first violation found, which ends the check.
    pub violation: Option<Violation>,
    /// The reason why the remaining searches were not finished.
    pub unfinished: Option<String>,
}

/// The exhaustive search of one network.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Search {
    pub protocol: String,
    pub network: String,
    pub requests: u8,
    pub faults: u8,
    pub states: usize,
    pub node_states: usize,
    pub loops: bool,
}

/// The fault schedules of one protocol that have passed.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Schedules {
    pub protocol: String,
    pub first_seed: u64,
    pub passed: u64,
    pub table_changes: u64,
    pub link_failures: u64,
    pub neighbor_restarts: u64,
    pub pairs_connected: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Violation {
    pub protocol: String,
    /// Whether the violation is a loop. Otherwise it is a pair of nodes that finds no route.
    pub is_loop: bool,
    pub summary: String,
    /// The seed of the failed schedule, or `None` for a search.
    pub seed: Option<u64>,
    /// A search's moves, or a schedule's script.
    pub trace: Vec<String>,
    /// The command that replays the violation. For a schedule, it reads the script from standard input.
    pub replay: String,
}

impl Report {
    pub fn table(&self) -> String {
        let mut sections = Vec::new();
        if !self.searches.is_empty() {
            let rows = self.searches.iter().map(|search| {
                let counts = [search.requests.into(), search.faults.into(), search.states, search.node_states]
                    .map(|count| count.to_string());
                let verdict = if search.loops { "LOOP" } else { "no loop" };
                [&[search.protocol.clone(), search.network.clone()], &counts[..], &[verdict.into()]].concat()
            });
            sections.push(LEGEND.into());
            sections.push(table(&["PROTOCOL", "LINKS", "REQUESTS", "FAULTS", "STATES", "NODE STATES", "RESULT"], rows));
        }
        if !self.schedules.is_empty() {
            let rows = self.schedules.iter().map(|run| {
                let counts =
                    [run.passed, run.table_changes, run.link_failures, run.neighbor_restarts, run.pairs_connected];
                [run.protocol.clone()].into_iter().chain(counts.map(|count| count.to_string())).collect()
            });
            let header = ["PROTOCOL", "PASSED", "TABLE CHANGES", "LINK FAILURES", "RESTARTS SEEN", "PAIRS CONNECTED"];
            sections.push(table(&header, rows));
        }
        sections.push(match &self.violation {
            None if self.unfinished.is_some() => "No loop so far, but the check is not finished.".into(),
            None => "No loop.".into(),
            Some(Violation { summary, seed: Some(_), trace, replay, .. }) => {
                format!("{summary}. To replay it:\n\n{replay} <<'END'\n{}\nEND", trace.join("\n"))
            }
            Some(Violation { summary, seed: None, trace, replay, .. }) => {
                format!("{summary}:\n  {}\n\nTo replay it: {replay}", trace.join("\n  "))
            }
        });
        sections.join("\n\n")
    }
}
