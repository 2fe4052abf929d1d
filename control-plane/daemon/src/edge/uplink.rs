//! Runs `--uplink-check`.

use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::process::{Child, Command};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout};
use tracing::{info, warn};

use crate::config::edge_flags::EdgeArgs;

/// The time limit of one check, chosen so that a dead uplink is withdrawn within 2 s of the check's start.
const TIME_LIMIT: Duration = Duration::from_millis(1500);

pub struct Uplink(watch::Receiver<bool>);

impl Uplink {
    /// Returns after the first check, so that a dead uplink is never announced, nor a live one withdrawn by a restart.
    pub async fn start(args: &EdgeArgs) -> Self {
        let (state, receiver) = watch::channel(true);
        if let Some(line) = args.uplink_check.clone() {
            let (interval, mut started) = (args.uplink_interval(), Instant::now());
            publish(&state, check(&line).await);
            tokio::spawn(async move {
                loop {
                    sleep_until(started + interval).await;
                    started = Instant::now();
                    publish(&state, check(&line).await);
                }
            });
        }
        Self(receiver)
    }

    pub fn is_up(&self) -> bool {
        *self.0.borrow()
    }

    /// Waits for a change, and returns whether the uplink is now up.
    pub async fn changed(&mut self) -> bool {
        if self.0.changed().await.is_ok() { self.is_up() } else { std::future::pending().await }
    }
}

fn publish(state: &watch::Sender<bool>, result: Result<()>) {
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
    let mut running = Running(shell.spawn().context("cannot run /bin/sh")?);
    let ended = timeout(TIME_LIMIT, running.0.wait()).await.ok();
    let status = ended.with_context(|| format!("--uplink-check has not ended within {TIME_LIMIT:?}"))??;
    let hint = if status.code() == Some(127) { ", as when a program is not found" } else { "" };
    ensure!(status.success(), "--uplink-check has ended with {status}{hint}");
    Ok(())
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
