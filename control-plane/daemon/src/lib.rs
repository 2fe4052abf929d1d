//! The `xdpmesh` daemon: it loads the dataplane, and does the I/O for the routing library.

mod alarms;
mod claims;
pub mod cli;
pub mod config;
pub mod dataplane;
mod device;
mod down;
mod drain;
mod edge;
mod event_loop;
mod interfaces;
mod key_file;
pub mod manual;
mod memory;
pub mod monitor;
mod netlink;
mod preflight;
pub mod protocols;
mod radios;
mod record;
mod run;
mod settings;
mod socket_filter;
mod sockets;
mod state_dir;
mod statics;
pub mod status;
mod sys;
mod takeover;
pub mod terminal;
#[cfg(test)]
mod testing;

pub use down::down;
pub use run::run;
pub use sys::link_address;
