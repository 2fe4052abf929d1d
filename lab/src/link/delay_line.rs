//! The process that holds the frames of one direction of a live link. It runs in the medium's namespace.
//!
//! ```text
//! portA -> bridge (cuts, loss) -> portB's tc filter -> delayA-B -> this process -> portB
//! ```

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::Args;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};
use socket2::{Domain, Socket, Type};
use xdpmesh_common::Mac;
use xdpmesh_common::packet::ETH_LEN;

use super::schedule::{Schedule, Timing};
use super::tap;
use crate::{interrupt, medium, netns};

const PATIENCE: Duration = Duration::from_secs(10);
/// The longest wait, after which an idle process checks that its mesh is still there.
const IDLE: Duration = Duration::from_secs(1);
/// The length of the TAP device's queue, in which frames wait for this process to get a CPU.
pub(super) const TAP_FRAMES: usize = 4096;
/// The most frames that are read at a time, so that a flood does not hold up those that are due.
const BATCH: usize = 64;
const MAX_FRAME: usize = 1 << 17;

#[derive(Clone, Debug, Args)]
#[non_exhaustive]
pub struct Options {
    from: u8,
    to: u8,
    /// Where to listen for requests
    socket: PathBuf,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Request {
    Set(Timing),
    /// Sends every frame at once, and exits.
    Stop,
}

/// Returns the name of a direction's TAP device.
pub(super) fn device(from: u8, to: u8) -> String {
    format!("delay{from}-{to}")
}

/// Sends a request to the process at `socket`, and waits until it is carried out.
pub(super) fn ask(socket: &Path, request: &Request) -> Result<()> {
    let mut stream = UnixStream::connect(socket)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(&serde_json::to_vec(request)?)?;
    stream.shutdown(Shutdown::Write)?;
    stream.read_to_end(&mut Vec::new())?;
    Ok(())
}

/// Runs until it is asked to stop. [`Mesh::set_link`](crate::Mesh::set_link) starts this.
pub fn run(options: &Options) -> Result<()> {
    let mut line = DelayLine::open(options.from, options.to)?;
    let listener = UnixListener::bind(&options.socket);
    let listener = listener.with_context(|| format!("cannot listen at {}", options.socket.display()))?;
    loop {
        interrupt::check()?;
        let wait = line.schedule.next_due().map_or(IDLE, |due| due.saturating_sub(line.started.elapsed()).min(IDLE));
        let mut sources = [PollFd::new(&line.tap, PollFlags::IN), PollFd::new(&listener, PollFlags::IN)];
        match poll(&mut sources, Some(&wait.try_into()?)) {
            Ok(0) if wait == IDLE && !options.socket.exists() => return Ok(()),
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        if sources[1].revents().is_empty() {
            line.pass_frames(BATCH)?;
            continue;
        }
        let (stream, _) = listener.accept()?;
        stream.set_read_timeout(Some(PATIENCE))?;
        let Ok(request) = serde_json::from_reader(&stream) else { continue };
        line.schedule.set(if let Request::Set(timing) = request { timing } else { Timing::default() });
        line.pass_frames(TAP_FRAMES)?;
        if let Request::Stop = request {
            // The exit closes the stream, so the requester knows that the process is gone.
            std::mem::forget(stream);
            return Ok(());
        }
    }
}

struct DelayLine {
    tap: File,
    output: Socket,
    /// The interface index of the receiver's port.
    port: u32,
    receiver: Mac,
    schedule: Schedule,
    started: Instant,
    buffer: Vec<u8>,
}

impl DelayLine {
    fn open(from: u8, to: u8) -> Result<Self> {
        let port = netns::ifindex(&medium::port(to))?;
        let output = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        Ok(Self {
            tap: tap::create(&device(from, to))?,
            output,
            port,
            receiver: medium::mac(to),
            schedule: Schedule::new(u16::from_be_bytes([from, to]).into()),
            started: Instant::now(),
            buffer: vec![0; MAX_FRAME],
        })
    }

    /// Takes up to `most` new frames, and sends those that are due.
    fn pass_frames(&mut self, most: usize) -> Result<()> {
        for _ in 0..most {
            let frame = match self.tap.read(&mut self.buffer) {
                Ok(len) => &self.buffer[..len],
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(error).context("cannot read a frame"),
            };
            if frame.len() >= ETH_LEN {
                let is_overheard = frame[0] & 1 == 0 && !frame.starts_with(&self.receiver.0);
                self.schedule.push(self.started.elapsed(), frame, is_overheard);
            }
        }
        while let Some(frame) = self.schedule.pop_due(self.started.elapsed()) {
            let address = xdpmesh::link_address(self.port, u16::from_be_bytes([frame[12], frame[13]]));
            // A radio that is down or busy misses the frame, as it would on the bridge.
            let _ = self.output.send_to(&frame, &address);
        }
        Ok(())
    }
}
