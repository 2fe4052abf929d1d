//! A safe handle on ns-3. lab/ns3/ has the other side.

mod compile;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use libloading::Library;

pub use self::compile::library as build;
use crate::Rate;
use crate::sim::packet::Kind;
use crate::sim::{Point, Transfer};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Routing {
    Ours,
    Aodv,
    Dsr,
    Olsr,
}

#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Settings {
    pub seed: u64,
    pub range_m: f64,
    pub carrier_sense_m: f64,
    /// The capture threshold. A negative value selects ns-3's own rule.
    pub capture_db: f64,
    pub loss: f64,
    pub nodes: u32,
    pub kbits_per_second: u32,
    pub rts_above_bytes: u32,
    pub queue_packets: u32,
    pub routing: Routing,
    pub has_places: bool,
    pub has_tcp: bool,
    pub has_mac_reports: bool,
}

#[derive(Default)]
#[repr(C)]
struct Occurrence {
    kind: u32,
    node: u32,
    peer: u32,
    serial: u32,
}

/// An event in ns-3. The first four kinds are for our routers, and the rest report on ns-3's protocols.
#[derive(Clone, Debug)]
pub enum Event {
    Heard {
        node: usize,
        from: usize,
        frame: Vec<u8>,
    },
    /// The radio is free for another frame. If the last one was a unicast, it was acknowledged.
    Sent(usize),
    Unacknowledged(usize),
    /// ns-3's TCP has a segment to send.
    Segment {
        from: usize,
        to: usize,
        bytes: Vec<u8>,
    },
    /// A TCP segment with data has left this node, and takes the next serial number.
    Departed(usize),
    Queued {
        kind: Kind,
        len: usize,
    },
    Hopped {
        node: usize,
        from: usize,
        kind: Kind,
    },
    Arrived(Kind),
}

