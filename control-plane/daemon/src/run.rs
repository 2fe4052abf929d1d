//! `xdpmesh run`: checks, sets up, routes, and leaves the machine as it was.

use std::net::TcpListener;
use std::os::unix::net::UnixListener;
use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::signal::unix::{SignalKind, signal};
use tracing::{info, warn};
use xdpmesh_common::NodeAddr;
use xdpmesh_common::config::Forwarding;
use xdpmesh_common::damping::Rule;
use xdpmesh_common::route::RouteEntry;
use xdpmesh_common::tables::LAYOUT_VERSION;
use xdpmesh_routing::edge::Policy;
use xdpmesh_routing::link::RESUME_INTERVAL;
use xdpmesh_routing::{Maps, Metric, Router};

use crate::alarms::Alarms;
use crate::cli::{RunArgs, RunExtras, XdpChoice, name_of};
use crate::config::key_file::KeyFile;
use crate::config::settings::Checked;
use crate::dataplane::{Dataplane, now};
use crate::drain::Drain;
use crate::edge::{EdgeIo, Uplink};
use crate::event_loop::{EventLoop, Stop};
use crate::kernel::device::MeshDevice;
use crate::kernel::installed::Installed;
use crate::kernel::interfaces::{self, Interfaces};
use crate::kernel::memory;
use crate::kernel::netlink::{Interface, Netlink};
use crate::kernel::preflight;
use crate::kernel::radios::Radios;
use crate::kernel::sockets::Sockets;
use crate::kernel::sys;
use crate::monitor::Hub;
use crate::restart::record::{self, Record};
use crate::restart::state_dir::StateDir;
use crate::restart::takeover::{Loaded, Plan};
use crate::status::{self, Board, Identity, metrics};

/// Routes until Ctrl-C, SIGTERM or SIGHUP, or until SIGUSR1, which leaves the dataplane to the next daemon.
///
/// # Errors
/// If the router cannot start or go on. What it had set up is gone by then.
pub fn run(args: &RunArgs) -> Result<()> {
    run_with(args, &RunExtras::default())
}

/// Does what [`run`] does, with the later flags too.
///
/// # Errors
/// As for [`run`].
pub fn run_with(args: &RunArgs, extras: &RunExtras) -> Result<()> {
    crate::log::start(args.verbose);
    memory::share_one_heap();
    preflight::kernel()?;
    preflight::privileges()?;
    let checked = Checked::from_flags(args, extras)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(set_up_and_route(args, checked))
}

async fn set_up_and_route(args: &RunArgs, checked: Checked) -> Result<()> {
    let Checked { settings, policy, static_routes, key_file, metric, link_rates } = checked;
    // Signals are caught first, so that one that comes during set-up waits until set-up can be undone as a whole.
    let stop = stop_signal()?;
    let mut state_dir = StateDir::claim(&args.state_dir)?;
    let metrics = args.metrics.map(metrics::listen).transpose()?;
    let uplink = Uplink::start(&args.edge).await;
    let mut netlink = Netlink::connect()?;
    let (interfaces, orphans) = survey(args, &netlink, state_dir.owner).await?;
    let listener = state_dir.listen(args.status_group)?;
    state_dir.inherit_folders(Record::read(&args.state_dir).map_or(0, |record| record.folders_made));

    let plan = Plan {
        args,
        settings,
        keys: key_file.as_ref().map(|file| &file.keys),
        interfaces: &interfaces,
        sizes: settings.table_sizes(static_routes.len()),
        shape: settings.shape(args, &static_routes),
        owner: state_dir.owner,
    };
    memory::release();
    let (mut device, loaded) = plan.load(&netlink, orphans).await?;
    memory::release();
    let result = async {
        let record = Record {
            format_version: record::FORMAT_VERSION,
            layout_version: LAYOUT_VERSION,
            boot_id: loaded.config.boot_id.0,
            booted_ms: loaded.booted.0.as_millis() as u64,
            folders_made: state_dir.folders_made(),
            shape: plan.shape.clone(),
            maps: loaded.dataplane.programs.map_ids.clone(),
        };
        let prepared = Prepared { static_routes, metric, link_rates, policy, uplink, listener, metrics };
        let mut event_loop = start(&plan, loaded, prepared, &record, &netlink, &mut device).await?;
        let mut stop = std::pin::pin!(stop);
        if let Some(stop) = event_loop.wait_for_interface(&mut netlink, &mut stop, args.wait).await? {
            return Ok(stop);
        }
        announce(args, &event_loop, key_file.as_ref());
        memory::release();
        event_loop.run(&mut netlink, stop).await
    }
    .await;
    if let Ok(Stop::HandOver) = result {
        info!("stopped; forwarding goes on for {:?}, or until a new daemon takes over", args.grace);
        return Ok(());
    }
    let forgotten = Record::remove(&args.state_dir);
    device.remove(&netlink).await;
    result.and(forgotten).inspect(|()| info!("stopped"))
}

