//! The table by which Mipsy and generated code turn virtual addresses into host addresses.
//!
//! It is direct-mapped and reaches 4 GiB, so misses are mostly first touches. The host pays only
//! for the parts in use.
//!
//! A data tag is the page's virtual address, so that one subtraction gives the offset in the page,
//! and one unsigned comparison of that checks both the page and that the access ends within it.

use std::io;
use std::mem::offset_of;

use bytemuck::{Pod, Zeroable};
use memmap2::{MmapMut, MmapOptions};
use orrery_machine::{Access, PAGE_BITS, PAGE_SIZE, Ram, VirtAddr};

use crate::bits::BitSet;

/// A slot is chosen by this many low bits of the virtual page number: those of a 32-bit address.
pub(super) const SLOT_BITS: u32 = u32::BITS - PAGE_BITS;
const SLOTS: usize = 1 << SLOT_BITS;

/// Two pages that share a slot are at least this far apart.
const REACH: u64 = SLOTS as u64 * PAGE_SIZE;

/// Past this many fills it is quicker to start on fresh memory than to visit each.
const LONGEST_LOG: usize = 1 << 14;

/// A *stretch* is this many slots, whose entries in one array fill a page of the host's.
const STRETCH: usize = 512;

/// A flush gives the table's memory back if more stretches than this have been used (8 MiB).
const MOST_STRETCHES_KEPT: usize = 512;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Table {
    load_tags: [u64; SLOTS],
    store_tags: [u64; SLOTS],
    /// The host address of the page that the two tags name.
    hosts: [u64; SLOTS],
    /// The virtual address of the page plus [`fetch_key`] of its place in RAM.
    fetch_tags: [u64; SLOTS],
}

/// Where generated code finds each array, from [`Tlb::address`].
pub(crate) mod layout {
    use super::*;

    pub const LOAD_TAGS: i32 = offset_of!(Table, load_tags) as i32;
    pub const STORE_TAGS: i32 = offset_of!(Table, store_tags) as i32;
    pub const HOSTS: i32 = offset_of!(Table, hosts) as i32;
    pub const FETCH_TAGS: i32 = offset_of!(Table, fetch_tags) as i32;
}

/// Names a page of RAM within a fetch tag. It is odd, unlike an empty tag, and less than
/// [`REACH`], so a tag determines both the virtual and the physical page.
pub(crate) const fn fetch_key(page: usize) -> u64 {
    2 * page as u64 + 1
}

const _: () = assert!(fetch_key((Ram::MAX_SIZE / PAGE_SIZE) as usize) < REACH);

pub(super) fn host_address(ram: &Ram, page: usize) -> u64 {
    ram.bytes().as_ptr() as u64 + ((page as u64) << PAGE_BITS)
}

#[inline(always)]
pub(super) fn slot(address: VirtAddr) -> usize {
    (address.0 >> PAGE_BITS) as usize % SLOTS
}

/// A data tag that no address of `slot` matches. It is zero where it can be, since fresh memory is.
fn empty_tag(slot: usize) -> u64 {
    if slot == 0 { PAGE_SIZE } else { 0 }
}

/// Added to a store tag, this makes it miss, yet says that the page is writable by the slow path.
const WATCHED: u64 = PAGE_SIZE + 1;

/// What a data entry allows besides loads.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stores {
    Unknown,
    /// They are allowed, but must be noted in RAM's journal.
    Watched,
    Direct,
}

pub(crate) struct Tlb {
    memory: MmapMut,
    /// The slots filled since the last flush, so that flushing costs no more than filling did.
    log: Vec<u32>,
    /// The stretches that have ever been filled.
    stretches: BitSet<{ SLOTS / STRETCH / 64 }>,
}

impl Tlb {
    pub(super) fn new() -> io::Result<Self> {
        let memory = MmapOptions::new().len(size_of::<Table>()).no_reserve_swap().map_anon()?;
        // Most views touch a few parts of the table, and would pay for all of a huge page.
        #[cfg(target_os = "linux")]
        let _ = memory.advise(memmap2::Advice::NoHugePage);
        let mut tlb = Self { memory, log: Vec::new(), stretches: BitSet::default() };
        tlb.clear_slot(0);
        Ok(tlb)
    }

    /// The host address of the table, until the next flush.
    pub fn address(&self) -> u64 {
        self.memory.as_ptr() as u64
    }

