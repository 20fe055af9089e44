//! Physical memory protection: 16 entries with a grain of 4 bytes.

use std::ops::Range;

use orrery_machine::{Access, PhysAddr};

use super::hart::Privilege;

const ENTRIES: usize = 16;
const ADDRESS_BITS: u64 = (1 << 54) - 1;

const READ: u8 = 1 << 0;
const WRITE: u8 = 1 << 1;
const EXECUTE: u8 = 1 << 2;
const MATCHING: u8 = 3 << 3;
const TOP_OF_RANGE: u8 = 1 << 3;
const FOUR_BYTES: u8 = 2 << 3;
const POWER_OF_TWO: u8 = 3 << 3;
const LOCKED: u8 = 1 << 7;

/// The contents of the registers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Rules {
    config: [u8; ENTRIES],
    address: [u64; ENTRIES],
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Pmp {
    pub rules: Rules,
    /// A short name for the rules, given by the MMU and forgotten when they change.
    pub identity: Option<u64>,
    /// Addresses that one entry opens to everything. Firmware leaves most of RAM so.
    open: Range<u64>,
}

impl Pmp {
    /// The value of `pmpcfg<register>`, for an even `register`.
    pub fn config(&self, register: u16) -> u64 {
        let bytes = self.rules.config.as_chunks().0.get(usize::from(register / 2));
        bytes.map_or(0, |&bytes| u64::from_le_bytes(bytes))
    }

    pub fn set_config(&mut self, register: u16, value: u64) {
        let entries = self.rules.config.iter_mut().skip(usize::from(register) * 4);
        for (config, byte) in entries.zip(value.to_le_bytes()) {
            // Write without read is reserved.
            let write = if byte & READ != 0 { WRITE } else { 0 };
            if *config & LOCKED == 0 {
                *config = byte & (READ | write | EXECUTE | MATCHING | LOCKED);
            }
        }
        self.rules_changed();
    }

    pub fn address(&self, entry: u16) -> u64 {
        self.rules.address.get(usize::from(entry)).copied().unwrap_or(0)
    }

    pub fn set_address(&mut self, entry: u16, value: u64) {
        let entry = usize::from(entry);
        let Some(config) = self.rules.config.get(entry) else { return };
        let bounds_locked_range = (self.rules.config.get(entry + 1))
            .is_some_and(|next| next & (LOCKED | MATCHING) == LOCKED | TOP_OF_RANGE);
        if config & LOCKED == 0 && !bounds_locked_range {
            self.rules.address[entry] = value & ADDRESS_BITS;
            self.rules_changed();
        }
    }

    /// Whether an access to `size` bytes at `address` is allowed. One that lies across the edge of
    /// the first entry that it touches is not, so what holds for a page holds for all its parts.
    #[inline]
    pub fn allows(&self, address: PhysAddr, size: u64, access: Access, mode: Privilege) -> bool {
        let (start, end) = (address.0, address.0.saturating_add(size));
        (self.open.contains(&start) && end <= self.open.end)
            || self.search(start..end, access, mode)
    }

    fn search(&self, Range { start, end }: Range<u64>, access: Access, mode: Privilege) -> bool {
        for (entry, &config) in self.rules.config.iter().enumerate() {
            let region = self.region(entry);
            if region.start.max(start) >= region.end.min(end) {
                continue;
            }
            let needed = match access {
                Access::Fetch => EXECUTE,
                Access::Load => READ,
                Access::Store => WRITE,
            };
            let exempt = mode == Privilege::Machine && config & LOCKED == 0;
            return region.start <= start && end <= region.end && (exempt || config & needed != 0);
        }
        mode == Privilege::Machine
    }

    pub fn words(&self) -> impl Iterator<Item = u64> {
        [self.config(0), self.config(2)].into_iter().chain(self.rules.address)
    }

    /// The open range is the part of the last fully open entry that lies above all before it.
    fn rules_changed(&mut self) {
        const ALL: u8 = READ | WRITE | EXECUTE;
        (self.identity, self.open) = (None, 0..0);
        let mut floor = 0;
        for entry in 0..ENTRIES {
            let region = self.region(entry);
            if self.rules.config[entry] & ALL == ALL && region.end > floor.max(region.start) {
                self.open = floor.max(region.start)..region.end;
            }
            floor = floor.max(region.end);
        }
    }

    fn region(&self, entry: usize) -> Range<u64> {
        let Rules { config, address } = &self.rules;
        let bound = address[entry] << 2;
        match config[entry] & MATCHING {
            TOP_OF_RANGE => entry.checked_sub(1).map_or(0, |below| address[below] << 2)..bound,
            FOUR_BYTES => bound..bound + 4,
            POWER_OF_TWO => {
                let size = 8 << address[entry].trailing_ones();
                let start = bound & !(size - 1);
                start..start + size
            }
            _ => 0..0,
        }
    }
}
