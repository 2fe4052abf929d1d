//! Reading and writing the values that several flags share.

use std::ops::RangeInclusive;
use std::time::Duration;

use clap::ValueEnum;

/// How a value is written on the command line.
pub fn name_of(value: impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

/// Reads a span of time to the millisecond, such as `2.5`, `2.5s` or `2500ms`.
pub fn seconds(range: RangeInclusive<f64>) -> impl Fn(&str) -> Result<Duration, String> + Clone + Send + Sync {
    move |text| {
        let text = text.trim().to_ascii_lowercase();
        let (number, per_second) =
            text.strip_suffix("ms").map_or((text.strip_suffix('s').unwrap_or(&text), 1.0), |number| (number, 1e3));
        let seconds = number.trim().parse::<f64>().ok().map(|number| number / per_second);
        let seconds = seconds.filter(|seconds| range.contains(seconds));
        let seconds = seconds.ok_or(format!("expected {} to {} seconds", range.start(), range.end()))?;
        Ok(Duration::from_millis((seconds * 1e3).round() as u64))
    }
}
