//! Finding room in RAM.
//!
//! Firmware and kernel are at the bottom. Everything else goes near the top, away from programs
//! that take whatever follows them for their stack and heap.

use std::ops::Range;

use orrery_machine::PhysAddr;

use super::program::Program;
use super::{MIB, map};

/// Firmware that runs under a kernel may use this much, however small its file.
const FIRMWARE_END: u64 = map::RAM.0 + 2 * MIB;
/// OpenSBI's `fw_jump` copies the device tree here, whatever is in the way.
const FW_JUMP_TREE: u64 = map::RAM.0 + 34 * MIB;
/// How high things are put: below 4 GiB, for 32-bit fields, if they fit; otherwise within what
/// Linux can map with Sv39; and failing that, anywhere.
const CEILINGS: [u64; 3] = [map::RAM.0 + (1 << 30), map::RAM.0 + (64 << 30), u64::MAX];

/// The addresses that are spoken for, whatever the size of RAM.
pub(super) struct Layout {
    taken: Vec<Range<u64>>,
    /// The bytes of RAM that reach to the end of the last program.
    programs: u64,
}

impl Layout {
    pub fn new(firmware: &Program, kernel: Option<&Program>, tree_size: u64) -> Self {
        let mut taken = vec![firmware.span()];
        taken.extend(kernel.map(Program::span));
        let programs = taken.iter().fold(0, |most, span| most.max(span.end - map::RAM.0));
        if kernel.is_some() {
            taken.extend([map::RAM.0..FIRMWARE_END, FW_JUMP_TREE..FW_JUMP_TREE + tree_size]);
        }
        Self { taken, programs }
    }

    /// Addresses for things of these `sizes`, if `memory` bytes hold them and the programs.
    pub fn place<const N: usize>(&self, memory: u64, sizes: [u64; N]) -> Option<[PhysAddr; N]> {
        let (mut taken, mut places) = (self.taken.clone(), [map::RAM; N]);
        for (place, size) in places.iter_mut().zip(sizes) {
            let under = |ceiling: u64| highest_gap(&taken, ceiling.min(map::RAM.0 + memory), size);
            *place = CEILINGS.into_iter().find_map(under)?;
            taken.push(place.0..place.0 + size);
        }
        (self.programs <= memory).then_some(places)
    }

    /// The fewest whole MiB with which [`Layout::place`] succeeds, in bytes.
    pub fn least_memory<const N: usize>(&self, sizes: [u64; N]) -> u64 {
        let mut memory = self.programs.next_multiple_of(MIB);
        while self.place(memory, sizes).is_none() {
            memory += MIB;
        }
        memory
    }
}

/// The highest page from which `size` bytes are free and end by `ceiling`.
fn highest_gap(taken: &[Range<u64>], ceiling: u64, size: u64) -> Option<PhysAddr> {
    let is_free = |span: Range<u64>| !taken.iter().any(|taken| overlap(taken, &span));
    (taken.iter().map(|span| span.start.min(ceiling)).chain([ceiling]))
        .filter_map(|end| Some(PhysAddr(end.checked_sub(size)?).page()))
        .filter(|&start| start >= map::RAM && is_free(start.0..start.0 + size))
        .max()
}

pub(super) fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}
