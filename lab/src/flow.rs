//! A steady one-way UDP flow, and what arrives of it.

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};

use crate::Node;

/// The time after which a flow that nobody finishes ends by itself.
const MAX_DURATION: Duration = Duration::from_secs(120);
/// How long the receiver waits for stragglers.
const LINGER: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug)]
pub struct FlowReport {
    pub sent: usize,
    /// The packets that arrived, not counting duplicates.
    pub received: usize,
    pub duplicates: usize,
    pub in_order: bool,
    /// The longest time without an arrival, from the first one to the flow's end.
    pub longest_gap: Duration,
}

pub struct Flow {
    stop: Arc<AtomicBool>,
    sender: JoinHandle<(usize, Instant)>,
    receiver: JoinHandle<Vec<(Instant, u32)>>,
}

impl Flow {
    /// Sends numbered packets, `per_second` of them.
    pub fn start(from: &Node, to: &Node, per_second: u32) -> Result<Self> {
        let sink = to.netns.enter(|| Ok(UdpSocket::bind((to.address(), 0))?))?;
        sink.set_read_timeout(Some(LINGER))?;
        let source = from.netns.enter(|| Ok(UdpSocket::bind((from.address(), 0))?))?;
        let target = sink.local_addr()?;
        let stop = Arc::new(AtomicBool::new(false));

        let stopped = Arc::clone(&stop);
        let sender = thread::spawn(move || {
            let (start, mut sent) = (Instant::now(), 0);
            while !stopped.load(Relaxed) && start.elapsed() < MAX_DURATION {
                // A failed send shows as a lost packet.
                let _ = source.send_to(&u32::to_be_bytes(sent), target);
                sent += 1;
                thread::sleep((Duration::from_secs(sent.into()) / per_second).saturating_sub(start.elapsed()));
            }
            stopped.store(true, Relaxed);
            (sent as usize, Instant::now())
        });
        let stopped = Arc::clone(&stop);
        let receiver = thread::spawn(move || {
            let (mut arrivals, mut number) = (Vec::new(), [0; 4]);
            loop {
                let was_stopped = stopped.load(Relaxed);
                match sink.recv(&mut number) {
                    Ok(_) => arrivals.push((Instant::now(), u32::from_be_bytes(number))),
                    Err(_) if was_stopped => return arrivals,
                    Err(_) => {}
                }
            }
        });
        Ok(Self { stop, sender, receiver })
    }

    pub fn finish(self) -> Result<FlowReport> {
        self.stop.store(true, Relaxed);
        let (sent, ended) = self.sender.join().map_err(|_| anyhow!("the sender panicked"))?;
        let arrivals = self.receiver.join().map_err(|_| anyhow!("the receiver panicked"))?;
        let received = arrivals.iter().map(|(_, number)| number).collect::<BTreeSet<_>>().len();
        let times: Vec<_> = arrivals.iter().map(|&(at, _)| at).chain([ended]).collect();
        Ok(FlowReport {
            sent,
            received,
            duplicates: arrivals.len() - received,
            in_order: arrivals.is_sorted_by_key(|&(_, number)| number),
            longest_gap: times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or(MAX_DURATION),
        })
    }
}
