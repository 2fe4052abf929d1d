//! mac80211_hwsim's radios, each in a namespace. Two hear each other if their groups share a bit.

use std::fs;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use xdpmesh_lab::{Node, RADIO, Workdir, interrupt, output_of, unique_name};

use crate::testbed::{LINKS, NODES, Testbed};

const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug)]
pub enum Mode {
    Ibss,
    /// 802.11s, with its own forwarding off.
    MeshPoint,
}

pub struct Radios {
    nodes: Vec<Node>,
    phys: Vec<String>,
    mode: Mode,
    _workdir: Workdir,
}

pub fn run(line: &str) -> Result<String> {
    let mut words = line.split(' ');
    output_of(Command::new(words.next().unwrap_or_default()).args(words), "")
}

pub fn mac(node: u8) -> String {
    format!("02:00:00:00:00:{node:02x}")
}

impl Radios {
    /// Makes radios that are up, but have joined no network yet.
    pub fn new(mode: Mode) -> Result<Self> {
        // `paged_rx` gives each frame a fresh buffer, as a real driver does. A copy of the sender's buffer is marked as
        // redirected, and skips generic XDP.
        run(&format!("insmod /modules/mac80211_hwsim.ko radios={NODES} paged_rx=1"))?;
        let workdir = Workdir::create(&unique_name("wifi"))?;
        let mut radios = Self { nodes: Vec::new(), phys: Vec::new(), mode, _workdir: workdir };
        for number in 1..=NODES {
            let (node, interface) = (Node::create(&radios._workdir, number)?, format!("wlan{}", number - 1));
            let phy = fs::read_to_string(format!("/sys/class/net/{interface}/phy80211/name"))?.trim().to_owned();
            run(&format!("iw dev {interface} set type {}", if matches!(mode, Mode::Ibss) { "ibss" } else { "mp" }))?;
            run(&format!("iw phy {phy} set netns name {}", node.netns.name()))?;
            node.netns.ip(&format!("link set {interface} name {RADIO} address {} up", mac(number)))?;
            radios.nodes.push(node);
            radios.phys.push(phy);
            let links = (0..).zip(LINKS).filter(|&(_, (a, b))| a == number || b == number);
            radios.set_group(number, links.map(|(bit, _)| 1 << bit).sum())?;
        }
        Ok(radios)
    }

    pub fn joined(mode: Mode) -> Result<Self> {
        Self::new(mode).and_then(|radios| radios.join().map(|()| radios))
    }

    fn set_group(&self, node: u8, bits: u64) -> Result<()> {
        let phy = &self.phys[usize::from(node) - 1];
        Ok(fs::write(format!("/sys/kernel/debug/ieee80211/{phy}/hwsim/group"), format!("{bits:#x}"))?)
    }

    /// Joins the network as docs/guide/deployment.md says. Returns once each radio knows its neighbours.
    pub fn join(&self) -> Result<()> {
        let (words, sign) = match self.mode {
            Mode::Ibss => ("ibss join xdpmesh 2412 fixed-freq 02:ca:ff:ee:00:01", "Station"),
            Mode::MeshPoint => ("mesh join xdpmesh freq 2412 mesh_fwding=0 mesh_nolearn=1", "ESTAB"),
        };
        self.nodes.iter().try_for_each(|node| node.netns.run(&format!("iw dev {RADIO} {words}")).map(drop))?;
        self.nodes.iter().try_for_each(|node| {
            let neighbors = LINKS.iter().filter(|&&(a, b)| a == node.number() || b == node.number()).count();
            let stations = || node.netns.run(&format!("iw dev {RADIO} station dump"));
            interrupt::wait_for("a radio's neighbours", PATIENCE, || Ok(stations()?.matches(sign).count() == neighbors))
        })
    }

    pub fn leave(&self, node: u8) -> Result<()> {
        let network = if matches!(self.mode, Mode::Ibss) { "ibss" } else { "mesh" };
        self.node(node).netns.run(&format!("iw dev {RADIO} {network} leave")).map(drop)
    }
}

impl Testbed for Radios {
    fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    fn start_routers(&mut self, flags: impl Fn(u8) -> Vec<String>) -> Result<()> {
        // The verifier is slow under emulation, so no more routers start at once than there are CPUs.
        for pair in self.nodes.chunks_mut(2) {
            pair.iter_mut()
                .try_for_each(|node| node.start(&[vec![format!("--iface={RADIO}")], flags(node.number())].concat()))?;
            pair.iter_mut().try_for_each(Node::wait_until_up)?;
        }
        Ok(())
    }

    fn silence(&self, node: u8) -> Result<()> {
        self.set_group(node, 0)
    }
}

impl Drop for Radios {
    fn drop(&mut self) {
        self.nodes.clear();
        let _ = run("rmmod mac80211_hwsim");
    }
}
