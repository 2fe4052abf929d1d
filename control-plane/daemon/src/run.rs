//! `xdpmesh run`: checks, sets up, routes, and leaves the machine as it was.

use std::fs::{self, File};
use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::signal::unix::{SignalKind, signal};
use tracing::{Level, info, warn};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;
use xdpmesh_common::config::{Iface, NodeConfig};
use xdpmesh_common::control::BootId;
use xdpmesh_common::damping::Rule;
use xdpmesh_routing::{Maps, Router};

use crate::alarms::Alarms;
use crate::cli::{RunArgs, XdpChoice, name_of};
use crate::dataplane::{self, Attached, Dataplane};
use crate::drain::Drain;
use crate::event_loop::EventLoop;
use crate::monitor::Hub;
use crate::netlink::{Interface, Netlink};
use crate::settings::Settings;
use crate::sockets::Sockets;
use crate::state_dir::StateDir;
use crate::status::{self, Board, Identity};
use crate::{preflight, statics, sys};

/// Routes until Ctrl-C, SIGTERM or SIGHUP.
///
/// # Errors
/// If the router cannot start or go on. What it had set up is gone by then.
pub fn run(args: &RunArgs) -> Result<()> {
    start_log(args.verbose);
    let settings = Settings::from_flags(args)?;
    preflight::kernel()?;
    preflight::privileges()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(set_up_and_route(args, settings))
}

async fn set_up_and_route(args: &RunArgs, settings: Settings) -> Result<()> {
    // First, so that a signal during set-up waits until there is something whole to undo.
    let stop = stop_signal()?;
    let mut netlink = Netlink::connect()?;
    let present = netlink.interfaces().await?;
    let interfaces = preflight::interfaces(&args.ifaces, &present)?;
    let static_routes = statics::entries(&args.statics, args.address, &args.ifaces)?;
    let mut state_dir = StateDir::claim(&args.state_dir)?;
    preflight::address_is_free(args.address, &netlink.addresses().await?, &present)?;
    let listener = state_dir.listen()?;

    // From here on nothing answers for an earlier run, so the hold-down can count.
    interfaces.iter().for_each(dataplane::remove_stale_filter);
    let started = dataplane::now();

    let (tap, device) = create_mesh_device(&netlink).await?;
    let config = node_config(args, settings, device.iface, &interfaces)?;
    let Dataplane { mut programs, mut maps, reader, reports } =
        Dataplane::load_sized(&config, settings.table_sizes(static_routes.len()))?;
    programs.forward_diagnostics()?;
    let watch = programs.take_watch()?;
    static_routes.into_iter().for_each(|(dest, entry)| maps.set_route(dest, entry));
    let drain = Drain::start(tap, reports, programs.take_copies()?)?;

    let mut attached = Attached::new(programs);
    let result = async {
        let xdp = attached.attach(&device.name, &interfaces, args.xdp)?;
        let configured = netlink.configure(config.mesh_device, args.address).await;
        configured.with_context(|| format!("cannot set up {}", device.name))?;
        let sockets = Sockets::open(args.address.node)?;
        let router = Router::new(config, settings.protocol(), sys::random()?, started).with_limits(settings.limits);

        let hook = if xdp == XdpChoice::Tc { "TC".to_owned() } else { format!("{} XDP", name_of(xdp)) };
        let (protocol, xdp) = (router.protocol_name(), name_of(xdp));
        info!(
            "routing {} on {} over {}, with {protocol} and {hook}",
            args.address,
            device.name,
            args.ifaces.join(", ")
        );
        for interface in interfaces.iter().filter(|interface| !interface.carrier) {
            warn!("{} is down or has no carrier; it is used once it is up", interface.name);
        }
        if config.learns() && args.damping == Rule::Off {
            warn!("with damping off, a flood multiplies at every hop until its TTL ends");
        }
        let (multipath, hold_down_ends) = (name_of(args.multipath), router.hold_down_ends());
        let identity = Identity { config, device: device.name, protocol, xdp, multipath, started, hold_down_ends };
        let (board, reader) = (Arc::new(Board::new(identity, &interfaces)), Arc::new(reader));
        let hub = Hub::start(Arc::clone(&board), Arc::clone(&reader), watch)?;
        let mut event_loop = EventLoop {
            router,
            maps,
            sockets,
            drain,
            interfaces,
            board: Arc::clone(&board),
            hub: hub.clone(),
            alarms: Alarms::default(),
        };
        event_loop.flush()?;
        status::serve(listener, board, reader, hub)?;
        event_loop.run(&mut netlink, stop).await
    }
    .await;
    attached.detach(&netlink).await;
    result.inspect(|()| info!("stopped"))
}

async fn create_mesh_device(netlink: &Netlink) -> Result<(File, Interface)> {
    let (tap, name) = sys::open_tap("mesh%d").context("cannot create the mesh device through /dev/net/tun")?;
    // The mesh does not carry the IPv6 that the kernel would send. Without IPv6 this fails, and need not work.
    let _ = fs::write(format!("/proc/sys/net/ipv6/conf/{name}/disable_ipv6"), "1");
    let device = netlink.interfaces().await?.into_iter().find(|interface| interface.name == name);
    Ok((tap, device.with_context(|| format!("{name} vanished"))?))
}

fn node_config(args: &RunArgs, settings: Settings, device: Iface, interfaces: &[Interface]) -> Result<NodeConfig> {
    let mut config = NodeConfig::new(args.address, BootId(sys::random()? as u32), device);
    (0..).zip(interfaces).for_each(|(position, interface)| config.set_iface(position, interface.iface));
    settings.apply(&mut config);
    Ok(config)
}

fn stop_signal() -> Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let heeds_hangup = !sys::is_ignored(libc::SIGHUP);
    let mut hangup = signal(SignalKind::hangup())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hangup.recv(), if heeds_hangup => {}
        }
    })
}

fn start_log(verbose: bool) {
    let level = if verbose { Level::DEBUG } else { Level::INFO };
    // Libraries stay quiet: netlink's warns of every attribute that is newer than it.
    let targets = Targets::new().with_target("xdpmesh", level).with_target("dataplane", level);
    let format =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    let _ = tracing_subscriber::registry().with(format).with(targets).try_init();
}
