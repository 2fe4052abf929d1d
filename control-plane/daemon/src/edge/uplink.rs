//! Runs `--uplink-check`.

use std::collections::VecDeque;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::net::unix::pipe::Receiver;
use tokio::process::{Child, Command};
use tokio::sync::watch;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep_until, timeout};

use crate::config::edge_flags::EdgeArgs;
use crate::problems::{Problems, Source};
use crate::status::model::Problem;

/// The time limit of one check, chosen so that a dead uplink is withdrawn within 2 s of the check's start.
const TIME_LIMIT: Duration = Duration::from_millis(1500);
/// How much of the end of a check's output is kept.
const MAX_OUTPUT: usize = 240;

pub struct Uplink {
    state: watch::Receiver<bool>,
    /// The command and its interval.
    check: Option<(String, Duration)>,
    task: Option<AbortHandle>,
    problems: Problems,
}

impl Uplink {
    /// Returns after the first check, so that a dead uplink is never announced, nor a live one withdrawn by a restart.
    pub async fn start(args: &EdgeArgs, problems: Problems) -> Self {
        let ((state, receiver), started) = (watch::channel(true), Instant::now());
        let mut it = Self { state: receiver, check: check_of(args), task: None, problems };
        if let Some((line, interval)) = &it.check {
            publish(&state, &it.problems, check(line).await);
            it.repeat(state, started + *interval);
        }
        it
    }

    /// Follows a new check. The uplink's state stays until that has run.
    pub fn reload(&mut self, args: &EdgeArgs) {
        if std::mem::replace(&mut self.check, check_of(args)) == self.check {
            return;
        }
        self.task.take().inspect(|task| task.abort());
        let (state, receiver) = watch::channel(self.is_up());
        if self.check.is_none() {
            publish(&state, &self.problems, Ok(()));
        }
        self.state = receiver;
        self.repeat(state, Instant::now());
    }

    fn repeat(&mut self, state: watch::Sender<bool>, mut next: Instant) {
        let (Some((line, interval)), problems) = (self.check.clone(), self.problems.clone()) else { return };
        let task = tokio::spawn(async move {
            loop {
                sleep_until(next).await;
                next = Instant::now() + interval;
                publish(&state, &problems, check(&line).await);
            }
        });
        self.task = Some(task.abort_handle());
    }

    /// Returns whether the last check has passed, if there is a check.
    pub fn verdict(&self) -> Option<bool> {
        self.check.as_ref().map(|_| self.is_up())
    }

    pub fn is_up(&self) -> bool {
        *self.state.borrow()
    }

    /// Waits for a change, and returns whether the uplink is now up.
    pub async fn changed(&mut self) -> bool {
        if self.state.changed().await.is_ok() { self.is_up() } else { std::future::pending().await }
    }
}

fn check_of(args: &EdgeArgs) -> Option<(String, Duration)> {
    Some((args.uplink_check.clone()?, args.uplink_interval()))
}

fn publish(state: &watch::Sender<bool>, problems: &Problems, result: Result<()>) {
    state.send_if_modified(|is_up| std::mem::replace(is_up, result.is_ok()) != result.is_ok());
    let problem = result.err().map(|error| Problem::new("uplink", "", &format!("the uplink is withdrawn: {error:#}")));
    problems.set(Source::Uplink, Vec::from_iter(problem));
}

async fn check(line: &str) -> Result<()> {
    let (reader, writer) = std::io::pipe()?;
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", line]).stdin(Stdio::null()).stdout(writer.try_clone()?).stderr(writer).process_group(0);
    let mut running = Running(shell.spawn().context("cannot run /bin/sh")?);
    // `shell` keeps the pipe open, so reading it never ends before the check does.
    let (pipe, mut output) = (Receiver::from_owned_fd(reader.into())?, VecDeque::new());
    let fault = match timeout(TIME_LIMIT, wait(&mut running.0, &pipe, &mut output)).await.ok().transpose()? {
        Some(status) if status.success() => return Ok(()),
        Some(status) if status.code() == Some(127) => {
            format!("has ended with {status}, as when a program is not found")
        }
        Some(status) => format!("has ended with {status}"),
        None => format!("has not ended within {TIME_LIMIT:?}"),
    };
    let output = String::from_utf8_lossy(output.make_contiguous());
    match Vec::from_iter(output.split_whitespace()).join(" ") {
        words if words.is_empty() => bail!("--uplink-check {fault}"),
        words => bail!("--uplink-check {fault}, and printed: {words}"),
    }
}

/// Waits for the check to end, and keeps the end of its output.
async fn wait(child: &mut Child, pipe: &Receiver, output: &mut VecDeque<u8>) -> std::io::Result<ExitStatus> {
    /// A pipe holds this many reads.
    const PIPE_READS: usize = 16;
    let mut buffer = [0; 4096];
    let mut keep = |bytes: &[u8]| {
        output.extend(bytes);
        output.drain(..output.len().saturating_sub(MAX_OUTPUT));
    };
    loop {
        tokio::select! {
            biased;
            status = child.wait() => {
                // tokio may not have seen the last bytes yet.
                for _ in 0..PIPE_READS {
                    let Ok(len) = rustix::io::read(pipe, &mut buffer) else { break };
                    keep(&buffer[..len]);
                }
                return status;
            }
            _ = pipe.readable() => {
                if let Ok(len) = pipe.try_read(&mut buffer) {
                    keep(&buffer[..len]);
                }
                // A check that prints without end must leave the protocol its turn.
                tokio::task::yield_now().await;
            }
        }
    }
}

/// A running check. Dropping it kills the command and all that the command has started. tokio then reaps the shell.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        // A child that has been waited for has no ID, since its number may be another process's by now.
        if let Some(group) = self.0.id().and_then(|id| Pid::from_raw(id.cast_signed())) {
            let _ = kill_process_group(group, Signal::KILL);
        }
    }
}
