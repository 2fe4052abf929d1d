//! The addresses of simulated nodes. The node with index 0 has the addresses of the lab's node 1.

use xdpmesh_common::{Link, Mac, NodeAddr};

const FIRST: NodeAddr = NodeAddr::new(10, 42, 0, 1);

pub fn addr_of(node: usize) -> NodeAddr {
    NodeAddr(FIRST.0 + node as u32)
}

pub fn mac_of(node: usize) -> Mac {
    let [high, low] = (node as u16 + 1).to_be_bytes();
    Mac([2, 0, 0, 0, high, low])
}

pub fn link_to(node: usize) -> Link {
    Link { mac: mac_of(node), iface: 0 }
}

pub fn node_at(addr: NodeAddr) -> usize {
    (addr.0 - FIRST.0) as usize
}

pub fn node_with(Mac([.., high, low]): Mac) -> usize {
    usize::from(u16::from_be_bytes([high, low])) - 1
}
