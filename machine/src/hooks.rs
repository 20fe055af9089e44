//! The places where watchers have asked the processors to pause.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use crate::{CpuId, PAGE_SIZE, VirtAddr};

/// Instructions and data before which a processor pauses. The hardware knows only the addresses;
/// what they mean is the watchers' business. A hook that is added twice stays until it has been
/// removed twice, so watchers need not know of each other.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hooks {
    pcs: BTreeMap<VirtAddr, usize>,
    data: Vec<DataSpan>,
}

/// Some bytes, and what is done to them. It describes both a hook and an instruction's access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DataSpan {
    /// The first byte.
    pub start: VirtAddr,
    /// The number of bytes, at least 1.
    pub length: u64,
    /// Whether they are read.
    pub loads: bool,
    /// Whether they are written.
    pub stores: bool,
}

impl DataSpan {
    /// Whether the two do the same thing to some byte.
    pub fn meets(&self, other: &Self) -> bool {
        let holds_start = |a: &Self, b: &Self| b.start.0.wrapping_sub(a.start.0) < a.length;
        (self.loads && other.loads || self.stores && other.stores)
            && (holds_start(self, other) || holds_start(other, self))
    }
}

/// A processor has come to a hook. The instruction has done nothing yet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hit {
    /// The processor.
    pub cpu: CpuId,
    /// What it is about to do.
    pub kind: HitKind,
}

/// What a processor at a hook is about to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HitKind {
    /// It will execute the instruction at this address.
    Pc(VirtAddr),
    /// It will make this access, which its page tables and protection allow.
    Data(DataSpan),
}

impl Hooks {
    /// Whether nothing is hooked.
    pub fn is_empty(&self) -> bool {
        self.pcs.is_empty() && self.data.is_empty()
    }

    /// Pauses before each execution of the instruction at `pc`.
    pub fn add_pc(&mut self, pc: VirtAddr) {
        *self.pcs.entry(pc).or_default() += 1;
    }

    /// Undoes [`Hooks::add_pc`].
    pub fn remove_pc(&mut self, pc: VirtAddr) {
        match self.pcs.entry(pc) {
            Entry::Occupied(entry) if *entry.get() == 1 => _ = entry.remove(),
            entry => _ = entry.and_modify(|count| *count -= 1),
        }
    }

    /// Pauses before each access that meets `span`.
    pub fn add_data(&mut self, span: DataSpan) {
        self.data.push(span);
    }

    /// Undoes [`Hooks::add_data`].
    pub fn remove_data(&mut self, span: DataSpan) {
        if let Some(place) = self.data.iter().position(|&hook| hook == span) {
            self.data.remove(place);
        }
    }

    /// Whether the instruction at `pc` has a hook.
    pub fn has_pc(&self, pc: VirtAddr) -> bool {
        self.pcs.contains_key(&pc)
    }

    /// Whether any instruction has a hook.
    #[inline]
    pub fn has_any_pc(&self) -> bool {
        !self.pcs.is_empty()
    }

    /// The offsets of the hooked instructions in the page of `pc`, in order.
    pub fn pcs_in_page(&self, pc: VirtAddr) -> impl Iterator<Item = u64> {
        self.pcs.range(pc.page()..=pc.page() + (PAGE_SIZE - 1)).map(|(pc, _)| pc.page_offset())
    }

    /// Whether `access` meets a hook.
    #[inline]
    pub fn has_data(&self, access: &DataSpan) -> bool {
        self.data.iter().any(|hook| hook.meets(access))
    }
}