    /// Where in `ram` a load or store of `size` bytes goes, if it hits.
    #[inline(always)]
    pub fn data(&self, address: VirtAddr, size: u64, access: Access, ram: &Ram) -> Option<usize> {
        let (table, slot) = (self.table(), slot(address));
        let tags = if access == Access::Store { &table.store_tags } else { &table.load_tags };
        let offset = address.0.wrapping_sub(tags[slot]);
        (offset <= PAGE_SIZE - size)
            .then(|| (table.hosts[slot] + offset - host_address(ram, 0)) as usize)
    }

    /// Where in `ram` a store within one page goes, if it is allowed and its page is watched.
    #[inline]
    pub fn watched_store(&self, address: VirtAddr, ram: &Ram) -> Option<usize> {
        let allowed =
            self.table().store_tags[slot(address)] == address.page().0.wrapping_add(WATCHED);
        let offset = self.data(address, 1, Access::Load, ram).filter(|_| allowed)?;
        ram.has_watchers(offset >> PAGE_BITS).then_some(offset)
    }

    /// The page of RAM from which a fetch comes, if it hits.
    #[inline(always)]
    pub fn fetch_page(&self, pc: VirtAddr) -> Option<usize> {
        let key = self.table().fetch_tags[slot(pc)].wrapping_sub(pc.page().0);
        (key & !(REACH - 2) == 1).then_some(key as usize / 2)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.log.is_empty()
    }

    pub(super) fn fill_data(&mut self, address: VirtAddr, host: u64, stores: Stores) {
        let (slot, tag) = (self.log_fill(address), address.page().0);
        let table = self.table_mut();
        table.load_tags[slot] = tag;
        table.store_tags[slot] = match stores {
            Stores::Unknown => empty_tag(slot),
            Stores::Watched => tag.wrapping_add(WATCHED),
            Stores::Direct => tag,
        };
        table.hosts[slot] = host;
    }

    pub(super) fn fill_fetch(&mut self, pc: VirtAddr, page: usize) {
        let slot = self.log_fill(pc);
        self.table_mut().fetch_tags[slot] = pc.page().0.wrapping_add(fetch_key(page));
    }

    /// Whether stores through `slot` go straight to the page at `host`.
    pub(super) fn stores_to(&self, slot: usize, host: u64) -> bool {
        let (tag, target) = (self.table().store_tags[slot], self.table().hosts[slot]);
        tag != empty_tag(slot) && tag.is_multiple_of(PAGE_SIZE) && target == host
    }

    pub(super) fn forbid_stores(&mut self, slot: usize) {
        self.table_mut().store_tags[slot] = empty_tag(slot);
    }

    /// Drops the page of `address`.
    pub(super) fn forget(&mut self, address: VirtAddr) {
        let slot = slot(address);
        if self.table().load_tags[slot] == address.page().0 {
            self.table_mut().load_tags[slot] = empty_tag(slot);
            self.forbid_stores(slot);
        }
        if self.fetch_page(address).is_some() {
            self.table_mut().fetch_tags[slot] = 0;
        }
    }

    pub(super) fn flush(&mut self) {
        let overlong = self.log.len() == LONGEST_LOG;
        if (overlong || self.stretches.len() > MOST_STRETCHES_KEPT)
            && let Ok(fresh) = Self::new()
        {
            *self = fresh;
        } else if overlong {
            let stretches = self.stretches;
            let slots = stretches.iter().flat_map(|index| index * STRETCH..(index + 1) * STRETCH);
            slots.for_each(|slot| self.clear_slot(slot));
            self.log.clear();
        }
        while let Some(slot) = self.log.pop() {
            self.clear_slot(slot as usize);
        }
    }

    fn log_fill(&mut self, address: VirtAddr) -> usize {
        if self.log.len() < LONGEST_LOG {
            self.log.push(slot(address) as u32);
        }
        self.stretches.insert(slot(address) / STRETCH);
        slot(address)
    }

    fn clear_slot(&mut self, slot: usize) {
        let table = self.table_mut();
        table.load_tags[slot] = empty_tag(slot);
        table.store_tags[slot] = empty_tag(slot);
        table.fetch_tags[slot] = 0;
    }

    #[inline(always)]
    fn table(&self) -> &Table {
        bytemuck::from_bytes(&self.memory)
    }

    fn table_mut(&mut self) -> &mut Table {
        bytemuck::from_bytes_mut(&mut self.memory)
    }
}
