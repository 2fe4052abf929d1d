//! The closed ring: a forwarder between two veth pairs, and a reflector that
//! sends what comes out of it in again. It all runs on the CPU that starts it.

#[path = "../../../dataplane-ebpf/src/bin/reflector/layout.rs"]
mod layout;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use aya::maps::{Array, MapData};
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, include_bytes_aligned};
use etherparse::PacketBuilder;
use socket2::{Domain, Socket, Type};
use xdpmesh::dataplane::Plain;
use xdpmesh_common::Mac;
use xdpmesh_common::packet::{DataHeaders, ETHERTYPE_IPV4, Frame};

use self::layout::{FRESH_TTL, Settings, Tally};
use super::{FRAME_BYTES, FRAMES, Forwarder};
use crate::{Netns, Node, Workdir, interrupt, unique_name};

static REFLECTOR: &[u8] = include_bytes_aligned!(concat!(env!("OUT_DIR"), "/reflector"));

const GENERATOR: Mac = Mac([2, 0, 0, 0, 1, 1]);
const FORWARDER: Mac = Mac([2, 0, 0, 0, 1, 2]);
const SINK: Mac = Mac([2, 0, 0, 0, 1, 3]);
const SOURCE: [u8; 4] = [10, 42, 1, 2];
const DEST: [u8; 4] = [10, 42, 2, 2];
const WARM_UP: Duration = Duration::from_millis(200);
/// More than any forwarder can do in the longest run, so that the ring is bounded in count too.
const MAX_PACKETS: u64 = 1 << 33;

/// Packets per second through `forwarder`, on `cpu`.
pub fn measure(forwarder: Forwarder, cpu: usize, span: Duration) -> Result<f64> {
    let workdir = Workdir::create(&unique_name("bench"))?;
    let mut router = Node::create(&workdir, 1)?;
    let tester = Netns::create(workdir.netns_name("tester"))?;
    tester.wire("generator", &router.netns, "in0")?;
    tester.wire("sink", &router.netns, "out0")?;
    tester.ip(&format!("link set dev generator address {GENERATOR}\nlink set dev sink address {SINK}"))?;
    router.netns.ip(&format!("link set dev in0 address {FORWARDER}"))?;
    // A veth takes redirected frames only with GRO on, or an XDP program.
    router.netns.run("ethtool -K in0 gro on")?;
    start_forwarder(forwarder, &mut router)?;

    let mut reflector = tester.enter(|| Reflector::start(cpu))?;
    interrupt::sleep(WARM_UP)?;
    let (first, started) = (reflector.tally()?.reflected, Instant::now());
    interrupt::sleep(span)?;
    let (last, elapsed) = (reflector.tally()?.reflected, started.elapsed());

    let total = reflector.drain()?;
    if forwarder != Forwarder::Kernel {
        ensure!(router.counter("forwarded_xdp")? == total, "some packets did not go through XDP");
        ensure!(router.counter("routes_refreshed")? > 0, "the route back was not refreshed");
    }
    Ok((last - first) as f64 / elapsed.as_secs_f64())
}

fn start_forwarder(forwarder: Forwarder, router: &mut Node) -> Result<()> {
    let [source, dest] = [SOURCE, DEST].map(std::net::Ipv4Addr::from);
    let mode = match forwarder {
        Forwarder::Native => "native",
        Forwarder::Generic => "generic",
        Forwarder::Kernel => {
            let addresses = "address add 10.42.1.1/24 dev in0\naddress add 10.42.2.1/24 dev out0";
            router.netns.ip(&format!("{addresses}\nneighbour add {dest} lladdr {SINK} dev out0"))?;
            return router.netns.sysctl("net/ipv4/ip_forward", "1");
        }
    };
    let routes = format!("--static {dest},out0,{SINK} --static {source},in0,{GENERATOR}");
    router.start(&format!("--iface in0 --iface out0 --xdp {mode} {routes}").split(' ').collect::<Vec<_>>())?;
    router.wait_until_up()
}

struct Reflector {
    _program: Ebpf,
    settings: Array<MapData, Plain<Settings>>,
    tally: Array<MapData, Plain<Tally>>,
}

impl Reflector {
    /// Attaches it and fills the ring. Call it on a thread in the tester's namespace.
    fn start(cpu: usize) -> Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        let egress_ifindex = rustix::net::netdevice::name_to_index(&socket, "generator")?;
        let mut ebpf = Ebpf::load(REFLECTOR)?;
        let mut settings = Array::try_from(ebpf.take_map("SETTINGS").context("no SETTINGS map")?)?;
        let tally = Array::try_from(ebpf.take_map("TALLY").context("no TALLY map")?)?;
        let (limit, padding) = (MAX_PACKETS, [0; 2]);
        settings.set(
            0,
            Plain(Settings { limit, egress_ifindex, sink: SINK, generator: GENERATOR, forwarder: FORWARDER, padding }),
            0,
        )?;
        let program: &mut Xdp = ebpf.program_mut("reflect").context("no reflector program")?.try_into()?;
        program.load()?;
        program.attach("sink", XdpMode::Driver)?;

        crate::cpu::pin_to(cpu)?;
        let mut frame = Vec::new();
        let builder = PacketBuilder::ethernet2(GENERATOR.0, FORWARDER.0).ipv4(SOURCE, DEST, FRESH_TTL).udp(9, 9);
        let payload = vec![0; FRAME_BYTES - builder.size(0)];
        builder.write(&mut frame, &payload)?;
        let reflector = Self { _program: ebpf, settings, tally };
        for _ in 0..FRAMES {
            // Far from the IDs that the frames already in the ring have just had.
            let id = (reflector.tally()?.reflected as u16).wrapping_add(0x8000);
            frame.view::<DataHeaders>(0).context("the frame is too short")?.ip.set_id(id);
            socket.send_to(&frame, &xdpmesh::link_address(egress_ifindex, ETHERTYPE_IPV4))?;
        }
        Ok(reflector)
    }

    fn tally(&self) -> Result<Tally> {
        Ok(self.tally.get(&0, 0)?.0)
    }

    /// Takes the frames out, and returns how many times one was forwarded.
    /// A ring that has lost a frame has measured something else.
    fn drain(&mut self) -> Result<u64> {
        let Plain(settings) = self.settings.get(&0, 0)?;
        self.settings.set(0, Plain(Settings { limit: 0, ..settings }), 0)?;
        let all_back = || Ok(self.tally()?.retired == FRAMES);
        interrupt::wait_for("every frame to come back, rewritten", Duration::from_secs(5), all_back)?;
        Ok(self.tally()?.reflected + FRAMES)
    }
}
