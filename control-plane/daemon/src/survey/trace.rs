//! `xdpmesh trace`. Datagrams with rising TTLs find the path, so it is the one that the dataplane really takes, under any
//! protocol and through any release. A survey then supplies the names and the costs.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use ipnet::IpNet;
use socket2::SockRef;
use xdpmesh_common::MeshAddr;
use xdpmesh_common::edge::OUTER_TTL;
use xdpmesh_survey::{Survey, plain};

use crate::cli::{Topic, TraceArgs};
use crate::kernel::sys;
use crate::status::model::{Prefixes, Status};
use crate::status::{self, query, requests};
use crate::terminal::table;

/// traceroute's port, on which nothing listens.
const PORT: u16 = 33434;
/// The first datagram waits for a search, and so may its answer.
const FIRST_PATIENCE: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_millis(700);
const TRIES: usize = 3;
/// The trace ends after this many hops in a row that do not answer.
const MAX_SILENT_HOPS: usize = 3;

/// Who has answered a datagram, and how soon.
type Answer = Option<(IpAddr, Duration)>;

/// Returns what to print.
///
/// # Errors
/// If no router answers, or the mesh has no way to the target.
pub fn trace(args: &TraceArgs) -> Result<String> {
    let dir = args.router.state_dir.as_path();
    let status: Status = query(dir, Topic::Status)?;
    let own: MeshAddr = status.address.parse()?;
    let target = args.target.trim().parse().or_else(|_| address_of(dir, args.target.trim()))?;
    let (last, prefix) = last_router(dir, own, target)?;
    let path = path_to(Ipv4Addr::from(own.node), last)?;
    let beyond = prefix.map(|_| round_trip_to(target));
    // A router that sends no control frames cannot survey, and its trace has only addresses.
    let survey = if status.link_monitor { status::request(dir, requests::RECENT_SURVEY)? } else { Survey::default() };

    let name_of = |addr: IpAddr| {
        let router = survey.routers.iter().find(|router| router.address == addr);
        router.and_then(|router| router.name.as_deref()).map_or("-".into(), plain)
    };
    let millis = |answer: Answer| answer.map_or("*".into(), |(_, time)| format!("{:.2} ms", time.as_secs_f64() * 1e3));
    let (mut rows, mut before) = (Vec::new(), Some(IpAddr::from(Ipv4Addr::from(own.node))));
    for (hop, &answer) in (1..).zip(&path) {
        let addr = answer.map(|(addr, _)| addr);
        let cost =
            std::mem::replace(&mut before, addr).zip(addr).and_then(|(from, to)| cost_between(&survey, from, to));
        let [name, addr] = addr.map_or(["-".into(), "*".into()], |addr| [name_of(addr), addr.to_string()]);
        rows.push(vec![
            format!("{hop}"),
            name,
            addr,
            cost.map_or("-".into(), |us| format!("{us:.0} us")),
            millis(answer),
        ]);
    }
    rows.extend(beyond.map(|answer| vec!["-".into(), "-".into(), target.to_string(), "-".into(), millis(answer)]));
    let mut text = match prefix {
        Some(prefix) => format!("{target} is in {prefix}, behind the gateway {last} ({}).\n", name_of(last.into())),
        None => String::new(),
    };
    text += &table(&["HOP", "NAME", "ADDRESS", "COST", "ROUND TRIP"], rows);
    Ok(if before == Some(last.into()) { text } else { format!("{text}\nThe path ends before {last}.") })
}

fn address_of(dir: &Path, name: &str) -> Result<IpAddr> {
    match status::request::<Survey>(dir, requests::RECENT_SURVEY)?.address_of(name)[..] {
        [] => bail!("{name:?} is no address, and no router of that name has answered a survey"),
        [addr] => Ok(addr.into()),
        ref all => bail!("several routers are named {name:?}: give one of {all:?}"),
    }
}

