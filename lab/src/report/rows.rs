//! Gathers results into rows, one for each contender in each scenario, and rows into figures.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};

use super::metric::METRICS;
use crate::estimate::Estimate;
use crate::radio::Report;

pub type Settings = BTreeMap<String, String>;
type Samples = [Option<f64>; METRICS.len()];

/// The settings that tell one curve from another.
const CONTENDER: [&str; 6] =
    ["protocol", "detection", "without", "no-reply-suppression", "no-salvage", "no-overhearing"];
/// The settings that the papers plot against, each with the title of its axis.
const AXES: [(&str, &str); 4] =
    [("pause", "Pause time, s"), ("flows", "Flows"), ("speed", "Highest speed, m/s"), ("nodes", "Nodes")];
const MEAN_OF: &str = "mean of";

pub struct Row {
    pub settings: Settings,
    by_seed: BTreeMap<u64, Samples>,
    /// The number of table loops, or `None` where no table was checked: for the baselines, and under DSR.
    pub table_loops: Option<u64>,
}

/// Rows whose scenarios differ along one axis only.
pub struct Figure<'a> {
    pub scenario: Settings,
    pub axis: &'static str,
    /// Each contender's points, in the order of the axis.
    pub curves: BTreeMap<String, Vec<(f64, &'a Row)>>,
}

impl Row {
    pub fn seeds(&self) -> usize {
        self.by_seed.len()
    }

    pub fn estimate(&self, metric: usize) -> Option<Estimate> {
        Estimate::of(&self.by_seed.values().filter_map(|samples| samples[metric]).collect::<Vec<_>>())
    }

    pub fn scenario(&self) -> Settings {
        without(&self.settings, &CONTENDER)
    }

    pub fn contender(&self) -> String {
        let words = CONTENDER.iter().filter_map(|&flag| match (flag, self.settings.get(flag)?.as_str()) {
            ("detection", "mac") => None,
            ("protocol" | "detection", value) => Some(value.to_owned()),
            (_, value) => Some(phrase(flag, value)),
        });
        words.collect::<Vec<_>>().join(", ")
    }
}

pub fn phrase(flag: &str, value: &str) -> String {
    if value == "true" { flag.to_owned() } else { format!("{flag} {value}") }
}

fn without(settings: &Settings, flags: &[&str]) -> Settings {
    settings.clone().into_iter().filter(|(flag, _)| !flags.contains(&flag.as_str())).collect()
}

/// Gathers results into rows. The rows of one scenario are adjacent.
pub fn gather(results: &[Report]) -> Vec<Row> {
    let mut rows = BTreeMap::<&Settings, Row>::new();
    for result in results {
        let blank = || Row { settings: result.settings.clone(), by_seed: BTreeMap::new(), table_loops: None };
        let row = rows.entry(&result.settings).or_insert_with(blank);
        row.by_seed.insert(result.run.seed, METRICS.each_ref().map(|metric| (metric.of)(result)));
        if result.run.table_changes > 0 {
            *row.table_loops.get_or_insert(0) += result.run.table_loops;
        }
    }
    let mut rows: Vec<Row> = rows.into_values().collect();
    rows.sort_by(order);
    let mut by_rest = BTreeMap::<Settings, Vec<&Row>>::new();
    rows.iter().for_each(|row| by_rest.entry(without(&row.settings, &["pause"])).or_default().push(row));
    let means: Vec<Row> = by_rest.values().filter(|rows| rows.len() > 1).map(|rows| mean_over_pauses(rows)).collect();
    rows.extend(means);
    rows.sort_by(order);
    rows
}

fn order(a: &Row, b: &Row) -> Ordering {
    // Numbers sort by their value, and the pause time is compared last.
    let key = |row: &Row| {
        let rank = |(flag, value): (String, String)| (flag, value.parse().map_or(u64::MAX, f64::to_bits), value);
        let mut ranks: Vec<_> = row.scenario().into_iter().map(rank).collect();
        ranks.sort_by_key(|(flag, ..)| flag == "pause");
        (ranks, row.contender())
    };
    key(a).cmp(&key(b))
}

/// Averages rows over their pause times, as the DIR paper's tables do. A sample is the mean of one seed's runs, and a
/// seed that lacks a run is left out.
fn mean_over_pauses(rows: &[&Row]) -> Row {
    let mut settings = rows[0].settings.clone();
    let pauses: Vec<&str> = rows.iter().filter_map(|row| row.settings.get("pause")).map(String::as_str).collect();
    settings.insert("pause".into(), format!("{MEAN_OF} {}", pauses.join(", ")));
    let samples = |&seed: &u64| {
        let runs: Vec<&Samples> = rows.iter().map(|row| row.by_seed.get(&seed)).collect::<Option<_>>()?;
        let mean = |metric: usize| Some(runs.iter().map(|run| run[metric]).sum::<Option<f64>>()? / runs.len() as f64);
        Some((seed, std::array::from_fn(mean)))
    };
    let by_seed = rows[0].by_seed.keys().filter_map(samples).collect();
    Row { settings, by_seed, table_loops: rows.iter().map(|row| row.table_loops).sum() }
}

pub fn figures(rows: &[Row]) -> Vec<Figure<'_>> {
    let mut figures = Vec::new();
    for (flag, axis) in AXES {
        let mut of_axis = BTreeMap::<Settings, Figure<'_>>::new();
        for row in rows {
            if let Some(place) = row.settings.get(flag).and_then(|value| value.parse().ok()) {
                let scenario = without(&row.scenario(), &[flag]);
                let figure =
                    of_axis.entry(scenario.clone()).or_insert(Figure { scenario, axis, curves: BTreeMap::new() });
                figure.curves.entry(row.contender()).or_default().push((place, row));
            }
        }
        figures.extend(of_axis.into_values().filter(|figure| figure.curves.values().any(|curve| curve.len() > 1)));
    }
    figures
}

/// Returns the settings that all scenarios have in common.
pub fn shared(rows: &[Row]) -> Settings {
    let pairs: BTreeSet<_> = rows.iter().take(1).flat_map(Row::scenario).collect();
    pairs.into_iter().filter(|(flag, value)| rows.iter().all(|row| row.settings.get(flag) == Some(value))).collect()
}

/// The settings that are not `shared`, in words.
pub fn caption(scenario: &Settings, shared: &Settings) -> String {
    let own = scenario.iter().filter(|(flag, _)| !shared.contains_key(*flag));
    own.map(|(flag, value)| phrase(flag, value)).collect::<Vec<_>>().join(" · ").replace(char::is_control, " ")
}
