//! The requests on the status socket that make the router do something. Each is served by a thread of its own, which
//! waits for the protocol task, so that neither that task nor another client waits for it.

use std::io::Write;
use std::os::unix::net::UnixStream;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use rustix::net::sockopt::socket_peercred;
use rustix::process::geteuid;
use serde_json::{Value, json, to_value};
use tokio::sync::mpsc;
use xdpmesh_survey::Survey;

use crate::config::flags::Flags;
use crate::reload::{self, Change};

pub(crate) const RELOAD: &str = "reload";
pub(crate) const SURVEY: &str = "survey";
/// A survey of the last half minute will do.
pub(crate) const RECENT_SURVEY: &str = "recent-survey";
pub(crate) const MEASURE: &str = "measure";

const MAX_CLIENTS: usize = 8;
/// A survey may wait 5 s for its turn, and then take 15.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

pub(crate) enum Request {
    Reload(Box<Change>, SyncSender<()>),
    Survey { takes_recent: bool, answer: SyncSender<Arc<Survey>> },
    Measure,
}

pub(crate) struct Requests {
    queue: mpsc::Sender<Request>,
    /// The flags in force. The lock also lets only one reload run at a time.
    flags: Arc<Mutex<Option<Flags>>>,
    sends_frames: bool,
}

impl Requests {
    pub fn new(flags: Arc<Mutex<Option<Flags>>>, sends_frames: bool) -> (Arc<Self>, mpsc::Receiver<Request>) {
        let (queue, receiver) = mpsc::channel(MAX_CLIENTS);
        (Arc::new(Self { queue, flags, sends_frames }), receiver)
    }

    /// Answers `client` later. The answer is the result's JSON, or an object with an `error`.
    pub fn start(self: &Arc<Self>, request: String, mut client: UnixStream) -> Result<()> {
        // Each thread holds a reference, and so does the status server.
        if Arc::strong_count(self) > MAX_CLIENTS {
            return Ok(write!(client, "{}", json!({ "error": "the router has too many requests at once" }))?);
        }
        let this = Arc::clone(self);
        std::thread::Builder::new().name("request".into()).spawn(move || {
            let answer =
                this.answer(&request, &client).unwrap_or_else(|error| json!({ "error": format!("{error:#}") }));
            client.set_nonblocking(false)?;
            client.set_write_timeout(Some(PATIENCE))?;
            client.write_all(answer.to_string().as_bytes())
        })?;
        Ok(())
    }

    fn answer(&self, request: &str, client: &UnixStream) -> Result<Value> {
        if request == RELOAD {
            let user = socket_peercred(client)?.uid;
            ensure!(
                user.is_root() || user == geteuid(),
                "missing privileges: only root and the router's user may reload it"
            );
            let mut flags = self.flags.lock().map_err(|_| anyhow!("an earlier reload has failed"))?;
            let flags = flags.as_mut().context("this router is part of another program, which has its settings")?;
            let (change, outcome, new_flags) = reload::read(flags)?;
            self.ask(|done| Request::Reload(Box::new(change), done))?;
            *flags = new_flags;
            return Ok(to_value(outcome)?);
        }
        ensure!(self.sends_frames, "this needs control frames, which --link-monitor off forbids");
        if request == MEASURE {
            return self.send(Request::Measure).map(|()| json!({}));
        }
        Ok(to_value(&*self.ask(|answer| Request::Survey { takes_recent: request == RECENT_SURVEY, answer })?)?)
    }

    fn send(&self, request: Request) -> Result<()> {
        self.queue.try_send(request).map_err(|_| anyhow!("the router is too busy, or is stopping"))
    }

    fn ask<T>(&self, request: impl FnOnce(SyncSender<T>) -> Request) -> Result<T> {
        let (answer, receiver) = sync_channel(1);
        self.send(request(answer))?;
        receiver.recv().context("the router still waits for an interface, or is stopping")
    }
}