/// Returns the router at which packets for `target` leave the mesh, and the prefix that it announces for them.
fn last_router(dir: &Path, own: MeshAddr, target: IpAddr) -> Result<(Ipv4Addr, Option<IpNet>)> {
    if let IpAddr::V4(node) = target
        && own.contains(node.into())
    {
        ensure!(own.is_peer(node.into()), "{target} is this router");
        return Ok((node, None));
    }
    let all = query::<Prefixes>(dir, Topic::Prefixes)?.prefixes;
    let offers = all.iter().filter_map(|it| Some((it.prefix.parse::<IpNet>().ok()?, it.edges.first()?)));
    let longest = offers.filter(|(prefix, _)| prefix.contains(&target)).max_by_key(|(prefix, _)| prefix.prefix_len());
    let (prefix, edge) = longest.with_context(|| format!("no router announces a prefix that has {target}"))?;
    ensure!(own.is_peer(edge.address.into()), "{target} is in {prefix}, which is this router's own");
    Ok((edge.address, Some(prefix)))
}

/// One socket sends all datagrams, so that they are one flow and take one path.
fn path_to(own: Ipv4Addr, last: Ipv4Addr) -> Result<Vec<Answer>> {
    let socket = UdpSocket::bind((own, 0))
        .with_context(|| format!("cannot send from {own}: run this in the router's network namespace"))?;
    socket.connect((last, PORT))?;
    sys::ask_for_icmp_errors(&SockRef::from(&socket))?;
    let mut number = 0;
    let mut ask = |ttl: u8, patience: Duration| {
        number += 1;
        probe(&socket, number, ttl, patience)
    };
    // A mesh that cannot find the route says so from this router's own address.
    let first = ask(OUTER_TTL, FIRST_PATIENCE)?;
    ensure!(first.is_none_or(|(from, _)| from != own), "the mesh has no route to {last}");
    let mut path: Vec<Answer> = Vec::new();
    for ttl in 1..=OUTER_TTL {
        let answers = (0..TRIES).map(|_| ask(ttl, PATIENCE)).collect::<Result<Vec<_>>>()?;
        path.push(answers.into_iter().flatten().min_by_key(|&(_, time)| time));
        // The kernel limits its own errors, so the last router may have answered only the first datagram.
        let silent = path.iter().rev().take_while(|answer| answer.is_none()).count();
        if silent == MAX_SILENT_HOPS || path.last().copied().flatten().is_some_and(|(from, _)| from == last) {
            break;
        }
    }
    Ok(path)
}

fn probe(socket: &UdpSocket, number: u8, ttl: u8, patience: Duration) -> Result<Answer> {
    socket.set_ttl(ttl.into())?;
    // The kernel reports a late answer as a failure of the next call.
    socket.take_error()?;
    let started = Instant::now();
    socket.send(&[number]).or_else(|_| socket.send(&[number])).context("cannot send into the mesh")?;
    loop {
        let mut quote = [number];
        match sys::receive_icmp_error(&SockRef::from(socket), &mut quote) {
            Ok(Some(from)) if quote == [number] => return Ok(Some((from.into(), started.elapsed()))),
            Ok(_) => continue,
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error.into()),
        }
        let Some(left) = patience.checked_sub(started.elapsed()).filter(|left| !left.is_zero()) else {
            return Ok(None);
        };
        socket.set_read_timeout(Some(left))?;
        let _ = socket.recv(&mut [0]);
    }
}

/// A host refuses the port, unless a firewall is in the way.
fn round_trip_to(target: IpAddr) -> Answer {
    let any: IpAddr =
        if target.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { std::net::Ipv6Addr::UNSPECIFIED.into() };
    let once = |_| {
        let socket = UdpSocket::bind((any, 0)).ok()?;
        socket.connect((target, PORT)).and_then(|()| socket.set_read_timeout(Some(PATIENCE))).ok()?;
        let started = Instant::now();
        let answer = socket.send(&[0]).and_then(|_| socket.recv(&mut [0]));
        answer
            .err()
            .is_none_or(|error| error.kind() == ErrorKind::ConnectionRefused)
            .then(|| (target, started.elapsed()))
    };
    (0..TRIES).filter_map(once).min()
}

fn cost_between(survey: &Survey, from: IpAddr, to: IpAddr) -> Option<f64> {
    let directions =
        survey.links.iter().flat_map(|it| [(it.source, it.target, &it.forward), (it.target, it.source, &it.backward)]);
    directions.filter(|&(a, b, _)| a == from && b == to).filter_map(|(.., it)| it.cost_us).min_by(f64::total_cmp)
}
