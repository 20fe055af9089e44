//! What memory holds at power-on, and where.
//!
//! Firmware and kernel go at the bottom of RAM. The device tree and the initrd go near the top,
//! away from programs that take whatever follows them for their stack and heap.

use std::ops::Range;
use std::path::Path;

use orrery_cpu::Entry;
use orrery_machine::{PAGE_SIZE, PhysAddr, Ram};

use super::error::{Fault, Problem};
use super::initrd::Initrd;
use super::program::{HtifWords, Program, Role};
use super::{BoardSpec, MIB, Software, map, opensbi, tree};

/// Linux maps itself with megapages.
const KERNEL_ALIGNMENT: u64 = 2 * MIB;
/// Firmware adds to the device tree in place.
const TREE_SLACK: u64 = 16 << 10;
/// OpenSBI's `fw_jump` copies the device tree here, whatever is in the way.
const FW_JUMP_TREE: u64 = map::RAM.0 + 34 * MIB;
/// How high things are put: below 4 GiB for 32-bit fields if they fit, and always within what
/// Linux can map with Sv39.
const CEILINGS: [u64; 2] = [map::RAM.0 + (1 << 30), map::RAM.0 + (64 << 30)];

/// The longest command line that Linux keeps whole.
const LINUX_COMMAND_LINE: usize = 1023;
const COMMAND_LINE_LIMIT: usize = 64 << 10;

/// The software, read and checked, with a place for each part.
pub(super) struct Boot {
    firmware: Program,
    kernel: Option<Program>,
    /// The initrd, the firmware's parameters and the device tree.
    data: Vec<(PhysAddr, Vec<u8>)>,
    entry: Entry,
}

impl Boot {
    pub fn new(spec: &BoardSpec) -> Result<Self, Fault> {
        let Software { firmware, kernel, initrd, append, .. } = &spec.software;
        let firmware = Program::read(firmware, Role::Firmware, map::RAM)?;
        let home = firmware.span().end.checked_next_multiple_of(KERNEL_ALIGNMENT);
        let home = PhysAddr(home.unwrap_or(u64::MAX));
        let kernel =
            kernel.as_deref().map(|path| read_kernel(path, home, &firmware)).transpose()?;
        let initrd = initrd.as_deref().map(|path| Initrd::read(path, spec.memory)).transpose()?;
        let linux = kernel.as_ref().is_some_and(|kernel| kernel.linux);
        check_command_line(append, linux)?;

        // The tree's size does not depend on where the initrd is.
        let initrd_size = initrd.as_ref().map_or(0, |initrd| initrd.bytes.len() as u64);
        let draft = tree::generate(spec, initrd.as_ref().map(|_| 0..0));
        let tree_size = draft.len() as u64 + TREE_SLACK;
        let mut taken = vec![firmware.span()];
        if let Some(kernel) = &kernel {
            // Firmware keeps its stacks and heap in the gap below the kernel.
            taken.extend([kernel.span(), map::RAM.0..home.0]);
            taken.push(FW_JUMP_TREE..FW_JUMP_TREE + tree_size);
        }

        let programs_end = kernel.iter().chain([&firmware]).map(|program| program.span().end).max();
        let programs = programs_end.unwrap_or_default() - map::RAM.0;
        let too_little =
            |needed, purpose| Fault::TooLittleMemory { memory: spec.memory, needed, purpose };
        let to_hold = programs.saturating_add(initrd_size + 2 * tree_size + 4 * PAGE_SIZE);
        if linux {
            let files = initrd.as_ref().map_or(0, |initrd| initrd.unpacked);
            let needed = to_hold.saturating_add(files + linux_working_memory(spec.cpus));
            if spec.memory < needed {
                return Err(too_little(needed, "boot this kernel"));
            }
        }
        let no_room = || too_little(to_hold.max(spec.memory + 1), "hold the software");
        if programs > spec.memory {
            return Err(no_room());
        }
        let mut room = Room { end: map::RAM.0 + spec.memory, taken };
        let tree_at = room.take(tree_size).ok_or_else(no_room)?;
        let parameters_at = room.take(PAGE_SIZE).ok_or_else(no_room)?;
        let mut data = Vec::new();
        let mut initrd_span = None;
        if let Some(initrd) = initrd {
            let address = room.take(initrd_size).ok_or_else(no_room)?;
            initrd_span = Some(address.0..address.0 + initrd_size);
            data.push((address, initrd.bytes));
        }
        let next = kernel.as_ref().map_or(home, |kernel| kernel.entry);
        data.push((parameters_at, opensbi::parameters(next)));
        data.push((tree_at, tree::generate(spec, initrd_span)));
        let entry = Entry { pc: firmware.entry, a1: tree_at.0, a2: parameters_at.0 };
        Ok(Self { firmware, kernel, data, entry })
    }

    /// The host-target interface, if the firmware is a bare program that has one.
    pub fn htif(&self) -> Option<HtifWords> {
        self.firmware.htif.filter(|_| self.kernel.is_none())
    }

    pub fn load(&self, ram: &mut Ram) -> Entry {
        let programs = self.kernel.iter().chain([&self.firmware]).flat_map(Program::pieces);
        for (address, bytes) in programs.chain(self.data.iter().map(|(at, bytes)| (*at, &**bytes)))
        {
            ram.write(address, bytes).expect("the software was placed in RAM of this size");
        }
        self.entry
    }
}

fn read_kernel(path: &Path, home: PhysAddr, firmware: &Program) -> Result<Program, Fault> {
    let kernel = Program::read(path, Role::Kernel, home)?;
    if overlap(&kernel.span(), &firmware.span()) {
        let first = PhysAddr(kernel.span().start.max(firmware.span().start));
        return Err(Problem::OverlapsFirmware(first).of(Role::Kernel.name(), path));
    }
    Ok(kernel)
}

fn check_command_line(text: &str, linux: bool) -> Result<(), Fault> {
    let limit = if linux { LINUX_COMMAND_LINE } else { COMMAND_LINE_LIMIT };
    match text.len() {
        _ if text.contains('\0') => Err(Fault::NulInCommandLine),
        length if length > limit => Err(Fault::LongCommandLine { length, limit }),
        _ => Ok(()),
    }
}

/// A lower bound on what Linux needs, beside its image and its files, to start a first program.
fn linux_working_memory(cpus: usize) -> u64 {
    8 * MIB + cpus as u64 * (128 << 10)
}

/// The RAM that is still free.
struct Room {
    end: u64,
    taken: Vec<Range<u64>>,
}

impl Room {
    /// Takes the highest pages that hold `size` bytes, under the lowest ceiling that has any.
    fn take(&mut self, size: u64) -> Option<PhysAddr> {
        let start = CEILINGS.into_iter().find_map(|ceiling| {
            let ceiling = ceiling.min(self.end);
            let ends = self.taken.iter().map(|span| span.start.min(ceiling)).chain([ceiling]);
            (ends.filter_map(|end| Some(PhysAddr(end.checked_sub(size)?).page().0)))
                .filter(|&start| self.is_free(&(start..start + size)))
                .max()
        })?;
        self.taken.push(start..start + size);
        Some(PhysAddr(start))
    }

    fn is_free(&self, span: &Range<u64>) -> bool {
        span.start >= map::RAM.0 && !self.taken.iter().any(|taken| overlap(taken, span))
    }
}

fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start < b.end && b.start < a.end
}
