//! A named network namespace.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

/// Runs `command` with `input`, and returns what it prints.
///
/// # Errors
///
/// If the command fails, the error includes its output.
pub fn output_of(command: &mut Command, input: &str) -> Result<String> {
    let words: Vec<_> =
        [command.get_program()].into_iter().chain(command.get_args()).map(OsStr::to_string_lossy).collect();
    let line = words.join(" ");
    // Give the command its own process group, so that Ctrl-C cannot cut a step of the tear-down short.
    let child = command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut child =
        child.with_context(|| format!("cannot run `{line}` (the lab needs iproute2, nftables and ethtool)"))?;
    // If the command has quit without reading, its status tells why.
    let _ = child.stdin.take().map(|mut stdin| stdin.write_all(input.as_bytes()));
    let output = child.wait_with_output()?;
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    ensure!(output.status.success(), "`{line}` failed: {stderr} {stdout}");
    Ok(stdout)
}

/// The kernel's index of an interface in this thread's namespace.
pub(crate) fn ifindex(name: &str) -> Result<u32> {
    let socket = std::os::unix::net::UnixDatagram::unbound()?;
    rustix::net::netdevice::name_to_index(&socket, name).with_context(|| format!("no interface {name}"))
}

/// A network namespace. Dropping it deletes the namespace and its interfaces.
#[derive(Debug)]
pub struct Netns {
    name: String,
}

impl Netns {
    /// Creates a namespace with loopback up, and with forwarding and IPv6 off, whatever the machine's defaults.
    pub fn create(name: String) -> Result<Self> {
        output_of(Command::new("ip").args(["netns", "add", &name]), "")?;
        let netns = Self { name };
        netns.sysctl("net/ipv4/ip_forward", "0")?;
        netns.sysctl_if_present("net/ipv6/conf/default/disable_ipv6", "1")?;
        netns.ip("link set lo up")?;
        Ok(netns)
    }

    pub(crate) fn adopt(name: String) -> Self {
        Self { name }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.name]).arg(program);
        command
    }

    /// Runs a command whose words are separated by spaces, and returns what it prints.
    pub fn run(&self, line: &str) -> Result<String> {
        let mut words = line.split_whitespace();
        output_of(self.command(words.next().unwrap_or_default()).args(words), "")
    }

    /// Runs `ip` commands, one a line.
    pub fn ip(&self, lines: &str) -> Result<String> {
        output_of(Command::new("ip").args(["-n", &self.name, "-batch", "-"]), lines)
    }

    /// Joins this namespace to `other` by a veth pair, with both ends up.
    pub fn wire(&self, here: &str, other: &Self, there: &str) -> Result<()> {
        self.ip(&format!("link add name {here} up type veth peer name {there} netns {}", other.name))?;
        other.ip(&format!("link set dev {there} up")).map(drop)
    }

    /// Runs `work` on a thread inside the namespace. Sockets that it opens stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let handle =
            File::open(format!("/run/netns/{}", self.name)).with_context(|| format!("{} is gone", self.name))?;
        std::thread::scope(|scope| {
            let inside = scope.spawn(|| {
                move_into_link_name_space(handle.as_fd(), Some(LinkNameSpaceType::Network))?;
                work()
            });
            inside.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    /// Sets a sysctl in the namespace. `key` is a path under /proc/sys.
    pub fn sysctl(&self, key: &str, value: &str) -> Result<()> {
        self.enter(|| fs::write(format!("/proc/sys/{key}"), value).with_context(|| format!("cannot set {key}")))
    }

    pub(crate) fn sysctl_if_present(&self, key: &str, value: &str) -> Result<()> {
        if self.enter(|| Ok(fs::exists(format!("/proc/sys/{key}"))?))? { self.sysctl(key, value) } else { Ok(()) }
    }
}

impl Drop for Netns {
    fn drop(&mut self) {
        let _ = output_of(Command::new("ip").args(["netns", "delete", &self.name]), "");
    }
}
