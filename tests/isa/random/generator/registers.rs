//! The choice of registers.

use std::fmt;

use super::Generator;
use crate::dice::Dice;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct X(pub u8);

impl X {
    pub const ZERO: Self = Self(0);
    pub const RA: Self = Self(1);
    pub const SP: Self = Self(2);
    pub const T0: Self = Self(5);

    pub fn bit(self) -> u32 {
        1 << self.0
    }
}

impl fmt::Display for X {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "x{}", self.0)
    }
}

pub struct Registers {
    /// Held throughout, to gather results that would otherwise be overwritten unseen.
    pub checksum: X,
    /// The one register that plugins write.
    pub plugin: X,
    /// The registers written so far, a bit each.
    pub written: u32,
    /// The last few destinations.
    pub recent: [X; 3],
}

impl Registers {
    pub fn new(dice: &mut Dice) -> Self {
        let checksum = dice.within(3..32) as u8;
        let plugin = 3 + (checksum - 3 + dice.within(1..29) as u8) % 29;
        Self { checksum: X(checksum), plugin: X(plugin), written: 0, recent: [X::ZERO; 3] }
    }
}

impl Generator {
    /// Any register, but often one just written or one that compressed instructions can name.
    pub(super) fn source(&mut self) -> X {
        match self.dice.below(16) {
            0 => X::ZERO,
            1..6 => self.dice.pick(&self.registers.recent),
            6..9 => X(self.dice.within(8..16) as u8),
            _ => X(self.dice.below(32) as u8),
        }
    }

    /// Any register that is not held.
    pub(super) fn destination(&mut self) -> X {
        loop {
            let register = self.source();
            if self.is_free(register) {
                self.note_write(register);
                return register;
            }
        }
    }

    /// A register other than `x0`, held to the end of the scope.
    pub(super) fn hold(&mut self) -> X {
        loop {
            let register = self.source();
            if register != X::ZERO && self.try_hold(register) {
                return register;
            }
        }
    }

    /// Like [`Generator::hold`], but usually `favourite` if that is free.
    pub(super) fn hold_like(&mut self, favourite: X) -> X {
        if !self.dice.one_in(5) && self.try_hold(favourite) { favourite } else { self.hold() }
    }

    pub(super) fn try_hold(&mut self, register: X) -> bool {
        let free = self.is_free(register);
        if free {
            self.scope.held |= register.bit();
            self.note_write(register);
        }
        free
    }

    pub(super) fn release(&mut self, register: X) {
        self.scope.held &= !register.bit();
    }

    fn is_free(&self, register: X) -> bool {
        self.scope.held & register.bit() == 0
    }

    fn note_write(&mut self, register: X) {
        self.registers.written |= register.bit();
        self.registers.recent.rotate_right(1);
        self.registers.recent[0] = register;
    }
}
