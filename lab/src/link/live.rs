//! Applies settings to the links of a live mesh. The kernel loses frames, and a delay line gives them their time.
//!
//! Each `xdpmesh-lab` command is a new process, so the state is in the mesh's folder. A direction that has been set has
//! a log there, and one that has a delay line also has its socket.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::LinkSettings;
use super::delay_line::{Request, TAP_FRAMES, ask, device};
use super::schedule::Timing;
use crate::medium::Medium;
use crate::{Workdir, interrupt, router_binary};

const PATIENCE: Duration = Duration::from_secs(30);

/// The sender and the receiver.
type Direction = (u8, u8);

#[derive(Debug)]
pub struct LiveLinks {
    folder: PathBuf,
    /// The qualities that the topology gives. All other directions are perfect.
    qualities: BTreeMap<Direction, f64>,
}

impl LiveLinks {
    pub fn new(workdir: &Workdir, qualities: &[(Direction, f64)]) -> Self {
        Self { folder: workdir.path().to_owned(), qualities: qualities.iter().copied().collect() }
    }

    /// Gives a new medium the topology's qualities.
    pub fn start(&self, medium: &Medium) -> Result<()> {
        medium.set_loss(self.qualities.keys().map(|&direction| self.losses(direction, &LinkSettings::default())))
    }

    pub fn set(&self, medium: &Medium, direction: Direction, settings: &LinkSettings) -> Result<()> {
        settings.check()?;
        let log = File::options().create(true).append(true).open(self.file(direction, "log"))?;
        let socket = self.file(direction, "sock");
        if settings.timing == Timing::default() {
            self.stop_delay_line(medium, direction)?;
        } else if ask(&socket, &Request::Set(settings.timing)).is_err() {
            // A delay line that was killed has left its filter behind.
            self.stop_delay_line(medium, direction)?;
            self.start_delay_line(medium, direction, settings.timing, log)?;
        }
        medium.set_loss([self.losses(direction, settings)])
    }

    /// Returns a direction to what the topology says. This costs nothing if the direction was never set.
    pub fn restore(&self, medium: &Medium, direction: Direction) -> Result<()> {
        let log = self.file(direction, "log");
        if log.exists() {
            self.set(medium, direction, &LinkSettings::default())?;
            fs::remove_file(log)?;
        }
        Ok(())
    }

    /// Ends a direction's delay line, for a medium that is about to go.
    pub fn abandon(&self, direction: Direction) {
        let _ = ask(&self.file(direction, "sock"), &Request::Stop);
    }

    fn file(&self, (from, to): Direction, ending: &str) -> PathBuf {
        self.folder.join(format!("link{from}-{to}.{ending}"))
    }

    fn losses(&self, direction: Direction, settings: &LinkSettings) -> (Direction, [f64; 2]) {
        (direction, settings.losses(self.qualities.get(&direction).copied().unwrap_or(1.0)))
    }

    fn start_delay_line(&self, medium: &Medium, (from, to): Direction, timing: Timing, log: File) -> Result<()> {
        let program = router_binary()?.with_file_name("xdpmesh-lab");
        ensure!(program.is_file(), "a delay or a rate needs {}: run `cargo xtask build`", program.display());
        let socket = self.file((from, to), "sock");
        let mut command = medium.netns.command(program);
        command.args(["delay-line", &from.to_string(), &to.to_string()]).arg(&socket).process_group(0);
        let mut child =
            command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).spawn().context("cannot run ip")?;

        let started = interrupt::wait_for("a delay line to start", PATIENCE, || {
            if child.try_wait()?.is_some() {
                let log = fs::read_to_string(self.file((from, to), "log"))?;
                bail!("the delay line from {from} to {to} did not start: {}", log.lines().last().unwrap_or_default());
            }
            Ok(ask(&socket, &Request::Set(timing)).is_ok())
        });
        let started = started.and_then(|()| {
            medium.netns.ip(&format!("link set dev {} up txqueuelen {TAP_FRAMES}", device(from, to)))?;
            medium.divert(from, to, &device(from, to))
        });
        if started.is_err() {
            let _ = child.kill();
        }
        // Without a waiter, the process would stay a zombie for as long as this program runs.
        std::thread::spawn(move || child.wait());
        started
    }

    fn stop_delay_line(&self, medium: &Medium, (from, to): Direction) -> Result<()> {
        let socket = self.file((from, to), "sock");
        if !socket.exists() {
            return Ok(());
        }
        // The line is emptied first, so that frames on the bridge do not overtake those in it. It may be dead already.
        let _ = ask(&socket, &Request::Set(Timing::default()));
        medium.end_diversion(from, to)?;
        self.abandon((from, to));
        Ok(fs::remove_file(socket)?)
    }
}
