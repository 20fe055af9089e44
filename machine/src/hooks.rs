//! The places where a watcher has asked the processors to pause.

use std::collections::BTreeSet;

use crate::{PAGE_SIZE, VirtAddr};

/// Program counter values before which a processor pauses. The hardware knows only the
/// addresses; what they mean is the watcher's business.
#[derive(Clone, Debug, Default)]
pub struct Hooks {
    pcs: BTreeSet<VirtAddr>,
}

impl Hooks {
    /// Pauses before each execution of the instruction at `pc`.
    pub fn add_pc(&mut self, pc: VirtAddr) {
        self.pcs.insert(pc);
    }

    /// Undoes [`Hooks::add_pc`].
    pub fn remove_pc(&mut self, pc: VirtAddr) {
        self.pcs.remove(&pc);
    }

    /// Whether the instruction at `pc` has a hook.
    pub fn has_pc(&self, pc: VirtAddr) -> bool {
        self.pcs.contains(&pc)
    }

    /// Whether any instruction in the page of `pc` has a hook.
    pub fn has_pc_in_page(&self, pc: VirtAddr) -> bool {
        self.pcs.range(pc.page()..=pc.page() + (PAGE_SIZE - 1)).next().is_some()
    }
}