macro_rules! functions {
    ($($name:ident($($argument:ty),*) $(-> $result:ty)?;)*) => {
        struct Functions {
            $($name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
        }

        impl Functions {
            fn find_in(library: &'static Library) -> Result<Self> {
                // SAFETY: these are the signatures in bridge.cc, and the library stays loaded.
                unsafe { Ok(Self { $($name: *library.get(concat!("bridge_", stringify!($name)).as_bytes())?,)* }) }
            }
        }
    };
}

functions! {
    open(&Settings);
    turn(i64, u32, f64, f64, f64, f64);
    force_link(i64, u32, u32, i32);
    set_rate(i64, u32, u32, u32);
    switch(i64, u32, bool);
    add_transfer(i64, i64, u32, u32, u32, u32);
    transmit(u32, *const u8, usize);
    send_datagram(u32, u32, u32, u32);
    deliver_segment(u32, u32, *const u8, usize);
    tcp_bytes() -> u64;
    run(i64, u32, &mut Occurrence, &mut *const u8, &mut usize) -> i64;
}

pub struct Bridge {
    call: Functions,
    settings: Settings,
    now: Duration,
}

impl Bridge {
    pub fn open(settings: Settings) -> Result<Self> {
        static IS_OPEN: AtomicBool = AtomicBool::new(false);
        let path = build()?;
        ensure!(!IS_OPEN.swap(true, Ordering::Relaxed), "ns-3 does one run in a process");
        // SAFETY: the library is built from this program's own sources.
        let library = unsafe { Library::new(&path) };
        let library =
            library.with_context(|| format!("cannot load {}: remove it, to have it built anew", path.display()))?;
        let call = Functions::find_in(Box::leak(Box::new(library)))?;
        // SAFETY: this is the only call, and it comes before all others.
        unsafe { (call.open)(&settings) };
        Ok(Self { call, settings, now: Duration::ZERO })
    }

    fn node(&self, node: usize) -> u32 {
        assert!(node < self.settings.nodes as usize);
        node as u32
    }

    fn time(&self, at: Duration) -> i64 {
        at.max(self.now).as_nanos().min(i64::MAX as u128 / 2) as i64
    }

    pub fn turn(&mut self, at: Duration, node: usize, place: Point, velocity: Point) {
        // SAFETY: the node exists, and the time is not past.
        unsafe { (self.call.turn)(self.time(at), self.node(node), place.x, place.y, velocity.x, velocity.y) }
    }

    /// Forces a link up or down from `at` on. With `None`, the distance decides again.
    pub fn force_link(&mut self, at: Duration, (from, to): (usize, usize), works: Option<bool>) {
        // SAFETY: as in `turn`.
        unsafe { (self.call.force_link)(self.time(at), self.node(from), self.node(to), works.map_or(-1, i32::from)) }
    }

    /// Sets the rate of a link's unicasts from `at` on. It must be one of 802.11b's. `None` is the run's usual rate.
    pub fn set_rate(&mut self, at: Duration, (from, to): (usize, usize), rate: Option<Rate>) {
        let kbits = rate.map_or(self.settings.kbits_per_second, |rate| (rate.bits_per_second() / 1000) as u32);
        // SAFETY: as in `turn`.
        unsafe { (self.call.set_rate)(self.time(at), self.node(from), self.node(to), kbits) }
    }

    pub fn switch(&mut self, at: Duration, node: usize, is_on: bool) {
        // SAFETY: as in `turn`.
        unsafe { (self.call.switch)(self.time(at), self.node(node), is_on) }
    }

    pub fn add_transfer(&mut self, &Transfer { from, to, start, stop, size, window }: &Transfer) {
        assert!(self.settings.has_tcp);
        let (start, stop, from, to) = (self.time(start), self.time(stop), self.node(from), self.node(to));
        // SAFETY: as in `turn`, and the nodes have IP stacks.
        unsafe { (self.call.add_transfer)(start, stop, from, to, size as u32, window.into()) }
    }

    pub fn transmit(&mut self, node: usize, frame: &[u8]) {
        assert!(frame.len() >= xdpmesh_common::packet::ETH_LEN);
        // SAFETY: the node exists, and the frame has a header and is copied.
        unsafe { (self.call.transmit)(self.node(node), frame.as_ptr(), frame.len()) }
    }

    pub fn send_datagram(&mut self, from: usize, to: usize, serial: u32, size: usize) {
        assert_ne!(self.settings.routing, Routing::Ours);
        // SAFETY: the nodes exist and have sockets.
        unsafe { (self.call.send_datagram)(self.node(from), self.node(to), serial, size as u32) }
    }

    pub fn deliver_segment(&mut self, from: usize, to: usize, segment: &[u8]) {
        assert!(self.settings.has_tcp);
        // SAFETY: the nodes exist and have IP stacks, and the segment is copied.
        unsafe { (self.call.deliver_segment)(self.node(to), self.node(from), segment.as_ptr(), segment.len()) }
    }

    /// Returns how many bytes TCP has handed to the applications.
    pub fn tcp_bytes(&self) -> u64 {
        // SAFETY: the call only reads a counter.
        unsafe { (self.call.tcp_bytes)() }
    }

    /// Runs until something happens, or at most until `end`. Returns the time reached and the event, if any.
    pub fn run(&mut self, end: Duration, next_serial: u32) -> (Duration, Option<Event>) {
        let (mut raw, mut start, mut len) = (Occurrence::default(), std::ptr::null(), 0);
        // SAFETY: the time is not past.
        let now = unsafe { (self.call.run)(self.time(end), next_serial, &mut raw, &mut start, &mut len) };
        self.now = Duration::from_nanos(now as u64);
        // SAFETY: there are `len` bytes at `start`, until the next run.
        let bytes = if len == 0 { Vec::new() } else { unsafe { std::slice::from_raw_parts(start, len) }.to_vec() };
        let (node, peer) = (raw.node as usize, raw.peer as usize);
        let kind = match u32::MAX - raw.serial {
            0 => Kind::Control,
            1 => Kind::Handshake,
            _ => Kind::Data(raw.serial),
        };
        let event = match raw.kind {
            1 => Event::Heard { node, from: peer, frame: bytes },
            2 => Event::Sent(node),
            3 => Event::Unacknowledged(node),
            4 => Event::Segment { from: node, to: peer, bytes },
            5 => Event::Departed(node),
            6 => Event::Queued { kind, len: peer },
            7 => Event::Hopped { node, from: peer, kind },
            8 => Event::Arrived(kind),
            _ => return (self.now, None),
        };
        (self.now, Some(event))
    }
}
