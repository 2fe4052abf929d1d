//! On-demand mesh routing, without I/O.
//!
//! A [`Router`] takes the time and an [`Input`], changes the dataplane's
//! [`Maps`] at once, and queues [`Output`]s for its caller to send afterwards.
//! So a route always changes before the message that announces it leaves.

#![forbid(unsafe_code)]

pub mod aodv;
mod auth;
mod buffer;
pub mod carrier;
mod context;
pub mod dir;
mod discovery;
pub mod dos;
pub mod dsr;
pub mod ecmf;
pub mod edge;
mod fib;
mod fragment;
mod icmp;
mod limits;
pub mod link;
mod link_cache;
mod maps;
pub mod mraodv;
mod ordered;
mod outbox;
pub mod protocol;
mod rate;
mod recent;
mod remembered;
mod router;
mod salvage;
mod stats;
mod time;
pub mod wire;

pub use auth::{KeyError, Keys};
pub use discovery::MAX_SEARCHES;
pub use limits::Limits;
pub use maps::Maps;
pub use router::{Concern, HOLD_DOWN, Input, Output, Router, StationEvent};
pub use stats::{Stat, Stats};
pub use time::Instant;
