//! IEEE 754 arithmetic as RISC-V specifies it, computed with integers so that no host can differ.
//!
//! An operation unpacks its operands, computes a result that is exact but for a sticky bit, and
//! rounds once. Tininess is detected after rounding, and every NaN produced is the canonical one.

mod arithmetic;
mod compare;
mod convert;
mod format;
mod round;

use format::{Double, Format, Single};
use round::Unit;

use super::instruction::{FloatOp, Precision};

pub use round::Rounding;

/// The bits above a single-precision value in a register.
pub const BOX: u64 = 0xffff_ffff_0000_0000;

/// The exception flags, placed as in `fflags`.
pub mod flag {
    /// The result was rounded.
    pub const INEXACT: u8 = 1 << 0;
    /// The result is tiny and inexact.
    pub const UNDERFLOW: u8 = 1 << 1;
    /// The result is too large for the format.
    pub const OVERFLOW: u8 = 1 << 2;
    /// A finite number other than zero was divided by zero.
    pub const DIVIDE_BY_ZERO: u8 = 1 << 3;
    /// There is no meaningful result, or an operand was a signalling NaN.
    pub const INVALID: u8 = 1 << 4;
}

/// The destination register and the flags raised, given the three source registers.
pub fn evaluate(
    op: FloatOp,
    precision: Precision,
    registers: [u64; 3],
    rounding: Rounding,
) -> (u64, u8) {
    match precision {
        Precision::Single => evaluate_in::<Single, Double>(op, registers, rounding),
        Precision::Double => evaluate_in::<Double, Single>(op, registers, rounding),
    }
}

fn evaluate_in<F: Format, Other: Format>(
    op: FloatOp,
    registers: [u64; 3],
    rounding: Rounding,
) -> (u64, u8) {
    use FloatOp::*;

    let mut unit = Unit::<F>::new(rounding);
    let ([a, b, c], raw) = (registers.map(F::unbox), registers[0]);
    let result = match op {
        Add => unit.add(a, b),
        Sub => unit.add(a, b ^ F::SIGN),
        Mul => unit.multiply(a, b),
        Div => unit.divide(a, b),
        Sqrt => unit.square_root(a),
        Madd => unit.multiply_add(a, b, c),
        Msub => unit.multiply_add(a, b, c ^ F::SIGN),
        Nmsub => unit.multiply_add(a ^ F::SIGN, b, c),
        Nmadd => unit.multiply_add(a ^ F::SIGN, b, c ^ F::SIGN),

        Sgnj => a & !F::SIGN | b & F::SIGN,
        Sgnjn => a & !F::SIGN | !b & F::SIGN,
        Sgnjx => a ^ b & F::SIGN,
        Min => unit.select(a, b, |a, b| a < b),
        Max => unit.select(a, b, |a, b| a > b),
        Eq => unit.equal(a, b).into(),
        Lt => unit.order(a, b).is_some_and(|order| order.is_lt()).into(),
        Le => unit.order(a, b).is_some_and(|order| order.is_le()).into(),
        Class => 1 << compare::class::<F>(a),

        Convert => unit.convert::<Other>(Other::unbox(raw)),
        ToW => unit.round_to_integer(a, i32::MIN.into(), i32::MAX.into()) as i32 as u64,
        ToWu => unit.round_to_integer(a, 0, u32::MAX.into()) as i32 as u64,
        ToL => unit.round_to_integer(a, i64::MIN.into(), i64::MAX.into()) as u64,
        ToLu => unit.round_to_integer(a, 0, u64::MAX.into()) as u64,
        FromW => unit.convert_integer((raw as i32).into()),
        FromWu => unit.convert_integer((raw as u32).into()),
        FromL => unit.convert_integer((raw as i64).into()),
        FromLu => unit.convert_integer(raw.into()),

        // Moves carry bits, and so do not look at the box.
        MoveToInt if raw & F::SIGN == 0 => raw & !F::BOX,
        MoveToInt => raw | F::BOX,
        MoveFromInt => raw,
    };
    (if op.writes_integer() { result } else { result | F::BOX }, unit.flags())
}
