//! What Linux needs of a machine.
//!
//! A kernel that runs out of memory early does so before it has a console, so the user would see
//! nothing. The estimate here is fitted to Debian 13's kernel, and shrinks with a smaller one.

use super::program::Program;
use super::{BoardSpec, MIB};

/// The longest command line that is kept whole.
pub(super) const COMMAND_LINE_LIMIT: usize = 1023;

/// What any kernel allocates on the way to its first program.
const BASE: u64 = 5 * MIB;
/// Each CPU's variables, stacks and kernel threads.
const PER_CPU: u64 = 1280 << 10;
/// The bytes of a page for each byte of the structure that describes it.
const PAGE_TO_DESCRIPTION: u64 = 64;
/// A kernel with sparse memory has a table that spans all 56 bits of physical address.
const SECTION_TABLE: u64 = 32 * MIB;
/// The function that allocates that table has its name in a message.
const SECTION_TABLE_MARK: &[u8] = b"memblocks_present\0";

/// How much memory `kernel` needs, if that is more than the machine has. `held` bytes are taken by
/// the software itself and by its unpacked files.
pub(super) fn shortage(kernel: &Program, held: u64, spec: &BoardSpec) -> Option<u64> {
    // A kernel with more in it has more to set up.
    let drivers = (kernel.span().end - kernel.span().start) / 3;
    let needed = |table: u64| {
        let bytes = held + BASE + drivers + spec.cpus as u64 * PER_CPU + table;
        bytes + bytes / PAGE_TO_DESCRIPTION
    };
    // Most machines are spared the search.
    if spec.memory >= needed(SECTION_TABLE) {
        return None;
    }
    let sparse = kernel.bytes.windows(SECTION_TABLE_MARK.len()).any(|at| at == SECTION_TABLE_MARK);
    Some(needed(if sparse { SECTION_TABLE } else { 0 })).filter(|&needed| needed > spec.memory)
}
