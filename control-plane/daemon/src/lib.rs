//! The `xdpmesh` daemon: it loads the dataplane, and does the I/O for the routing library.

mod alarms;
pub mod cli;
pub mod dataplane;
mod drain;
mod event_loop;
pub mod monitor;
mod netlink;
mod preflight;
mod run;
mod settings;
mod sockets;
mod state_dir;
mod statics;
pub mod status;
mod sys;
pub mod terminal;

pub use run::run;
pub use sys::link_address;
