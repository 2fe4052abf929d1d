//! The I/O for multicast: following the LANs, and sending the router's frames to its ports.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Write};

use tracing::warn;
use xdpmesh_common::multicast::{DEVICE_PORT, MulticastConfig};
use xdpmesh_routing::edge::PolicyError;
use xdpmesh_routing::{Maps, Router};

use crate::dataplane::now;
use crate::kernel::reconciler::LanInterface;
use crate::kernel::sockets::Sockets;
use crate::problems::{Problems, Source};
use crate::status::model::Problem;

pub(crate) struct Lans {
    followed: Vec<LanInterface>,
    problems: Problems,
}

impl Lans {
    pub fn new(problems: Problems) -> Self {
        Self { followed: Vec::new(), problems }
    }

    /// Tells the router how the LANs have changed. Returns whether they have.
    pub fn follow(
        &mut self,
        lans: &[LanInterface],
        router: &mut Router,
        maps: &mut dyn Maps,
        sockets: &Sockets,
    ) -> bool {
        if self.followed == lans {
            return false;
        }
        let ifindex_of = |interface: &LanInterface| interface.lan.map(|lan| lan.iface.ifindex);
        for (index, new) in lans.iter().enumerate() {
            let old = self.followed.get(index).and_then(ifindex_of);
            if old != ifindex_of(new) {
                // This fails if the interface has gone, which has ended the request too.
                old.into_iter().for_each(|old| _ = sockets.hear_all_groups(old, false));
                if let Some(Err(error)) = ifindex_of(new).map(|new| sockets.hear_all_groups(new, true)) {
                    warn!("{} may not pass up all its multicast: {error}", new.name);
                }
            }
            router.set_lan(now(), maps, index as u8, new.lan);
        }
        self.followed = lans.to_vec();
        self.announce(router, maps);
        true
    }

    /// Has the router announce the LANs' prefixes, and names those that it has no room for.
    pub fn announce(&self, router: &mut Router, maps: &mut dyn Maps) {
        let prefixes: BTreeSet<_> = self.followed.iter().flat_map(|lan| &lan.prefixes).copied().collect();
        let refused = router.set_lan_prefixes(now(), maps, &prefixes).into_iter();
        // The reconciler names an address in the mesh's prefix, and a link-local one is no mistake.
        let crowded_out =
            refused.filter(|(_, error)| !matches!(error, PolicyError::InMesh(_) | PolicyError::NeverRouted(_)));
        let problems = crowded_out.map(|(prefix, error)| {
            Problem::new(
                "lan_prefix",
                &prefix.to_string(),
                &format!("a LAN's prefix {prefix} is not announced: {error}"),
            )
        });
        self.problems.set(Source::Lans, problems.collect());
    }

    /// Sends a frame that [`Router::poll_port_frame`] has returned.
    pub fn send(&self, port: u8, frame: &[u8], mut tap: &File, sockets: &Sockets) -> io::Result<usize> {
        match self.followed.get(usize::from(port)).and_then(|interface| interface.lan) {
            Some(lan) => sockets.send_on_lan(lan.iface.ifindex, frame),
            None if port == DEVICE_PORT => tap.write(frame),
            None => Err(io::ErrorKind::NetworkDown.into()),
        }
    }
}

/// Removes what an earlier daemon has left, for a router that takes no part in multicast.
pub(crate) fn clear(maps: &mut dyn Maps) {
    let Some(maps) = maps.multicast() else { return };
    maps.groups().into_iter().for_each(|group| maps.set_group(group, None));
    maps.pruned().into_keys().for_each(|link| maps.set_pruned(link, 0));
    maps.set_config(MulticastConfig::default());
}
