//! The seam between a processor and the timing of its memory system.

use crate::{CpuId, Cycles, PhysAddr};

/// What a reference does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Reads an instruction.
    Fetch,
    /// Reads data.
    Load,
    /// Writes data, or reads and writes it atomically.
    Store,
}

/// One reference to RAM, within one page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reference {
    /// Who makes it.
    pub cpu: CpuId,
    /// What it does.
    pub access: Access,
    /// Its first byte.
    pub address: PhysAddr,
    /// Its length in bytes.
    pub size: u64,
}

/// Decides how long references take. Data stays in RAM, so a port cannot change a value.
///
/// Processors are generic over their port, so that a hit, or a port that charges nothing, costs
/// no call.
pub trait MemoryPort {
    /// The cycles for which `reference`, made at `now`, stalls its processor.
    fn stall(&mut self, reference: Reference, now: Cycles) -> Cycles;
}
