//! The 16-bit encodings of the C extension, each expanded to the instruction that it stands for.
//!
//! Hints expand like their neighbours, to an instruction that changes nothing.

use super::{Bits, with};
use crate::riscv::instruction::Instruction;
use crate::riscv::instruction::Op::*;

const ZERO: u8 = 0;
const RA: u8 = 1;
const SP: u8 = 2;

pub(super) fn decode(bits: Bits) -> Option<Instruction> {
    match bits.field(1, 0) {
        0 => quadrant_0(bits),
        1 => quadrant_1(bits),
        _ => quadrant_2(bits),
    }
}

/// Loads and stores through one of the eight popular registers.
fn quadrant_0(bits: Bits) -> Option<Instruction> {
    let (base, data) = (popular(bits, 7), popular(bits, 2));
    let word = bits.unsigned([(5, 5), (12, 10), (6, 6)]) << 2;
    let double = bits.unsigned([(6, 5), (12, 10)]) << 3;
    let frame = bits.unsigned([(10, 7), (12, 11), (5, 5), (6, 6)]) << 2;
    Some(match bits.field(15, 13) {
        0 => with(Addi, data, SP, 0, nonzero(frame)?),
        1 => with(Fld, data, base, 0, double),
        2 => with(Lw, data, base, 0, word),
        3 => with(Ld, data, base, 0, double),
        5 => with(Fsd, 0, base, data, double),
        6 => with(Sw, 0, base, data, word),
        7 => with(Sd, 0, base, data, double),
        _ => return None,
    })
}

/// Constants, arithmetic and branches.
fn quadrant_1(bits: Bits) -> Option<Instruction> {
    let (rd, imm) = (bits.register(7), bits.signed([(12, 12), (6, 2)]));
    let frame = bits.signed([(12, 12), (4, 3), (5, 5), (2, 2), (6, 6)]) << 4;
    let branch = bits.signed([(12, 12), (6, 5), (2, 2), (11, 10), (4, 3)]) << 1;
    let jump = [(12, 12), (8, 8), (10, 9), (6, 6), (7, 7), (2, 2), (11, 11), (5, 3)];
    Some(match bits.field(15, 13) {
        0 => with(Addi, rd, rd, 0, imm),
        1 if rd != ZERO => with(Addiw, rd, rd, 0, imm),
        2 => with(Addi, rd, ZERO, 0, imm),
        3 if rd == SP => with(Addi, SP, SP, 0, nonzero(frame)?),
        3 => with(Lui, rd, 0, 0, nonzero(imm)? << 12),
        4 => arithmetic(bits, imm)?,
        5 => with(Jal, ZERO, 0, 0, bits.signed(jump) << 1),
        6 => with(Beq, 0, popular(bits, 7), ZERO, branch),
        7 => with(Bne, 0, popular(bits, 7), ZERO, branch),
        _ => return None,
    })
}

fn arithmetic(bits: Bits, imm: i32) -> Option<Instruction> {
    let rd = popular(bits, 7);
    Some(match bits.field(11, 10) {
        0 => with(Srli, rd, rd, 0, shift_amount(bits)),
        1 => with(Srai, rd, rd, 0, shift_amount(bits)),
        2 => with(Andi, rd, rd, 0, imm),
        _ => {
            let function = bits.unsigned([(12, 12), (6, 5)]) as usize;
            with(*[Sub, Xor, Or, And, Subw, Addw].get(function)?, rd, rd, popular(bits, 2), 0)
        }
    })
}

/// The stack, and operations on any register.
fn quadrant_2(bits: Bits) -> Option<Instruction> {
    let (rd, rs2) = (bits.register(7), bits.register(2));
    let load_word = bits.unsigned([(3, 2), (12, 12), (6, 4)]) << 2;
    let load_double = bits.unsigned([(4, 2), (12, 12), (6, 5)]) << 3;
    let store_word = bits.unsigned([(8, 7), (12, 9)]) << 2;
    let store_double = bits.unsigned([(9, 7), (12, 10)]) << 3;
    Some(match bits.field(15, 13) {
        0 => with(Slli, rd, rd, 0, shift_amount(bits)),
        1 => with(Fld, rd, SP, 0, load_double),
        2 if rd != ZERO => with(Lw, rd, SP, 0, load_word),
        3 if rd != ZERO => with(Ld, rd, SP, 0, load_double),
        4 => match (bits.field(12, 12), rd, rs2) {
            (0, ZERO, ZERO) => return None,
            (0, target, ZERO) => with(Jalr, ZERO, target, 0, 0),
            (0, _, _) => with(Add, rd, ZERO, rs2, 0),
            (_, ZERO, ZERO) => with(Ebreak, 0, 0, 0, 0),
            (_, target, ZERO) => with(Jalr, RA, target, 0, 0),
            (_, _, _) => with(Add, rd, rd, rs2, 0),
        },
        5 => with(Fsd, 0, SP, rs2, store_double),
        6 => with(Sw, 0, SP, rs2, store_word),
        7 => with(Sd, 0, SP, rs2, store_double),
        _ => return None,
    })
}

/// The register, from 8 to 15, named by the three bits that start at `low`.
fn popular(bits: Bits, low: u32) -> u8 {
    8 + bits.field(low + 2, low) as u8
}

fn shift_amount(bits: Bits) -> i32 {
    bits.unsigned([(12, 12), (6, 2)])
}

fn nonzero(imm: i32) -> Option<i32> {
    (imm != 0).then_some(imm)
}
