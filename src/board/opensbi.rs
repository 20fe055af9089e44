//! What the board knows of OpenSBI: the parameters that it takes, and how to tell a broken copy.
//!
//! A flat OpenSBI has no header. But it always starts with the same instructions, and soon clears
//! its BSS, which starts on the first page boundary after the file's last byte. That loop gives
//! away both the file's length and the width of the registers.

use orrery_cpu::Privilege;
use orrery_machine::{PAGE_SIZE, PhysAddr};

use super::error::Problem;

/// `add s0, a0, zero; add s1, a1, zero; add s2, a2, zero`
const PROLOGUE: &[u8] = b"\x33\x04\x05\x00\xb3\x84\x05\x00\x33\x09\x06\x00";

/// `auipc s4, _` and `addi s4, s4, _`, with the widths of all but their immediates.
const AUIPC_S4: (u32, u32) = (0x0a17, 12);
const ADDI_S4: (u32, u32) = (0xa_0a13, 20);
/// `sw zero, 0(s4)` and `sd zero, 0(s4)`
const CLEAR_32_BITS: u32 = 0x000a_2023;
const CLEAR_64_BITS: u32 = 0x000a_3023;

pub(super) const PARAMETERS_SIZE: u64 = 48;

/// A `fw_dynamic_info` that starts the program at `next` in supervisor mode, on hart 0.
pub(super) fn parameters(next: PhysAddr) -> Vec<u8> {
    let (magic, version, options, boot_hart) = (u32::from_le_bytes(*b"OSBI").into(), 2, 0, 0);
    let words = [magic, version, next.0, Privilege::Supervisor as u64, options, boot_hart];
    words.into_iter().flat_map(u64::to_le_bytes).collect()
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
