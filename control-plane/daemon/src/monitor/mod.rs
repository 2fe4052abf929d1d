//! `xdpmesh monitor`: route changes and sampled drops, as they happen.

mod client;
mod hub;
mod listener;
pub mod model;
mod observer;

pub use self::client::{Subscription, monitor};
pub(crate) use self::hub::Hub;

/// What a client writes to the status socket to become a listener.
pub(crate) const REQUEST: &str = "monitor";
