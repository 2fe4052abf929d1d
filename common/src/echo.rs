//! The body of an echo, which the dataplane answers. docs/reference/wire-format.md is its specification.

use zerocopy::network_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::Mac;
use crate::control::{BootId, ControlHeaders};

pub const SEQUENCE_ITEM: [u8; 2] = [1, 4];
pub const PROOF_ITEM: [u8; 2] = [2, 24];
/// The item that gives an MTU. A routing protocol's frames may also carry it.
pub const MTU_ITEM: [u8; 2] = [240, 2];

/// An echo as this router sends it. Another router's echo may end after the sequence number.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Echo {
    pub headers: ControlHeaders,
    pub sequence_item: [u8; 2],
    pub sequence: U32,
    pub mtu_item: [u8; 2],
    /// The responder's MTU, or 0 in a request.
    pub mtu: U16,
}

/// An authenticated echo, as sent in a mesh with keys.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct ProvenEcho {
    pub echo: Echo,
    pub proof_item: [u8; 2],
    pub nonce: U64,
    /// One tag for each of the sender's keys.
    pub tags: [U64; 2],
}

/// The last item of an echo. A router of the first release sends none, and returns one unchanged.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Exchange {
    kind: u8,
    len: u8,
    /// The responder's boot ID as the requester knows it, or 0.
    known: U32,
    /// The responder's count of the data frames that it has received from the requester.
    received: U32,
    flags: u8,
}

/// An [`Exchange`] in a mesh with keys. The echo's own tags do not cover it, so it has a tag for each key.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct ProvenExchange {
    pub proven: ProvenEcho,
    pub exchange: Exchange,
    pub tags: [U64; 2],
}

impl Exchange {
    const KIND: u8 = 3;
    const ANSWERED: u8 = 1;
    const COUNTED: u8 = 2;
    const REFUSED: u8 = 4;

    /// The item of a request, which `tag_bytes` will follow.
    pub fn request(known: BootId, tag_bytes: usize) -> Self {
        let len = (size_of::<Self>() - 2 + tag_bytes) as u8;
        Self { kind: Self::KIND, len, known: known.0.into(), received: 0.into(), flags: 0 }
    }

    #[inline(always)]
    pub fn is_present(&self) -> bool {
        self.kind == Self::KIND && usize::from(self.len) >= size_of::<Self>() - 2
    }

    #[inline(always)]
    pub fn known(&self) -> BootId {
        BootId(self.known.get())
    }

    /// Returns false for a request, and for the reply of a router of the first release.
    #[inline(always)]
    pub fn is_answered(&self) -> bool {
        self.flags & Self::ANSWERED != 0
    }

    /// Returns whether the responder does not relay for the requester yet.
    pub fn is_refused(&self) -> bool {
        self.flags & Self::REFUSED != 0
    }

    pub fn received(&self) -> Option<u32> {
        (self.flags & Self::COUNTED != 0).then(|| self.received.get())
    }

    #[inline(always)]
    pub(crate) fn answer(&mut self, received: u32, is_counted: bool, is_refused: bool) {
        self.received.set(received);
        self.flags = Self::ANSWERED | (u8::from(is_counted) * Self::COUNTED) | (u8::from(is_refused) * Self::REFUSED);
    }
}

impl ProvenExchange {
    /// The words that the tags cover. The nonce ties them to the echo.
    #[inline(always)]
    pub fn claim(&self, requester: Mac) -> [u64; 3] {
        let Exchange { known, received, flags, .. } = self.exchange;
        let Mac([a, b, c, d, e, f]) = requester;
        let numbers = u64::from(known.get()) << 32 | u64::from(received.get());
        // The inverted nonce keeps these tags apart from the echo's own.
        [!self.proven.nonce.get(), u64::from_be_bytes([a, b, c, d, e, f, 0, flags]), numbers]
    }

    #[inline(always)]
    pub fn has_tag(&self, tag: u64) -> bool {
        (self.tags[0].get() == tag) | (self.tags[1].get() == tag)
    }
}

impl Echo {
    #[inline(always)]
    pub fn has_mtu(&self) -> bool {
        usize::from(self.headers.body_len.get()) >= size_of::<Self>() - size_of::<ControlHeaders>()
            && u16::from_ne_bytes(self.sequence_item) == u16::from_ne_bytes(SEQUENCE_ITEM)
            && u16::from_ne_bytes(self.mtu_item) == u16::from_ne_bytes(MTU_ITEM)
    }
}

impl ProvenEcho {
    #[inline(always)]
    pub fn has_proof(&self) -> bool {
        self.echo.has_mtu() && u16::from_ne_bytes(self.proof_item) == u16::from_ne_bytes(PROOF_ITEM)
    }

    /// Returns the words that the tags cover. The nonce stands for the requester, and the MTU distinguishes a reply
    /// from a request.
    #[inline(always)]
    pub fn claim(&self, responder: Mac) -> [u64; 3] {
        let Echo { headers, mtu, .. } = &self.echo;
        let identity = u64::from(headers.sender.get()) << 32 | u64::from(headers.boot_id.get());
        let Mac([a, b, c, d, e, f]) = responder;
        [self.nonce.get(), u64::from_be_bytes([a, b, c, d, e, f, 0, 0]) | u64::from(mtu.get()), identity]
    }

    #[inline(always)]
    pub fn has_tag(&self, tag: u64) -> bool {
        (self.tags[0].get() == tag) | (self.tags[1].get() == tag)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct EchoKey(pub [u64; 2]);

impl core::fmt::Debug for EchoKey {
    fn fmt(&self, out: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        out.write_str("EchoKey(..)")
    }
}

impl EchoKey {
    /// Computes SipHash-2-4 of three words. The `siphasher` crate's buffers do not fit in the remaining BPF stack.
    #[inline(always)]
    pub fn tag(self, words: [u64; 3]) -> u64 {
        let [k0, k1] = self.0;
        let mut v = [
            k0 ^ 0x736f_6d65_7073_6575,
            k1 ^ 0x646f_7261_6e64_6f6d,
            k0 ^ 0x6c79_6765_6e65_7261,
            k1 ^ 0x7465_6462_7974_6573,
        ];
        absorb(&mut v, words[0]);
        absorb(&mut v, words[1]);
        absorb(&mut v, words[2]);
        absorb(&mut v, (size_of_val(&words) as u64) << 56);
        v[2] ^= 0xff;
        (0..4).for_each(|_| round(&mut v));
        v[0] ^ v[1] ^ v[2] ^ v[3]
    }
}

#[inline(always)]
fn absorb(v: &mut [u64; 4], word: u64) {
    v[3] ^= word;
    round(v);
    round(v);
    v[0] ^= word;
}

#[inline(always)]
fn round([a, b, c, d]: &mut [u64; 4]) {
    mix(a, b, 13);
    mix(c, d, 16);
    *a = a.rotate_left(32);
    mix(c, b, 17);
    mix(a, d, 21);
    *c = c.rotate_left(32);
}

#[inline(always)]
fn mix(sum: &mut u64, other: &mut u64, bits: u32) {
    *sum = sum.wrapping_add(*other);
    *other = other.rotate_left(bits) ^ *sum;
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_tag_is_siphash(key: [u64; 2], words: [u64; 3]) {
            let reference = siphasher::sip::SipHasher24::new_with_keys(key[0], key[1]);
            prop_assert_eq!(EchoKey(key).tag(words), reference.hash(&words.map(u64::to_le_bytes).concat()));
        }
    }
}
