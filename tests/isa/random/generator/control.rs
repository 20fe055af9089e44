//! Branches, loops and jumps.

use orrery_machine::PAGE_SIZE;

use super::Generator;
use crate::random::layout::DATA;

const BRANCHES: &str = "beq bne blt bge bltu bgeu";

impl Generator {
    /// A branch that goes either way, or nearly always the same way.
    pub(super) fn branch(&mut self, target: &str) {
        let (rs1, rs2) = (self.source(), self.source());
        if self.dice.one_in(2) {
            return emit!(self, "{} {rs1}, {rs2}, {target}", self.dice.word(BRANCHES));
        }
        let (key, test) = (self.dice.pick(&[rs1, self.registers.checksum]), self.destination());
        match self.dice.below(4) {
            0 => emit!(self, "{} {test}, {key}, {rs2}", self.dice.word("slt sltu sub and addw")),
            _ => emit!(self, "andi {test}, {key}, {}", self.dice.pick(&[1, 2, 3, 31, -2048])),
        }
        emit!(self, "{} {test}, {target}", self.dice.word("beqz bnez beqz bnez bltz bgez blez"));
    }

    /// A branch over an instruction or two, which a translator may turn into a conditional move.
    pub(super) fn diamond(&mut self) {
        self.choice(|g| match g.dice.below(4) {
            0 => emit!(g, "mv {}, {}", g.destination(), g.source()),
            1 => emit!(g, "li {}, {}", g.destination(), g.immediate()),
            _ => (0..=g.dice.below(2)).for_each(|_| g.operation()),
        });
    }

    pub(super) fn conditional(&mut self) {
        self.choice(|g| g.block(4));
    }

    /// An `if`, with or without an `else`.
    fn choice(&mut self, arm: impl Fn(&mut Self)) {
        let (otherwise, end) = (self.label(), self.label());
        self.branch(&otherwise);
        self.scope.exits.push(end.clone());
        arm(self);
        if self.dice.one_in(3) {
            emit!(self, "j {end}; {otherwise}:");
            arm(self);
        } else {
            emit!(self, "{otherwise}:");
        }
        emit!(self, "{end}:");
    }

    /// A rare `break` or `continue`, perhaps of an outer loop.
    pub(super) fn escape(&mut self) {
        let choice = self.dice.below(self.scope.exits.len() as u64) as usize;
        if let Some(exit) = self.scope.exits.get(choice).cloned() {
            let test = self.hold();
            emit!(self, "andi {test}, {}, 63; beqz {test}, {exit}", self.registers.checksum);
        }
    }

    pub(super) fn counted_loop(&mut self) {
        let (wanted, longest) = (self.dice.pick(&[1, 2, 5, 30, 50]), self.dice.pick(&[1, 3, 6]));
        self.repeat(self.affordable(wanted), |g| g.block(longest));
    }

    /// A loop in one of the shapes that compilers give it.
    pub(super) fn repeat(&mut self, trips: u64, body: impl FnOnce(&mut Self)) {
        self.scoped(|g| {
            let (counter, [top, next, test, end]) = (g.hold(), [(); 4].map(|()| g.label()));
            let (start, step, ending) = match g.dice.below(4) {
                0 => (trips, -1, format!("bnez {counter}, {top}")),
                1 => (trips, -1, format!("blez {counter}, {end}; j {top}")),
                2 => (trips.wrapping_neg(), 1, format!("bltz {counter}, {top}")),
                _ => {
                    let (bound, op) = (g.hold(), g.dice.word("bne blt bltu"));
                    emit!(g, "li {bound}, {trips}");
                    (0, 1, format!("{op} {counter}, {bound}, {top}"))
                }
            };
            emit!(g, "li {counter}, {}", start as i64);
            if g.dice.one_in(4) {
                emit!(g, "j {test}");
            }
            g.scope.repeats *= trips;
            g.scope.exits.extend([next.clone(), end.clone()]);
            emit!(g, "{top}:");
            body(g);
            // This keeps the checksum, on which many branches depend, from ever settling.
            let sum = g.registers.checksum;
            emit!(g, "{next}: rori {sum}, {sum}, 3; add {sum}, {sum}, {counter}");
            emit!(g, "{} {counter}, {counter}, {step}", g.dice.word("addi addiw"));
            emit!(g, "{test}: {ending}; {end}:");
        });
    }

    /// More instructions without a branch than a translator takes at once.
    pub(super) fn long_block(&mut self) {
        let length = self.dice.pick(&[40, 70, 140, 500]).min(30 * self.affordable(u64::MAX));
        let base = self.hold_address(DATA + PAGE_SIZE + 1024);
        for _ in 0..length {
            if self.dice.one_in(4) { self.access(base) } else { self.operation() }
        }
    }

    /// A long block that wears out a few registers with word arithmetic, as a cipher does, and has
    /// instructions among that which may need every register to be exact.
    pub(super) fn unrolled(&mut self) {
        const WORDS: &str = "addw subw mulw sllw srlw xor or and add sub srl sltu";
        let registers: Vec<_> = (0..self.dice.within(3..18)).map(|_| self.destination()).collect();
        let rounds = self.dice.pick(&[2, 4, 12]);
        for _ in 0..self.affordable(rounds) {
            for _ in 0..self.dice.within(4..30) {
                let [rd, rs1, rs2] = [(); 3].map(|()| self.dice.pick(&registers));
                match self.dice.below(3) {
                    0 => self.operation_on(rd, rs1, rs2),
                    _ => emit!(self, "{} {rd}, {rs1}, {rs2}", self.dice.word(WORDS)),
                }
            }
            let fragments: [fn(&mut Self); 7] = [
                Self::idiom,
                Self::data_run,
                Self::window_run,
                Self::atomic,
                Self::float_run,
                Self::csr_access,
                Self::remember,
            ];
            let fragment = self.dice.pick(&fragments);
            self.scoped(fragment);
        }
    }

    /// A `switch`.
    pub(super) fn jump_table(&mut self) {
        let (table, end, arms) = (self.label(), self.label(), [(); 4].map(|()| self.label()));
        self.scoped(|g| {
            let (base, index, link) = (g.hold(), g.hold(), g.dice.one_in(4));
            emit!(g, "lla {base}, {table}; andi {index}, {}, 3", g.registers.checksum);
            emit!(g, "sh2add {index}, {index}, {base}; lw {index}, ({index})");
            // Bit 0 of the target must be ignored.
            let (link, odd) = (if link { index.0 } else { 0 }, g.dice.below(2));
            emit!(g, "add {index}, {index}, {base}; jalr x{link}, {odd}({index})");
        });
        emit!(self, "{table}:");
        for arm in &arms {
            emit!(self, ".word {arm} - {table}");
        }
        for arm in &arms {
            emit!(self, "{arm}:");
            self.block(2);
            if !self.dice.one_in(4) {
                emit!(self, "j {end}");
            }
        }
        emit!(self, "{end}:");
    }

    /// Code that runs over the end of a page, as often as not in mid-instruction.
    pub(super) fn page_crossing(&mut self) {
        let start = self.label();
        emit!(self, "j {start}");
        self.pad_to_end_of_page();
        emit!(self, "{start}:");
        self.block(3);
    }

    pub(super) fn pad_to_end_of_page(&mut self) {
        // The program has to stay within reach of `jal`.
        if self.paddings < 60 {
            self.paddings += 1;
            let room = 2 * self.dice.pick(&[0, 1, 1, 2, 3, 5, 9, 20]);
            emit!(self, ".balign {PAGE_SIZE}, 0; .skip {}", PAGE_SIZE - room);
        }
    }
}
