//! The JSON of `xdpmesh-lab loops`, in which fields are only ever added, and its tables.

use serde::{Deserialize, Serialize};
use xdpmesh::cli::name_of;
use xdpmesh::terminal::table;

use super::Kind;

pub(super) const FORMAT_VERSION: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    pub format_version: u32,
    pub kernel: String,
    pub kind: Kind,
    pub length: u8,
    /// The requested rate, in packets per second.
    pub rate: u32,
    pub ttl: u8,
    pub route_lifetime_s: f64,
    pub seed: u64,
    pub rules: Vec<Outcome>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Outcome {
    pub damping: String,
    pub k: Option<u8>,
    pub packets: u64,
    /// The rate that the machine reached, in packets per second.
    pub rate: f64,
    pub transmissions_per_packet: f64,
    /// The packets relayed by each router of the loop.
    pub relayed: Vec<u64>,
    pub damped: u64,
    pub ttl_expired: u64,
    /// The remaining packets, which were lost to full queues in the loop.
    pub overflowed: u64,
    /// The time from the planting until the last router's route no longer led round the loop, or `None` if that was not
    /// seen.
    pub lifetime_s: Option<f64>,
    /// The time from the planting until the last router's route led to the destination.
    pub repair_s: Option<f64>,
    pub reordering: Vec<Disorder>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Disorder {
    pub depth: u16,
    pub packets: u64,
    pub false_drops: u64,
    pub missed_duplicates: u64,
}

/// One of a rule's two mistakes: a title, and how often it was made.
pub(super) type Mistake = (&'static str, fn(&Disorder) -> u64);

pub(super) const MISTAKES: [Mistake; 2] = [
    ("False drops, of packets up to DEPTH places late", |disorder| disorder.false_drops),
    ("Missed duplicates, of copies DEPTH places late", |disorder| disorder.missed_duplicates),
];

impl Disorder {
    pub(super) fn percent(&self, count: fn(&Self) -> u64) -> f64 {
        100.0 * count(self) as f64 / self.packets as f64
    }
}

impl Outcome {
    pub(super) fn title(&self) -> String {
        self.damping.clone() + &self.k.map(|k| format!(" (k = {k})")).unwrap_or_default()
    }
}

impl Report {
    pub(super) fn heading(&self) -> String {
        let Self { length, rate, ttl, route_lifetime_s, .. } = self;
        let kind = name_of(self.kind);
        format!("A {kind} loop of {length} routers, {rate} packets/s, TTL {ttl}, route lifetime {route_lifetime_s} s")
    }

    pub(super) fn depths(&self) -> Vec<u16> {
        self.rules.iter().take(1).flat_map(|rule| &rule.reordering).map(|disorder| disorder.depth).collect()
    }

    pub fn table(&self) -> String {
        let seconds = |time: Option<f64>| time.map_or("not seen".into(), |time| format!("{time:.3} s"));
        let rows = self.rules.iter().map(|rule| {
            vec![
                rule.title(),
                rule.packets.to_string(),
                format!("{:.0}", rule.rate),
                format!("{:.2}", rule.transmissions_per_packet),
                rule.damped.to_string(),
                rule.ttl_expired.to_string(),
                rule.overflowed.to_string(),
                seconds(rule.lifetime_s),
                seconds(rule.repair_s),
            ]
        });
        let header =
            ["DAMPING", "PACKETS", "PER SECOND", "TX/PACKET", "DAMPED", "TTL 0", "OVERFLOWED", "LIFETIME", "REPAIRED"];
        let mut parts = vec![self.heading(), table(&header, rows)];

        let depths: Vec<_> = ["DEPTH".into()].into_iter().chain(self.depths().iter().map(u16::to_string)).collect();
        for (title, count) in MISTAKES {
            let rows = self.rules.iter().map(|rule| {
                let shares = rule.reordering.iter().map(|disorder| format!("{:.2}%", disorder.percent(count)));
                [rule.title()].into_iter().chain(shares).collect()
            });
            parts.extend([title.into(), table(&depths.iter().map(String::as_str).collect::<Vec<_>>(), rows)]);
        }
        parts.join("\n\n")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_1_report_opens() {
        let json = r#"{"format_version":1,"kernel":"6.18","kind":"partial","length":2,"rate":100,"ttl":64,
            "route_lifetime_s":5.0,"seed":1,"rules":[{"damping":"last-k","k":3,"packets":100,"rate":99.9,
            "transmissions_per_packet":2.0,"relayed":[100,100],"damped":100,"ttl_expired":0,"overflowed":0,"lifetime_s":0.004,
            "repair_s":null,"reordering":[{"depth":8,"packets":1000,"false_drops":125,"missed_duplicates":0}]}]}"#;
        let report: Report = serde_json::from_str(json).unwrap();
        let words = report.table().split_whitespace().collect::<Vec<_>>().join(" ");
        assert!(words.contains("last-k (k = 3) 100 100 2.00 100 0 0 0.004 s not seen"), "{words}");
        assert!(words.contains("DEPTH 8 last-k (k = 3) 12.50%"), "{words}");
        assert!(report.plot().unwrap().contains("A partial loop of 2 routers"));
    }
}
