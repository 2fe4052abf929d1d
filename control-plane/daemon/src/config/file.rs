//! Reading a config file as TOML, however an editor has saved it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use toml::de::{DeTable, DeValue};

const MAX_BYTES: u64 = 4 << 20;

#[derive(Clone, Debug)]
pub(super) enum Value {
    Switch(bool),
    Text(String),
}

#[derive(Debug)]
pub(super) struct Entry {
    pub key: String,
    pub line: usize,
    /// The values, each with its line number. A single value counts as a list of one.
    pub values: Vec<(usize, Value)>,
}

pub(super) fn read(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_BYTES, "it is longer than {} MiB", MAX_BYTES >> 20);
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    Ok(match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        // A comment may be in any encoding.
        all => String::from_utf8_lossy(all).into_owned(),
    })
}

/// Returns the entries in the file's order.
pub(super) fn parse(text: &str) -> Result<Vec<Entry>> {
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    let text: String = text.split_inclusive('\n').map(with_lower_case_boolean).collect();
    let line_starts: Vec<usize> = text.match_indices('\n').map(|(at, _)| at + 1).collect();
    let line_at = |offset: usize| 1 + line_starts.partition_point(|&start| start <= offset);
    let table = DeTable::parse(&text).map_err(|error| {
        let line = line_at(error.span().map_or(0, |span| span.start.min(text.len().saturating_sub(1))));
        let content = text.lines().nth(line - 1).unwrap_or_default().trim();
        let is_bare = content.split_once('=').is_some_and(|(_, value)| !value.contains(['"', '\'']));
        let hint = if is_bare { " (text and addresses need quotes)" } else { "" };
        anyhow!("line {line}: {}, in `{content:.80}`{hint}", error.message())
    })?;

    let mut entries = Vec::new();
    for (key, value) in table.get_ref() {
        let (line, key) = (line_at(key.span().start), key.get_ref().to_string());
        let items = value.get_ref().as_array().map_or_else(|| vec![value], |items| items.iter().collect());
        let values = items.into_iter().map(|item| {
            let line = line_at(item.span().start);
            Ok((line, value_of(item.get_ref()).with_context(|| format!("line {line}: {key}"))?))
        });
        entries.push(Entry { values: values.collect::<Result<_>>()?, key, line });
    }
    entries.sort_by_key(|entry| entry.line);
    Ok(entries)
}

fn value_of(value: &DeValue<'_>) -> Result<Value> {
    Ok(match value {
        DeValue::String(text) if text.contains('\u{fffd}') => bail!("it is not UTF-8"),
        DeValue::String(text) => Value::Text(text.to_string()),
        DeValue::Integer(number) => Value::Text(i64::from_str_radix(number.as_str(), number.radix())?.to_string()),
        DeValue::Float(number) => Value::Text(number.as_str().into()),
        DeValue::Boolean(is_on) => Value::Switch(*is_on),
        DeValue::Table(_) => bail!("the file has no sections: all keys stand at the top"),
        _ => bail!("it takes text, a number, true or false, or a list of those"),
    })
}

/// Lets a boolean be written in any case, although TOML accepts only `true` and `false`.
fn with_lower_case_boolean(line: &str) -> String {
    let value = line.split('#').next().and_then(|code| code.split_once('=')).map(|(_, value)| value.trim());
    let is_boolean = value.is_some_and(|value| ["true", "false"].iter().any(|word| value.eq_ignore_ascii_case(word)));
    if is_boolean { line.to_ascii_lowercase() } else { line.to_owned() }
}
