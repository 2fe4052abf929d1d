//! Every frame that a radio sends, as the medium sees it.

use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Result;
use socket2::{Domain, Socket, Type};
use xdpmesh_common::packet::DataHeaders;
use xdpmesh_lab::Mesh;
use zerocopy::FromBytes;

use crate::support::PATIENCE;

pub const EVERY_ETHERTYPE: u16 = 3;

pub struct Capture {
    stop: Arc<AtomicBool>,
    reader: JoinHandle<Vec<Vec<u8>>>,
}

impl Capture {
    pub fn start(mesh: &Mesh) -> Result<Self> {
        mesh.air().ip("link set dev air promisc on")?;
        let mut socket = mesh.air().enter(|| {
            let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
            socket.bind(&xdpmesh::link_address(
                rustix::net::netdevice::name_to_index(&socket, "air")?,
                EVERY_ETHERTYPE,
            ))?;
            Ok(socket)
        })?;
        rustix::net::sockopt::set_socket_recv_buffer_size_force(&socket, 16 << 20)?;
        socket.set_read_timeout(Some(Duration::from_millis(10)))?;
        let (stop, started) = (Arc::new(AtomicBool::new(false)), Instant::now());
        let stopped = Arc::clone(&stop);
        let reader = thread::spawn(move || {
            let mut frames = Vec::new();
            while started.elapsed() < PATIENCE {
                let mut frame = [0; 1514];
                match socket.read(&mut frame) {
                    Ok(len) => frames.push(frame[..len].to_vec()),
                    Err(_) if stopped.load(Relaxed) => break,
                    Err(_) => {}
                }
            }
            frames
        });
        Ok(Self { stop, reader })
    }

    /// Ends the capture, and returns the start of each frame, whatever its EtherType.
    pub fn finish(self) -> Vec<DataHeaders> {
        let start = |frame: &Vec<u8>| DataHeaders::read_from_prefix(&[&frame[..], &[0; 34]].concat()).unwrap().0;
        self.finish_whole().iter().map(start).collect()
    }

    pub fn finish_whole(self) -> Vec<Vec<u8>> {
        self.stop.store(true, Relaxed);
        self.reader.join().unwrap()
    }
}

/// Writes the frames to a pcap file in the mesh's folder, and returns its path.
pub fn write_pcap(mesh: &Mesh, frames: &[Vec<u8>]) -> Result<PathBuf> {
    let words = |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let records =
        frames.iter().flat_map(|frame| [words(&[0, 0, frame.len() as u32, frame.len() as u32]), frame.clone()]);
    let (file, header) = (mesh.workdir().path().join("air.pcap"), words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 1]));
    std::fs::write(&file, [header].into_iter().chain(records).flatten().collect::<Vec<_>>())?;
    Ok(file)
}
