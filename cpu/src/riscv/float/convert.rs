//! Conversions between formats, and to and from integers.

use super::flag;
use super::format::{Format, Number, Value};
use super::round::Unit;

impl<F: Format> Unit<F> {
    /// Converts from the format `Source`.
    pub fn convert<Source: Format>(&mut self, a: u64) -> u64 {
        let sign = F::sign(Source::is_negative(a));
        match Source::unpack(a) {
            Value::Finite(x) => self.round(x),
            Value::Zero => sign,
            Value::Infinite => sign | F::INFINITY,
            Value::Nan if Source::is_signalling(a) => self.invalid(),
            Value::Nan => F::CANONICAL_NAN,
        }
    }

    pub fn convert_integer(&mut self, integer: i128) -> u64 {
        match integer.unsigned_abs() {
            0 => 0,
            significand => self.round(Number { negative: integer < 0, exponent: 0, significand }),
        }
    }

    /// Rounds to an integer, then saturates to `min..=max`. A NaN counts as too large.
    pub fn round_to_integer(&mut self, a: u64, min: i128, max: i128) -> i128 {
        const HUGE: i128 = i128::MAX;
        let (magnitude, inexact) = match F::unpack(a) {
            Value::Zero => (0, false),
            Value::Finite(Number { negative, exponent: exponent @ ..0, significand }) => {
                let shift = exponent.unsigned_abs();
                let (whole, inexact) =
                    self.rounding.shift_right(negative, significand as u64, shift);
                (whole.into(), inexact)
            }
            Value::Finite(x) if x.exponent < 64 => ((x.significand << x.exponent) as i128, false),
            _ => (HUGE, false),
        };
        let integer = if F::is_negative(a) && !F::is_nan(a) { -magnitude } else { magnitude };
        let fits = (min..=max).contains(&integer);
        self.raise_if(!fits, flag::INVALID);
        self.raise_if(fits && inexact, flag::INEXACT);
        integer.clamp(min, max)
    }
}
