//! Released names that have been replaced. Programs that use them still compile.

use crate::config::NodeConfig;
use crate::encapsulation::Encapsulation;

#[deprecated(note = "use `encapsulation`")]
pub mod carriage {
    pub use crate::encapsulation::{ALL_NEIGHBORS, AODV_PORT, AODV_PORTS, Encapsulation as Carriage, is_message};
}

impl NodeConfig {
    #[deprecated(note = "use `encapsulates_in`")]
    #[inline(always)]
    pub fn carries(&self, encapsulation: Encapsulation) -> bool {
        self.encapsulates_in(encapsulation)
    }

    #[deprecated(note = "use `set_encapsulation`")]
    pub fn set_carriage(&mut self, encapsulation: Encapsulation) {
        self.set_encapsulation(encapsulation);
    }

    #[deprecated(note = "use `iface_index_of`")]
    #[inline(always)]
    pub fn position_of(&self, ifindex: u32) -> Option<&u8> {
        self.iface_index_of(ifindex)
    }
}
