//! Keeps the host's floating-point mode and flags in step with the guest's.
//!
//! Generated code computes only while `mstatus.FS` is dirty. Then the host rounds as `frm` says, and
//! the guest's flags are those in `fflags` together with those that the host has accrued. The host's
//! flags are cleared only when the guest lacks one of them, as setting one anew is slow.

#![allow(unsafe_code)]

use std::arch::asm;

use crate::riscv::float::flag;
use crate::riscv::hart::Hart;

/// The accrued exceptions.
pub(super) const FLAGS: u32 = 0x3f;
const ROUNDING_SHIFT: u32 = 13;
/// Round to nearest, keep subnormal numbers and never trap: what Rust expects.
const DEFAULT: u32 = 0x1f80;

/// The host's numbers for the rounding modes that it has, in the order of `frm`.
pub(super) const ROUNDING: [u8; 4] = [0, 3, 1, 2];

/// `fflags` for each value of [`FLAGS`].
pub(super) const GUEST_FLAGS: [u8; 64] = {
    const DENORMAL_OPERAND: u8 = 0;
    let meanings = [
        flag::INVALID,
        DENORMAL_OPERAND,
        flag::DIVIDE_BY_ZERO,
        flag::OVERFLOW,
        flag::UNDERFLOW,
        flag::INEXACT,
    ];
    let mut table = [0; 64];
    let mut host = 1usize;
    while host < table.len() {
        table[host] = table[host & (host - 1)] | meanings[host.trailing_zeros() as usize];
        host += 1;
    }
    table
};

/// To be called last thing before generated code runs.
#[inline]
pub(super) fn lend(hart: &Hart) {
    if hart.csr.float_dirty() {
        let rounding = ROUNDING.get(hart.csr.frm as usize).copied().unwrap_or(0);
        let (wanted, current) = (DEFAULT | u32::from(rounding) << ROUNDING_SHIFT, read());
        if current & !FLAGS != wanted || accrued(current) & !hart.csr.fflags != 0 {
            write(wanted);
        }
    }
}

/// To be called first thing after generated code has run.
#[inline]
pub(super) fn reclaim(hart: &mut Hart) {
    if hart.csr.float_dirty() {
        let current = read();
        hart.csr.fflags |= accrued(current);
        if current & !FLAGS != DEFAULT {
            write(DEFAULT | current & FLAGS);
        }
    }
}

fn accrued(mxcsr: u32) -> u64 {
    GUEST_FLAGS[(mxcsr & FLAGS) as usize].into()
}

#[inline]
fn read() -> u32 {
    let mut value = 0;
    // SAFETY: it writes four bytes to `value` and does nothing else.
    unsafe { asm!("stmxcsr [{}]", in(reg) &raw mut value, options(nostack, preserves_flags)) };
    value
}

fn write(value: u32) {
    // SAFETY: no reserved bit is set and no trap unmasked. Rust does no floating-point arithmetic
    // between `lend` and `reclaim`, which restores the default mode.
    unsafe { asm!("ldmxcsr [{}]", in(reg) &raw const value, options(nostack, readonly)) };
}
