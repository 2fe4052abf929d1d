//! ns-2's AODV and DSR, which three of the papers compared with. They do far better than ns-3's.

mod script;
mod trace;

use std::io::{BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};

use self::trace::Trace;
use super::{Options, Outcome};
use crate::interrupt;
use crate::progress::Progress;
use crate::sim::Scenario;

const MISSING: &str = "cannot run ns, which Debian has in the package ns2";
const LINES_PER_LOOK: usize = 1024;

pub fn find() -> Result<()> {
    Command::new("ns").stdin(Stdio::null()).output().map(drop).context(MISSING)
}

pub fn run(options: &Options, scenario: &Scenario) -> Result<Outcome> {
    let (program, mut errors) = (tempfile::NamedTempFile::new()?, tempfile::tempfile()?);
    let mut writer = BufWriter::new(program.as_file());
    script::write(&mut writer, options, scenario)?;
    writer.flush()?;
    let mut ns = Command::new("ns");
    ns.arg(program.path()).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(errors.try_clone()?);
    let mut ns = ns.spawn().context(MISSING)?;

    let (mut trace, progress) =
        (Trace::default(), Progress::new("simulated seconds", options.setting.duration.as_secs()));
    let mut lines = BufReader::new(ns.stdout.take().context("ns has no output")?).split(b'\n').enumerate();
    let read = lines.try_for_each(|(number, line)| {
        trace.read(&String::from_utf8_lossy(&line?));
        if number % LINES_PER_LOOK == 0 {
            progress.set(trace.now.as_secs());
        }
        interrupt::check()
    });
    if read.is_err() {
        ns.kill()?;
    }
    let status = ns.wait()?;
    read.and(interrupt::check())?;
    let Some(tcp_bytes) = trace.tcp_bytes else {
        let mut said = String::new();
        errors.rewind().and_then(|()| errors.read_to_string(&mut said))?;
        let last = said.lines().rfind(|line| !line.trim().is_empty()).unwrap_or_default();
        bail!("ns-2 stopped after {:.1} simulated seconds, with {status}: {last}", trace.now.as_secs_f64());
    };
    Ok(Outcome { tally: trace.tally, tcp_bytes, ..Outcome::default() })
}
