//! A whole node in ordinary memory, which the scenarios, the simulator and the fuzzer all drive.
//!
//! It joins the router and the forwarding function as the daemon and the BPF programs do. A change to either of
//! those needs the same change here.

mod host;
mod node;

pub use self::host::{Effect, Host, LAN_IFINDEX, MESH_DEVICE, RADIO_IFINDEX, node_config};
pub use self::node::Node;
