//! The cache by which an indirect jump finds the code for a virtual address.
//!
//! Each view of memory needs its own, and needs it emptied whenever a mapping or a translation
//! goes. So all share one table, and each sees a window that starts at its stamp. An entry's
//! position less the hash of its address gives the stamp under which it was written, so it matches
//! under no other, and taking a new stamp empties a window at no cost.

use crate::riscv::mmu::View;

/// The entries in a window. An address chooses one by its low bits, but for the lowest.
pub(super) const WINDOW: usize = 1 << 15;

/// The stamps that can be given out before the table must really be emptied.
const STAMPS: u64 = 1 << 13;

#[derive(Clone, Copy)]
#[repr(C, align(16))]
pub(super) struct Jump {
    pub guest: u64,
    pub host: u64,
}

pub(super) struct JumpCache {
    table: Vec<Jump>,
    /// It does match the address 0, and so leads to code that serves any address.
    empty: Jump,
    /// The stamp whose window starts the table.
    origin: u64,
    oldest_valid: u64,
    next: u64,
}

impl JumpCache {
    /// An empty cache. The code at the host address `fallback` serves any guest address.
    pub fn new(fallback: u64) -> Self {
        let empty = Jump { guest: 0, host: fallback };
        let table = vec![empty; WINDOW + STAMPS as usize];
        Self { table, empty, origin: 1, oldest_valid: 1, next: 1 }
    }

    /// Empties every view's window.
    pub fn forget_all(&mut self) {
        self.oldest_valid = self.next;
    }

    /// The window of `view`.
    #[inline]
    pub fn window(&mut self, view: &mut View) -> &mut [Jump] {
        if view.stamp < self.oldest_valid {
            view.stamp = self.new_stamp();
        }
        &mut self.table[(view.stamp - self.origin) as usize..][..WINDOW]
    }

    /// Enters `jump` in the window of `view`, and gives the entry.
    pub fn insert(&mut self, view: &mut View, jump: Jump) -> &Jump {
        let entry = &mut self.window(view)[(jump.guest / 2) as usize % WINDOW];
        *entry = jump;
        entry
    }

    #[cold]
    fn new_stamp(&mut self) -> u64 {
        if self.next - self.origin == STAMPS {
            self.table.fill(self.empty);
            (self.origin, self.oldest_valid) = (self.next, self.next);
        }
        self.next += 1;
        self.next - 1
    }
}
