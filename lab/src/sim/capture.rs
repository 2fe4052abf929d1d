//! The frames of a run, as a pcap file whose clock starts at 0.

use std::fs::File;
use std::io::BufWriter;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use pcap_file::pcap::{PcapPacket, PcapWriter};

pub struct Capture {
    path: PathBuf,
    writer: PcapWriter<BufWriter<File>>,
}

impl Capture {
    pub fn create(path: &Path) -> Result<Self> {
        let file = File::create(path).with_context(|| unwritable(path))?;
        Ok(Self { path: path.into(), writer: PcapWriter::new(BufWriter::new(file)).with_context(|| unwritable(path))? })
    }

    pub fn write(&mut self, frames: impl IntoIterator<Item = (Duration, Vec<u8>)>) -> Result<()> {
        for (at, frame) in frames {
            let packet = PcapPacket::new(at, frame.len() as u32, frame)?;
            self.writer.write_packet(&packet).with_context(|| unwritable(&self.path))?;
        }
        self.writer.flush().with_context(|| unwritable(&self.path))
    }
}

fn unwritable(path: &Path) -> String {
    format!("cannot write {}", path.display())
}
