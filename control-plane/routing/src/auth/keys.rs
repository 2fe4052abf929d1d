//! The mesh's keys, and the tags that prove that a frame's sender has one.

use std::fmt;
use std::str::FromStr;

use blake2::digest::consts::U16;
use blake2::digest::{Digest, KeyInit, Mac as _};
use blake2::{Blake2s256, Blake2sMac};
use xdpmesh_common::Mac;
use xdpmesh_common::control::ControlHeaders;
use xdpmesh_common::echo::{Echo, EchoKey, Exchange, PROOF_ITEM, ProvenEcho, ProvenExchange};
use zerocopy::network_endian::U64;
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

const MAX_KEYS: usize = 2;
const MIN_KEY_CHARS: usize = 16;
const TAG_LEN: usize = 16;
const MARK: [u8; 3] = *b"key";
/// The most that signing adds to a frame.
pub(crate) const MAX_TRAILER_LEN: usize = size_of::<Trailer>() + MAX_KEYS * TAG_LEN;

/// A fault in a key file. The message never quotes the file, which is secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("it has no key")]
    Empty,
    #[error("line {0} has a third key, and at most two can be used at once")]
    TooMany(usize),
    #[error("the key in line {0} is shorter than {MIN_KEY_CHARS} characters")]
    Short(usize),
    #[error("the key in line {0} has a space, or a character that is not printable ASCII")]
    Unprintable(usize),
}

#[derive(Clone, PartialEq, Eq)]
struct Key {
    frames: [u8; 32],
    echoes: EchoKey,
}

impl Key {
    fn derived_from(text: &str) -> Self {
        let derive = |purpose: &str| -> [u8; 32] { Blake2s256::digest([purpose, text].concat()).into() };
        let [low, high, ..]: [zerocopy::little_endian::U64; 4] = zerocopy::transmute!(derive("xdpmesh echoes "));
        Self { frames: derive("xdpmesh frames "), echoes: EchoKey([low.get(), high.get()]) }
    }

    fn mac(&self, signed: &[u8]) -> Blake2sMac<U16> {
        <Blake2sMac<U16> as KeyInit>::new(&self.frames.into()).chain_update(signed)
    }
}

/// One key, or two during a key change. The router signs with each, and accepts either.
#[derive(Clone, PartialEq, Eq)]
pub struct Keys(Vec<Key>);

impl fmt::Debug for Keys {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} keys", self.0.len())
    }
}

/// Parses a key file, which has one key on each line. Blank lines and comments are skipped.
impl FromStr for Keys {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        let mut keys = Vec::new();
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
        for (number, line) in (1..).zip(text.split(['\n', '\r'])) {
            let words: Vec<&str> = line.split_whitespace().take_while(|word| !word.starts_with('#')).collect();
            let key = match words[..] {
                [] => continue,
                [word] if word.bytes().all(|byte| byte.is_ascii_hexdigit()) => word.to_ascii_lowercase(),
                [word] if word.bytes().all(|byte| byte.is_ascii_graphic()) => word.to_owned(),
                _ => return Err(KeyError::Unprintable(number)),
            };
            if key.len() < MIN_KEY_CHARS {
                return Err(KeyError::Short(number));
            }
            if keys.len() == MAX_KEYS {
                return Err(KeyError::TooMany(number));
            }
            keys.push(Key::derived_from(&key));
        }
        if keys.is_empty() { Err(KeyError::Empty) } else { Ok(Self(keys)) }
    }
}

/// The fields between a signed frame's body and its tags.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct Trailer {
    mark: [u8; 3],
    tags: u8,
    /// A random number that the sender picks each time it starts.
    pub session: U64,
    /// The sender's clock in microseconds. It rises with each frame.
    pub stamp: U64,
}

impl Trailer {
    /// Returns a frame's trailer, the bytes that the tags cover, and the tags.
    pub fn find(frame: &[u8], body_len: usize) -> Option<(Self, &[u8], &[u8])> {
        let (signed, rest) = frame.split_at_checked(size_of::<ControlHeaders>() + body_len + size_of::<Self>())?;
        let trailer = Self::read_from_suffix(signed).ok().map(|(_, trailer)| trailer).filter(|t| t.mark == MARK)?;
        Some((trailer, signed, rest.get(..usize::from(trailer.tags) * TAG_LEN)?))
    }
}

impl Keys {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Returns the keys that the dataplane needs to answer echoes.
    pub fn for_echoes(&self) -> [EchoKey; 2] {
        [0, 1].map(|index| self.0[index % self.0.len()].echoes)
    }

