//! The JSON lines of `xdpmesh monitor`. Fields and events are only ever added.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use crate::status::model::Route;

pub const FORMAT_VERSION: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Line {
    /// The seconds since the router started.
    pub uptime_s: f64,
    #[serde(flatten)]
    pub event: Event,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Event {
    /// The first line, which is repeated after the client has been too slow. The current routes follow it, with the
    /// reason `present`.
    Start { format_version: u32, address: String, protocol: String },
    /// A route after a change. It has no next hops if it is gone.
    Route {
        reason: String,
        #[serde(flatten)]
        route: Route,
    },
    /// One of the drops that moved the counter `reason` to `total`.
    Drop { reason: String, total: u64, packet: Option<Packet> },
    /// Events came faster than they were read.
    Lost { count: u64 },
    /// An event of a newer router, which this release does not know.
    #[serde(other)]
    Unknown,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Packet {
    pub interface: String,
    /// The MAC address that the packet came from.
    pub from: String,
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
    pub protocol: u8,
    pub id: u16,
    pub ttl: u8,
    pub length: usize,
}
