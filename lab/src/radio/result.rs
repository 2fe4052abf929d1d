//! A run's result: the simulator's report and a little more. Fields are only ever added.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use crate::input::Text;
use crate::sim;

const NEWEST_VERSION: u64 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    #[serde(flatten)]
    pub run: sim::Report,
    pub settings: BTreeMap<String, String>,
    pub goodput_bps: Option<f64>,
    pub search_lasts_s: Option<f64>,
}

impl Report {
    pub fn read(path: &Path) -> Result<Self> {
        let no_result = || format!("{} is no result of `xdpmesh-lab radio`", path.display());
        let json: serde_json::Value = serde_json::from_str(Text::read(path)?.as_str()).with_context(no_result)?;
        let version = json["format_version"].as_u64().unwrap_or_default();
        ensure!(version <= NEWEST_VERSION, "{} has format {version}, which needs a later release", path.display());
        serde_json::from_value(json).with_context(no_result)
    }

    /// Reads the result in a file, or those in all JSON files of a folder.
    pub fn read_all(path: &Path) -> Result<Vec<(PathBuf, Self)>> {
        let mut files = vec![path.to_owned()];
        if path.is_dir() {
            let entries = fs::read_dir(path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
            files = entries.with_context(|| format!("cannot read {}", path.display()))?;
            files.retain(|file| file.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("json")));
            files.sort();
        }
        files.into_iter().map(|file| Self::read(&file).map(|report| (file, report))).collect()
    }

    pub fn table(&self) -> String {
        let mut text = self.run.table();
        text.extend(self.goodput_bps.map(|bits| format!("\n\nTCP carried {:.1} kbit/s.", bits / 1e3)));
        text.extend(self.search_lasts_s.map(|span| format!("\n\nA source's first search lasted it {span:.1} s.")));
        text
    }
}

/// The file for a result. It is created before the run, so that a bad path does not waste the run.
pub(super) struct Output {
    path: PathBuf,
    draft: NamedTempFile,
}

impl Output {
    pub fn create(path: &Path) -> Result<Self> {
        ensure!(
            !path.exists() || Report::read(path).is_ok(),
            "--output would overwrite {}, which is no result",
            path.display()
        );
        let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
        let draft = tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(folder);
        Ok(Self { path: path.into(), draft: draft.with_context(|| format!("cannot write {}", path.display()))? })
    }

    pub fn save(mut self, report: &Report) -> Result<()> {
        let written = writeln!(self.draft, "{}", serde_json::to_string_pretty(report)?)
            .and_then(|()| self.draft.as_file().sync_all())
            .and_then(|()| self.draft.persist(&self.path).map_err(|failure| failure.error));
        written.map(drop).with_context(|| format!("cannot write {}", self.path.display()))
    }
}
