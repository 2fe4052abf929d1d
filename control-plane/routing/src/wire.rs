//! The envelope of control frames, and the type-length-value items inside it.
//! docs/reference/wire-format.md is the specification. No input can make this panic.

use bytes::{Buf, BufMut};
use xdpmesh_common::control::{BootId, ControlHeaders, ETHERTYPE_CONTROL, WIRE_VERSION};
use xdpmesh_common::echo::{Echo, Exchange, MTU_ITEM, ProvenEcho};
use xdpmesh_common::packet::{ETH_LEN, Ethernet};
use xdpmesh_common::{Mac, NodeAddr};
use zerocopy::{FromBytes, IntoBytes};

/// The number of bytes of the MTU that the envelope uses.
pub const ENVELOPE_LEN: usize = size_of::<ControlHeaders>() - ETH_LEN;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WireError {
    #[error("it ends in the middle of a field")]
    Truncated,
    #[error("it has wire version {0}, and this router has version {WIRE_VERSION}")]
    Version(u8),
    #[error("it names {0}, which is not a node of this mesh")]
    Foreign(NodeAddr),
    #[error("its source is not a station's MAC address")]
    Source,
    #[error("it has a request or a reply with no path")]
    NoPath,
    #[error("it has a prefix that is too long, has no origin, or is one too many")]
    Prefix,
    #[error("it has a message or a route that is too long")]
    TooLong,
    #[error("its options do not fit each other")]
    Options,
}

impl From<bytes::TryGetError> for WireError {
    fn from(_: bytes::TryGetError) -> Self {
        Self::Truncated
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ControlFrame<'a> {
    pub to: Mac,
    pub from: Mac,
    pub kind: u8,
    pub sender: NodeAddr,
    pub boot_id: BootId,
    pub body: &'a [u8],
}

impl<'a> ControlFrame<'a> {
    /// # Errors
    /// Fails if the frame is truncated, has another version, or has a source that is not a station's address.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, WireError> {
        let (headers, rest) = ControlHeaders::ref_from_prefix(bytes).map_err(|_| WireError::Truncated)?;
        if headers.version != WIRE_VERSION {
            return Err(WireError::Version(headers.version));
        }
        if !headers.eth.source.is_station() {
            return Err(WireError::Source);
        }
        Ok(Self {
            to: headers.eth.dest,
            from: headers.eth.source,
            kind: headers.kind,
            sender: NodeAddr(headers.sender.get()),
            boot_id: BootId(headers.boot_id.get()),
            body: rest.get(..headers.body_len.get().into()).ok_or(WireError::Truncated)?,
        })
    }

    pub fn emit(&self) -> Vec<u8> {
        let headers = ControlHeaders {
            eth: Ethernet::new(self.to, self.from, ETHERTYPE_CONTROL),
            version: WIRE_VERSION,
            kind: self.kind,
            body_len: (self.body.len() as u16).into(),
            sender: self.sender.0.into(),
            boot_id: self.boot_id.0.into(),
        };
        [headers.as_bytes(), self.body].concat()
    }
}

/// Splits `bytes` into items, as type and value.
///
/// # Errors
/// Fails if the last item is truncated.
pub fn items(mut bytes: &[u8]) -> Result<Vec<(u8, &[u8])>, WireError> {
    let mut items = Vec::new();
    while !bytes.is_empty() {
        let (kind, len) = (bytes.try_get_u8()?, bytes.try_get_u8()?);
        let (value, rest) = bytes.split_at_checked(len.into()).ok_or(WireError::Truncated)?;
        items.push((kind, value));
        bytes = rest;
    }
    Ok(items)
}

/// Appends an item whose value `write` makes, in at most 255 bytes.
pub fn put_item(out: &mut Vec<u8>, kind: u8, write: impl FnOnce(&mut Vec<u8>)) {
    out.extend([kind, 0]);
    let start = out.len();
    write(out);
    debug_assert!(out.len() - start <= 255);
    out[start - 1] = (out.len() - start) as u8;
}

/// An interface with this MTU leaves the MTU item out of its protocol frames.
pub(crate) const USUAL_MTU: u16 = 1500;
pub(crate) const MTU_ITEM_LEN: usize = 4;
/// The packet size that every IPv4 host must accept. A smaller advertised MTU is ignored.
const MIN_MTU: u16 = 576;
const LAST_RESORT: u8 = 241;
const SENDER: u8 = 242;
const SUSPICION: u8 = 243;
/// The item that marks the route errors in a frame as based on suspicion only.
pub(crate) const SUSPICION_ITEM: [u8; 2] = [SUSPICION, 0];
/// The one item of a warning, a challenge or a response.
const SUBJECT: u8 = 1;

/// The items that any kind of frame may have.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CommonItems {
    /// The MTU of the sender's interface.
    pub mtu: Option<u16>,
    /// The destinations that are sought over lossy links too.
    pub last_resorts: Vec<NodeAddr>,
}

impl CommonItems {
    /// # Errors
    /// Fails if any item of `body` is truncated.
    pub fn parse(body: &[u8]) -> Result<Self, WireError> {
        let mut common = Self::default();
        for (kind, mut value) in items(body)? {
            match kind {
                _ if kind == MTU_ITEM[0] => common.mtu = Some(value.try_get_u16()?).filter(|&mtu| mtu >= MIN_MTU),
                LAST_RESORT => common.last_resorts.push(NodeAddr(value.try_get_u32()?)),
                _ => {}
            }
        }
        Ok(common)
    }
}

pub(crate) fn mtu_item(mtu: u16) -> Vec<u8> {
    [MTU_ITEM, mtu.to_be_bytes()].concat()
}

