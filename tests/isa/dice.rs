//! Seeded choices, and numbers that lie where arithmetic tends to go wrong.

use std::ops::Range;

use orrery_cpu::riscv::instruction::Precision;
use orrery_machine::Random;

/// The seeds to try: `quick` of them, 40 times as many under `ORRERY_SOAK=1`, or only those that
/// `ORRERY_SEED` names, as in `7` or `100..200`.
pub fn seeds(quick: u64) -> Range<u64> {
    let number = |text: &str| text.parse::<u64>().expect("ORRERY_SEED is a number or a range");
    match std::env::var("ORRERY_SEED") {
        Ok(text) => match text.split_once("..") {
            Some((start, end)) => number(start)..number(end),
            None => number(&text)..number(&text) + 1,
        },
        Err(_) if std::env::var("ORRERY_SOAK").is_ok_and(|soak| soak == "1") => 0..40 * quick,
        Err(_) => 0..quick,
    }
}

pub struct Dice(Random);

impl Dice {
    pub fn new(seed: u64) -> Self {
        Self(Random(seed))
    }

    pub fn bits(&mut self) -> u64 {
        self.0.next_u64()
    }

    pub fn below(&mut self, bound: u64) -> u64 {
        self.0.below(bound)
    }

    pub fn within(&mut self, range: Range<i64>) -> i64 {
        range.start + self.below(range.end.abs_diff(range.start)) as i64
    }

    pub fn one_in(&mut self, odds: u64) -> bool {
        self.below(odds) == 0
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }

    /// One of the words of `choices`.
    pub fn word(&mut self, choices: &'static str) -> &'static str {
        self.pick(&choices.split_whitespace().collect::<Vec<_>>())
    }

    pub fn integer(&mut self) -> u64 {
        let value = match self.below(6) {
            0 => self.below(4),
            1 => (1 << self.pick(&[7, 11, 15, 24, 31, 31, 32, 53, 63, 63])) - 2 + self.below(4),
            2 => self.bits() as i32 as u64,
            3 => self.pattern(64) >> self.below(64),
            _ => self.bits(),
        };
        if self.one_in(3) { value.wrapping_neg() } else { value }
    }

    /// The contents of a floating-point register: often special, extreme or close to an integer.
    pub fn float(&mut self, precision: Precision) -> u64 {
        let (exponent_bits, fraction_bits) = widths(precision);
        let (all_ones, bias) = ((1 << exponent_bits) - 1, (1 << (exponent_bits - 1)) - 1);
        let exponent = match self.below(12) {
            0 => 0,
            1 => all_ones,
            2 => self.below(4),
            3 => all_ones - 1 - self.below(3),
            4 => bias + self.pick(&[23, 24, 30, 31, 32, 52, 53, 62, 63, 64]),
            // Around the ends of the range of single precision.
            5 => (bias + self.pick(&[0, 1, 22, 23, 24, 253, 277, 278])).saturating_sub(150),
            6 => self.below(all_ones),
            7 => bias + self.below(64) - 32,
            _ => bias + self.below(6) - 2,
        };
        let fraction = self.pattern(fraction_bits);
        let bits = (self.below(2) << exponent_bits | exponent) << fraction_bits | fraction;
        match precision {
            Precision::Single if self.one_in(64) => bits | self.pattern(32) << 32,
            Precision::Single => bits | !0 << 32,
            Precision::Double => bits,
        }
    }

    /// `width` bits, with the long runs of zeros and ones that make ties and carries.
    fn pattern(&mut self, width: u32) -> u64 {
        let mask = u64::MAX >> (64 - width);
        let [first, second] = [(); 2].map(|()| mask >> self.below(width.into()));
        mask & match self.below(8) {
            0 => 0,
            1 => mask - self.below(2),
            2 => first ^ second,
            3 => !(first ^ second),
            4 => self.bits() & !first,
            5 => self.bits() | first,
            _ => self.bits(),
        }
    }
}

/// The bits of exponent and of fraction.
pub fn widths(precision: Precision) -> (u32, u32) {
    if precision == Precision::Single { (8, 23) } else { (11, 52) }
}
