//! Calls and returns, matched and mismatched, and code that is mapped at more than one address.

use orrery_cpu::Privilege;
use orrery_machine::PAGE_SIZE;

use super::registers::X;
use super::{Generator, LOOP_COST};
use crate::random::layout::{PLUGIN_PAGES, PLUGINS, STACK_TOP, VARIABLES, WINDOW_PAGES};

/// The bytes of whole instructions at the end of a plugin's page.
const PLUGIN_TAIL: u64 = 8;

#[derive(Clone)]
pub struct Function {
    label: String,
    link: X,
    /// The registers that a call writes, a bit each.
    written: u32,
    mode: Privilege,
    cost: u64,
    /// How many bytes it skips on return.
    overshoot: u64,
}

impl Generator {
    pub(super) fn call(&mut self) {
        let (held, mode, repeats) = (self.scope.held, self.scope.mode, self.scope.repeats);
        let fits = |f: &&Function| f.written & held == 0 && f.mode == mode;
        let cheap = |f: &&Function| f.cost * repeats < LOOP_COST;
        let known: Vec<_> = self.functions.iter().filter(fits).filter(cheap).cloned().collect();
        let function = match known.get(self.dice.below(known.len() as u64 + 1) as usize) {
            Some(function) => function.clone(),
            None => self.function(),
        };
        let Function { label, link, written, cost, overshoot, .. } = function;
        for _ in 0..self.dice.pick(&[1, 1, 2]) {
            self.registers.written |= written;
            self.cost += cost * repeats;
            self.scoped(|g| match g.dice.below(4) {
                0 => emit!(g, "jal {link}, {label}"),
                1 => g.far_call(link, &label),
                choice => {
                    let target = g.hold();
                    emit!(g, "lla {target}, {label}");
                    if choice == 2 {
                        let spare = g.hold();
                        g.move_to_alias(target, spare);
                    }
                    emit!(g, "jalr {link}, {target}");
                }
            });
            emit!(self, ".skip {overshoot}");
        }
    }

    fn function(&mut self) -> Function {
        let (outer_written, outer_cost) = (std::mem::take(&mut self.registers.written), self.cost);
        let (label, overshoot, mut link) = (self.label(), self.dice.pick(&[0, 0, 0, 0, 4]), X::RA);
        self.elsewhere(|g| {
            let favourite = g.dice.pick(&[X::RA, X::RA, X::RA, X::T0]);
            link = g.hold_like(favourite);
            g.scope.in_function = true;
            g.scope.exits.clear();
            if g.dice.one_in(4) {
                g.pad_to_end_of_page();
            }
            emit!(g, "{label}:");
            // Processors share their variables, and would return to each other's callers.
            if g.profile.cpus == 1 && !g.dice.one_in(3) {
                let slot = format!("ram + {:#x}", VARIABLES + 8 * (g.labels % 2048));
                g.scoped(|g| emit!(g, "sd {link}, {slot}, {}", g.hold()));
                g.release(link);
                g.block(5);
                emit!(g, "ld {link}, {slot}");
            } else {
                g.block(4);
            }
            emit!(g, "jalr x0, {overshoot}({link})");
        });
        let cost =
            (std::mem::replace(&mut self.cost, outer_cost) - outer_cost) / self.scope.repeats;
        let written =
            std::mem::replace(&mut self.registers.written, outer_written) & !X::ZERO.bit();
        let function = Function { label, link, written, mode: self.scope.mode, cost, overshoot };
        self.functions.push(function.clone());
        function
    }

    /// The assembler's own `call` would overwrite `t1`.
    pub(super) fn far_call(&mut self, link: X, label: &str) {
        emit!(self, "1: auipc {link}, %pcrel_hi({label}); jalr {link}, %pcrel_lo(1b)({link})");
    }

