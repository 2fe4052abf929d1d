//! The air: a bridge that learns nothing, so that it offers every frame to every
//! node, and an nftables set of who hears whom. Cuts leave the carrier up.

use std::ops::Range;

use anyhow::Result;
use xdpmesh_common::Mac;

use crate::{Netns, RADIO, output_of};

const RULES: &str = "
table bridge air {
    set hears { type ifname . ifname; }
    chain forward {
        type filter hook forward priority 0; policy drop;
        iifname . oifname @hears accept
    }
}";

/// The rules for unicast loss, added when first needed. Each unicast frame draws a number from 0 to 99, and the set
/// holds the numbers that lose.
const LOSS_RULES: &str = "
table bridge loss {
    set loses { type ifname . ifname . mark; }
    chain forward { type filter hook forward priority 1; }
}
flush chain bridge loss forward
add rule bridge loss forward ether daddr & 01:00:00:00:00:00 == 00:00:00:00:00:00 \
    meta mark set numgen random mod 100 iifname . oifname . meta mark @loses drop
";

/// The rules for lossy links, added when first needed. Each such direction has a chain of its own.
const LINK_RULES: &str = "
table bridge links {
    map lossy { type ifname . ifname : verdict; }
    chain forward { type filter hook forward priority 2; }
}
flush chain bridge links forward
add rule bridge links forward iifname . oifname vmap @lossy
";

/// A frame on a lossy link draws one of this many numbers.
const LOTS: f64 = 1e9;
/// The priority of the tc filter for a sender is this plus the sender's number, which leaves the first to the user.
const FILTER_PRIORITIES: u16 = 1000;

#[derive(Debug)]
pub struct Medium {
    pub netns: Netns,
}

pub fn port(node: u8) -> String {
    format!("port{node}")
}

/// The address of a node's radio.
pub fn mac(node: u8) -> Mac {
    Mac([2, 0, 0, 0, 0, node])
}

/// Returns the words by which tc names the filter for one direction.
fn filter(from: u8, to: u8) -> String {
    format!("dev {} egress priority {}", port(to), FILTER_PRIORITIES + u16::from(from))
}

impl Medium {
    pub fn create(name: String) -> Result<Self> {
        let medium = Self { netns: Netns::create(name)? };
        medium.netns.ip("link add name air up type bridge ageing_time 0 mcast_snooping 0")?;
        // Otherwise the bridge would check, and drop, IP packets on their way.
        medium.netns.sysctl_if_present("net/bridge/bridge-nf-call-iptables", "0")?;
        medium.nft(RULES)?;
        Ok(medium)
    }

    /// Gives `node` a radio that hears nobody yet.
    pub fn add_radio(&self, node: u8, netns: &Netns) -> Result<()> {
        let port = port(node);
        self.netns.wire(&port, netns, RADIO)?;
        netns.ip(&format!("link set dev {RADIO} address {}", mac(node)))?;
        self.netns.ip(&format!("link set dev {port} master air")).map(drop)
    }

    /// Prepares for native XDP on `node`. A veth takes XDP's frames only with GRO on, and what GRO merges must leave
    /// with finished checksums.
    pub fn allow_native(&self, node: u8) -> Result<()> {
        self.netns.run(&format!("ethtool -K {} gro on tx off", port(node))).map(drop)
    }

    /// Lets the second node of each pair hear the first, or not.
    pub fn set_hearing(&self, pairs: impl IntoIterator<Item = (u8, u8)>, hears: bool) -> Result<()> {
        let elements: Vec<_> =
            pairs.into_iter().map(|(from, to)| format!("\"{}\" . \"{}\"", port(from), port(to))).collect();
        if elements.is_empty() {
            return Ok(());
        }
        let change = |verb: &str| format!("{verb} element bridge air hears {{ {} }}\n", elements.join(", "));
        // Adding first makes it no error to delete what is not there. Both are one transaction.
        self.nft(&if hears { change("add") } else { change("add") + &change("delete") })
    }

    /// Drops `percent` of the unicast frames from the first node of each pair to the second.
    pub fn set_unicast_loss(&self, pairs: &[(u8, u8)], percent: u8) -> Result<()> {
        let change = |verb: &str, lots: Range<u8>| {
            let of_pair = |&(from, to): &(u8, u8)| {
                lots.clone().map(move |lot| format!("\"{}\" . \"{}\" . {lot}", port(from), port(to)))
            };
            let elements: Vec<_> = pairs.iter().flat_map(of_pair).collect();
            if elements.is_empty() {
                String::new()
            } else {
                format!("{verb} element bridge loss loses {{ {} }}\n", elements.join(", "))
            }
        };
        self.nft(&[LOSS_RULES, &change("add", 0..100), &change("delete", percent..100)].concat())
    }

    pub fn end_unicast_loss(&self) -> Result<()> {
        self.nft("add table bridge loss\ndelete table bridge loss")
    }

    /// Sets the shares of broadcasts and of unicasts that are lost from the first node of each pair to the second.
    pub fn set_loss(&self, links: impl IntoIterator<Item = ((u8, u8), [f64; 2])>) -> Result<()> {
        let mut script = String::new();
        for ((from, to), losses) in links {
            let (name, pair) = (format!("from{from}to{to}"), format!("\"{}\" . \"{}\"", port(from), port(to)));
            script += &format!("add chain bridge links {name}\nflush chain bridge links {name}\n");
            script += &format!("add element bridge links lossy {{ {pair} : jump {name} }}\n");
            for (group_bit, loss) in [1, 0].into_iter().zip(losses) {
                let Some(last_lot) = ((loss * LOTS).round() as u32).checked_sub(1) else { continue };
                script += &format!(
                    "add rule bridge links {name} ether daddr & 01:00:00:00:00:00 == 0{group_bit}:00:00:00:00:00 \
                     numgen random mod {LOTS} <= {last_lot} drop\n"
                );
            }
        }
        if script.is_empty() { Ok(()) } else { self.nft(&(LINK_RULES.to_owned() + &script)) }
    }

    /// Sends the frames from `from` that `to` would hear to `device` instead. Cuts and losses come first.
    pub fn divert(&self, from: u8, to: u8, device: &str) -> Result<()> {
        self.netns.run(&format!("tc qdisc replace dev {} clsact", port(to)))?;
        let rule = format!("u32 match u32 0 0 indev {} action mirred egress redirect dev {device}", port(from));
        self.netns.run(&format!("tc filter add {} protocol all {rule}", filter(from, to))).map(drop)
    }

    pub fn end_diversion(&self, from: u8, to: u8) -> Result<()> {
        if !self.netns.run(&format!("tc filter show {}", filter(from, to)))?.trim().is_empty() {
            self.netns.run(&format!("tc filter delete {}", filter(from, to)))?;
        }
        Ok(())
    }

    fn nft(&self, script: &str) -> Result<()> {
        output_of(self.netns.command("nft").args(["-f", "-"]), script).map(drop)
    }
}
