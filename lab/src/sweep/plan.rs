//! A scenario file: flags of `radio`, each with one value or a list, and the runs that they make.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{CommandFactory, Parser};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::input::Text;
use crate::radio;

const FORMAT_VERSION: &str = "1";
const MAX_RUNS: usize = 100_000;
const FILE_FLAGS: [&str; 4] = ["movement", "topology", "traffic", "script"];
/// The flags that a sweep refuses, because each run would write the same file.
const OUTPUT_FLAGS: [&str; 2] = ["output", "pcap"];

/// The values of each flag.
type Values = BTreeMap<String, Vec<String>>;

#[derive(Parser)]
#[command(no_binary_name = true, disable_help_flag = true)]
struct Line {
    #[command(flatten)]
    options: radio::Options,
    #[command(flatten)]
    extras: crate::sim::Extras,
}

pub struct Run {
    pub flags: Vec<String>,
    pub options: radio::Options,
    /// Every setting that decides the result, except the seed.
    pub settings: BTreeMap<String, String>,
}

/// Reads the runs of a scenario file. `changes`, such as `seed=1,2,3`, replace what the file says.
pub fn read(path: &Path, changes: &[String]) -> Result<Vec<Run>> {
    let file = File { text: Text::read(path)?, path };
    let changes = changes.iter().map(|change| change_of(change).with_context(|| format!("--set {change}")));
    let changes: Values = changes.collect::<Result<_>>()?;
    let mut runs = Vec::new();
    for (place, mut values) in file.parts()? {
        values.extend(changes.clone());
        let count = values.values().fold(1, |count: usize, list| count.saturating_mul(list.len()));
        ensure!(count <= MAX_RUNS - runs.len(), "{place}: a sweep takes {MAX_RUNS} runs");
        for flags in combinations(&values) {
            let Line { options, extras } = parse(&flags).with_context(|| format!("{place}: {}", flags.join(" ")))?;
            runs.push(Run { flags, settings: options.settings_with(extras), options });
        }
    }
    Ok(runs)
}

fn parse(flags: &[String]) -> Result<Line> {
    let cause = |error: clap::Error| {
        anyhow!("{}", error.to_string().split("\n\n").next().unwrap_or_default().replace("error: ", ""))
    };
    let line = Line::try_parse_from(flags).map_err(cause)?;
    radio::check_with(&line.options, line.extras).map(|()| line)
}

fn change_of(text: &str) -> Result<(String, Vec<String>)> {
    let (key, values) = text.split_once('=').context("expected FLAG=VALUE,VALUE...")?;
    Ok((flag_named(key)?, expand(values.split(',').map(|value| value.trim().to_owned()))?))
}

fn flag_named(key: &str) -> Result<String> {
    let flag = key.trim().trim_start_matches('-').to_lowercase().replace('_', "-");
    ensure!(
        Line::command().get_arguments().any(|known| known.get_long() == Some(&flag)),
        "`radio` has no flag `{key}`"
    );
    ensure!(!OUTPUT_FLAGS.contains(&flag.as_str()), "a sweep has no `{flag}`");
    Ok(flag)
}

/// Expands ranges: `1..10` stands for the whole numbers from 1 to 10.
fn expand(values: impl Iterator<Item = String>) -> Result<Vec<String>> {
    let mut all = Vec::new();
    for value in values {
        match value.split_once("..").map(|(first, last)| (first.parse::<u64>(), last.parse::<u64>())) {
            Some((Ok(first), Ok(last))) => {
                ensure!(first <= last && last - first < MAX_RUNS as u64, "{value} is not 1 to {MAX_RUNS} numbers");
                all.extend((first..=last).map(|number| number.to_string()));
            }
            _ => all.push(value),
        }
    }
    ensure!(!all.is_empty(), "the list is empty");
    Ok(all)
}

