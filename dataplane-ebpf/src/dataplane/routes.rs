//! Reads the route table, which [`xdpmesh_common::route_table`] lays out.

use aya_ebpf::Global;
use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use xdpmesh_common::NodeAddr;
use xdpmesh_common::route::RouteEntry;
use xdpmesh_common::route_table::{Chaining, Heads, NO_SLOT, PAGE_STARTS, Page, Slot, Unit};

#[map]
static ROUTE_HEADS: Array<Heads> = Array::with_max_entries(1, BPF_F_MMAPABLE);
// The loader sets the length of `ROUTE_PAGES` and the value of `CHAINING`.
#[map]
static ROUTE_PAGES: Array<Page> = Array::with_max_entries(1, BPF_F_MMAPABLE);
#[unsafe(no_mangle)]
static CHAINING: Global<Chaining> = Global::new(Chaining::DIRECT);

/// Finds the route entry of `dest`. Its slot is not reused for another destination before the program ends.
#[inline(always)]
pub fn find(dest: NodeAddr) -> Option<*mut RouteEntry> {
    let chaining = CHAINING.load();
    let mut link: *const u32 = &ROUTE_HEADS.get(0)?[usize::from(chaining.chain(dest))];
    for _ in 0..chaining.max_len {
        // SAFETY: `link` points to an aligned word of a map, which the daemon replaces whole.
        let number = unsafe { link.read_volatile() };
        let slot = slot(number).filter(|_| number != NO_SLOT)?;
        // SAFETY: array values are never freed, and a slot that a link led to keeps its destination.
        unsafe {
            if (*slot).dest == dest {
                return Some(&raw mut (*slot).entry);
            }
            link = &raw const (*slot).next;
        }
    }
    None
}

/// Brings the route to `dest` into the cache. BPF has no prefetch instruction, but the CPU does not wait for a load
/// whose result is unused.
#[inline(always)]
pub fn prefetch(dest: NodeAddr) -> Option<()> {
    let head: *const u32 = &ROUTE_HEADS.get(0)?[usize::from(CHAINING.load().chain(dest))];
    // SAFETY: both reads are of aligned words in maps.
    unsafe { (&raw const (*slot(head.read_volatile())?).next).read_volatile() };
    Some(())
}

#[inline(always)]
fn slot(number: u32) -> Option<*mut Slot> {
    let page = ROUTE_PAGES.get_ptr_mut(number / PAGE_STARTS)?;
    Some(page.cast::<Unit>().wrapping_add((number % PAGE_STARTS) as usize).cast())
}
