//! The blocks that a guest has written: the first so many in memory, and the rest in a file.
//!
//! A block keeps its slot for good. Nothing is ever evicted, since the host's page cache already
//! holds whatever part of the file is in use.

use std::collections::BTreeMap;
use std::ops::Range;
use std::{io, iter};

use orrery_machine::{Page, ZERO_PAGE};

use super::BLOCK;
use super::spill::{Spill, SpillFile};

/// The blocks that one table of the index covers.
const TABLE: u64 = 512;

/// Where a block is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Slot {
    /// It has never held anything else, and takes no room.
    Zeros,
    Memory(u32),
    File(u32),
}

#[derive(Default)]
pub(super) struct Overlay {
    spill: Spill,
    index: BTreeMap<u64, Box<[Option<Slot>; TABLE as usize]>>,
    memory: Vec<Box<Page>>,
    file: Option<SpillFile>,
}

impl Overlay {
    pub fn set_spill(&mut self, spill: Spill) {
        self.spill = spill;
    }

    /// Those of the blocks `numbers` that have been written, in order.
    pub fn slots(&self, numbers: Range<u64>) -> impl Iterator<Item = (u64, Slot)> {
        let Range { start, end } = numbers;
        self.index.range(start / TABLE..end.div_ceil(TABLE)).flat_map(move |(table, slots)| {
            (start.max(table * TABLE)..end.min((table + 1) * TABLE))
                .filter_map(|number| Some((number, slots[(number % TABLE) as usize]?)))
        })
    }

    /// The same blocks, with those that follow each other in the file too taken together.
    pub fn runs(&self, numbers: Range<u64>) -> impl Iterator<Item = (Range<u64>, Slot)> {
        let mut slots = self.slots(numbers).peekable();
        iter::from_fn(move || {
            let (first, slot) = slots.next()?;
            let mut length = 1;
            while let Slot::File(place) = slot
                && let Some(next) = place.checked_add(length)
                && slots.next_if_eq(&(first + u64::from(length), Slot::File(next))).is_some()
            {
                length += 1;
            }
            Some((first..first + u64::from(length), slot))
        })
    }

    /// Fills `buffer` from `within` bytes into the block or the run that starts at `slot`.
    pub fn read(&self, slot: Slot, within: u64, buffer: &mut [u8]) -> io::Result<()> {
        let block = match slot {
            Slot::Zeros => &ZERO_PAGE,
            Slot::Memory(place) => &*self.memory[place as usize],
            Slot::File(place) => {
                return self.file.as_ref().expect("it has a slot").read(place, within, buffer);
            }
        };
        buffer.copy_from_slice(&block[within as usize..][..buffer.len()]);
        Ok(())
    }

    pub fn write(&mut self, number: u64, block: &Page) -> io::Result<()> {
        let table = self.index.entry(number / TABLE).or_insert_with(|| Box::new([None; _]));
        let slot = &mut table[(number % TABLE) as usize];
        let room = (self.spill.memory / BLOCK).min(u32::MAX.into());
        match *slot {
            Some(Slot::Memory(place)) => *self.memory[place as usize] = *block,
            Some(Slot::File(place)) => {
                self.file.as_mut().expect("it has a slot").write(place, block)?;
            }
            _ if *block == ZERO_PAGE => *slot = Some(Slot::Zeros),
            _ if (self.memory.len() as u64) < room => {
                *slot = Some(Slot::Memory(self.memory.len() as u32));
                self.memory.push(Box::new(*block));
            }
            _ => {
                let file = match &mut self.file {
                    Some(file) => file,
                    none => none.insert(SpillFile::create(&self.spill.folders)?),
                };
                *slot = Some(Slot::File(file.append(block)?));
            }
        }
        Ok(())
    }
}
