//! The status socket: a client writes a topic and a newline, and reads JSON until the end.

use std::io::{ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use clap::ValueEnum;
use serde::de::DeserializeOwned;
use serde_json::to_vec_pretty;
use socket2::Socket;

use super::Board;
use super::model::Groups;
use super::requests::{MEASURE, PATIENCE, RECENT_SURVEY, RELOAD, Requests, SURVEY};
use super::server::{self, Service};
use crate::cli::{Topic, name_of};
use crate::config::invocation::GROUPS;
use crate::dataplane::MapReader;
use crate::monitor::{self, Hub};
use crate::restart::state_dir::socket_path;

const ROUTER_PATIENCE: Duration = Duration::from_secs(10);

struct Topics {
    board: Arc<Board>,
    maps: Arc<MapReader>,
    hub: Hub,
    requests: Arc<Requests>,
}

pub fn serve(
    listener: UnixListener,
    board: Arc<Board>,
    maps: Arc<MapReader>,
    hub: Hub,
    requests: Arc<Requests>,
) -> Result<()> {
    server::serve(OwnedFd::from(listener), Topics { board, maps, hub, requests })
}

impl Service for Topics {
    const NAME: &str = "status";
    const MAX_REQUEST: usize = 64;

    fn is_complete(request: &[u8]) -> bool {
        request.contains(&b'\n')
    }

    fn answer(&self, request: &[u8], client: &Socket) -> Result<Vec<u8>> {
        let (Self { board, maps, hub, requests }, request) = (self, String::from_utf8_lossy(request));
        let request = request.lines().next().unwrap_or_default().trim();
        if request == monitor::REQUEST {
            return hub.join(OwnedFd::from(client.try_clone()?).into()).map(|()| Vec::new());
        }
        if [RELOAD, SURVEY, RECENT_SURVEY, MEASURE].contains(&request) {
            return requests.start(request.into(), OwnedFd::from(client.try_clone()?).into()).map(|()| Vec::new());
        }
        if request.eq_ignore_ascii_case(GROUPS) {
            return Ok(to_vec_pretty(&board.groups(maps))?);
        }
        Ok(match Topic::from_str(request, true).map_err(|_| anyhow!("unknown topic {request:?}"))? {
            Topic::Status => to_vec_pretty(&board.health(maps)),
            Topic::Routes => to_vec_pretty(&board.routes(maps)),
            Topic::Neighbors => to_vec_pretty(&board.neighbors(maps)),
            Topic::Counters => to_vec_pretty(&board.counters(maps)?),
            Topic::Prefixes => to_vec_pretty(&board.prefixes()),
        }?)
    }
}

pub(crate) fn connect(state_dir: &Path) -> Result<UnixStream> {
    let dir = state_dir.display();
    let router = UnixStream::connect(socket_path(state_dir)).map_err(|error| match error.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
            anyhow!("no router is running with the state directory {dir} (see --state-dir)")
        }
        ErrorKind::PermissionDenied => {
            anyhow!("missing privileges: only the router's user and its --status-group may read {dir}")
        }
        _ => anyhow!("cannot reach the router in {dir}: {error}"),
    })?;
    router.set_read_timeout(Some(ROUTER_PATIENCE))?;
    Ok(router)
}

pub(super) fn fetch(state_dir: &Path, topic: &str) -> Result<String> {
    fetch_within(state_dir, topic, ROUTER_PATIENCE)
}

fn fetch_within(state_dir: &Path, topic: &str, patience: Duration) -> Result<String> {
    let mut router = connect(state_dir)?;
    router.set_read_timeout(Some(patience))?;
    let mut json = String::new();
    let asked = writeln!(router, "{topic}").and_then(|()| router.read_to_string(&mut json));
    ensure!(asked.is_ok_and(|len| len > 0), "the router in {} does not answer", state_dir.display());
    Ok(json)
}

/// Asks the router in `state_dir`. `T` is the type in [`super::model`] for `topic`.
///
/// # Errors
/// If no router answers.
pub fn query<T: DeserializeOwned>(state_dir: &Path, topic: Topic) -> Result<T> {
    serde_json::from_str(&fetch(state_dir, &name_of(topic))?).context("cannot read the router's answer")
}

/// Makes one of the [`super::requests`].
pub(crate) fn request<T: DeserializeOwned>(state_dir: &Path, request: &str) -> Result<T> {
    let json = fetch_within(state_dir, request, PATIENCE).map_err(|error| match fetch(state_dir, "status") {
        Ok(_) => anyhow!("{error}: it may be of an earlier release, which has no such command"),
        Err(_) => error,
    })?;
    let answer: serde_json::Value = serde_json::from_str(&json).context("cannot read the router's answer")?;
    if let Some(error) = answer["error"].as_str() {
        anyhow::bail!("{error}");
    }
    serde_json::from_value(answer).context("cannot read the router's answer")
}

pub(super) fn fetch_groups(state_dir: &Path) -> Result<String> {
    fetch(state_dir, GROUPS).map_err(|error| match query::<serde::de::IgnoredAny>(state_dir, Topic::Status) {
        Ok(_) => anyhow!("the router in {} is of a release with no multicast", state_dir.display()),
        Err(_) => error,
    })
}

/// Asks the router in `state_dir` for its multicast groups.
///
/// # Errors
/// If no router answers.
pub fn query_groups(state_dir: &Path) -> Result<Groups> {
    serde_json::from_str(&fetch_groups(state_dir)?).context("cannot read the router's answer")
}
