//! Each function takes any bytes, and panics if the router's code breaks a rule on them.
//! It returns whether they got past the parser, so that a test can tell that its inputs do.

mod node;
#[cfg(test)]
mod seeded;

use xdpmesh_routing::wire::{CommonItems, ControlFrame, items};
use xdpmesh_routing::{dir, dos, edge};

pub use self::node::node;

/// What is read is written back as it was, less the padding.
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

/// What is read can be passed on, and means the same to the next node.
pub fn dos(body: &[u8]) -> bool {
    let messages = dos::wire::Message::parse_all(body).unwrap_or_default();
    let written: Vec<u8> = messages.iter().flat_map(dos::wire::Message::emit).collect();
    assert_eq!(dos::wire::Message::parse_all(&written).as_ref(), Ok(&messages));
    !messages.is_empty()
}

/// The same.
pub fn dir(body: &[u8]) -> bool {
    let messages = dir::wire::Message::parse_all(body).unwrap_or_default();
    let written: Vec<u8> = messages.iter().flat_map(dir::wire::Message::emit).collect();
    assert_eq!(dir::wire::Message::parse_all(&written).as_ref(), Ok(&messages));
    !messages.is_empty()
}

/// The same.
pub fn announce(body: &[u8]) -> bool {
    let messages = edge::wire::Message::parse_all(body).unwrap_or_default();
    let written: Vec<u8> = messages.iter().flat_map(edge::wire::Message::emit).collect();
    assert_eq!(edge::wire::Message::parse_all(&written).as_ref(), Ok(&messages));
    !messages.is_empty()
}
