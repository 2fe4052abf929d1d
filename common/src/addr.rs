//! Addresses of nodes and of neighbours.

use core::fmt;
use core::net::Ipv4Addr;
use core::str::FromStr;

use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

/// A node's IPv4 address, in host byte order.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)] //
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(transparent)]
pub struct NodeAddr(pub u32);

impl NodeAddr {
    pub const fn new(a: u8, b: u8, c: u8, d: u8) -> Self {
        Self(u32::from_be_bytes([a, b, c, d]))
    }
}

impl From<Ipv4Addr> for NodeAddr {
    fn from(addr: Ipv4Addr) -> Self {
        Self(addr.to_bits())
    }
}

impl From<NodeAddr> for Ipv4Addr {
    fn from(addr: NodeAddr) -> Self {
        Self::from_bits(addr.0)
    }
}

impl fmt::Display for NodeAddr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&Ipv4Addr::from(*self), f)
    }
}

impl fmt::Debug for NodeAddr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// Why a text is not an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AddrError(&'static str);

impl fmt::Display for AddrError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}

impl core::error::Error for AddrError {}

/// This node's address, and the prefix that spans all nodes of its mesh.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct MeshAddr {
    pub node: NodeAddr,
    mask: u32,
}

impl MeshAddr {
    /// # Errors
    /// Fails if the prefix has no room for a mesh, or if `node` cannot be a host in that prefix.
    pub fn new(node: NodeAddr, prefix_len: u8) -> Result<Self, AddrError> {
        if !(8..=30).contains(&prefix_len) {
            return Err(BAD_PREFIX_LEN);
        }
        if matches!(node.0 >> 24, 0 | 127 | 224..) {
            return Err(AddrError("not a unicast address that a node can have"));
        }
        let mask = u32::MAX << (32 - prefix_len);
        let addr = Self { node, mask };
        if !addr.contains(node) {
            return Err(AddrError("that is the network or broadcast address of its prefix"));
        }
        Ok(addr)
    }

    pub fn prefix_len(&self) -> u8 {
        self.mask.count_ones() as u8
    }

    /// Whether `addr` can be a node of this mesh.
    #[inline(always)]
    pub fn contains(&self, addr: NodeAddr) -> bool {
        let host = addr.0 & !self.mask;
        (addr.0 ^ self.node.0) & self.mask == 0 && host != 0 && host != !self.mask
    }

    /// Whether `addr` can be a node of this mesh other than this one.
    #[inline(always)]
    pub fn is_peer(&self, addr: NodeAddr) -> bool {
        self.contains(addr) && addr != self.node
    }
}

const BAD_PREFIX_LEN: AddrError = AddrError("the prefix length must be from 8 to 30");

impl FromStr for MeshAddr {
    type Err = AddrError;

    fn from_str(text: &str) -> Result<Self, AddrError> {
        let (addr, len) = text.split_once('/').ok_or(AddrError("expected ADDR/LEN, such as 10.42.0.7/16"))?;
        let addr: Ipv4Addr = addr.parse().map_err(|_| AddrError("not an IPv4 address"))?;
        Self::new(addr.into(), len.parse().map_err(|_| BAD_PREFIX_LEN)?)
    }
}

impl fmt::Display for MeshAddr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.node, self.prefix_len())
    }
}

/// An Ethernet address.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)] //
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(transparent)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    pub const BROADCAST: Self = Self([0xff; 6]);

    /// Whether this can be one station's address.
    #[inline(always)]
    pub fn is_station(self) -> bool {
        const GROUP: u64 = u16::from_ne_bytes([1, 0]) as u64;
        self.to_bits() & GROUP == 0 && self.to_bits() != 0
    }

    /// Compares two addresses on the packet path, where the derived `==` could become a call to `memcmp`.
    #[inline(always)]
    pub fn is(self, other: Self) -> bool {
        self.to_bits() == other.to_bits()
    }

    /// Packs the address into the low 48 bits, in an order that differs between machines. BPF would otherwise read the
    /// address byte by byte.
    #[inline(always)]
    pub(crate) fn to_bits(self) -> u64 {
        let [a, b, c]: [u16; 3] = zerocopy::transmute!(self);
        u64::from(a) | u64::from(b) << 16 | u64::from(c) << 32
    }

    #[inline(always)]
    pub(crate) fn from_bits(bits: u64) -> Self {
        zerocopy::transmute!([bits as u16, (bits >> 16) as u16, (bits >> 32) as u16])
    }
}

impl FromStr for Mac {
    type Err = AddrError;

    fn from_str(text: &str) -> Result<Self, AddrError> {
        const BAD: AddrError = AddrError("expected a MAC address, such as 02:00:00:00:00:07");
        let mut parts = text.split([':', '-']);
        let mut mac = [0; 6];
        for byte in &mut mac {
            let part = parts.next().filter(|part| part.len() == 2 && !part.starts_with('+')).ok_or(BAD)?;
            *byte = u8::from_str_radix(part, 16).map_err(|_| BAD)?;
        }
        parts.next().map_or(Ok(Self(mac)), |_| Err(BAD))
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

impl fmt::Debug for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A neighbour as reached over one interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)] //
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Link {
    pub mac: Mac,
    /// The interface index, which selects one of [`crate::config::NodeConfig::ifaces`].
    pub iface: u8,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mesh_holds_the_hosts_of_its_prefix() {
        let mesh: MeshAddr = "10.42.0.7/16".parse().unwrap();
        assert_eq!(mesh.to_string(), "10.42.0.7/16");
        assert!(mesh.contains(NodeAddr::new(10, 42, 3, 0)));
        for outside in [[10, 43, 0, 1], [10, 42, 0, 0], [10, 42, 255, 255]] {
            assert!(!mesh.contains(Ipv4Addr::from(outside).into()));
        }
    }

    #[test]
    fn a_bad_address_names_its_fault() {
        for (text, fault) in [
            ("10.42.0.7", "ADDR/LEN"),
            ("10.42.0.256/16", "not an IPv4"),
            ("fd00::1/64", "not an IPv4"),
            ("10.42.0.7/32", "8 to 30"),
            ("10.42.0.7/x", "8 to 30"),
            ("10.42.0.0/16", "network or broadcast"),
            ("224.0.0.5/16", "unicast"),
            ("127.0.0.2/8", "unicast"),
        ] {
            let error = text.parse::<MeshAddr>().unwrap_err().to_string();
            assert!(error.contains(fault), "{text}: {error}");
        }
    }

    #[test]
    fn macs_parse_in_either_case_and_with_dashes() {
        assert_eq!("02-AB-00-00-00-0f".parse::<Mac>().unwrap().to_string(), "02:ab:00:00:00:0f");
        for bad in ["", "02:00:00:00:00", "02:00:00:00:00:00:00", "02:00:00:00:00:+1"] {
            assert!(bad.parse::<Mac>().is_err(), "{bad}");
        }
    }
}
