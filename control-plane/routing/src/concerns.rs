//! The mistakes in the neighbours' configurations that still hold, as far as their frames tell.

use std::collections::BTreeMap;
use std::time::Duration;

use xdpmesh_common::control::{BootId, KIND_ANNOUNCE};
use xdpmesh_common::{Link, NodeAddr};

use crate::wire::ControlFrame;
use crate::{Concern, Instant};

/// When the table is full, further concerns are only logged.
const MAX_CONCERNS: usize = 256;
/// An idle mesh is silent, so a neighbour that has left cannot be told from one that is still wrong.
const LIFETIME: Duration = Duration::from_secs(3600);

/// A concern that a neighbour's frames have shown, and no later frame has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct OpenConcern {
    pub link: Link,
    pub neighbor: NodeAddr,
    pub concern: Concern,
    /// When it is forgotten, unless another frame shows it.
    pub expires: Instant,
    boot_id: BootId,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Concerns(BTreeMap<(Link, Concern), OpenConcern>);

impl Concerns {
    pub fn all(&self) -> impl Iterator<Item = OpenConcern> {
        self.0.values().copied()
    }

    pub fn has(&self, link: Link, concern: Concern) -> bool {
        self.0.contains_key(&(link, concern))
    }

    pub fn note(&mut self, link: Link, frame: &ControlFrame<'_>, concern: Concern, now: Instant) {
        if self.0.len() >= MAX_CONCERNS {
            self.0.retain(|_, open| open.expires > now);
        }
        if self.0.len() < MAX_CONCERNS || self.0.contains_key(&(link, concern)) {
            let open =
                OpenConcern { link, neighbor: frame.sender, concern, expires: now + LIFETIME, boot_id: frame.boot_id };
            self.0.insert((link, concern), open);
        }
    }

    /// Ends the concerns that `frame` would show again. Call it before the frame is checked.
    pub fn review(&mut self, link: Link, frame: &ControlFrame<'_>) {
        // A router's first frames are announcements. Only a cold start changes its address or its protocol.
        if frame.kind != KIND_ANNOUNCE {
            return;
        }
        let has_restarted = |open: &OpenConcern| open.link == link && open.boot_id != frame.boot_id;
        self.0.retain(|_, open| match open.concern {
            Concern::NoKey | Concern::WrongKey | Concern::HasKey => open.link != link,
            _ => !has_restarted(open),
        });
    }
}
