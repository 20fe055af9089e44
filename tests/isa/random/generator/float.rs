//! Floating point: arithmetic, modes, flags, and the unit's being switched off.

use orrery_cpu::Privilege;
use orrery_machine::PAGE_SIZE;

use super::Generator;
use super::system::status;
use crate::random::layout::CONSTANTS;

impl Generator {
    /// Loads a few registers and computes with them.
    pub(super) fn float_run(&mut self) {
        let (format, load, page) = self.dice.pick(&[('s', "flw", 0), ('d', "fld", 1)]);
        let registers = [(); 4].map(|()| self.dice.below(32));
        let start = CONSTANTS + page * PAGE_SIZE + 8 * self.dice.below(128);
        self.scoped(|g| {
            // The checksum chooses, so that each trip round a loop has other operands.
            let (base, index) = (g.hold_address(start), g.hold());
            emit!(g, "andi {index}, {}, 0x7f8; add {base}, {base}, {index}", g.registers.checksum);
            for register in &registers[..g.dice.within(1..5) as usize] {
                let load = if g.dice.one_in(4) { "fld" } else { load };
                emit!(g, "{load} f{register}, {}({base})", 8 * g.dice.below(128));
            }
        });
        for _ in 0..=self.dice.below(6) {
            let operands = [(); 4].map(|()| format!("f{}", self.dice.pick(&registers)));
            self.float_operation(format, &operands);
            if self.dice.one_in(2) {
                emit!(self, "fmv.x.d {}, {}", self.destination(), operands[0]);
                if self.dice.one_in(2) {
                    emit!(self, "csrrw {}, fflags, x0", self.destination());
                }
                self.remember();
            }
        }
    }

    fn float_operation(&mut self, f: char, [fd, a, b, c]: &[String; 4]) {
        let rm = self.dice.word("dyn dyn dyn dyn dyn dyn dyn dyn rne rtz rtz rdn rup rmm");
        let (integer, moved) = (self.dice.word("w wu l lu"), if f == 's' { 'w' } else { 'd' });
        let exact = f == 'd' && integer.starts_with('w');
        let word = |g: &mut Self, choices| g.dice.word(choices);
        match self.dice.below(20) {
            0..6 => emit!(self, "{}.{f} {fd}, {a}, {b}, {rm}", word(self, "fadd fsub fmul fdiv")),
            6..9 => {
                let op = word(self, "fmadd fmsub fnmsub fnmadd");
                emit!(self, "{op}.{f} {fd}, {a}, {b}, {c}, {rm}");
            }
            9 => emit!(self, "fsqrt.{f} {fd}, {a}, {rm}"),
            10 | 11 => {
                emit!(self, "{}.{f} {fd}, {a}, {b}", word(self, "fsgnj fsgnjn fsgnjx fmin fmax"));
            }
            12 | 13 => {
                emit!(self, "{}.{f} {}, {a}, {b}", word(self, "feq flt fle"), self.destination());
            }
            14 | 15 => emit!(self, "fcvt.{integer}.{f} {}, {a}, {rm}", self.destination()),
            16 if exact => emit!(self, "fcvt.d.{integer} {fd}, {}", self.source()),
            16 => emit!(self, "fcvt.{f}.{integer} {fd}, {}, {rm}", self.source()),
            17 if f == 's' => emit!(self, "fcvt.d.s {fd}, {a}"),
            17 => emit!(self, "fcvt.s.d {fd}, {a}, {rm}"),
            18 if self.dice.one_in(2) => emit!(self, "fclass.{f} {}, {a}", self.destination()),
            18 => emit!(self, "fmv.x.{moved} {}, {a}", self.destination()),
            _ => emit!(self, "fmv.{moved}.x {fd}, {}", self.source()),
        }
    }

    /// Reads and changes the mode and the flags.
    pub(super) fn float_control(&mut self) {
        let (rs, rd) = (self.source(), self.destination());
        match self.dice.below(8) {
            0 | 1 => emit!(self, "csrrwi {rd}, frm, {}", self.dice.pick(&[0, 0, 0, 1, 2, 3, 4])),
            2 => emit!(self, "csrr {rd}, {}", self.dice.word("fflags frm fcsr")),
            3 => emit!(self, "{} {rd}, fflags, {rs}", self.dice.word("csrrw csrrs csrrc")),
            4 => {
                let op = self.dice.word("csrrwi csrrsi csrrci");
                emit!(self, "{op} {rd}, fflags, {}", self.dice.below(32));
            }
            5 => {
                // Three of the eight modes are reserved, and make dynamic rounding illegal.
                emit!(self, "csrrw {rd}, {}, {rs}", self.dice.word("frm fcsr"));
                self.float_run();
                emit!(self, "csrwi frm, 0");
            }
            _ if self.scope.mode == Privilege::User => emit!(self, "csrrw {rd}, fcsr, x0"),
            _ => {
                // From dirty to initial or clean.
                let (field, bit) = (self.hold(), self.dice.pick(&[1 << 13, 1 << 14]));
                emit!(self, "li {field}, {}; csrs sstatus, {field}", status::FS);
                emit!(self, "li {field}, {bit}; csrc sstatus, {field}");
                self.float_run();
                if !self.profile.portable {
                    emit!(self, "csrr {field}, sstatus");
                }
            }
        }
        self.remember();
    }

    /// Runs a block with the unit off on some trips round the loop, and on for the others.
    pub(super) fn without_float(&mut self) {
        if self.scope.mode == Privilege::User {
            return;
        }
        let (field, skip) = (self.hold(), self.label());
        emit!(self, "li {field}, {}", status::FS);
        self.branch(&skip);
        emit!(self, "csrc sstatus, {field}; {skip}:");
        self.scope.exits.clear();
        self.float_run();
        self.block(2);
        emit!(self, "csrs sstatus, {field}");
    }
}
