//! The report as CSV: a line for each row, with all its settings.

use std::collections::BTreeSet;

use anyhow::Result;

use super::metric::METRICS;
use super::rows::Row;

const FORMAT_VERSION: u32 = 1;

pub fn text(rows: &[Row]) -> Result<String> {
    let flags: BTreeSet<&String> = rows.iter().flat_map(|row| row.settings.keys()).collect();
    let mut writer = csv::Writer::from_writer(Vec::new());
    let mut titles = vec!["format_version".to_owned()];
    titles.extend(flags.iter().map(|flag| as_text(&flag.replace('-', "_"))));
    titles.extend(["seeds".into(), "table_loops".into()]);
    // The last metric is only for runs with a group, and the others' columns stay as released.
    let count = METRICS.len() - usize::from(rows.iter().all(|row| row.estimate(METRICS.len() - 1).is_none()));
    titles.extend(METRICS[..count].iter().flat_map(|metric| [metric.field.into(), format!("{}_ci95", metric.field)]));
    writer.write_record(titles)?;
    for row in rows {
        let mut cells = vec![FORMAT_VERSION.to_string()];
        cells.extend(flags.iter().map(|&flag| row.settings.get(flag).map(|value| as_text(value)).unwrap_or_default()));
        cells.extend([row.seeds().to_string(), row.table_loops.map(|count| count.to_string()).unwrap_or_default()]);
        for estimate in (0..count).map(|metric| row.estimate(metric)) {
            let numbers = [estimate.map(|estimate| estimate.mean), estimate.and_then(|estimate| estimate.margin)];
            cells.extend(numbers.map(|number| number.map(|number| number.to_string()).unwrap_or_default()));
        }
        writer.write_record(cells)?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}

/// Escapes a cell that a spreadsheet would take for a formula, as it would some file names.
fn as_text(cell: &str) -> String {
    if cell.trim_start().starts_with(['=', '+', '-', '@']) { format!("'{cell}") } else { cell.to_owned() }
}
