//! The multicast tables, as BPF maps.

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap};
use xdpmesh_common::Link;
use xdpmesh_common::edge::Address;
use xdpmesh_common::multicast::{Group, MAX_GROUPS, MAX_PRUNED, MulticastConfig, MulticastState, MulticastTables};

use super::maps::Maps;

#[map]
static GROUP_CONFIG: Array<MulticastConfig> = Array::with_max_entries(1, 0);
#[map]
static GROUP_STATE: Array<MulticastState> = Array::with_max_entries(1, 0);
// These two have room for twice the limit, since the daemon may add new entries before it removes old ones.
#[map]
static GROUPS: HashMap<Address, Group> = HashMap::with_max_entries(2 * MAX_GROUPS as u32, BPF_F_NO_PREALLOC);
#[map]
static PRUNED: HashMap<Link, u8> = HashMap::with_max_entries(2 * MAX_PRUNED as u32, BPF_F_NO_PREALLOC);

impl MulticastTables for Maps {
    #[inline(always)]
    fn multicast_config(&self) -> Option<&MulticastConfig> {
        GROUP_CONFIG.get(0)
    }

    #[inline(always)]
    fn multicast_state(&mut self) -> Option<&mut MulticastState> {
        // SAFETY: array values are never freed, and a race only leaves a packet uncounted.
        Some(unsafe { &mut *GROUP_STATE.get_ptr_mut(0)? })
    }

    #[inline(always)]
    fn group(&mut self, group: &Address) -> Option<&mut Group> {
        // SAFETY: the value stays allocated while the program runs, and a race only leaves a packet uncounted.
        Some(unsafe { &mut *GROUPS.get_ptr_mut(group)? })
    }

    #[inline(always)]
    fn pruned(&mut self, from: &Link) -> u8 {
        // SAFETY: the value stays allocated while the program runs, and is one byte.
        unsafe { PRUNED.get(from) }.map_or(0, |&ifaces| ifaces)
    }
}