/// Checks and returns the interfaces, together with the mesh devices that have no daemon and are in this router's way.
async fn survey(args: &RunArgs, netlink: &Netlink, owner: u64) -> Result<(Vec<Interface>, Vec<MeshDevice>)> {
    let (present, mut addresses) = (netlink.interfaces().await?, netlink.addresses().await?);
    let find = |name: &String| present.iter().find(|interface| interface.name == *name);
    let found: Vec<&Interface> = args.ifaces.iter().filter_map(find).collect();
    let orphans = MeshDevice::orphans(&present, |device: &Interface, installed: &Installed| {
        installed.owner == owner
            || found.iter().any(|interface| installed.interfaces.contains_key(&interface.iface.ifindex))
            || addresses
                .iter()
                .any(|&(ifindex, addr)| ifindex == device.iface.ifindex && args.address.contains(addr.into()))
    });
    found.iter().try_for_each(|interface| preflight::interface(interface, &present, &Vec::from_iter(&orphans)))?;
    addresses.retain(|&(ifindex, _)| orphans.iter().all(|device| device.iface.ifindex != ifindex));
    preflight::address_is_free(args.address, &addresses, &present)?;
    let interfaces = args.ifaces.iter().map(|name| find(name).cloned().unwrap_or_else(|| interfaces::missing(name)));
    Ok((interfaces.collect(), orphans))
}

/// The parts that are made before the dataplane, so that a failure in them leaves nothing to undo.
struct Prepared {
    static_routes: Vec<(NodeAddr, RouteEntry)>,
    metric: Metric,
    link_rates: Vec<Option<u64>>,
    policy: Option<Policy>,
    uplink: Uplink,
    listener: UnixListener,
    metrics: Option<TcpListener>,
}

