//! The dataplane's traces, which it writes only while it is watched.

use anyhow::{Context, Result};
use aya::maps::{Array, MapData, RingBuf};
use xdpmesh_common::trace::Trace;

pub struct Watch {
    pub(super) switch: Array<MapData, u32>,
    pub(super) traces: RingBuf<MapData>,
}

impl Watch {
    /// # Errors
    /// If the kernel refuses the write.
    pub fn set(&mut self, on: bool) -> Result<()> {
        self.switch.set(0, u32::from(on), 0).context("cannot switch the dataplane's traces")
    }

    pub fn next_trace(&mut self) -> Option<Trace> {
        Trace::parse(&self.traces.next()?)
    }
}
