//! Everything that reads or changes the machine's state.

mod attach;
pub mod device;
pub mod hooks;
pub mod installed;
pub mod interfaces;
pub mod memory;
pub mod netlink;
pub mod prefix_routes;
pub mod preflight;
pub mod radios;
mod socket_filter;
pub mod sockets;
pub mod sys;
pub mod version;
