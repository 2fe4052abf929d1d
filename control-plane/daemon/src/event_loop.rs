//! The protocol task: feeds the router, and carries out what it says.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tracing::{debug, info, warn};
use xdpmesh_common::NodeAddr;
use xdpmesh_routing::{Input, Maps, Output, Router};

use crate::alarms::Alarms;
use crate::dataplane::{KernelMaps, now, time_suspended};
use crate::drain::{Drain, MAX_FRAME, Upcall};
use crate::monitor::Hub;
use crate::netlink::{Interface, Netlink};
use crate::sockets::Sockets;
use crate::status::Board;

/// How many inputs of each kind are taken before timers and signals get their turn.
const BATCH: usize = 256;
const LONG_SUSPEND: Duration = Duration::from_millis(200);

pub struct EventLoop {
    pub router: Router,
    pub maps: KernelMaps,
    pub sockets: Sockets,
    pub drain: Drain,
    pub interfaces: Vec<Interface>,
    pub board: Arc<Board>,
    pub hub: Hub,
    pub alarms: Alarms,
}

impl EventLoop {
    pub async fn run(mut self, netlink: &mut Netlink, stop: impl Future<Output = ()>) -> Result<()> {
        let mut stop = pin!(stop);
        let mut buffer = vec![0; MAX_FRAME];
        let mut slept = time_suspended();
        loop {
            if time_suspended() > slept + LONG_SUSPEND {
                slept = time_suspended();
                self.drop_all_next_hops();
            }
            let more_waiting = self.read_frames(&mut buffer) | self.read_upcalls()?;
            self.flush()?;
            if self.time_to_deadline() == Some(Duration::ZERO) {
                self.handle(Input::Timer);
                self.flush()?;
            }
            self.alarms.follow(self.router.stats(), now());
            self.board.publish(&self.router);

            // Lets the runtime look at signals and sockets, which a steady flood of upcalls would prevent.
            tokio::task::yield_now().await;
            let wait = if more_waiting { Some(Duration::ZERO) } else { self.time_to_deadline() };
            tokio::select! {
                biased;
                () = &mut stop => return Ok(()),
                () = netlink.changed() => self.follow_interfaces(netlink).await?,
                ready = self.sockets.readable() => ready?,
                () = self.drain.ready() => {}
                () = sleep(wait) => {}
            }
        }
    }

    /// The routes' clock stood still, but the neighbours may have forgotten their labels.
    fn drop_all_next_hops(&mut self) {
        info!("the machine was suspended");
        let config = *self.router.config();
        for (position, &iface) in config.ifaces() {
            for carrier in [false, config.has_carrier(position)] {
                self.handle(Input::IfaceChanged { position, iface, carrier });
            }
        }
    }

    fn time_to_deadline(&self) -> Option<Duration> {
        self.router.deadline().map(|deadline| deadline - now())
    }

    fn handle(&mut self, input: Input<'_>) {
        self.router.handle(now(), &mut self.maps, input);
    }

    /// True if there may be more.
    fn read_frames(&mut self, buffer: &mut [u8]) -> bool {
        for _ in 0..BATCH {
            let Some((bytes, ifindex)) = self.sockets.receive(buffer) else { return false };
            if let Some(&iface) = self.router.config().position_of(ifindex) {
                self.handle(Input::Frame { iface, bytes });
            }
        }
        true
    }

    /// True if there may be more.
    fn read_upcalls(&mut self) -> Result<bool> {
        for _ in 0..BATCH {
            match self.drain.next() {
                None => return Ok(false),
                Some(Upcall::Packet(frame)) => self.handle(Input::LocalPacket(frame)),
                Some(Upcall::Report(report)) => report.event().into_iter().for_each(|e| self.handle(Input::Event(e))),
                Some(Upcall::Alarm(alarm)) => self.alarms.note(alarm, now()),
                Some(Upcall::Copy(link, frame)) => self.router.handle_copy(now(), link, frame),
                Some(Upcall::Failed(error)) => return Err(error),
            }
        }
        Ok(true)
    }

    /// Sends the router's output, once its map writes are known to have worked.
    pub fn flush(&mut self) -> Result<()> {
        for dest in self.maps.take_written()? {
            self.board.publish_route(dest, &self.router, &self.maps);
            self.hub.note_write(dest, || self.maps.route(dest));
        }
        while let Some(output) = self.router.poll_output() {
            if let Err(error) = self.carry_out(output) {
                self.board.count_send_error();
                debug!("cannot send: {error}");
            }
        }
        Ok(())
    }

    fn carry_out(&self, output: Output) -> std::io::Result<()> {
        let config = self.router.config();
        let name = |position: u8| self.interfaces.get(usize::from(position)).map_or("", |interface| &interface.name);
        match output {
            Output::Frame { iface, bytes } => _ = self.sockets.send_control(config.iface(iface).ifindex, &bytes)?,
            Output::Release(frame) => _ = self.sockets.release(config.mesh_device.ifindex, &frame)?,
            Output::Icmp { to, message } => _ = self.sockets.send_icmp(to, &message)?,
            Output::LinkLost { link, neighbor, failure } => {
                let neighbor =
                    if neighbor == NodeAddr::default() { link.mac.to_string() } else { neighbor.to_string() };
                info!("dropped the routes through {neighbor} on {}: {failure}", name(link.iface));
            }
            Output::BadFrame { iface, error } => debug!("dropped a control frame on {}: {error}", name(iface)),
        }
        Ok(())
    }

    /// Takes over changes of carrier, MAC and MTU.
    async fn follow_interfaces(&mut self, netlink: &Netlink) -> Result<()> {
        let present = match netlink.interfaces().await {
            Ok(present) => present,
            Err(error) => {
                warn!("{error:#}");
                return Ok(());
            }
        };
        let mut changed = false;
        for (position, known) in (0..).zip(&mut self.interfaces) {
            let current = present.iter().find(|other| other.iface.ifindex == known.iface.ifindex).cloned();
            let current = current.unwrap_or(Interface { carrier: false, ..known.clone() });
            if current.carrier != known.carrier {
                info!("{} is {}", current.name, if current.carrier { "up" } else { "down" });
            }
            if (current.iface, current.carrier) != (known.iface, known.carrier) {
                let input = Input::IfaceChanged { position, iface: current.iface, carrier: current.carrier };
                self.router.handle(now(), &mut self.maps, input);
                changed = true;
            }
            *known = current;
        }
        self.board.publish_interfaces(&self.interfaces);
        if changed {
            let config = self.router.config();
            self.maps.set_config(config)?;
            if let Err(error) = netlink.set_mtu(config.mesh_device).await {
                warn!("cannot set the MTU of the mesh device: {error:#}");
            }
        }
        Ok(())
    }
}

async fn sleep(span: Option<Duration>) {
    match span {
        // tokio's timer would round this up to a millisecond.
        Some(Duration::ZERO) => {}
        Some(span) => tokio::time::sleep(span).await,
        None => std::future::pending().await,
    }
}
