//! Privilege modes, control registers, traps, interrupts, and changes to the map of memory.

use orrery_cpu::Privilege::{self, Machine, Supervisor, User};
use orrery_machine::PAGE_SIZE;

use super::Generator;
use crate::machine::RAM;
use crate::random::layout::{self, GUARDED, PLUGIN_PAGES, PLUGINS, WINDOW_PAGES, entry};

pub mod status {
    pub const SIE: u64 = 1 << 1;
    pub const MIE: u64 = 1 << 3;
    pub const MPP: u64 = 3 << 11;
    pub const FS: u64 = 3 << 13;
    pub const MPRV: u64 = 1 << 17;
    pub const SUM: u64 = 1 << 18;
    pub const MXR: u64 = 1 << 19;
}

const SSI: u64 = 1 << 1;
const MSI: u64 = 1 << 3;
const STI: u64 = 1 << 5;
const MTI: u64 = 1 << 7;
/// All the exceptions but environment calls.
const DELEGABLE: u64 = 0xb0ff;
const CACHE_BLOCK_ENABLES: u64 = 0xf0;
const ADUE: u64 = 1 << 61;
const STCE: u64 = 1 << 63;

impl Generator {
    /// Sets up machine mode's registers.
    pub(super) fn configure(&mut self) {
        let timers = if self.profile.portable { 0 } else { self.dice.pick(&[STI, MTI, STI | MTI]) };
        let settings = [
            ("pmpaddr15", u64::MAX >> 10),
            ("pmpcfg2", 0x1f << 56),
            ("satp", self.spaces.roots[0]),
            ("mstatus", status::FS),
            ("medeleg", self.dice.bits() & DELEGABLE),
            ("mideleg", SSI | STI),
            ("menvcfg", ADUE | STCE | CACHE_BLOCK_ENABLES),
            ("senvcfg", self.dice.pick(&[0, CACHE_BLOCK_ENABLES, CACHE_BLOCK_ENABLES])),
            ("mcounteren", 7),
            ("scounteren", self.dice.below(8)),
            ("stimecmp", if timers & STI == 0 { u64::MAX } else { 0 }),
            ("mie", SSI | MSI | timers),
        ];
        for (register, value) in settings {
            emit!(self, "li t0, {value:#x}; csrw {register}, t0");
        }
        if timers & MTI != 0 {
            emit!(self, "csrr t0, mhartid; li t1, MTIMECMP; sh3add t0, t0, t1; sd x0, (t0)");
        }
    }

    pub(super) fn excursion(&mut self) {
        // A function may have been called at any mapping, and could not tell where to come back to.
        if !self.scope.in_function {
            self.in_random_mode(|g| g.block(5));
        }
    }

    pub(super) fn in_random_mode(&mut self, inside: impl FnOnce(&mut Self)) {
        let (outer_mode, outer_alias) = (self.scope.mode, self.scope.alias);
        self.scoped(|g| {
            let mode = g.dice.pick(&[User, User, Supervisor, Supervisor, Supervisor, Machine]);
            (g.scope.mode, g.scope.alias) = (mode, g.dice.pick(&g.spaces.aliases(mode)));
            g.scope.exits.clear();
            g.enter(mode, g.scope.alias);
            inside(g);
        });
        self.enter(outer_mode, outer_alias);
    }

    fn enter(&mut self, mode: Privilege, alias: u64) {
        emit!(self, "ecall");
        self.cost += 100 * self.scope.repeats;
        self.scoped(|g| {
            let (there, a, b) = (g.label(), g.hold(), g.hold());
            emit!(g, "lla {a}, {there}; li {b}, {:#x}; add {a}, {a}, {b}", alias.wrapping_sub(RAM));
            emit!(g, "csrw mepc, {a}; li {b}, MPP | MPIE; csrc mstatus, {b}");
            emit!(g, "li {b}, {:#x}; csrs mstatus, {b}; mret; {there}:", (mode as u64) << 11);
        });
    }

