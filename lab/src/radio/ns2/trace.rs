//! The metrics of a run, from ns-2's wireless trace.

use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::sim::Tally;
use crate::sim::packet::Kind;
use crate::sim::trails::Trails;

#[derive(Default)]
pub struct Trace {
    pub tally: Tally,
    pub now: Duration,
    /// The bytes that TCP delivered, which the script prints in its last line.
    pub tcp_bytes: Option<u64>,
    /// The serial number for each of ns-2's packet IDs.
    serials: FxHashMap<u64, u32>,
    trails: Trails,
}

impl Trace {
    /// Reads a line such as `r 1.50 _3_ RTR --- 7 cbr 532 [13a 3 2 800] ...`, where 2 is the last hop. Returns `None`
    /// for a line of any other form.
    pub fn read(&mut self, line: &str) -> Option<()> {
        if let Some(bytes) = line.strip_prefix("end ") {
            self.tcp_bytes = bytes.trim().parse().ok();
        }
        let mut words = line.split_ascii_whitespace();
        let [action, time, node, layer, _, id, kind, len, _, _, last_hop] = [(); 11].map(|()| words.next());
        let (node, id) = (node?.trim_matches('_').parse().ok()?, id?.parse().ok()?);
        self.now = Duration::try_from_secs_f64(time?.parse().ok()?).ok()?;
        match (action?, layer?, kind?) {
            ("s" | "f", "RTR", "AODV" | "DSR") => self.tally.note_frame(Kind::Control, len?.parse().ok()?),
            // TCP's first segment is a SYN of 40 bytes.
            ("s", "AGT", "tcp") if len? == "40" => {}
            ("s", "AGT", "cbr" | "tcp") => {
                self.trails.start(Some(node));
                self.serials.insert(id, self.tally.note_sent(self.now));
            }
            ("s" | "f", "RTR", "cbr" | "tcp") => self.tally.note_frame(Kind::Data(*self.serials.get(&id)?), 0),
            ("r", "AGT", "cbr" | "tcp") => self.tally.note_arrival(*self.serials.get(&id)?, self.now),
            ("r", "RTR", "cbr" | "tcp") if !line.contains("[0 0 0 0]") => {
                let (serial, from) = (*self.serials.get(&id)?, usize::from_str_radix(last_hop?, 16).ok()?);
                self.tally.repeated_hops += u64::from(self.trails.note_hop(serial, from, node));
            }
            _ => {}
        }
        Some(())
    }
}
