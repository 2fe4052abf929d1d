//! Runs `--uplink-check`.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};
use tracing::{info, warn};

use super::EdgeArgs;

/// So that a dead uplink is withdrawn within 2 s of the check's start.
const TIME_LIMIT: Duration = Duration::from_millis(1500);
const POLL: Duration = Duration::from_millis(10);

pub struct Uplink(watch::Receiver<bool>);

impl Uplink {
    /// Returns after the first check, so that a dead uplink is never announced, nor a live one withdrawn by a restart.
    pub async fn start(args: &EdgeArgs) -> Self {
        let (state, receiver) = watch::channel(true);
        if let Some(line) = args.uplink_check.clone() {
            let (interval, mut started) = (args.uplink_interval(), Instant::now());
            note(&state, check(&line).await);
            tokio::spawn(async move {
                loop {
                    sleep_until(started + interval).await;
                    started = Instant::now();
                    note(&state, check(&line).await);
                }
            });
        }
        Self(receiver)
    }

    pub fn is_up(&self) -> bool {
        *self.0.borrow()
    }

    /// Returns whether it is up.
    pub async fn changed(&mut self) -> bool {
        if self.0.changed().await.is_ok() { self.is_up() } else { std::future::pending().await }
    }
}

fn note(state: &watch::Sender<bool>, result: Result<()>) {
    if state.send_if_modified(|is_up| std::mem::replace(is_up, result.is_ok()) != result.is_ok()) {
        match result {
            Ok(()) => info!("the uplink is back, and is announced again"),
            Err(error) => warn!("the uplink is withdrawn: {error:#}"),
        }
    }
}

async fn check(line: &str) -> Result<()> {
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", line]).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0);
    let (mut running, deadline) = (Running(shell.spawn().context("cannot run /bin/sh")?), Instant::now() + TIME_LIMIT);
    loop {
        sleep(POLL).await;
        if let Some(status) = running.0.try_wait()? {
            let hint = if status.code() == Some(127) { ", as when a program is not found" } else { "" };
            ensure!(status.success(), "--uplink-check has ended with {status}{hint}");
            return Ok(());
        }
        ensure!(Instant::now() < deadline, "--uplink-check has not ended within {TIME_LIMIT:?}");
    }
}

/// Dropping it ends the command, with all that it has started.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        // Once it has been waited for, its number may be another's.
        if matches!(self.0.try_wait(), Ok(None)) {
            let _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
            let _ = self.0.wait();
        }
    }
}
