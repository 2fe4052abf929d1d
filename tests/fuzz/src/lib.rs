//! Each function takes any bytes, and panics if the router's code breaks a rule on them.
//! It returns whether they got past the parser, so that a test can tell that its inputs do.

mod groups;
mod node;
#[cfg(test)]
mod seeded;

use xdpmesh_routing::wire::{CommonItems, ControlFrame, items};
use xdpmesh_routing::{aodv, dir, dos, dsr, edge};

pub use self::groups::groups;
pub use self::node::node;

/// Checks that a parsed envelope is written back as it was, less the padding.
pub fn envelope(bytes: &[u8]) -> bool {
    let Ok(frame) = ControlFrame::parse(bytes) else { return false };
    let written = frame.emit();
    assert_eq!((&written[..12], &written[14..]), (&bytes[..12], &bytes[14..written.len()]));
    let Ok(items) = items(frame.body) else {
        assert!(CommonItems::parse(frame.body).is_err());
        return false;
    };
    assert_eq!(items.iter().map(|(_, value)| 2 + value.len()).sum::<usize>(), frame.body.len());
    CommonItems::parse(frame.body).is_ok()
}

/// Checks that parsed DOS messages can be passed on, and mean the same to the next node.
pub fn dos(body: &[u8]) -> bool {
    let messages = dos::wire::Message::parse_all(body).unwrap_or_default();
    let written: Vec<u8> = messages.iter().flat_map(dos::wire::Message::emit).collect();
    assert_eq!(dos::wire::Message::parse_all(&written).as_ref(), Ok(&messages));
    !messages.is_empty()
}

/// Checks that DIR messages mean the same after they are written and parsed again.
pub fn dir(body: &[u8]) -> bool {
    let messages = dir::wire::Message::parse_all(body).unwrap_or_default();
    let written: Vec<u8> = messages.iter().flat_map(dir::wire::Message::emit).collect();
    assert_eq!(dir::wire::Message::parse_all(&written).as_ref(), Ok(&messages));
    !messages.is_empty()
}

/// Checks that prefix announcements mean the same after they are written and parsed again.
pub fn announce(body: &[u8]) -> bool {
    let messages = edge::wire::Message::parse_all(body).unwrap_or_default();
    let written: Vec<u8> = messages.iter().flat_map(edge::wire::Message::emit).collect();
    assert_eq!(edge::wire::Message::parse_all(&written).as_ref(), Ok(&messages));
    !messages.is_empty()
}

/// Checks that an AODV message means the same after it is written and parsed again. The input is a TTL and a UDP
/// payload.
pub fn aodv(message: &[u8]) -> bool {
    let Ok(Some(message)) = aodv::wire::Message::parse(&as_item(message)) else { return false };
    assert_eq!(aodv::wire::Message::parse(&message.emit()), Ok(Some(message)));
    true
}

/// Checks that a DSR packet means the same after it is written and parsed again. The input is a TTL, a source, a
/// destination and the options.
pub fn dsr(message: &[u8]) -> bool {
    let Ok(Some(packet)) = dsr::wire::Packet::parse(&as_item(message)) else { return false };
    assert!(!packet.trail().is_empty() && (packet.left > 0 || packet.next_hop() == packet.dest));
    assert_eq!(dsr::wire::Packet::parse(&packet.emit()), Ok(Some(packet)));
    true
}

fn as_item(message: &[u8]) -> Vec<u8> {
    let len = message.len().min(u8::MAX.into());
    [&[1, len as u8], &message[..len]].concat()
}
