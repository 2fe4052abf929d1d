//! Changes to a router's machine, as other software makes them. The router must mend or outlast each.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::{Node, RADIO, output_of};

/// A router that had to mend the same thing more often would take it for a fight, and wait.
const REST: Duration = Duration::from_secs(12);

/// The name of each kind, and its commands. A kind that the router cannot mend undoes itself.
const KINDS: [(&str, &str); 8] = [
    ("flushed_routes", "ip route flush proto 120"),
    ("removed_qdiscs", "tc qdisc del dev RADIO clsact; tc qdisc del dev mesh0 clsact"),
    ("flushed_addresses", "ip address flush dev mesh0"),
    ("bridge_ports", "ip link add br0 type bridge; ip link set RADIO master br0; sleep 0.1; ip link del br0"),
    ("removed_xdp", "ip link set RADIO xdpgeneric off"),
    ("devices_down", "ip link set mesh0 down"),
    ("overlaps", "ip address add 10.42.255.9/32 dev lo; sleep 0.1; ip address del 10.42.255.9/32 dev lo"),
    ("lans_down", "ip link set lo down; sleep 0.1; ip link set lo up"),
];

#[derive(Default)]
pub struct Meddling {
    last: BTreeMap<u8, Instant>,
    turn: usize,
}

impl Meddling {
    /// Meddles with `node`, whose router must be running, unless that was done lately. Returns the kind.
    pub fn step(&mut self, node: &Node) -> Result<Option<&'static str>> {
        if self.last.get(&node.number()).is_some_and(|last| last.elapsed() < REST) {
            return Ok(None);
        }
        self.last.insert(node.number(), Instant::now());
        let (kind, commands) = KINDS[self.turn % KINDS.len()];
        self.turn += 1;
        output_of(node.netns.command("sh").args(["-ec", &commands.replace("RADIO", RADIO)]), "")?;
        Ok(Some(kind))
    }
}

/// Describes all that a router could leave behind on `node`.
pub fn machine_state(node: &Node) -> Result<String> {
    let commands = format!("ip link; ip address; ip route show table all; ip rule; tc qdisc; ethtool -k {RADIO}");
    let state = output_of(node.netns.command("sh").args(["-ec", &commands]), "")?;
    Ok(format!("{state}{}", node.state_dir().exists()))
}