    /// Changes permissions or the interrupt enables, with an interrupt pending or not.
    pub(super) fn status_change(&mut self) {
        let (op, rd) = (self.dice.word("csrrs csrrc"), self.hold());
        let rd = if self.dice.one_in(2) { rd.0 } else { 0 };
        match (self.scope.mode, self.dice.below(5)) {
            (User, 1..) => return,
            (Machine, 0) => {
                emit!(self, "csrsi mstatus, {}", status::MIE);
                self.data_run();
                return emit!(self, "csrci mstatus, {}", status::MIE);
            }
            (_, 0) => return emit!(self, "csrsi sip, {SSI}"),
            (_, 1) => {
                let (bits, value) = (self.hold(), self.dice.pick(&[status::SUM, status::MXR]));
                emit!(self, "li {bits}, {value:#x}; {op} x{rd}, sstatus, {bits}");
            }
            (_, 2) => {
                // A kernel's critical section.
                let saved = self.hold();
                emit!(
                    self,
                    "csrrci {saved}, sstatus, {0}; andi {saved}, {saved}, {0}",
                    status::SIE
                );
                if self.dice.one_in(2) {
                    emit!(self, "csrsi sip, {SSI}");
                }
                // The handler needs its scratch register back before the next trap.
                let swapped = self.hold();
                emit!(self, "csrrw {swapped}, sscratch, {swapped}");
                self.arithmetic();
                emit!(self, "csrrw {swapped}, sscratch, {swapped}");
                emit!(self, "csrrs x0, sstatus, {saved}");
                return;
            }
            _ if self.profile.portable => return emit!(self, "{op}i x0, sstatus, {}", status::SIE),
            _ => emit!(self, "{op}i x{rd}, sstatus, {}", status::SIE),
        }
        if self.profile.portable {
            // When the floating-point state turns dirty is up to the implementation.
            emit!(self, "srli x{rd}, x{rd}, 18; andi x{rd}, x{rd}, 3");
        }
    }

    pub(super) fn csr_access(&mut self) {
        let (rs, rd) = (self.source(), self.destination());
        let (op, small) = (self.dice.word("csrrw csrrs csrrc"), self.dice.below(32));
        let writable = self.dice.word("scause stval mcause mtval");
        match self.dice.below(6) {
            0 => emit!(self, "{op} {rd}, {writable}, {rs}"),
            1 => emit!(self, "{op}i {rd}, {writable}, {small}"),
            2 => {
                emit!(self, "csrr {rd}, {}", self.dice.word("satp sie sepc sscratch stvec mhartid"))
            }
            _ if self.profile.portable => emit!(self, "csrr {rd}, {writable}"),
            3 => {
                emit!(self, "{op} {rd}, {}, {rs}", self.dice.word("mcycle minstret mcountinhibit"))
            }
            _ => emit!(self, "csrr {rd}, {}", self.dice.word("cycle instret time sip sstatus")),
        }
        self.remember();
    }

    /// An instruction that traps, at least in some modes, or that has nothing to do.
    pub(super) fn trap(&mut self) {
        self.cost += 50 * self.scope.repeats;
        match self.dice.below(8) {
            0 => {
                emit!(self, "{}", self.dice.pick(&["ebreak", ".word 0x100073", "unimp", ".half 0"]))
            }
            1 => emit!(self, "csrw {}, {}", self.dice.word("cycle mhartid 0x7ff"), self.source()),
            2 => emit!(self, ".insn r CUSTOM_0, 0, 0, {}, x1, x2", self.source()),
            3 if self.scope.mode != Machine => emit!(self, "mret"),
            4 => {
                // Nothing is there, in any mode.
                let base = self.hold();
                emit!(self, "li {base}, {:#x}", self.dice.pick(&[0xf000_0000_u64, 0x55 << 48]));
                emit!(self, "{} {base}, 8({base})", self.dice.word("ld sd lbu sw"));
            }
            // A timer ends the wait, if nothing else does.
            5 if !self.profile.portable => emit!(self, "wfi"),
            _ => emit!(self, "{}", self.dice.word("fence fence.i pause fence.tso sfence.vma")),
        }
    }

