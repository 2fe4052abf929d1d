//! The header of every control frame. The dataplane reads it to answer echoes.
//! docs/reference/wire-format.md is its specification.

use zerocopy::network_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::packet::Ethernet;

/// IEEE 802's first EtherType for local experiments.
pub const ETHERTYPE_CONTROL: u16 = 0x88b5;
/// The packet mark of a control frame from a VLAN. The kernel drops the tag before the daemon's socket sees the frame.
pub const TAGGED_MARK: u32 = 0x88b5_8100;
pub const WIRE_VERSION: u8 = 1;

/// The kind of a protocol that has no control frames. It is never sent.
pub const KIND_NONE: u8 = 0;
pub const KIND_ECHO_REQUEST: u8 = 1;
pub const KIND_ECHO_REPLY: u8 = 2;
pub const KIND_DOUBT: u8 = 3;
pub const KIND_CHALLENGE: u8 = 4;
pub const KIND_RESPONSE: u8 = 5;
pub const KIND_ANNOUNCE: u8 = 6;
/// A hello to the other routers on a LAN. It never crosses a mesh link.
pub const KIND_LAN_HELLO: u8 = 7;
/// A message for a router that is no neighbour. Its envelope travels in an IP packet.
pub const KIND_ROUTED: u8 = 8;
pub const KIND_DOS: u8 = 16;
pub const KIND_DIR: u8 = 17;
pub const KIND_AODV: u8 = 18;
pub const KIND_MRAODV: u8 = 19;
pub const KIND_MNH: u8 = 20;
pub const KIND_DSR: u8 = 21;

/// The protocol whose frames have `kind`, as `--protocol` names it.
pub fn protocol_of(kind: u8) -> Option<&'static str> {
    ["dos", "dir", "aodv", "mraodv", "mnh", "dsr"].get(usize::from(kind.checked_sub(KIND_DOS)?)).copied()
}

/// An identifier that changes whenever a router has forgotten its labels.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct BootId(pub u32);

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct ControlHeaders {
    pub eth: Ethernet,
    pub version: u8,
    pub kind: u8,
    pub body_len: U16,
    pub sender: U32,
    pub boot_id: U32,
}
