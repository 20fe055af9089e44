//! Memory, as gdb addresses it. Only RAM is in reach, since a device would notice being read.

use std::ops::Range;

use orrery_machine::{CpuId, PAGE_SIZE, PhysAddr, VirtAddr};

use crate::simulation::Simulation;
use crate::system::{Input, Refusal, System};

/// What an address means.
#[derive(Clone, Copy)]
pub enum Space {
    Virtual(CpuId),
    Physical,
}

impl Space {
    /// Fills as much of the start of `buffer` as can be read, and gives that length.
    pub fn read(self, simulation: &Simulation, start: u64, buffer: &mut [u8]) -> usize {
        let mut filled = 0;
        for (address, part) in self.parts(simulation, start, buffer.len()) {
            let bytes = simulation.ram().read(address, part.len() as u64).expect("it is in RAM");
            filled = part.end;
            buffer[part].copy_from_slice(bytes);
        }
        filled
    }

    /// Writes all of `bytes`, or none.
    pub fn write(self, system: &mut System, start: u64, bytes: &[u8]) -> Result<(), Refusal> {
        let parts = self.parts(system.simulation(), start, bytes.len());
        if parts.last().map_or(0, |(_, part)| part.end) < bytes.len() {
            return Err(Refusal::NoSuch("RAM at that address"));
        }
        parts.into_iter().try_for_each(|(address, part)| {
            system.input(Input::Memory { address, bytes: bytes[part].to_vec() })
        })
    }

    /// Where each page's share of `length` bytes is, up to the first that is not in RAM.
    fn parts(self, on: &Simulation, start: u64, length: usize) -> Vec<(PhysAddr, Range<usize>)> {
        let (mut parts, mut done) = (Vec::new(), 0);
        while done < length
            && let Some(address) = start.checked_add(done as u64).and_then(|at| self.locate(on, at))
        {
            let end = length.min(done + (PAGE_SIZE - address.page_offset()) as usize);
            parts.push((address, done..end));
            done = end;
        }
        parts
    }

    fn locate(self, simulation: &Simulation, address: u64) -> Option<PhysAddr> {
        let address = match self {
            Self::Virtual(cpu) => simulation.translate(cpu, VirtAddr(address))?,
            Self::Physical => PhysAddr(address),
        };
        simulation.ram().locate(address, 1).is_ok().then_some(address)
    }
}