    pub(super) fn sign(&self, frame: &mut Vec<u8>, session: u64, stamp: u64) {
        frame.extend(
            Trailer { mark: MARK, tags: self.0.len() as u8, session: session.into(), stamp: stamp.into() }.as_bytes(),
        );
        let tags: Vec<u8> = self.0.iter().flat_map(|key| key.mac(frame).finalize().into_bytes()).collect();
        frame.extend(tags);
    }

    pub(super) fn verifies(&self, signed: &[u8], tags: &[u8]) -> bool {
        let mut macs = self.0.iter().map(|key| key.mac(signed));
        macs.any(|mac| tags.chunks(TAG_LEN).take(MAX_KEYS).any(|tag| mac.clone().verify_slice(tag).is_ok()))
    }

    /// Adds the tags to `frame`, which is an echo request as a router without keys sends it.
    pub(super) fn prove_echo(&self, frame: &mut Vec<u8>, nonce: u64) {
        let exchange = frame.get(size_of::<Echo>()..).and_then(|bytes| Exchange::read_from_bytes(bytes).ok());
        frame.resize(size_of::<ProvenExchange>(), 0);
        let Ok(whole) = ProvenExchange::mut_from_bytes(frame) else { return };
        let (proven, keys) = (&mut whole.proven, self.for_echoes());
        proven.echo.headers.body_len.set((size_of::<ProvenExchange>() - size_of::<ControlHeaders>()) as u16);
        (proven.proof_item, proven.nonce) = (PROOF_ITEM, nonce.into());
        let (eth, claim) = (proven.echo.headers.eth, proven.claim(proven.echo.headers.eth.dest));
        proven.tags = keys.map(|key| key.tag(claim).into());
        whole.exchange =
            Exchange::request(exchange.map(|item| item.known()).unwrap_or_default(), size_of_val(&whole.tags));
        whole.tags = keys.map(|key| key.tag(whole.claim(eth.source)).into());
    }

    pub(super) fn verifies_exchange(&self, whole: &ProvenExchange, requester: Mac) -> bool {
        self.0.iter().any(|key| whole.has_tag(key.echoes.tag(whole.claim(requester))))
    }

    pub(super) fn verifies_echo(&self, proven: &ProvenEcho, responder: Mac) -> bool {
        self.0.iter().any(|key| proven.has_tag(key.echoes.tag(proven.claim(responder))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HEX: &str = "00112233445566778899aabbccddeeff";

    #[test]
    fn a_key_file_reads_the_same_however_it_was_saved() {
        let clean: Keys = format!("{HEX}\nTheOtherKey+/#0123=\n").parse().unwrap();
        for text in [
            format!("\u{feff}{HEX}\r\nTheOtherKey+/#0123=\r\n"),
            format!("# old\r\t{} # until May\r\r TheOtherKey+/#0123=\u{a0}", HEX.to_uppercase()),
        ] {
            assert_eq!(text.parse(), Ok(clean.clone()));
        }
        assert_ne!(format!("{HEX}\ntheotherkey+/#0123=").parse(), Ok(clean));
    }

    #[test]
    fn a_bad_key_file_names_its_fault() {
        for (text, fault) in [
            ("\n# none\n".to_owned(), KeyError::Empty),
            ("\r\nsecret".to_owned(), KeyError::Short(2)),
            (format!("key = {HEX}"), KeyError::Unprintable(1)),
            (format!("{HEX}\u{200b}"), KeyError::Unprintable(1)),
            (format!("{HEX}\n").repeat(3), KeyError::TooMany(3)),
        ] {
            assert_eq!(text.parse::<Keys>(), Err(fault));
        }
    }

    /// The values are from Python's hashlib.
    #[test]
    fn a_trailer_has_the_documented_bytes() {
        let (keys, mut frame) = (HEX.parse::<Keys>().unwrap(), vec![7; 26]);
        keys.sign(&mut frame, 0x0102, 0x0304);
        assert_eq!(frame[26..46], *b"key\x01\0\0\0\0\0\0\x01\x02\0\0\0\0\0\0\x03\x04");
        assert_eq!(u128::from_be_bytes(*frame.last_chunk().unwrap()), 0x6e08b184c2e69244fb45024a46669384);
        assert_eq!(keys.for_echoes()[1].0, [0x9cd9cceef89ee7b2, 0x883d523e3dea9387]);
    }
}
