//! Released names that have been replaced. Programs that use them still compile.

use xdpmesh_common::{Link, NodeAddr};

use crate::protocol::Context;

#[deprecated(note = "use `encapsulation`")]
pub mod carrier {
    pub use crate::encapsulation::{Codec as Carrier, Unpacked, pack, unpack};
}

impl Context<'_> {
    #[deprecated(note = "use `accepts_request`")]
    pub fn heeds_request(&mut self, from: Link, dest: NodeAddr) -> bool {
        self.accepts_request(from, dest)
    }

    #[deprecated(note = "use `accepts_offer`")]
    pub fn heeds_offer(&mut self, from: Link, dest: NodeAddr, sought: NodeAddr) -> bool {
        self.accepts_offer(from, dest, sought)
    }

    #[deprecated(note = "use `accepts_sole_reply`")]
    pub fn heeds_sole_reply(&mut self, from: Link, dest: NodeAddr) -> bool {
        self.accepts_sole_reply(from, dest)
    }
}
