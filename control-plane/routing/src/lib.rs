//! On-demand mesh routing, without I/O.
//!
//! A [`Router`] takes the time and an [`Input`], changes the dataplane's
//! [`Maps`] at once, and queues [`Output`]s for its caller to send afterwards.
//! So a route always changes before the message that announces it leaves.

#![forbid(unsafe_code)]

mod admission;
pub mod aodv;
mod auth;
mod checksum;
pub mod claims;
mod concerns;
mod context;
mod deprecated;
pub mod dir;
mod discovery;
pub mod dos;
pub mod dsr;
pub mod ecmf;
pub mod edge;
pub mod encapsulation;
mod factory;
mod fib;
mod fragment;
mod gossip;
mod icmp;
mod limits;
pub mod link;
mod link_cache;
mod maps;
mod metric;
pub mod mraodv;
pub mod multicast;
mod ordered;
mod outbox;
mod output;
mod paths;
pub mod protocol;
mod rate;
mod recent;
mod retirement;
mod routed;
mod router;
mod salvage;
mod stats;
pub mod survey;
#[cfg(feature = "memory")]
pub mod testing;
mod time;
pub mod wire;

pub use auth::{KeyError, Keys};
pub use concerns::OpenConcern;
#[expect(deprecated, reason = "it is a released name")]
pub use deprecated::carrier;
pub use discovery::MAX_SEARCHES;
pub use factory::ProtocolConfig;
pub use limits::Limits;
pub use link::HOLD_DOWN;
pub use maps::{Maps, MulticastMaps};
pub use metric::Metric;
pub use output::{Concern, Output};
pub use router::{Input, Router, StationEvent};
pub use stats::{Stat, Stats};
pub use time::Instant;
