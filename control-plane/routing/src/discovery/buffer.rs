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
    /// Returns how many packets were dropped for lack of room. The newest packets of the longest queue are dropped,
    /// because a flow's first packet is the one that opens its connection.
    pub fn push(&mut self, dest: NodeAddr, frame: Vec<u8>) -> usize {
        let queue = self.frames.entry(dest).or_default();
        if queue.len() >= MAX_PER_DESTINATION {
            return 1;
        }
        self.bytes += frame.len();
        queue.push(frame);
        let mut dropped = 0;
        while self.bytes > MAX_BYTES
            && let Some(newest) = self.frames.values_mut().max_by_key(|queue| queue.len()).and_then(Vec::pop)
        {
            self.bytes -= newest.len();
            dropped += 1;
        }
        dropped
    }

    pub fn holds(&self, dest: NodeAddr) -> bool {
        self.frames.contains_key(&dest)
    }

    /// Removes and returns the packets that wait for `dest`, oldest first.
    pub fn take(&mut self, dest: NodeAddr) -> Vec<Vec<u8>> {
        let frames = self.frames.remove(&dest).unwrap_or_default();
        self.bytes -= frames.iter().map(Vec::len).sum::<usize>();
        frames
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_buffer_makes_room_for_another_destination() {
        let mut buffer = PacketBuffer::default();
        let dropped: usize = (0..=255).map(|number| buffer.push(NodeAddr(1), vec![number; 8192])).sum();
        assert_eq!(dropped, 128);
        assert_eq!(buffer.push(NodeAddr(2), vec![0; 9000]), 2);
        assert_eq!(buffer.take(NodeAddr(2)).len(), 1);
        assert!(buffer.take(NodeAddr(1)).iter().map(|frame| frame[0]).eq(0..126));
        assert_eq!(buffer.bytes, 0);
    }
}