    /// Turns `address` into the same place in some mapping of the program.
    pub(super) fn move_to_alias(&mut self, address: X, spare: X) {
        let alias = self.dice.pick(&self.spaces.aliases(self.scope.mode));
        emit!(self, "slli {address}, {address}, 43; srli {address}, {address}, 43");
        emit!(self, "li {spare}, {alias:#x}; add {address}, {address}, {spare}");
    }

    /// Calls itself deeper than any stack of predictions, and may come back in one leap.
    pub(super) fn recursion(&mut self) {
        if self.profile.cpus > 1 {
            return;
        }
        let depth = self.dice.pick(&[3, 40, 3000]).min(5 * self.affordable(u64::MAX));
        let (link, stack, count) = (self.hold_like(X::RA), self.hold_like(X::SP), self.hold());
        let [function, bottom, end] = [(); 3].map(|()| self.label());
        emit!(self, "lla {stack}, ram + {STACK_TOP:#x}; li {count}, {depth}");
        self.far_call(link, &function);
        emit!(self, "{end}:");
        self.elsewhere(|g| {
            g.scope.repeats *= depth;
            let leap = g.dice.one_in(3);
            emit!(g, "{function}: addi {stack}, {stack}, -16; sd {link}, 8({stack})");
            g.operation();
            emit!(g, "addi {count}, {count}, -1; beqz {count}, {bottom}; jal {link}, {function}");
            g.operation();
            emit!(g, "{bottom}: ld {link}, 8({stack}); addi {stack}, {stack}, 16");
            if leap {
                emit!(g, "lla {link}, {end}");
            }
            emit!(g, "jr {link}");
        });
    }

    /// Two routines that call each other, and neither returns.
    pub(super) fn coroutine(&mut self) {
        let (ours, theirs, partner) = (self.hold_like(X::RA), self.hold_like(X::T0), self.label());
        self.scope.exits.clear();
        emit!(self, "lla {theirs}, {partner}");
        self.repeat(self.affordable(8), |g| {
            g.elsewhere(|g| {
                emit!(g, "{partner}:");
                g.arithmetic();
                emit!(g, "jalr {theirs}, {ours}");
                g.arithmetic();
                emit!(g, "jalr {theirs}, {ours}; j {partner}");
            });
            emit!(g, "jalr {ours}, {theirs}");
            g.block(2);
        });
    }

    /// Pages of code, each of which ends with the low half of an instruction and starts with a high
    /// half, so that any two make sense side by side.
    pub(super) fn plugins(&mut self) {
        const XORI: u64 = 0x4013;
        let register = self.registers.plugin;
        let number = u64::from(register.0);
        for page in (0..PLUGIN_PAGES).map(|page| PLUGINS + page * PAGE_SIZE) {
            let xori = XORI | number << 7 | number << 15 | self.dice.below(1 << 12) << 20;
            emit!(self, ".org {page:#x}; .half {:#x}", xori >> 16);
            emit!(self, "addi {register}, {register}, {}; ret", self.immediate());
            emit!(self, ".org {:#x}", page + PAGE_SIZE - 2 - PLUGIN_TAIL);
            for _ in 0..PLUGIN_TAIL / 4 {
                emit!(self, "rori {register}, {register}, {}", self.dice.below(64));
            }
            emit!(self, ".half {:#x}", xori & 0xffff);
        }
    }

    /// Calls whatever is in the window's code pages. A fetch that faults returns at once.
    pub(super) fn plugin_call(&mut self) {
        let possible = self.spaces.paged() && self.scope.mode != Privilege::Machine;
        if possible && self.try_hold(X::RA) && self.try_hold(self.registers.plugin) {
            if self.dice.one_in(2) {
                self.scoped(Self::remap_plugin);
            }
            let offset =
                self.dice.pick(&[2, PAGE_SIZE + 2, PAGE_SIZE - 2, PAGE_SIZE - 2 - PLUGIN_TAIL]);
            let (target, address) = (self.hold(), self.spaces.window + WINDOW_PAGES * PAGE_SIZE);
            emit!(self, "li {target}, {:#x}; jalr {target}", address + offset);
            self.remember();
        }
    }
}
