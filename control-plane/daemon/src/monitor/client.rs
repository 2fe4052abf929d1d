//! The client side of `xdpmesh monitor`.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::hub::MAX_LISTENERS;
use super::model::{Event, Line, Packet};
use crate::cli::{EventKind, MonitorArgs};
use crate::status::connect;
use crate::status::model::NextHop;
use crate::terminal::print_if_read;

pub struct Subscription {
    router: BufReader<UnixStream>,
    /// The part of the next line that has arrived so far.
    line: Vec<u8>,
}

impl Subscription {
    /// Returns once the router in `state_dir` is watching.
    ///
    /// # Errors
    /// If no router answers.
    pub fn open(state_dir: &Path) -> Result<Self> {
        let mut router = BufReader::new(connect(state_dir)?);
        let asked = writeln!(router.get_mut(), "{}", super::REQUEST);
        ensure!(
            asked.is_ok() && router.fill_buf().is_ok_and(|greeting| !greeting.is_empty()),
            "the router in {} does not answer: it is stalled, too old, or has {MAX_LISTENERS} monitors already",
            state_dir.display()
        );
        Ok(Self { router, line: Vec::new() })
    }

    /// Returns `None` if no event comes within `patience`.
    ///
    /// # Errors
    /// If the router stops.
    pub fn next_event(&mut self, patience: Duration) -> Result<Option<Line>> {
        self.next_line(Some(patience))?.as_deref().map(parse).transpose()
    }

    fn next_line(&mut self, patience: Option<Duration>) -> Result<Option<String>> {
        self.router.get_ref().set_read_timeout(patience)?;
        match self.router.read_until(b'\n', &mut self.line) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(None),
            result => result.context("cannot read from the router")?,
        };
        ensure!(self.line.pop() == Some(b'\n'), "the router has stopped");
        Ok(Some(String::from_utf8(std::mem::take(&mut self.line))?))
    }
}

fn parse(line: &str) -> Result<Line> {
    serde_json::from_str(line).context("cannot read the router's event")
}

/// Prints events until the reader of standard output has gone.
///
/// # Errors
/// If no router answers, or it stops.
pub fn monitor(args: &MonitorArgs) -> Result<()> {
    let mut subscription = Subscription::open(&args.state_dir)?;
    loop {
        let Some(json) = subscription.next_line(None)? else { continue };
        let Line { uptime_s, event } = parse(&json)?;
        let text = match (&event, args.only) {
            (Event::Route { .. }, Some(EventKind::Drops)) | (Event::Drop { .. }, Some(EventKind::Routes)) => continue,
            // The line is printed as the router wrote it, so that a newer router's fields are kept.
            _ if args.json => json,
            (Event::Unknown, _) => json,
            _ => format!("{uptime_s:9.3}  {}", describe(&event)),
        };
        if !print_if_read(&text)? {
            return Ok(());
        }
    }
}

fn describe(event: &Event) -> String {
    match event {
        Event::Start { address, protocol, .. } => format!("start  watching {address}, which runs {protocol}"),
        Event::Route { reason, route } => {
            let hops: Vec<_> = route.next_hops.iter().map(describe_hop).collect();
            let hops = if hops.is_empty() { "no next hop".to_owned() } else { hops.join(", ") };
            format!("route  {} {reason}: {hops}", route.destination)
        }
        Event::Drop { reason, total, packet: None } => format!("drop   {reason} ({total} in all)"),
        Event::Drop { reason, total, packet: Some(packet) } => {
            let Packet { interface, from, source, destination, protocol, id, ttl, length } = packet;
            let packet = format!("{source} > {destination} proto {protocol} id {id} ttl {ttl} length {length}");
            format!("drop   {reason} ({total} in all): {packet}, from {from} on {interface}")
        }
        Event::Lost { count } => format!("lost   {count} events came too fast"),
        Event::Unknown => String::new(),
    }
}

fn describe_hop(hop: &NextHop) -> String {
    let role = if hop.weight == 0 { "standby" } else { "via" };
    format!("{role} {} on {}", hop.neighbor.map_or(hop.mac.clone(), |neighbor| neighbor.to_string()), hop.interface)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_lines_and_later_events_are_read() {
        for (json, text) in [
            (
                r#"{"uptime_s":1.5,"event":"start","format_version":1,"address":"10.42.0.1/16","protocol":"dos"}"#,
                "start  watching 10.42.0.1/16, which runs dos",
            ),
            (
                r#"{"uptime_s":2,"event":"route","reason":"learned","destination":"10.42.0.9","static":false,"label":null,
                "next_hops":[{"neighbor":null,"interface":"w0","mac":"02:00:00:00:00:02","hops":null,"label":null,"weight":1,"expires_s":5}]}"#,
                "route  10.42.0.9 learned: via 02:00:00:00:00:02 on w0",
            ),
            (
                r#"{"uptime_s":3,"event":"drop","reason":"drop_duplicate","total":7,"packet":{"interface":"w0",
                "from":"02:00:00:00:00:02","source":"10.42.0.1","destination":"10.42.0.9","protocol":17,"id":5,"ttl":60,"length":32}}"#,
                "drop   drop_duplicate (7 in all): 10.42.0.1 > 10.42.0.9 proto 17 id 5 ttl 60 length 32, from 02:00:00:00:00:02 on w0",
            ),
            (r#"{"uptime_s":4,"event":"lost","count":3}"#, "lost   3 events came too fast"),
            (r#"{"uptime_s":5,"event":"gateway","prefix":"::/0"}"#, ""),
        ] {
            assert_eq!(describe(&parse(json).unwrap().event), text);
        }
    }
}
