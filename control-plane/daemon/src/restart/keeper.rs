//! Puts the record and the status socket into the state directory. A full or read-only one stops no router.

use std::io::{self, ErrorKind};
use std::os::unix::net::UnixListener;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::watch;

use super::record::Record;
use super::state_dir::StateDir;
use crate::problems::{Problems, Source};
use crate::status::model::Problem;

const RETRY: Duration = Duration::from_secs(1);

/// Opens the status socket. Returns `None` if the directory cannot take it for now.
pub fn try_listen(state_dir: &mut StateDir, group: Option<u32>) -> Result<Option<UnixListener>> {
    let may_pass = |error: &io::Error| {
        matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::ReadOnlyFilesystem)
    };
    match state_dir.listen(group) {
        Err(error) if error.downcast_ref().is_some_and(may_pass) => Ok(None),
        result => result.map(Some),
    }
}

pub struct Keeper<'a> {
    pub state_dir: &'a mut StateDir,
    pub group: Option<u32>,
    pub record: Record,
    /// The mesh interfaces by index, which the record follows.
    pub interfaces: watch::Receiver<Vec<String>>,
    /// The status socket, if it could be opened before the dataplane was loaded.
    pub listener: Option<UnixListener>,
    pub problems: Problems,
}

impl Keeper<'_> {
    /// Keeps the record written, and tries until `serve` has got the socket. Returns only if `serve` fails.
    pub async fn run(mut self, serve: impl FnOnce(UnixListener) -> Result<()>) -> anyhow::Error {
        let (mut serve, mut is_recorded) = (Some(serve), false);
        loop {
            if serve.is_none() && is_recorded && self.interfaces.changed().await.is_err() {
                return std::future::pending().await;
            }
            self.record.shape.interfaces.clone_from(&self.interfaces.borrow_and_update());
            is_recorded = false;
            let mut problems = Vec::new();
            // The record comes first, so that a router that appears to be up can be taken over.
            match self.record.write(self.state_dir.path()) {
                Ok(()) => is_recorded = true,
                Err(error) => problems.push(Problem::new(
                    "state_dir",
                    "record",
                    &format!("the next start may be cold: {error:#}"),
                )),
            }
            if serve.is_some() {
                match self.listener.take().map_or_else(|| self.state_dir.listen(self.group), Ok) {
                    Ok(listener) => {
                        if let Some(Err(error)) = serve.take().map(|serve| serve(listener)) {
                            return error;
                        }
                    }
                    Err(error) => problems.push(Problem::new("state_dir", "socket", &format!("{error:#}"))),
                }
            }
            self.problems.set(Source::StateDir, problems);
            if serve.is_some() || !is_recorded {
                tokio::time::sleep(RETRY).await;
            }
        }
    }
}
