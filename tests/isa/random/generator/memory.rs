//! Loads, stores and atomics, and code that writes code.

use orrery_cpu::Privilege;
use orrery_cpu::riscv::CACHE_BLOCK;
use orrery_machine::PAGE_SIZE;

use super::Generator;
use super::registers::X;
use super::system::status;
use crate::random::layout::{DATA, DATA_PAGES, GUARDED, WINDOW_PAGES};

const LOADS: &[(&str, i64)] =
    &[("lb", 1), ("lbu", 1), ("lh", 2), ("lhu", 2), ("lw", 4), ("lwu", 4), ("ld", 8), ("ld", 8)];
const STORES: &[(&str, i64)] = &[("sb", 1), ("sh", 2), ("sw", 4), ("sd", 8), ("sd", 8)];
const FLOATS: &[(&str, i64)] = &[("flw", 4), ("fld", 8), ("fsw", 4), ("fsd", 8)];
const AMOS: &str = "amoswap amoadd amoxor amoand amoor amomin amomax amominu amomaxu";

impl Generator {
    pub(super) fn data_run(&mut self) {
        let offset = DATA + PAGE_SIZE + self.place_in(DATA_PAGES - 2);
        let base = self.hold_like(X::SP);
        emit!(self, "lla {base}, ram + {offset:#x}");
        self.run_from(base);
    }

    /// Accesses off several bases by turns, some of which are the same place.
    pub(super) fn interleaved_runs(&mut self) {
        let places = [(); 3].map(|()| DATA + PAGE_SIZE + self.place_in(DATA_PAGES - 2));
        let mut bases = Vec::new();
        for _ in 0..self.dice.within(2..6) {
            let place = self.dice.pick(&places);
            bases.push(self.hold_address(place));
        }
        if self.spaces.paged() && self.spaces.window == 0 && self.scope.mode != Privilege::Machine {
            bases.push(X::ZERO);
        }
        for _ in 0..self.dice.within(4..20) {
            let base = self.dice.pick(&bases);
            match self.dice.below(12) {
                0 => self.scoped(Self::atomic),
                1 => self.scoped(Self::status_change),
                2 => emit!(self, "addi {base}, {base}, 8"),
                _ => self.access(base),
            }
        }
    }

    /// A run through pages that may not allow it.
    pub(super) fn window_run(&mut self) {
        if !self.spaces.paged() {
            return self.data_run();
        }
        let (base, offset) = (self.hold(), self.place_in(WINDOW_PAGES - 1));
        emit!(self, "li {base}, {:#x}", self.spaces.window + offset);
        if self.scope.mode != Privilege::Machine {
            return self.run_from(base);
        }
        // An interrupt or an exception on the way changes MPP, from supervisor to user.
        let bits = self.hold();
        emit!(self, "li {bits}, {}; csrc mstatus, {bits}", status::MPP);
        emit!(self, "li {bits}, {}; csrs mstatus, {bits}", status::MPRV | self.dice.below(2) << 11);
        self.run_from(base);
        emit!(self, "csrc mstatus, {bits}");
    }

    /// An offset within so many pages, often close to the end of one.
    fn place_in(&mut self, pages: u64) -> u64 {
        let near_end = PAGE_SIZE + 32 - self.dice.below(128);
        let anywhere = self.dice.below(PAGE_SIZE);
        let offset = self.dice.below(pages) * PAGE_SIZE + self.dice.pick(&[near_end, anywhere]);
        if self.dice.one_in(6) { offset } else { offset & !7 }
    }

    /// Accesses off one base, which moves a little, or moves house, on the way.
    fn run_from(&mut self, mut base: X) {
        if self.dice.one_in(3) {
            let step = self.hold();
            let mask = self.dice.pick(&[0x38, 0x78, 0x3f]);
            emit!(self, "andi {step}, {}, {mask}", self.registers.checksum);
            emit!(self, "add {base}, {base}, {step}");
            self.release(step);
        }
        for _ in 0..self.dice.pick(&[1, 2, 3, 5, 8, 14]) {
            match self.dice.below(16) {
                0 => emit!(self, "addi {base}, {base}, {}", 16 * self.dice.within(-4..5)),
                1 => {
                    let (copy, step) = (self.hold(), self.dice.pick(&[0, 0, 8, 64, -24, 3]));
                    emit!(self, "addi {copy}, {base}, {step}");
                    self.release(std::mem::replace(&mut base, copy));
                }
                2 | 3 => self.operation(),
                4 => {
                    let over = self.label();
                    self.branch(&over);
                    self.access(base);
                    emit!(self, "{over}:");
                }
                _ => self.access(base),
            }
        }
        if self.dice.one_in(4) {
            emit!(self, "ld {base}, {}({base})", self.displacement(8));
        }
    }

    pub(super) fn access(&mut self, base: X) {
        let ((op, size), register) = match self.dice.below(20) {
            0..9 => (self.dice.pick(LOADS), self.destination().to_string()),
            9..17 => (self.dice.pick(STORES), self.source().to_string()),
            17 => (self.dice.pick(STORES), base.to_string()),
            _ => (self.dice.pick(FLOATS), format!("f{}", self.dice.below(32))),
        };
        emit!(self, "{op} {register}, {}({base})", self.displacement(size));
    }

    fn displacement(&mut self, size: i64) -> i64 {
        match self.dice.below(12) {
            0 => self.dice.within(-2048..2048),
            1 => self.dice.within(-16..16),
            2 => self.dice.within(-8..0) * size,
            _ => self.dice.within(0..12) * size,
        }
    }