    /// Interrupts some hart, perhaps this one.
    pub(super) fn signal(&mut self) {
        if !self.profile.portable && self.scope.mode == Machine {
            let (address, one) = (self.hold(), self.hold());
            let hart = self.dice.below(self.profile.cpus as u64);
            emit!(self, "li {address}, MSIP + 4 * {hart}; li {one}, 1; sw {one}, ({address})");
        }
    }

    pub(super) fn switch_space(&mut self) {
        if self.scope.mode != User {
            let (value, root) = (self.hold(), self.dice.pick(&self.spaces.roots));
            emit!(self, "li {value}, {root:#x}; csrw satp, {value}");
            self.fence_translations();
        }
    }

    pub(super) fn remap(&mut self) {
        let (page, entry) = (self.dice.below(WINDOW_PAGES), layout::data_entry(&mut self.dice));
        let other = layout::data_entry(&mut self.dice);
        self.set_window_entry(page, [entry, other]);
    }

    pub(super) fn remap_plugin(&mut self) {
        let user = if (self.scope.mode == User) != self.dice.one_in(10) { entry::USER } else { 0 };
        let entries = [(); 2].map(|()| {
            let page = RAM + PLUGINS + self.dice.below(PLUGIN_PAGES) * PAGE_SIZE;
            let access = if self.dice.one_in(10) { entry::READ } else { entry::EXECUTE };
            entry::to(page) | access | user | self.dice.bits() & entry::ACCESSED
        });
        for page in WINDOW_PAGES..WINDOW_PAGES + 2 {
            if !self.dice.one_in(4) {
                self.scoped(|g| g.set_window_entry(page, entries));
            }
        }
    }

    /// Maps a page of the window, on some trips round the loop, with one of two entries.
    fn set_window_entry(&mut self, page: u64, [first, second]: [u64; 2]) {
        if !self.spaces.paged() || (self.profile.portable && self.scope.mode == User) {
            return;
        }
        let (value, address, sum) = (self.hold(), self.hold(), self.registers.checksum);
        let (chosen, skip, rarity) = (self.label(), self.label(), self.dice.pick(&[0, 3, 15]));
        emit!(self, "andi {value}, {sum}, {rarity}; bnez {value}, {skip}");
        emit!(
            self,
            "li {value}, {first:#x}; bltz {sum}, {chosen}; li {value}, {second:#x}; {chosen}:"
        );
        for table in self.spaces.window_entries {
            if !self.dice.one_in(4) {
                emit!(self, "sd {value}, ram + {:#x}, {address}", table + 8 * page);
            }
        }
        self.fence_translations();
        emit!(self, "{skip}:");
    }

    /// Changes a protection rule within the guarded pages.
    pub(super) fn protect(&mut self) {
        if self.scope.mode != Machine {
            return;
        }
        let (value, rule) = (self.hold(), 1 + self.dice.below(3));
        let (matching, permissions) = (self.dice.below(4), self.dice.pick(&[0, 1, 3, 4, 7]));
        // Rule 0 stays off, and gives rule 1 a lower bound.
        for register in 0..=rule {
            let address = (RAM + GUARDED + self.dice.below(2 * PAGE_SIZE)) >> 2;
            let ones = self.dice.below(10);
            let aligned = (address | ((1 << ones) - 1)) & !(1 << ones);
            emit!(self, "li {value}, {aligned:#x}; csrw pmpaddr{register}, {value}");
        }
        emit!(self, "li {value}, {:#x}", (matching << 3 | permissions) << (8 * rule));
        emit!(self, "csrw pmpcfg0, {value}");
        self.fence_translations();
    }

    /// Orrery behaves as if there were a fence after every change.
    fn fence_translations(&mut self) {
        if self.profile.portable || (self.scope.mode != User && self.dice.one_in(2)) {
            emit!(self, "sfence.vma");
        }
    }
}
