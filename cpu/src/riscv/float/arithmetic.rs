//! The operations that compute a new number.

use super::flag;
use super::format::Value::{Finite, Infinite, Nan, Zero};
use super::format::{Format, Number};
use super::round::{Rounding, Unit};

impl<F: Format> Unit<F> {
    pub fn add(&mut self, a: u64, b: u64) -> u64 {
        match (F::unpack(a), F::unpack(b)) {
            (Finite(x), Finite(y)) => self.sum(x, y),
            (Nan, _) | (_, Nan) => self.propagate_nan(&[a, b]),
            (Infinite, Infinite) if a != b => self.invalid(),
            (Zero, Zero) if a != b => self.cancelled(),
            (Infinite, _) | (_, Zero) => a,
            (_, Infinite) | (Zero, _) => b,
        }
    }

    pub fn multiply(&mut self, a: u64, b: u64) -> u64 {
        let sign = (a ^ b) & F::SIGN;
        match (F::unpack(a), F::unpack(b)) {
            (Finite(x), Finite(y)) => self.round(product(x, y)),
            (Nan, _) | (_, Nan) => self.propagate_nan(&[a, b]),
            (Infinite, Zero) | (Zero, Infinite) => self.invalid(),
            (Infinite, _) | (_, Infinite) => sign | F::INFINITY,
            (Zero, _) | (_, Zero) => sign,
        }
    }

    /// `a` × `b` + `c`, rounded once.
    pub fn multiply_add(&mut self, a: u64, b: u64, c: u64) -> u64 {
        match (F::unpack(a), F::unpack(b), F::unpack(c)) {
            (Finite(x), Finite(y), Finite(z)) => self.sum(product(x, y), z),
            (Finite(x), Finite(y), Zero) => self.round(product(x, y)),
            (Finite(_), Finite(_), Infinite) => c,
            (Finite(_), Finite(_), Nan) => self.propagate_nan(&[c]),
            // The product is exact. As RISC-V requires, ∞ × 0 is invalid even if `c` is a NaN.
            _ => {
                let product = self.multiply(a, b);
                self.add(product, c)
            }
        }
    }

    pub fn divide(&mut self, a: u64, b: u64) -> u64 {
        let sign = (a ^ b) & F::SIGN;
        match (F::unpack(a), F::unpack(b)) {
            (Finite(x), Finite(y)) => self.round(quotient(x, y)),
            (Nan, _) | (_, Nan) => self.propagate_nan(&[a, b]),
            (Infinite, Infinite) | (Zero, Zero) => self.invalid(),
            (Zero, _) | (_, Infinite) => sign,
            (dividend, _) => {
                self.raise_if(matches!(dividend, Finite(_)), flag::DIVIDE_BY_ZERO);
                sign | F::INFINITY
            }
        }
    }

    pub fn square_root(&mut self, a: u64) -> u64 {
        match F::unpack(a) {
            Nan => self.propagate_nan(&[a]),
            Zero => a,
            _ if F::is_negative(a) => self.invalid(),
            Infinite => a,
            Finite(x) => self.round(root(x)),
        }
    }

    #[inline(always)]
    fn sum(&mut self, x: Number, y: Number) -> u64 {
        // This leaves a bit for the carry, and 21 zeros below the widest product. So aligning drops
        // bits only from a number too small to cancel more than one bit of the other.
        let (x, y) = (x.normalised(126), y.normalised(126));
        let x_is_larger = (x.exponent, x.significand) > (y.exponent, y.significand);
        let (large, small) = if x_is_larger { (x, y) } else { (y, x) };
        let aligned = small.with_exponent(large.exponent).significand;
        let significand = if x.negative == y.negative {
            large.significand + aligned
        } else {
            large.significand - aligned
        };
        if significand == 0 {
            self.cancelled()
        } else {
            self.round(Number { significand, ..large })
        }
    }

    /// The sum of a number and its negation.
    fn cancelled(&self) -> u64 {
        F::sign(self.rounding == Rounding::Down)
    }
}

fn product(x: Number, y: Number) -> Number {
    Number {
        negative: x.negative != y.negative,
        exponent: x.exponent + y.exponent,
        significand: x.significand * y.significand,
    }
}

fn quotient(x: Number, y: Number) -> Number {
    let (x, y) = (x.normalised(126), y.normalised(63));
    let whole = x.significand / y.significand;
    Number {
        negative: x.negative != y.negative,
        exponent: x.exponent - y.exponent,
        significand: whole | u128::from(whole * y.significand != x.significand),
    }
}

fn root(x: Number) -> Number {
    let x = x.with_exponent(x.normalised(126).exponent & !1);
    let whole = x.significand.isqrt();
    let significand = whole | u128::from(whole * whole != x.significand);
    Number { negative: false, exponent: x.exponent / 2, significand }
}
