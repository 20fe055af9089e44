//! The binary interchange formats, and the values that their bits stand for.

/// A format. Its values are held in the low bits of a `u64`.
pub(super) trait Format {
    const EXPONENT_BITS: u32;
    const FRACTION_BITS: u32;

    const SIGN: u64 = 1 << (Self::EXPONENT_BITS + Self::FRACTION_BITS);
    /// The bits of a register that the format leaves over.
    const BOX: u64 = !(Self::SIGN | (Self::SIGN - 1));
    /// The smallest normal number. This is also where the implicit bit of a significand goes.
    const MIN_NORMAL: u64 = 1 << Self::FRACTION_BITS;
    /// The power of two that [`Format::MIN_NORMAL`] stands for.
    const MIN_EXPONENT: i32 = 2 - (1 << (Self::EXPONENT_BITS - 1));
    const INFINITY: u64 = Self::SIGN - Self::MIN_NORMAL;
    const CANONICAL_NAN: u64 = Self::INFINITY | Self::MIN_NORMAL >> 1;

    /// The value in a register, which is a NaN unless it is properly boxed.
    fn unbox(register: u64) -> u64 {
        if register & Self::BOX == Self::BOX { register & !Self::BOX } else { Self::CANONICAL_NAN }
    }

    fn sign(negative: bool) -> u64 {
        if negative { Self::SIGN } else { 0 }
    }

    fn is_negative(bits: u64) -> bool {
        bits & Self::SIGN != 0
    }

    fn magnitude(bits: u64) -> u64 {
        bits & !Self::SIGN
    }

    fn is_nan(bits: u64) -> bool {
        Self::magnitude(bits) > Self::INFINITY
    }

    fn is_signalling(bits: u64) -> bool {
        Self::is_nan(bits) && Self::magnitude(bits) < Self::CANONICAL_NAN
    }

    #[inline(always)]
    fn unpack(bits: u64) -> Value {
        let (negative, magnitude) = (Self::is_negative(bits), Self::magnitude(bits));
        match magnitude {
            0 => Value::Zero,
            _ if magnitude == Self::INFINITY => Value::Infinite,
            _ if magnitude > Self::INFINITY => Value::Nan,
            _ => {
                // Subnormal numbers are on the scale of the smallest normal ones.
                let scale = (magnitude >> Self::FRACTION_BITS).saturating_sub(1);
                Value::Finite(Number {
                    negative,
                    exponent: Self::MIN_EXPONENT + scale as i32 - Self::FRACTION_BITS as i32,
                    significand: (magnitude - (scale << Self::FRACTION_BITS)).into(),
                })
            }
        }
    }
}

pub(super) struct Single;

impl Format for Single {
    const EXPONENT_BITS: u32 = 8;
    const FRACTION_BITS: u32 = 23;
}

pub(super) struct Double;

impl Format for Double {
    const EXPONENT_BITS: u32 = 11;
    const FRACTION_BITS: u32 = 52;
}

/// The kinds of value that arithmetic treats differently.
#[derive(Clone, Copy)]
pub(super) enum Value {
    Zero,
    Finite(Number),
    Infinite,
    Nan,
}

/// ± `significand` × 2^`exponent`, and never zero.
///
/// The lowest bit of an inexact result is sticky: it is set if anything below it was dropped. That
/// is all that rounding needs to know, as long as it drops at least two bits itself.
#[derive(Clone, Copy)]
pub(super) struct Number {
    pub negative: bool,
    pub exponent: i32,
    pub significand: u128,
}

impl Number {
    /// The same number, with the leading one of its significand at `bit`.
    #[inline(always)]
    pub fn normalised(self, bit: u32) -> Self {
        self.with_exponent(self.exponent + self.significand.ilog2() as i32 - bit as i32)
    }

    /// The same number on another scale, which must leave room for it.
    #[inline(always)]
    pub fn with_exponent(self, exponent: i32) -> Self {
        let distance = exponent.abs_diff(self.exponent);
        let significand = if exponent <= self.exponent {
            self.significand << distance
        } else {
            let sticky = self.significand.trailing_zeros() < distance;
            self.significand.unbounded_shr(distance) | u128::from(sticky)
        };
        Self { exponent, significand, ..self }
    }
}
