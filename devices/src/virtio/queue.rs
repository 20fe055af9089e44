//! A split virtqueue, from the device's side.
//!
//! The work of one call is bounded twice. The driver's index is read once, when the device is
//! prompted, so DMA into the ring cannot feed a loop. And a queue hands out only so many bytes in
//! one turn; the transport comes back later for the rest.

use orrery_machine::{PhysAddr, Ram};
use serde::{Deserialize, Serialize};

use super::Malformed;
use super::chain::Chain;

/// Offsets within both rings.
const FLAGS: u64 = 0;
const INDEX: u64 = 2;
const ENTRIES: u64 = 4;

const AVAILABLE_ENTRY_SIZE: u64 = 2;
const USED_ENTRY_SIZE: u64 = 8;
const NO_INTERRUPT: u16 = 1 << 0;

/// A queue starts no further request in a turn that has moved this much.
const BYTES_PER_TURN: u64 = 16 << 20;
/// What following a descriptor counts for, so that long chains of empty buffers are not free.
const BYTES_PER_DESCRIPTOR: u64 = 256;

/// One queue: where its rings are, and how far the device has got in them.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Queue {
    pub(super) size: u32,
    pub(super) ready: bool,
    pub(super) descriptors: PhysAddr,
    pub(super) available_ring: PhysAddr,
    pub(super) used_ring: PhysAddr,
    /// The driver's index when it was last looked at.
    offered: u16,
    taken: u16,
    used: u16,
    #[serde(skip)]
    turn: Turn,
}

/// What has happened in the present call. It is empty between calls.
#[derive(Debug, Default)]
struct Turn {
    bytes: u64,
    completed: bool,
    cut_short: bool,
}

/// What the transport owes a queue after a turn.
pub(super) struct Outcome {
    pub interrupt: bool,
    pub another_turn: bool,
}

impl Queue {
    /// Starts to use the rings. The transport leaves a ready queue's layout alone.
    pub(super) fn enable(&mut self, max_size: u16) -> Result<(), Malformed> {
        if !self.has_legal_size(max_size) {
            return Err(Malformed("a queue's size is too large or not a power of two"));
        }
        (self.ready, self.offered, self.taken, self.used) = (true, 0, 0, 0);
        Ok(())
    }

    pub(super) fn has_legal_size(&self, max_size: u16) -> bool {
        self.size.is_power_of_two() && self.size <= max_size.into()
    }

    /// Sees what the driver has made available.
    pub(super) fn poll(&mut self, ram: &Ram) -> Result<(), Malformed> {
        if self.ready {
            self.offered = read_u16(ram, self.available_ring + INDEX)?;
            if u32::from(self.offered.wrapping_sub(self.taken)) > self.size {
                return Err(Malformed("more requests are available than the queue holds"));
            }
        }
        Ok(())
    }

    /// The next request, if there is one for this turn.
    pub(super) fn pop(&mut self, ram: &Ram) -> Result<Option<Chain>, Malformed> {
        if !self.ready || self.taken == self.offered {
            return Ok(None);
        }
        if self.turn.bytes >= BYTES_PER_TURN {
            self.turn.cut_short = true;
            return Ok(None);
        }
        let entry = self.entry(self.available_ring, self.taken, AVAILABLE_ENTRY_SIZE);
        let chain = Chain::walk(ram, self.descriptors, self.size as u16, read_u16(ram, entry)?)?;
        self.taken = self.taken.wrapping_add(1);
        self.turn.bytes += chain.len() + chain.descriptors * BYTES_PER_DESCRIPTOR;
        Ok(Some(chain))
    }

    /// Gives `chain` back to the driver, with `written` bytes stored in it.
    pub(super) fn complete(
        &mut self,
        ram: &mut Ram,
        chain: Chain,
        written: u64,
    ) -> Result<(), Malformed> {
        let entry = self.entry(self.used_ring, self.used, USED_ENTRY_SIZE);
        ram.write(entry, &(written << 32 | u64::from(chain.head)).to_le_bytes())?;
        self.used = self.used.wrapping_add(1);
        ram.write(self.used_ring + INDEX, &self.used.to_le_bytes())?;
        self.turn.completed = true;
        Ok(())
    }

    pub(super) fn end_turn(&mut self, ram: &Ram) -> Outcome {
        let Turn { completed, cut_short, .. } = std::mem::take(&mut self.turn);
        let wanted = |flags| flags & NO_INTERRUPT == 0;
        let interrupt = completed && read_u16(ram, self.available_ring + FLAGS).is_ok_and(wanted);
        Outcome { interrupt, another_turn: cut_short }
    }

    fn entry(&self, ring: PhysAddr, index: u16, entry_size: u64) -> PhysAddr {
        ring + (ENTRIES + u64::from(u32::from(index) % self.size) * entry_size)
    }
}

fn read_u16(ram: &Ram, address: PhysAddr) -> Result<u16, Malformed> {
    Ok(u16::from_le_bytes(ram.read(address, 2)?.as_chunks().0[0]))
}