fn combinations(values: &Values) -> Vec<Vec<String>> {
    let command = Line::command();
    values.iter().fold(vec![Vec::new()], |lines, (flag, list)| {
        let is_switch =
            command.get_arguments().any(|known| known.get_long() == Some(flag) && !known.get_action().takes_values());
        let word = |value: &String| match value.to_lowercase().as_str() {
            "true" if is_switch => Some(format!("--{flag}")),
            "false" if is_switch => None,
            _ => Some(format!("--{flag}={value}")),
        };
        lines
            .iter()
            .flat_map(|line| list.iter().map(|value| line.iter().cloned().chain(word(value)).collect()))
            .collect()
    })
}

struct File<'a> {
    text: Text,
    path: &'a Path,
}

impl File<'_> {
    fn place(&self, offset: usize) -> String {
        let newlines = self.text.as_str().bytes().take(offset).filter(|&byte| byte == b'\n').count();
        format!("{}:{}", self.path.display(), newlines + 1)
    }

    /// Returns each part's file and line, and its values. A part inherits the top-level keys that it does not replace.
    fn parts(&self) -> Result<Vec<(String, Values)>> {
        let fault = |error: toml::de::Error| {
            anyhow!("{}: {}", self.place(error.span().map_or(0, |span| span.start)), error.message())
        };
        let mut top = DeTable::parse(self.text.as_str()).map_err(fault)?.into_inner();
        let mut take = |name: &str| {
            let key = top.keys().find(|key| key.get_ref().eq_ignore_ascii_case(name))?.clone();
            top.remove(&key)
        };
        let (version, parts) = (take("version"), take("part"));
        let version = version.map_or(Ok(FORMAT_VERSION.into()), |version| text_of(version.get_ref()))?;
        ensure!(
            version == FORMAT_VERSION,
            "{} has version {version}, and this release reads {FORMAT_VERSION}",
            self.path.display()
        );
        let common = self.values(&top)?;
        let Some(parts) = parts else {
            ensure!(!common.is_empty(), "{} names no flag of `radio`", self.path.display());
            return Ok(vec![(self.path.display().to_string(), common)]);
        };
        let no_part = |at: usize| format!("{}: each part starts with [[part]]", self.place(at));
        let part = |part: &Spanned<DeValue<'_>>| {
            let own = self.values(part.get_ref().as_table().with_context(|| no_part(part.span().start))?)?;
            Ok((self.place(part.span().start), common.clone().into_iter().chain(own).collect()))
        };
        parts.get_ref().as_array().with_context(|| no_part(parts.span().start))?.iter().map(part).collect()
    }

    fn values(&self, table: &DeTable<'_>) -> Result<Values> {
        let mut values = Values::new();
        for (key, value) in table {
            let mut add = || {
                let flag = flag_named(key.get_ref())?;
                let items = value.get_ref().as_array().map_or_else(|| vec![value], |items| items.iter().collect());
                let texts = items.into_iter().map(|item| text_of(item.get_ref())).collect::<Result<Vec<_>>>()?;
                let list = expand(texts.into_iter().map(|text| self.beside(&flag, text)))?;
                ensure!(values.insert(flag, list).is_none(), "`{}` is there twice", key.get_ref());
                Ok(())
            };
            add().with_context(|| self.place(key.span().start))?;
        }
        Ok(values)
    }

    /// Resolves an input's path against the scenario file's folder. A topology may also be a shape.
    fn beside(&self, flag: &str, value: String) -> String {
        let path = self.path.with_file_name("").join(&value);
        if FILE_FLAGS.contains(&flag) && (flag != "topology" || path.exists()) {
            path.display().to_string()
        } else {
            value
        }
    }
}

fn text_of(value: &DeValue<'_>) -> Result<String> {
    Ok(match value {
        DeValue::String(text) => text.trim().to_owned(),
        DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())?.to_string(),
        DeValue::Float(number) => number.as_str().into(),
        DeValue::Boolean(is_on) => is_on.to_string(),
        _ => bail!("a value is text, a number, true or false, or a list of those"),
    })
}
