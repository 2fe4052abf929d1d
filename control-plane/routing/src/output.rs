//! What a router asks its caller to send or to log.

use xdpmesh_common::control::{KIND_DOS, protocol_of};
use xdpmesh_common::{Link, NodeAddr};

use crate::link::Failure;
use crate::wire::WireError;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    /// A control frame, or a fragment of a data packet.
    Frame { iface: u8, bytes: Vec<u8> },
    /// A held frame, or a dummy, to send through the mesh device.
    Release(Vec<u8>),
    /// An ICMP message, to send as an application would.
    Icmp { to: NodeAddr, message: Vec<u8> },
    /// A next hop was given up, which the caller should log. Its address is 0.0.0.0 if it never answered.
    LinkLost { link: Link, neighbor: NodeAddr, failure: Failure },
    /// A control frame was dropped, which the caller should log.
    BadFrame { iface: u8, error: WireError },
    /// Something is wrong with a neighbour, which the caller should log. Every frame that shows it causes one.
    Concern { link: Link, neighbor: NodeAddr, concern: Concern },
}

/// A problem with a neighbour. Its message is worded to follow the neighbour's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
#[non_exhaustive]
pub enum Concern {
    #[error("has no key, and is ignored: give it this mesh's --key-file")]
    NoKey,
    #[error("has a wrong key, and is ignored: give it this mesh's --key-file")]
    WrongKey,
    #[error("has a key, and ignores this router: give this one the same --key-file")]
    HasKey,
    #[error("runs another protocol, {0}, and is ignored: give every node the same --protocol")]
    OtherProtocol(&'static str),
    #[error("has a duplicate address, this router's own: give each node its own --address")]
    OwnAddress,
    #[error("has a duplicate address, that of another neighbour: give each node its own --address")]
    SharedAddress,
    #[error("is heard, but unicasts between here and there are lost: it is used only where no other path exists")]
    LosesUnicasts,
    #[error("has another prefix length, /{0}: give every node's --address the same one")]
    OtherPrefixLength(u8),
    #[error("has an address outside this router's prefix, and is ignored: give every node an --address in one prefix")]
    OutsidePrefix,
}

impl Concern {
    /// Returns the concern for a frame of a kind that this router does not accept. Kinds below the protocols' range
    /// raise none, since a later release may use them.
    pub(crate) fn of_kind(kind: u8) -> Option<Self> {
        (kind >= KIND_DOS).then(|| Self::OtherProtocol(protocol_of(kind).unwrap_or("unknown to this release")))
    }
}
