//! Protocol frames in a standard's own format.
//!
//! A router works on envelopes throughout, so keys, boot IDs and the link monitor serve every protocol alike. A
//! [`Codec`] turns an envelope into the standard's IP packet as it leaves, and back as it arrives. What the
//! standard has no field for travels in the mesh's extension.

use bytes::Buf;
use etherparse::{IpNumber, Ipv4Header};
use xdpmesh_common::NodeAddr;
use xdpmesh_common::control::{BootId, ControlHeaders};
use xdpmesh_common::encapsulation::Encapsulation;
use xdpmesh_common::packet::{DataHeaders, ETH_LEN, ETHERTYPE_IPV4, Ethernet, Ipv4};
use zerocopy::{FromBytes, IntoBytes};

use crate::wire::{self, ControlFrame, WireError};

/// The kind of the item that holds the message. Such an envelope has one, at the start of its body.
const MESSAGE: u8 = 1;

pub trait Codec: Sync {
    /// The packets that the dataplane must pass up as this protocol's messages.
    fn encapsulation(&self) -> Encapsulation {
        Encapsulation::Envelope
    }

    #[deprecated(note = "use `encapsulation`")]
    fn carriage(&self) -> Encapsulation {
        self.encapsulation()
    }

    /// Returns the IP packet for one of this protocol's messages, addressed to one neighbour or to all.
    fn pack(&self, message: &[u8], extension: &[u8], sender: NodeAddr, receiver: NodeAddr) -> Option<Vec<u8>>;

    /// # Errors
    /// Fails if `payload`, which follows `ip`, is malformed.
    fn unpack<'a>(&self, ip: &Ipv4, payload: &'a [u8]) -> Result<Unpacked<'a>, WireError>;
}

pub struct Unpacked<'a> {
    /// Exactly the bytes that [`Codec::pack`] was given, or the signature would not verify.
    pub message: Vec<u8>,
    pub sender: NodeAddr,
    /// The mesh's extension. Other implementations send none.
    pub rider: Option<&'a [u8]>,
}

/// Returns the body of an envelope for the message that `write` produces, which must fit 255 bytes.
pub(crate) fn message_item(write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut item = Vec::new();
    wire::put_item(&mut item, MESSAGE, write);
    item
}

/// Returns the message in an envelope's body. A greeting has none.
pub(crate) fn message_in(body: &[u8]) -> Result<Option<&[u8]>, WireError> {
    Ok(wire::items(body)?.first().filter(|(kind, _)| *kind == MESSAGE).map(|&(_, message)| message))
}

/// Encapsulates `envelope` and its signature in the standard's format. Returns `None` if it holds no message.
pub fn pack(codec: &dyn Codec, envelope: &[u8], receiver: NodeAddr) -> Option<Vec<u8>> {
    let frame = ControlFrame::parse(envelope).ok()?;
    let message = message_in(frame.body).ok()??;
    let (items, signature) =
        (&frame.body[2 + message.len()..], &envelope[size_of::<ControlHeaders>() + frame.body.len()..]);
    let extension =
        [&[frame.kind][..], &frame.boot_id.0.to_be_bytes(), &[items.len() as u8], items, signature].concat();
    let packet = codec.pack(message, &extension, frame.sender, receiver)?;
    Some([Ethernet::new(frame.to, frame.from, ETHERTYPE_IPV4).as_bytes(), &packet].concat())
}

/// Reverses [`pack`]. A frame without the mesh's extension is taken to be of `usual_kind`.
///
/// # Errors
/// Fails if the frame is malformed.
pub fn unpack(codec: &dyn Codec, usual_kind: u8, frame: &[u8]) -> Result<Vec<u8>, WireError> {
    let (DataHeaders { eth, ip }, _) = DataHeaders::ref_from_prefix(frame).map_err(|_| WireError::Truncated)?;
    let payload = frame.get(ETH_LEN + ip.header_len()..ETH_LEN + ip.total_len()).ok_or(WireError::Truncated)?;
    let Unpacked { message, sender, rider: extension } = codec.unpack(ip, payload)?;
    let no_extension = [usual_kind, 0, 0, 0, 0, 0];
    let mut extension = extension.unwrap_or(&no_extension);
    let (kind, boot_id, items_len) =
        (extension.try_get_u8()?, BootId(extension.try_get_u32()?), extension.try_get_u8()?);
    let (items, signature) = extension.split_at_checked(items_len.into()).ok_or(WireError::Truncated)?;
    let message_len = u8::try_from(message.len()).map_err(|_| WireError::TooLong)?;
    let body = &[&[MESSAGE, message_len][..], &message, items].concat();
    let envelope = ControlFrame { to: eth.dest, from: eth.source, kind, sender, boot_id, body }.emit();
    Ok([&envelope, signature].concat())
}

pub(crate) fn ip_header(ends: [NodeAddr; 2], ttl: u8, protocol: u8, payload_len: usize) -> Option<Ipv4Header> {
    let [source, dest] = ends.map(|node| node.0.to_be_bytes());
    let mut header = Ipv4Header::new(payload_len.try_into().ok()?, ttl, IpNumber(protocol), source, dest).ok()?;
    header.header_checksum = header.calc_header_checksum();
    Some(header)
}

/// Splits off the value of the last item if that item is of `kind`. Returns the remaining items and the value.
pub(crate) fn split_last(items: &[u8], kind: u8) -> Result<(&[u8], Option<&[u8]>), WireError> {
    Ok(match wire::items(items)?.last() {
        Some(&(last, value)) if last == kind => (&items[..items.len() - 2 - value.len()], Some(value)),
        _ => (items, None),
    })
}
