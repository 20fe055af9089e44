//! The encodings of floating-point operations on registers.

use super::{Bits, with};
use crate::riscv::float::Rounding;
use crate::riscv::instruction::FloatOp::{self, *};
use crate::riscv::instruction::{DYNAMIC_ROUNDING, Instruction, Op, Precision};

/// A multiply-add, which has a major opcode to itself.
pub(super) fn fused(bits: Bits, op: FloatOp) -> Option<Instruction> {
    complete(bits, op, bits.rs2(), bits.register(27))
}

/// The major opcode OP-FP.
pub(super) fn operation(bits: Bits) -> Option<Instruction> {
    let binary = |op| complete(bits, op, bits.rs2(), 0);
    let unary = |op| complete(bits, op, 0, 0);
    let other_format = bits.field(26, 25) as u8 ^ 1;
    match (bits.field(31, 27), bits.funct3(), bits.rs2()) {
        (0x00, _, _) => binary(Add),
        (0x01, _, _) => binary(Sub),
        (0x02, _, _) => binary(Mul),
        (0x03, _, _) => binary(Div),
        (0x04, 0, _) => binary(Sgnj),
        (0x04, 1, _) => binary(Sgnjn),
        (0x04, 2, _) => binary(Sgnjx),
        (0x05, 0, _) => binary(Min),
        (0x05, 1, _) => binary(Max),
        (0x08, _, source) if source == other_format => unary(Convert),
        (0x0b, _, 0) => unary(Sqrt),
        (0x14, 0, _) => binary(Le),
        (0x14, 1, _) => binary(Lt),
        (0x14, 2, _) => binary(Eq),
        (0x18, _, integer @ 0..4) => unary([ToW, ToWu, ToL, ToLu][usize::from(integer)]),
        (0x1a, _, integer @ 0..4) => unary([FromW, FromWu, FromL, FromLu][usize::from(integer)]),
        (0x1c, 0, 0) => unary(MoveToInt),
        (0x1c, 1, 0) => unary(Class),
        (0x1e, 0, 0) => unary(MoveFromInt),
        _ => None,
    }
}

/// Adds the format and the rounding mode, unless either is reserved.
fn complete(bits: Bits, op: FloatOp, rs2: u8, rs3: u8) -> Option<Instruction> {
    let precision = match bits.field(26, 25) {
        0 => Precision::Single,
        1 => Precision::Double,
        _ => return None,
    };
    let rm = if op.rounds() { bits.funct3() as u8 } else { 0 };
    (rm == DYNAMIC_ROUNDING || Rounding::from_bits(rm).is_some())
        .then(|| with(Op::Float(op, precision), bits.rd(), bits.rs1(), rs2, (rs3 << 3 | rm).into()))
}
