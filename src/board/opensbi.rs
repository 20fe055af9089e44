//! What the board knows of OpenSBI: its parameters, the room that it takes, and how to tell a
//! broken copy.
//!
//! A flat OpenSBI has no header. But it always starts with the same instructions, and soon clears
//! its BSS, which starts on the first page boundary after the file's last byte. That loop gives
//! away both the file's length and the width of the registers.

use orrery_cpu::Privilege;
use orrery_machine::{PAGE_SIZE, PhysAddr};

use super::MIB;
use super::error::Problem;
use super::program::Program;

/// `add s0, a0, zero; add s1, a1, zero; add s2, a2, zero`
const PROLOGUE: &[u8] = b"\x33\x04\x05\x00\xb3\x84\x05\x00\x33\x09\x06\x00";

/// `auipc s4, _` and `addi s4, s4, _`, with the widths of all but their immediates.
const AUIPC_S4: (u32, u32) = (0x0a17, 12);
const ADDI_S4: (u32, u32) = (0xa_0a13, 20);
/// `sw zero, 0(s4)` and `sd zero, 0(s4)`
const CLEAR_32_BITS: u32 = 0x000a_2023;
const CLEAR_64_BITS: u32 = 0x000a_3023;

/// The most harts whose stacks and heap fit in the usual 2 MiB. The heap grows with their square.
pub(super) const HARTS_IN_2_MIB: usize = 96;

const PARAMETERS_MAGIC: u32 = u32::from_le_bytes(*b"OSBI");
pub(super) const PARAMETERS_SIZE: u64 = 48;

/// A `fw_dynamic_info` that starts the program at `next` in supervisor mode, on hart 0.
pub(super) fn parameters(next: PhysAddr) -> Vec<u8> {
    let (magic, version, options, boot_hart) = (PARAMETERS_MAGIC.into(), 2, 0, 0);
    let words = [magic, version, next.0, Privilege::Supervisor as u64, options, boot_hart];
    words.into_iter().flat_map(u64::to_le_bytes).collect()
}

/// The first segment of `program`, if that is OpenSBI.
pub(super) fn code(program: &Program) -> Option<&[u8]> {
    program.pieces().next().map(|(_, bytes)| bytes).filter(|bytes| bytes.starts_with(PROLOGUE))
}

/// Whether `firmware` is OpenSBI without a kernel of its own, which `fw_payload` has 2 MiB in.
pub(super) fn needs_kernel(firmware: &Program) -> bool {
    let end = firmware.pieces().map(|(at, bytes)| at.0 + bytes.len() as u64).max();
    code(firmware).is_some() && end <= Some(firmware.span().start + 2 * MIB)
}

/// If `firmware` is OpenSBI, makes it span what it will use on `cpus` harts.
pub(super) fn reserve_room(firmware: &mut Program, cpus: usize) -> Result<(), Problem> {
    let Some(start) = code(firmware) else { return Ok(()) };
    // It guards itself with a PMP region, whose size is a power of two.
    let room = match cpus {
        ..=HARTS_IN_2_MIB => 2 * MIB,
        _ if takes_parameters(start) => 4 * MIB,
        _ => return Err(Problem::TooManyHarts),
    };
    firmware.extend_to(firmware.span().start + room);
    Ok(())
}

/// Only `fw_dynamic` builds the magic number, with a `lui`, to compare it with the one given.
fn takes_parameters(code: &[u8]) -> bool {
    const LUI: u32 = 0x37;
    const ALL_BUT_RD: u32 = !(0x1f << 7);
    let words = code.array_windows().step_by(2).map(|&word| u32::from_le_bytes(word));
    words
        .take(PAGE_SIZE as usize)
        .any(|word| word & ALL_BUT_RD == PARAMETERS_MAGIC >> 12 << 12 | LUI)
}

/// Refuses a flat OpenSBI that is cut short or built for 32 bits. Anything else passes.
pub(super) fn check(bytes: &[u8]) -> Result<(), Problem> {
    if !bytes.starts_with(PROLOGUE) {
        return Ok(());
    }
    let bss = match (0..PAGE_SIZE as usize).step_by(2).find_map(|at| clearing_loop(bytes, at)) {
        Some((_, CLEAR_32_BITS)) => return Err(Problem::Foreign("32-bit RISC-V".into())),
        Some((bss, _)) => bss,
        None => PAGE_SIZE,
    };
    if (bytes.len() as u64) + PAGE_SIZE <= bss.max(2 * PAGE_SIZE) {
        let size = bytes.len();
        return Err(Problem::Truncated(format!("OpenSBI does not end after only {size} bytes")));
    }
    Ok(())
}

/// If `lla s4, start; lla s5, end; store zero, 0(s4)` is at `offset`, that start and that store.
fn clearing_loop(bytes: &[u8], offset: usize) -> Option<(u64, u32)> {
    let words: [[u8; 4]; 5] = *bytes.get(offset..)?.as_chunks().0.first_chunk()?;
    let [upper, lower, _, _, store] = words.map(u32::from_le_bytes);
    let immediate = |word: u32, (pattern, width): (u32, u32)| {
        (word % (1 << width) == pattern).then_some(i64::from(word as i32 >> width))
    };
    let distance = (immediate(upper, AUIPC_S4)? << 12) + immediate(lower, ADDI_S4)?;
    let start = (offset as u64).checked_add_signed(distance)?;
    [CLEAR_32_BITS, CLEAR_64_BITS].contains(&store).then_some((start, store))
}
