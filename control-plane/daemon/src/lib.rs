//! The `xdpmesh` daemon: it loads the dataplane, and does the I/O for the routing library.

mod alarms;
pub mod cli;
pub mod config;
pub mod dataplane;
mod drain;
mod edge;
mod event_loop;
mod kernel;
mod log;
pub mod manual;
pub mod monitor;
mod multicast;
mod problems;
pub mod protocols;
mod restart;
mod run;
pub mod status;
pub mod terminal;
#[cfg(test)]
mod testing;

pub use kernel::sys::link_address;
pub use restart::down::down;
pub use run::{run, run_with};