/// What each protocol frame says of its sender. A router of the first release sends none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct SenderItem {
    /// The sender has just started, and relays only for neighbours that confirm its boot ID.
    pub checks_admission: bool,
    /// The sender has refused the receiver's data.
    pub refuses_receiver: bool,
    /// The number of the sender's last broadcast on this interface.
    pub broadcasts: u8,
}

impl SenderItem {
    pub const LEN: usize = 4;

    pub fn emit(self) -> [u8; Self::LEN] {
        [SENDER, 2, u8::from(self.checks_admission) | u8::from(self.refuses_receiver) << 1, self.broadcasts]
    }
}

/// The items of a protocol frame that concern the link rather than the protocol.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct LinkItems {
    pub sender: Option<SenderItem>,
    pub is_suspicion: bool,
}

impl LinkItems {
    pub fn parse(body: &[u8]) -> Result<Self, WireError> {
        let mut found = Self::default();
        for (kind, mut value) in items(body)? {
            found.is_suspicion |= kind == SUSPICION;
            if kind == SENDER {
                let (flags, broadcasts) = (value.try_get_u8()?, value.try_get_u8()?);
                let (checks_admission, refuses_receiver) = (flags & 1 != 0, flags & 2 != 0);
                found.sender = Some(SenderItem { checks_admission, refuses_receiver, broadcasts });
            }
        }
        Ok(found)
    }
}

pub(crate) fn last_resort_item(dest: NodeAddr) -> Vec<u8> {
    let mut item = Vec::new();
    put_item(&mut item, LAST_RESORT, |value| value.put_u32(dest.0));
    item
}

pub(crate) fn subject_item(subject: &[u8]) -> Vec<u8> {
    let mut item = Vec::new();
    put_item(&mut item, SUBJECT, |value| value.extend(subject));
    item
}

pub(crate) fn parse_subject<const LEN: usize>(body: &[u8]) -> Result<[u8; LEN], WireError> {
    let subject = items(body)?.into_iter().find(|&(kind, _)| kind == SUBJECT);
    subject.and_then(|(_, value)| value.first_chunk().copied()).ok_or(WireError::Truncated)
}

/// Returns the body of an echo request, with room for the responder's MTU.
pub(crate) fn echo_body(sequence: u32, known: BootId) -> Vec<u8> {
    [subject_item(&sequence.to_be_bytes()), mtu_item(0), Exchange::request(known, 0).as_bytes().to_vec()].concat()
}

pub(crate) fn parse_echo(body: &[u8]) -> Result<u32, WireError> {
    parse_subject(body).map(u32::from_be_bytes)
}

/// Returns the exchange in the body of an echo's reply, if the responder has filled it in.
pub(crate) fn parse_exchange(body: &[u8], has_keys: bool) -> Option<Exchange> {
    let start = if has_keys { size_of::<ProvenEcho>() } else { size_of::<Echo>() } - size_of::<ControlHeaders>();
    let (exchange, _) = Exchange::read_from_prefix(body.get(start..)?).ok()?;
    (exchange.is_present() && exchange.is_answered()).then_some(exchange)
}

#[cfg(test)]
mod tests {
    use xdpmesh_common::control::KIND_ECHO_REQUEST;

    use super::*;

    const ECHO: [u8; 47] = [
        2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 0x88, 0xb5, // Ethernet
        1, 1, 0, 21, 10, 42, 0, 1, 0xaa, 0xbb, 0xcc, 0xdd, // envelope
        1, 4, 0, 0, 0, 9, 240, 2, 0, 0, // sequence number and MTU
        3, 9, 1, 2, 3, 4, 0, 0, 0, 0, 0, // exchange
    ];

    #[test]
    fn an_echo_has_the_documented_bytes_and_may_be_padded() {
        let frame = ControlFrame {
            to: Mac([2, 0, 0, 0, 0, 2]),
            from: Mac([2, 0, 0, 0, 0, 1]),
            kind: KIND_ECHO_REQUEST,
            sender: NodeAddr::new(10, 42, 0, 1),
            boot_id: BootId(0xaabb_ccdd),
            body: &echo_body(9, BootId(0x0102_0304)),
        };
        assert_eq!(frame.emit(), ECHO);
        assert_eq!(ControlFrame::parse(&[&ECHO[..], &[0; 28]].concat()), Ok(frame));
        assert_eq!(parse_echo(frame.body), Ok(9));
        assert_eq!(parse_echo(&frame.body[..6]), Ok(9), "the MTU is optional");
    }

    proptest::proptest! {
        #[test]
        fn the_links_items_survive_being_written_and_no_bytes_cause_a_panic(flags: [bool; 2], broadcasts: u8, bytes: Vec<u8>) {
            let item = SenderItem { checks_admission: flags[0], refuses_receiver: flags[1], broadcasts };
            let found = LinkItems::parse(&[&SUSPICION_ITEM[..], &item.emit()].concat());
            assert_eq!(found, Ok(LinkItems { sender: Some(item), is_suspicion: true }));
            assert_eq!(LinkItems::parse(&[SENDER, 1, broadcasts]), Err(WireError::Truncated));
            assert!(LinkItems::parse(&bytes).is_err() || items(&bytes).is_ok());
            assert!(parse_exchange(&bytes, flags[0]).is_none_or(|exchange| exchange.is_answered()));
        }
    }

    #[test]
    fn a_bad_envelope_names_its_fault() {
        for len in 0..ECHO.len() {
            assert_eq!(ControlFrame::parse(&ECHO[..len]), Err(WireError::Truncated));
        }
        let mut newer = ECHO;
        newer[14] = 2;
        assert_eq!(ControlFrame::parse(&newer), Err(WireError::Version(2)));
    }
}
