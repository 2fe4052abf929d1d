//! Repair time and idle traffic, beside other routers. docs/results/repair.md has the method.

use std::path::Path;
use std::process::{Child, Stdio};
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};
use xdpmesh_lab::{Node, RADIO};

use crate::radios::run;
use crate::testbed::{NODES, Stream, Testbed, sent_by};

const RUNS: usize = 3;
/// The wait before idle traffic is measured. xdpmesh's routes, and the echoes that guard them, outlast the last packet
/// by 10 s.
const SETTLING: Duration = Duration::from_secs(15);
const IDLE: Duration = Duration::from_secs(12);
/// A pause shorter than any router's timers. Anything below it means that the flow had left the relay before the relay
/// was silenced.
const NO_PAUSE: Duration = Duration::from_millis(30);

#[derive(Clone, Copy, Debug)]
pub enum Router {
    Xdpmesh,
    /// batman-adv. Like `Babeld`, it holds the milliseconds between its broadcasts.
    BatmanAdv(u32),
    Babeld(u32),
}

pub const ON_RADIOS: [Router; 3] = [Router::Xdpmesh, Router::BatmanAdv(1000), Router::BatmanAdv(50)];
pub const ON_WIRES: [Router; 3] = [Router::Xdpmesh, Router::Babeld(4000), Router::Babeld(50)];

struct Daemon(Child);

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub fn start_batman(node: &Node, interval_ms: u32) -> Result<()> {
    if !Path::new("/sys/module/batman_adv").exists() {
        let modules = ["llc", "stp", "bridge", "crc16", "crc32c_generic", "libcrc32c", "batman-adv"];
        modules.iter().try_for_each(|module| run(&format!("insmod /modules/{module}.ko")).map(drop))?;
    }
    node.netns.ip(&format!("link add bat0 type batadv\nlink set {RADIO} master bat0"))?;
    node.netns.run(&format!("batctl meshif bat0 orig_interval {interval_ms}"))?;
    node.netns.ip(&format!("address add {}/16 dev bat0\nlink set bat0 up", node.address())).map(drop)
}

fn start_babeld(node: &Node, interval_ms: u32) -> Result<Daemon> {
    node.netns.sysctl(&format!("net/ipv6/conf/{RADIO}/accept_dad"), "0")?;
    node.netns.sysctl(&format!("net/ipv6/conf/{RADIO}/disable_ipv6"), "0")?;
    node.netns.ip(&format!("address add {}/32 dev {RADIO}", node.address()))?;
    let mut babeld = node.netns.command("babeld");
    babeld.args(["-c", "/dev/null", "-I", "", "-w", "-h", &(f64::from(interval_ms) / 1e3).to_string(), "-S"]);
    babeld.arg(node.state_dir().with_extension("babel")).arg(RADIO).stderr(Stdio::null());
    Ok(Daemon(babeld.spawn()?))
}

/// The bytes that each node sends in an idle second, and the pause after a relay's loss.
fn measure(mut testbed: impl Testbed, router: Router) -> Result<(f64, Duration)> {
    let mut daemons = Vec::new();
    match router {
        Router::Xdpmesh => testbed.start_routers(|_| Vec::new())?,
        Router::BatmanAdv(interval) => testbed.nodes().iter().try_for_each(|node| start_batman(node, interval))?,
        Router::Babeld(interval) => testbed
            .nodes()
            .iter()
            .try_for_each(|node| start_babeld(node, interval).map(|daemon| daemons.push(daemon)))?,
    }
    let mut stream = Stream::new(&testbed)?;
    stream.deliver(1)?;
    sleep(SETTLING);
    let bytes = || testbed.nodes().iter().map(|node| Ok(sent_by(node)?.0)).sum::<Result<u64>>();
    let before = bytes()?;
    sleep(IDLE);
    let idle = (bytes()? - before) as f64 / IDLE.as_secs_f64() / f64::from(NODES);
    Ok((idle, stream.lose_relay(&testbed)?.1))
}

pub fn compare<T: Testbed>(medium: &str, testbed: impl Fn() -> Result<T>, routers: &[Router]) -> Result<()> {
    for &router in routers {
        let runs = (0..3 * RUNS).map(|_| measure(testbed()?, router));
        let runs = runs.filter(|run| !run.as_ref().is_ok_and(|&(_, pause)| pause < NO_PAUSE));
        let (idle, mut pauses): (Vec<_>, Vec<_>) = runs.take(RUNS).collect::<Result<_>>()?;
        ensure!(pauses.len() == RUNS, "{router:?} seldom used the relay that was silenced");
        pauses.sort();
        let idle = idle.iter().sum::<f64>() / RUNS as f64;
        println!("{router:?} over {medium}: {idle:.0} B/s from each idle node; repairs took {pauses:.2?}");
    }
    Ok(())
}
