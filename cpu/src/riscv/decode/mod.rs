//! From bits to an [`Instruction`].

mod compressed;
mod float;
mod standard;

use super::instruction::{Instruction, Op};

/// Decodes the instruction that starts at bit 0. A compressed one ignores the upper half.
///
/// A reserved encoding gives [`Op::Illegal`]. Encodings longer than 32 bits count as 32.
pub fn decode(bits: u32) -> Instruction {
    let (decoded, len) = match bits & 0b11 {
        0b11 => (standard::decode(Bits(bits)), 4),
        _ => (compressed::decode(Bits(bits)), 2),
    };
    Instruction { len, ..decoded.unwrap_or(with(Op::Illegal, 0, 0, 0, 0)) }
}

/// An instruction whose length [`decode`] has yet to fill in.
const fn with(op: Op, rd: u8, rs1: u8, rs2: u8, imm: i32) -> Instruction {
    Instruction { op, rd, rs1, rs2, len: 0, imm }
}

#[derive(Clone, Copy)]
struct Bits(u32);

impl Bits {
    /// Bits `high` down to `low`.
    fn field(self, high: u32, low: u32) -> u32 {
        self.0 >> low & u32::MAX >> (31 - (high - low))
    }

    /// The five-bit register number that starts at bit `low`.
    fn register(self, low: u32) -> u8 {
        self.field(low + 4, low) as u8
    }

    /// Joins the fields `(high, low)`, most significant first.
    #[inline(always)]
    fn unsigned<const N: usize>(self, fields: [(u32, u32); N]) -> i32 {
        let append = |value: u32, (high, low)| value << (high - low + 1) | self.field(high, low);
        fields.into_iter().fold(0, append) as i32
    }

    /// As [`Bits::unsigned`], with the first bit as the sign.
    #[inline(always)]
    fn signed<const N: usize>(self, fields: [(u32, u32); N]) -> i32 {
        let spare = 32 - fields.iter().map(|(high, low)| high - low + 1).sum::<u32>();
        self.unsigned(fields) << spare >> spare
    }
}
