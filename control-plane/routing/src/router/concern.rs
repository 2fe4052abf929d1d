//! What can be amiss with a neighbour.

use xdpmesh_common::control::{KIND_DOS, protocol_of};

/// Its text follows the neighbour's name.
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
}

impl Concern {
    /// For a frame of a kind that this router does not take. Those below the protocols' may be a later release's.
    pub(super) fn of_kind(kind: u8) -> Option<Self> {
        (kind >= KIND_DOS).then(|| Self::OtherProtocol(protocol_of(kind).unwrap_or("unknown to this release")))
    }
}
