//! Rounding, and the flags that it raises.

use std::marker::PhantomData;

use super::flag;
use super::format::{Format, Number};

/// A rounding mode, numbered as in `frm`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rounding {
    /// To the nearest, and ties to even.
    NearestEven,
    /// Towards zero.
    TowardZero,
    /// Towards negative infinity.
    Down,
    /// Towards positive infinity.
    Up,
    /// To the nearest, and ties away from zero.
    NearestAway,
}

impl Rounding {
    /// The mode with this number, unless the number is reserved or means "dynamic".
    #[inline]
    pub fn from_bits(bits: u8) -> Option<Self> {
        use Rounding::*;
        [NearestEven, TowardZero, Down, Up, NearestAway].get(usize::from(bits)).copied()
    }

    /// Rounds ± `magnitude` / 2^`shift` to an integer. Gives its magnitude, and whether that is
    /// inexact.
    #[inline(always)]
    pub(super) fn shift_right(self, negative: bool, magnitude: u64, shift: u32) -> (u64, bool) {
        const HALF: u64 = 1 << 63;
        let whole = magnitude.unbounded_shr(shift);
        let fraction = match shift {
            0..=64 => magnitude.unbounded_shl(64 - shift),
            _ => (magnitude != 0).into(),
        };
        let away = match self {
            Self::NearestEven => fraction > HALF - (whole & 1),
            Self::NearestAway => fraction >= HALF,
            _ => fraction != 0 && !self.truncates(negative),
        };
        (whole + u64::from(away), fraction != 0)
    }

    /// Whether numbers of this sign are always rounded towards zero.
    fn truncates(self, negative: bool) -> bool {
        self == Self::TowardZero || self == if negative { Self::Up } else { Self::Down }
    }
}

/// Carries out one operation in the format `F`, and gathers its flags.
pub(super) struct Unit<F> {
    pub rounding: Rounding,
    flags: u8,
    format: PhantomData<F>,
}

impl<F: Format> Unit<F> {
    pub fn new(rounding: Rounding) -> Self {
        Self { rounding, flags: 0, format: PhantomData }
    }

    pub fn flags(&self) -> u8 {
        self.flags
    }

    pub fn raise_if(&mut self, condition: bool, flags: u8) {
        self.flags |= if condition { flags } else { 0 };
    }

    /// The result of an operation that has none.
    pub fn invalid(&mut self) -> u64 {
        self.flags |= flag::INVALID;
        F::CANONICAL_NAN
    }

    /// The result of an operation with a NaN among its `operands`.
    pub fn propagate_nan(&mut self, operands: &[u64]) -> u64 {
        self.check_signalling(operands);
        F::CANONICAL_NAN
    }

    pub fn check_signalling(&mut self, operands: &[u64]) {
        self.raise_if(operands.iter().any(|&operand| F::is_signalling(operand)), flag::INVALID);
    }

    /// The value of the format that `number` rounds to.
    #[inline(always)]
    pub fn round(&mut self, number: Number) -> u64 {
        let Number { negative, exponent, significand } = number.normalised(63);
        let (rounding, excess) = (self.rounding, 63 - F::FRACTION_BITS);
        let keep = |lost| rounding.shift_right(negative, significand as u64, excess + lost);

        let scale = exponent + 63 - F::MIN_EXPONENT;
        let (magnitude, inexact) = if scale >= 0 {
            // The implicit bit, and any carry out of it, add themselves to the exponent.
            let (kept, inexact) = keep(0);
            (((scale as u64) << F::FRACTION_BITS) + kept, inexact)
        } else {
            let (kept, inexact) = keep(scale.unsigned_abs());
            let normal_at_full_precision = scale == -1 && keep(0).0 == 2 * F::MIN_NORMAL;
            self.raise_if(inexact && !normal_at_full_precision, flag::UNDERFLOW);
            (kept, inexact)
        };
        self.raise_if(inexact, flag::INEXACT);

        if magnitude >= F::INFINITY {
            self.flags |= flag::OVERFLOW | flag::INEXACT;
            return F::sign(negative) | (F::INFINITY - u64::from(rounding.truncates(negative)));
        }
        F::sign(negative) | magnitude
    }
}
