//! The memory system of positioning mode.

use orrery_machine::{Cycles, MemoryPort, Reference};

/// Memory that answers at once.
#[derive(Clone, Copy, Debug, Default)]
pub struct Instant;

impl MemoryPort for Instant {
    #[inline(always)]
    fn stall(&mut self, _reference: Reference, _now: Cycles) -> Cycles {
        Cycles(0)
    }
}
