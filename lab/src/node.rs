//! A namespace, and the router that runs in it.

use std::fs::{self, File};
use std::net::Ipv4Addr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, kill_process};
use xdpmesh::cli::{STATE_DIR_VARIABLE, Topic};
use xdpmesh::status::model::{Counters, Health, Links, Prefixes, Problem, Routes, Status};
use xdpmesh::status::query;

use crate::{Netns, Workdir, interrupt};

const PATIENCE: Duration = Duration::from_secs(30);

/// The `xdpmesh` that was built or installed with this program.
pub fn router_binary() -> Result<PathBuf> {
    let this = std::env::current_exe()?;
    // Test programs are one folder further down.
    let mut beside = this.ancestors().skip(1).take(2).map(|dir| dir.join("xdpmesh"));
    beside
        .find(|file| file.is_file())
        .with_context(|| format!("no xdpmesh beside {}: run `cargo xtask build`", this.display()))
}

/// One node of the lab. Dropping it stops the router and deletes the namespace.
#[derive(Debug)]
pub struct Node {
    number: u8,
    state_dir: PathBuf,
    /// The router's process, if this process started it.
    child: Option<Child>,
    pub netns: Netns,
}

impl Node {
    /// Creates node `number` of the lab, with no interfaces and no router yet.
    pub fn create(workdir: &Workdir, number: u8) -> Result<Self> {
        Ok(Self::new(workdir, number, Netns::create(workdir.netns_name(&number.to_string()))?))
    }

    pub(crate) fn adopt(workdir: &Workdir, number: u8) -> Self {
        Self::new(workdir, number, Netns::adopt(workdir.netns_name(&number.to_string())))
    }

    fn new(workdir: &Workdir, number: u8, netns: Netns) -> Self {
        Self { number, state_dir: workdir.path().join(number.to_string()), child: None, netns }
    }

    pub fn number(&self) -> u8 {
        self.number
    }

    pub fn address(&self) -> Ipv4Addr {
        Ipv4Addr::new(10, 42, 0, self.number)
    }

    pub fn state_dir(&self) -> &Path {
        &self.state_dir
    }

    /// Makes a command that runs in the namespace, where `xdpmesh show` reaches this node's router.
    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Result<Command> {
        let binary = router_binary()?;
        let path = std::env::var_os("PATH").unwrap_or_default();
        let path = binary.parent().map(Path::to_owned).into_iter().chain(std::env::split_paths(&path));
        let mut command = self.netns.command(program);
        command.env(STATE_DIR_VARIABLE, &self.state_dir).env("PATH", std::env::join_paths(path)?);
        Ok(command)
    }

    /// Starts `xdpmesh run` with this node's address and `flags`. See [`Self::wait_until_up`].
    pub fn start(&mut self, flags: &[impl AsRef<str>]) -> Result<()> {
        self.start_in(&[], flags)
    }

    /// Works like [`Self::start`], but with more environment variables.
    pub fn start_in(&mut self, environment: &[(&str, &str)], flags: &[impl AsRef<str>]) -> Result<()> {
        self.start_binary(&router_binary()?, environment, flags)
    }

    /// Works like [`Self::start_in`], but with another build of `xdpmesh`.
    pub(crate) fn start_binary(
        &mut self,
        binary: &Path,
        environment: &[(&str, &str)],
        flags: &[impl AsRef<str>],
    ) -> Result<()> {
        let log = File::options().create(true).append(true).open(self.state_dir.with_extension("log"))?;
        let mut command = self.netns.command(binary);
        command.args(["run", "--address", &format!("{}/16", self.address()), "--state-dir"]).arg(&self.state_dir);
        command.args(flags.iter().map(AsRef::as_ref)).envs(environment.iter().copied()).process_group(0);
        let child = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).spawn().context("cannot run ip")?;
        let pid = self.child.insert(child).id();
        Ok(fs::write(self.state_dir.with_extension("pid"), pid.to_string())?)
    }

    /// Returns the router's process ID, if this process started the router.
    pub fn pid(&self) -> Option<u32> {
        self.child.as_ref().map(Child::id)
    }

    pub fn wait_until_up(&mut self) -> Result<()> {
        interrupt::wait_for("a router to start", PATIENCE, || {
            if self.child.as_mut().map(Child::try_wait).transpose()?.flatten().is_some() {
                bail!("router {} did not start: {}", self.number, self.log().lines().last().unwrap_or_default());
            }
            Ok(self.status().is_ok())
        })
    }

    pub fn wait_out_hold_down(&self) -> Result<()> {
        interrupt::wait_for("a router's hold-down to end", PATIENCE, || Ok(!self.status()?.hold_down))
    }

    /// Returns the router's process ID if the router still runs. A stored ID may since have gone to another process.
    fn process(&mut self) -> Option<Pid> {
        if let Some(child) = &mut self.child {
            return matches!(child.try_wait(), Ok(None)).then(|| Pid::from_child(child));
        }
        let pid: i32 = fs::read_to_string(self.state_dir.with_extension("pid")).ok()?.parse().ok()?;
        let arguments = fs::read(format!("/proc/{pid}/cmdline")).ok()?;
        let is_ours =
            arguments.split(|&byte| byte == 0).any(|word| word == self.state_dir.as_os_str().as_encoded_bytes());
        Pid::from_raw(pid).filter(|_| is_ours)
    }

    pub fn signal(&mut self, signal: Signal) {
        if let Some(pid) = self.process() {
            let _ = kill_process(pid, signal);
        }
    }

    /// Ends the router with `signal`, or with SIGKILL if that takes too long. Returns its exit status, if this process
    /// started it.
    pub fn stop(&mut self, signal: Signal) -> Option<ExitStatus> {
        self.signal(signal);
        self.signal(Signal::CONT);
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline && self.process().is_some() {
            std::thread::sleep(Duration::from_millis(5));
        }
        self.signal(Signal::KILL);
        self.child.take()?.wait().ok()
    }

    /// Removes the state directory, as a reboot does. The router must not be running.
    pub fn lose_state(&self) -> Result<()> {
        match fs::remove_dir_all(&self.state_dir) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
            result => result.with_context(|| format!("cannot remove {}", self.state_dir.display())),
        }
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.state_dir.with_extension("log")).unwrap_or_default()
    }

    pub fn status(&self) -> Result<Status> {
        query(&self.state_dir, Topic::Status)
    }

    pub fn problems(&self) -> Result<Vec<Problem>> {
        Ok(query::<Health>(&self.state_dir, Topic::Status)?.problems)
    }

    pub fn routes(&self) -> Result<Routes> {
        query(&self.state_dir, Topic::Routes)
    }

    /// The neighbours, with what is measured of each link.
    pub fn links(&self) -> Result<Links> {
        query(&self.state_dir, Topic::Neighbors)
    }

    pub fn prefixes(&self) -> Result<Prefixes> {
        query(&self.state_dir, Topic::Prefixes)
    }

    pub fn counters(&self) -> Result<Counters> {
        query(&self.state_dir, Topic::Counters)
    }

    /// One counter, of the dataplane or of the control plane.
    pub fn counter(&self, name: &str) -> Result<u64> {
        let Counters { dataplane, control, .. } = self.counters()?;
        dataplane.get(name).or(control.get(name)).copied().with_context(|| format!("no counter named {name}"))
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.stop(Signal::TERM);
        if std::thread::panicking() {
            eprintln!("--- log of router {}\n{}", self.number, self.log());
        }
    }
}