    /// An access whose address comes from the data, or straight from `auipc`.
    pub(super) fn indexed_access(&mut self) {
        let place = DATA + PAGE_SIZE + self.place_in(DATA_PAGES - 4);
        if self.dice.one_in(3) {
            let (register, value) = (self.hold(), self.source());
            return match self.dice.below(2) {
                0 => emit!(self, "{} {register}, ram + {place}", self.dice.pick(LOADS).0),
                _ => emit!(self, "{} {value}, ram + {place}, {register}", self.dice.pick(STORES).0),
            };
        }
        let (key, base, index) = (self.source(), self.hold_address(place), self.hold());
        emit!(self, "andi {index}, {key}, 0x3ff");
        emit!(self, "{} {index}, {index}, {base}", self.dice.word("add sh1add sh2add sh3add"));
        self.access(index);
    }

    /// A loop that steps a pointer through the data, and over the ends of pages.
    pub(super) fn array_loop(&mut self) {
        let (trips, stride) =
            (self.affordable(40), self.dice.pick(&[1, 4, 8, 8, -8, 24, -100, 136]));
        let start = DATA + 3 * PAGE_SIZE + self.place_in(2);
        let pointer = self.hold_address(start);
        let end = self.hold_address(start.strict_add_signed(stride * trips as i64));
        let top = self.label();
        self.scope.repeats *= trips;
        emit!(self, "{top}:");
        self.access(pointer);
        self.block(2);
        emit!(self, "addi {pointer}, {pointer}, {stride}");
        self.access(pointer);
        emit!(self, "bne {pointer}, {end}, {top}");
    }

    pub(super) fn atomic(&mut self) {
        let (width, size) = self.dice.pick(&[('w', 4), ('d', 8)]);
        // QEMU splits an atomic into a load and a store, which shows if it faults. And it blames a
        // block's fault on the block's address, where the specification wants the operand.
        let choice = self.dice.below(8);
        let alignment = match self.profile.portable {
            true if choice < 2 => CACHE_BLOCK,
            false if self.dice.one_in(12) => 1,
            _ => size,
        };
        let offset = self.place_in(DATA_PAGES - 1) / alignment * alignment;
        let address = self.hold_address(DATA + offset);
        let may_fault = choice < 2 || !self.profile.portable;
        let paged = self.spaces.paged() && self.scope.mode != Privilege::Machine;
        if may_fault && paged && self.dice.one_in(3) {
            emit!(self, "li {address}, {:#x}", self.spaces.window + offset);
        }
        let value = self.source();
        self.release(address);
        let (op, ordering) = (self.dice.word(AMOS), self.dice.pick(&["", ".aq", ".rl", ".aqrl"]));
        match choice {
            0 => emit!(self, "cbo.zero ({address})"),
            1 => emit!(self, "{} ({address})", self.dice.word("cbo.clean cbo.flush cbo.inval")),
            _ => emit!(self, "{op}.{width}{ordering} {}, {value}, ({address})", self.destination()),
        }
    }

    pub(super) fn reserved_pair(&mut self) {
        let offset = self.place_in((GUARDED - DATA) / PAGE_SIZE - 1) & !7;
        let (address, width) = (self.hold_address(DATA + offset), self.dice.pick(&['w', 'd']));
        let (retry, looping) = (self.label(), self.dice.one_in(2));
        emit!(self, "{retry}: lr.{width} {}, ({address})", self.destination());
        match self.dice.below(6) {
            0 if !looping => emit!(self, "addi {address}, {address}, 64"),
            1 if !looping && !self.profile.portable => self.block(2),
            _ => self.operation(),
        }
        let (value, failed) = (self.source(), self.destination());
        emit!(self, "sc.{width} {failed}, {value}, ({address})");
        if looping {
            emit!(self, "bnez {failed}, {retry}");
        } else {
            emit!(self, "sc.{width} {}, {value}, ({address})", self.destination());
            // Whether one that fails makes its page dirty is up to the implementation.
            emit!(self, "amoor.w x0, x0, ({address})");
        }
    }

    /// Rewrites the immediate of an instruction that is behind, just ahead or in another page.
    pub(super) fn patched_instruction(&mut self) {
        let (site, skip, target) = (self.label(), self.label(), self.hold());
        let instruction = format!("{site}: .insn i OP_IMM, 4, {target}, {target}, 1");
        let behind = self.dice.one_in(2);
        if behind {
            emit!(self, "{instruction}");
        }
        let (address, half) = (self.hold(), self.hold());
        // If it changed on every trip, the code might never be hot enough to translate.
        let rarity = self.dice.pick(&[0, 7, 31, 31]);
        emit!(self, "andi {half}, {}, {rarity}; bnez {half}, {skip}", self.registers.checksum);
        emit!(self, "lla {address}, {site}");
        if self.dice.one_in(3) {
            self.move_to_alias(address, half);
        }
        match self.dice.below(2) {
            0 => emit!(self, "sb {}, 3({address})", self.source()),
            _ => {
                emit!(self, "lhu {half}, 2({address}); xori {half}, {half}, 0x350");
                emit!(self, "sh {half}, 2({address})");
            }
        }
        if self.profile.portable || self.dice.one_in(2) {
            emit!(self, "fence.i");
        }
        emit!(self, "{skip}:");
        if !behind && self.dice.one_in(2) {
            emit!(self, "{instruction}");
        } else if !behind {
            let link = self.hold_like(X::RA);
            self.far_call(link, &site);
            self.elsewhere(|g| emit!(g, "{instruction}; jr {link}"));
        }
    }
}
