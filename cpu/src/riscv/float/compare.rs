//! The operations that only look at their operands.

use std::cmp::Ordering;

use super::flag;
use super::format::{Format, Value};
use super::round::Unit;

impl<F: Format> Unit<F> {
    /// A quiet comparison: only a signalling NaN is invalid.
    pub fn equal(&mut self, a: u64, b: u64) -> bool {
        self.check_signalling(&[a, b]);
        compare::<F>(a, b) == Some(Ordering::Equal)
    }

    /// A signalling comparison: any NaN is invalid.
    pub fn order(&mut self, a: u64, b: u64) -> Option<Ordering> {
        let order = compare::<F>(a, b);
        self.raise_if(order.is_none(), flag::INVALID);
        order
    }

    /// The minimum or maximum: the operand whose rank `beats` the other's. Any number beats a NaN.
    pub fn select(&mut self, a: u64, b: u64, beats: impl Fn(i64, i64) -> bool) -> u64 {
        self.check_signalling(&[a, b]);
        match (F::is_nan(a), F::is_nan(b)) {
            (true, true) => F::CANONICAL_NAN,
            (false, true) => a,
            (false, false) if beats(rank::<F>(a), rank::<F>(b)) => a,
            (_, false) => b,
        }
    }
}

/// The number of the bit that `fclass` sets. Bits 0 to 7 run from −∞ to +∞.
pub(super) fn class<F: Format>(a: u64) -> u32 {
    let from_zero = match F::unpack(a) {
        Value::Nan => return if F::is_signalling(a) { 8 } else { 9 },
        Value::Zero => 0,
        Value::Finite(_) if F::magnitude(a) < F::MIN_NORMAL => 1,
        Value::Finite(_) => 2,
        Value::Infinite => 3,
    };
    if F::is_negative(a) { 3 - from_zero } else { 4 + from_zero }
}

fn compare<F: Format>(a: u64, b: u64) -> Option<Ordering> {
    if F::is_nan(a) || F::is_nan(b) {
        None
    } else if F::magnitude(a | b) == 0 {
        Some(Ordering::Equal)
    } else {
        Some(rank::<F>(a).cmp(&rank::<F>(b)))
    }
}

/// An integer that sorts as the number does, with −0 below +0.
fn rank<F: Format>(a: u64) -> i64 {
    let magnitude = F::magnitude(a) as i64;
    if F::is_negative(a) { !magnitude } else { magnitude }
}
