//! The status socket: a client writes a topic and a newline, and reads JSON until the end.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use clap::ValueEnum;
use serde::de::DeserializeOwned;
use serde_json::to_vec_pretty;

use super::Board;
use crate::cli::{Topic, name_of};
use crate::dataplane::MapReader;
use crate::monitor::{self, Hub};
use crate::restart::state_dir::socket_path;

const MAX_REQUEST: u64 = 64;
/// Clients are served one at a time, so one that stalls is cut off.
const CLIENT_PATIENCE: Duration = Duration::from_secs(1);
const ROUTER_PATIENCE: Duration = Duration::from_secs(10);

/// Answers clients, on a thread of its own, for as long as the process lives.
pub fn serve(listener: UnixListener, board: Arc<Board>, maps: Arc<MapReader>, hub: Hub) -> Result<()> {
    std::thread::Builder::new().name("status".into()).spawn(move || {
        for client in listener.incoming().flatten() {
            if let Err(error) = answer(client, &board, &maps, &hub) {
                tracing::debug!("a status client got no answer: {error:#}");
            }
        }
    })?;
    Ok(())
}

fn answer(mut client: UnixStream, board: &Board, maps: &MapReader, hub: &Hub) -> Result<()> {
    client.set_read_timeout(Some(CLIENT_PATIENCE))?;
    client.set_write_timeout(Some(CLIENT_PATIENCE))?;
    let mut request = String::new();
    BufReader::new((&client).take(MAX_REQUEST)).read_line(&mut request)?;
    if request.trim() == monitor::REQUEST {
        return hub.join(client);
    }
    let json = match Topic::from_str(request.trim(), true).map_err(|_| anyhow!("unknown topic {request:?}"))? {
        Topic::Status => to_vec_pretty(&board.status(maps)),
        Topic::Routes => to_vec_pretty(&board.routes(maps)),
        Topic::Neighbors => to_vec_pretty(&board.neighbors(maps)),
        Topic::Counters => to_vec_pretty(&board.counters(maps)?),
        Topic::Prefixes => to_vec_pretty(&board.prefixes()),
    };
    Ok(client.write_all(&json?)?)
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

pub(super) fn fetch(state_dir: &Path, topic: Topic) -> Result<String> {
    let mut router = connect(state_dir)?;
    let mut json = String::new();
    let asked = writeln!(router, "{}", name_of(topic)).and_then(|()| router.read_to_string(&mut json));
    ensure!(asked.is_ok_and(|len| len > 0), "the router in {} does not answer", state_dir.display());
    Ok(json)
}

/// Asks the router in `state_dir`. `T` is the type in [`super::model`] for `topic`.
///
/// # Errors
/// If no router answers.
pub fn query<T: DeserializeOwned>(state_dir: &Path, topic: Topic) -> Result<T> {
    serde_json::from_str(&fetch(state_dir, topic)?).context("cannot read the router's answer")
}
