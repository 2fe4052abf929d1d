//! What outlives a daemon: the state directory, taking over its dataplane, and removing it.

pub mod down;
pub mod keeper;
pub mod record;
pub mod state_dir;
pub mod takeover;
