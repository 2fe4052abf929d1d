//! Local packets that wait for a route.

use std::collections::BTreeMap;

use xdpmesh_common::NodeAddr;

const MAX_PER_DESTINATION: usize = 256;
const MAX_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, Default)]
pub(crate) struct PacketBuffer {
    frames: BTreeMap<NodeAddr, Vec<Vec<u8>>>,
    bytes: usize,
}

impl PacketBuffer {
    /// False if there is no room. The oldest stay: the first packet opens a connection.
    pub fn push(&mut self, dest: NodeAddr, frame: Vec<u8>) -> bool {
        let waiting = self.frames.get(&dest).map_or(0, Vec::len);
        let fits = waiting < MAX_PER_DESTINATION && self.bytes + frame.len() <= MAX_BYTES;
        if fits {
            self.bytes += frame.len();
            self.frames.entry(dest).or_default().push(frame);
        }
        fits
    }

    /// All that wait for `dest`, oldest first.
    pub fn take(&mut self, dest: NodeAddr) -> Vec<Vec<u8>> {
        let frames = self.frames.remove(&dest).unwrap_or_default();
        self.bytes -= frames.iter().map(Vec::len).sum::<usize>();
        frames
    }
}