async fn start<'a>(
    plan: &Plan<'_>,
    loaded: Loaded,
    Prepared { static_routes, metric, link_rates, policy, uplink, listener, metrics }: Prepared,
    record: &Record,
    netlink: &Netlink,
    device: &'a mut MeshDevice,
) -> Result<EventLoop<'a>> {
    let (Loaded { dataplane, config, booted, is_resumed }, args) = (loaded, plan.args);
    let Dataplane { mut programs, mut maps, reader, reports } = dataplane;
    programs.forward_diagnostics()?;
    let (mut watch, mut copies, heartbeat) =
        (programs.take_watch()?, programs.take_copies()?, programs.take_heartbeat(args.grace)?);
    let mut inherited = Default::default();
    if is_resumed {
        inherited = &maps.take_over()? | &reader.learned_dests();
        watch.set(false)?;
        // Old packet copies are discarded, since no echo can tell any more whether they arrived.
        while copies.next().is_some() {}
    } else {
        heartbeat.renew(now());
    }
    static_routes.into_iter().for_each(|(dest, entry)| maps.set_route(dest, entry));
    let drain = Drain::start(device.tap.try_clone()?, reports, copies)?;

    let interfaces = Interfaces::attach(plan.interfaces.to_vec(), programs, args.xdp, netlink, device).await?;
    netlink
        .configure(config.mesh_device, args.address)
        .await
        .with_context(|| format!("cannot set up {}", device.name))?;
    if config.forwarding() == Forwarding::SourceRouted {
        netlink
            .forbid_aggregates(config.mesh_device)
            .await
            .with_context(|| format!("cannot set up {}", device.name))?;
    }
    let sockets = Sockets::open(&config)?;
    let mut router =
        Router::new(config, plan.settings.protocol(), sys::random()?, booted).with_limits(plan.settings.limits);
    router.set_metric(metric);
    for (iface, rate) in (0..).zip(link_rates) {
        router.set_link_rate(iface, rate);
    }
    if is_resumed && !config.checks_admission() {
        router.admit_all();
    }
    let started = now();
    if let Some(keys) = plan.keys {
        router = router.with_keys(keys.clone(), started);
    }
    for dest in inherited {
        let state = maps.restart_state(dest);
        router.resume(now(), &mut maps, dest, state.as_ref());
    }
    let (has_uplink, mut edge) = (uplink.is_up(), EdgeIo::new(uplink, netlink, &config, &maps).await?);
    match policy {
        Some(policy) => router.start_edge(now(), &mut maps, policy, has_uplink),
        None => edge.clear(&mut maps),
    }

    let identity = Identity {
        config,
        device: device.name.clone(),
        protocol: router.protocol_name(),
        multipath: name_of(args.multipath),
        started: if is_resumed { started } else { booted },
        hold_down_ends: router.hold_down_ends(),
        is_resumed,
        grace: args.grace,
        keys: plan.keys.map_or(0, |keys| keys.count()),
    };
    let (board, reader) = (Arc::new(Board::new(identity, &interfaces)), Arc::new(reader));
    let hub = Hub::start(Arc::clone(&board), Arc::clone(&reader), watch)?;
    // Until the inherited hops have answered, the dataplane must go on guarding against their restarts.
    let renews_from = if is_resumed { now() + RESUME_INTERVAL } else { booted };
    let alarms = Alarms::default();
    let mut event_loop = EventLoop {
        router,
        config,
        maps,
        heartbeat,
        renews_from,
        sockets,
        drain,
        device,
        interfaces,
        board,
        hub,
        alarms,
        edge,
        radios: Radios::listen(),
    };
    event_loop.describe_interfaces();
    event_loop.flush()?;
    // The record is written before the status is served, so that a router that appears to be up can be taken over.
    record.write(&args.state_dir)?;
    metrics.map(|listener| metrics::serve(listener, Arc::clone(&event_loop.board), Arc::clone(&reader))).transpose()?;
    status::serve(listener, Arc::clone(&event_loop.board), reader, event_loop.hub.clone())?;
    Ok(event_loop)
}

fn announce(args: &RunArgs, event_loop: &EventLoop<'_>, key_file: Option<&KeyFile>) {
    let (Identity { device, protocol, config, is_resumed, .. }, mode) =
        (&event_loop.board.identity, event_loop.interfaces.mode);
    let hook = if mode == XdpChoice::Tc { "TC".to_owned() } else { format!("{} XDP", name_of(mode)) };
    info!("routing {} on {device} over {}, with {protocol} and {hook}", args.address, args.ifaces.join(", "));
    if *is_resumed {
        info!("took over the earlier daemon's dataplane, with its routes");
    }
    event_loop.interfaces.log_unusable();
    if config.learns() && args.damping == Rule::Off {
        warn!("with damping off, a flood multiplies at every hop until its TTL ends");
    }
    if key_file.is_some_and(|file| file.is_public) {
        warn!("every user may read the key file: chmod 600 it");
    }
}

fn stop_signal() -> Result<impl Future<Output = Stop>> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let stops_on_hangup = !sys::is_ignored(libc::SIGHUP);
    let (mut hangup, mut hand_over) = (signal(SignalKind::hangup())?, signal(SignalKind::user_defined1())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => Stop::Remove,
            _ = terminate.recv() => Stop::Remove,
            _ = hangup.recv(), if stops_on_hangup => Stop::Remove,
            _ = hand_over.recv() => Stop::HandOver,
        }
    })
}
