//! Writes a random program that ends, and that is full of what a translator treats specially.
//!
//! A program is a tree of fragments. One that needs a register to keep its value *holds* it, and
//! the fragments inside may read that register but not write it. All else is left to chance, so
//! every register plays every part. Addresses are relative to the pc, so that any fragment can run
//! at any mapping of the program.

/// Adds a line, or several with semicolons between them, to the program.
macro_rules! emit {
    ($generator:expr, $($format:tt)*) => {{
        let line = format!($($format)*);
        $generator.line(&line)
    }};
}

mod calls;
mod control;
mod float;
mod integer;
mod memory;
mod registers;
mod system;

use orrery_cpu::Privilege;
use orrery_cpu::riscv::instruction::Precision;
use orrery_machine::PAGE_SIZE;

use self::calls::Function;
use self::registers::{Registers, X};
use super::layout::{self, Spaces};
use crate::dice::Dice;
use crate::machine::RAM;

/// The most times that the loops around a fragment repeat it.
const MOST_REPEATS: u64 = 600;
/// Roughly how many instructions a program executes, and the most for one of its outer loops.
const PROGRAM_COST: u64 = 300_000;
const LOOP_COST: u64 = 20_000;
const DEEPEST: u64 = 5;

/// What a program has most of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Theme {
    Integer,
    Memory,
    Control,
    Float,
    System,
}

#[derive(Clone, Copy)]
pub struct Profile {
    theme: Theme,
    /// Whether the program keeps to what QEMU must do likewise: it takes no timer interrupts, reads
    /// no counters, and fences its changes to code and page tables.
    pub portable: bool,
    pub cpus: usize,
}

impl Profile {
    pub fn portable(theme: Theme) -> Self {
        Self { theme, portable: true, cpus: 1 }
    }

    pub fn timed(theme: Theme, cpus: usize) -> Self {
        Self { theme, portable: false, cpus }
    }
}

type Fragment = fn(&mut Generator);

/// Each fragment, with its weight under each [`Theme`].
#[rustfmt::skip]
const SIMPLE: &[(Fragment, [u64; 5])] = &[
    (Generator::arithmetic,          [60, 20, 25, 10, 20]),
    (Generator::constant,            [12,  4,  4,  3,  4]),
    (Generator::idiom,               [20,  6,  6,  2,  5]),
    (Generator::remember,            [20, 10, 10,  5, 10]),
    (Generator::diamond,             [10,  4, 12,  3,  4]),
    (Generator::data_run,            [ 3, 25,  5,  4,  8]),
    (Generator::interleaved_runs,    [ 1,  8,  1,  1,  3]),
    (Generator::indexed_access,      [ 2,  8,  2,  1,  3]),
    (Generator::window_run,          [ 0,  5,  0,  0,  5]),
    (Generator::atomic,              [ 0,  5,  1,  0,  3]),
    (Generator::reserved_pair,       [ 0,  3,  1,  0,  2]),
    (Generator::float_run,           [ 0,  2,  2, 30,  4]),
    (Generator::float_control,       [ 0,  0,  1,  6,  2]),
    (Generator::escape,              [ 1,  1,  4,  1,  1]),
    (Generator::patched_instruction, [ 0,  1,  1,  0,  1]),
    (Generator::plugin_call,         [ 0,  0,  1,  0,  3]),
    (Generator::remap,               [ 0,  1,  0,  0,  3]),
    (Generator::switch_space,        [ 0,  0,  0,  0,  2]),
    (Generator::protect,             [ 0,  1,  0,  0,  1]),
    (Generator::status_change,       [ 0,  1,  1,  1,  6]),
    (Generator::csr_access,          [ 0,  0,  1,  1,  4]),
    (Generator::signal,              [ 0,  0,  1,  0,  4]),
    (Generator::trap,                [ 0,  1,  1,  1,  2]),
];

/// Likewise for the fragments that are long, or contain others.
#[rustfmt::skip]
const COMPOUND: &[(Fragment, [u64; 5])] = &[
    (Generator::counted_loop,        [ 8,  6, 10,  6,  8]),
    (Generator::array_loop,          [ 1,  6,  2,  2,  3]),
    (Generator::conditional,         [ 6,  4, 10,  4,  6]),
    (Generator::jump_table,          [ 0,  0,  4,  0,  1]),
    (Generator::page_crossing,       [ 1,  1,  2,  1,  1]),
    (Generator::long_block,          [ 2,  1,  1,  1,  1]),
    (Generator::unrolled,            [ 8,  4,  1,  2,  3]),
    (Generator::call,                [ 1,  3, 14,  3,  8]),
    (Generator::recursion,           [ 0,  1,  2,  0,  1]),
    (Generator::coroutine,           [ 0,  0,  2,  0,  1]),
    (Generator::without_float,       [ 0,  0,  0,  1,  1]),
    (Generator::excursion,           [ 0,  1,  1,  1,  4]),
];

/// What holds at the place where the next fragment goes.
#[derive(Clone)]
struct Scope {
    /// The registers that must not be written, a bit each.
    held: u32,
    /// How often the place is reached, at most.
    repeats: u64,
    /// The cost beyond which blocks are kept short and simple.
    ceiling: u64,
    depth: u64,
    mode: Privilege,
    /// The address at which the program is mapped, outside functions.
    alias: u64,
    in_function: bool,
    /// The labels further on to which a branch may go.
    exits: Vec<String>,
}

struct Generator {
    dice: Dice,
    profile: Profile,
    spaces: Spaces,
    registers: Registers,
    scope: Scope,
    text: String,
    /// Code that is reached only by jumps.
    outlying: String,
    functions: Vec<Function>,
    labels: u64,
    paddings: u64,
    /// Roughly how many instructions the program executes.
    cost: u64,
}

/// The program's source.
pub fn generate(seed: u64, profile: Profile) -> String {
    let mut dice = Dice::new(seed << 8 | (profile.theme as u64) << 4 | profile.cpus as u64);
    let (spaces, registers) = (Spaces::new(&mut dice), Registers::new(&mut dice));
    let (held, mode) = (registers.checksum.bit(), Privilege::Machine);
    let scope = Scope {
        held,
        repeats: 1,
        ceiling: 0,
        depth: 0,
        mode,
        alias: RAM,
        in_function: false,
        exits: Vec::new(),
    };
    let portable = format!(".set PORTABLE, {}\n", u8::from(profile.portable));
    let text = portable + &spaces.symbols() + include_str!("../runtime.s");
    let (outlying, functions, labels, paddings, cost) = Default::default();
    let mut generator = Generator {
        dice,
        profile,
        spaces,
        registers,
        scope,
        text,
        outlying,
        functions,
        labels,
        paddings,
        cost,
    };
    generator.data();
    generator.body();
    generator.text + &generator.outlying
}

impl Generator {
    fn data(&mut self) {
        let floats = [Precision::Single, Precision::Double].map(|precision| [precision; 512]);
        let floats = floats.as_flattened().iter().map(|&precision| self.dice.float(precision));
        let floats = floats.collect();
        self.words(layout::CONSTANTS, floats);
        self.words(layout::TABLES, self.spaces.tables.concat());
        let data = (0..layout::DATA_PAGES * PAGE_SIZE / 8).map(|_| self.dice.integer()).collect();
        self.words(layout::DATA, data);
        self.plugins();
    }

    fn words(&mut self, offset: u64, words: Vec<u64>) {
        emit!(self, ".org {offset:#x}");
        for line in words.chunks(8) {
            let line: Vec<_> = line.iter().map(|word| format!("{word:#x}")).collect();
            emit!(self, ".dword {}", line.join(", "));
        }
    }

    fn body(&mut self) {
        emit!(self, ".org {:#x}", layout::BODY);
        self.configure();
        for n in 0..32 {
            let precision = self.dice.pick(&[Precision::Single, Precision::Double]);
            emit!(self, "li x1, {:#x}; fmv.d.x f{n}, x1", self.dice.float(precision));
        }
        for n in 1..32 {
            emit!(self, "li x{n}, {:#x}", self.dice.integer());
        }
        // The second pass meets what the first has translated, or has pushed out of the cache.
        self.cost = 0;
        self.repeat(2, |g| {
            while g.cost < PROGRAM_COST {
                let trips = g.dice.pick(&[3, 20, 30, 30, 60]);
                g.scope.ceiling = g.cost + LOOP_COST;
                g.in_random_mode(|g| g.repeat(trips, |g| g.block(12)));
            }
            g.in_random_mode(|g| g.scoped(Self::recursion));
        });
        emit!(self, "ecall; jump finish, {}", self.hold());
    }

    /// From one fragment to `most`.
    fn block(&mut self, most: u64) {
        for _ in 0..=self.dice.below(most) {
            let room = self.cost < self.scope.ceiling;
            let compound =
                room && self.scope.depth < DEEPEST && self.dice.one_in(3 + self.scope.depth);
            let fragments = if compound { COMPOUND } else { SIMPLE };
            let weights = fragments.iter().map(|&(fragment, weights)| {
                std::iter::repeat_n(fragment, weights[self.profile.theme as usize] as usize)
            });
            let fragment = self.dice.pick(&weights.flatten().collect::<Vec<_>>());
            self.scoped(|g| {
                g.scope.depth += 1;
                fragment(g);
            });
            if !room {
                break;
            }
        }
    }

    /// Undoes whatever `inside` does to the scope.
    fn scoped<T>(&mut self, inside: impl FnOnce(&mut Self) -> T) -> T {
        let outer = self.scope.clone();
        let result = inside(self);
        self.scope = outer;
        result
    }

    /// Puts the code of `inside` out of line.
    fn elsewhere(&mut self, inside: impl FnOnce(&mut Self)) {
        let outer = std::mem::take(&mut self.text);
        self.scoped(inside);
        self.outlying += &std::mem::replace(&mut self.text, outer);
    }

    /// `wanted`, or fewer if the place is repeated too often for that many more.
    fn affordable(&self, wanted: u64) -> u64 {
        wanted.min(MOST_REPEATS / self.scope.repeats).max(1)
    }

    fn label(&mut self) -> String {
        self.labels += 1;
        format!(".L{}", self.labels)
    }

    /// Holds a register, with the address of `offset` in RAM.
    fn hold_address(&mut self, offset: u64) -> X {
        let register = self.hold();
        emit!(self, "lla {register}, ram + {offset:#x}");
        register
    }

    fn line(&mut self, line: &str) {
        self.cost += self.scope.repeats * line.split(';').count() as u64;
        self.text.extend([line, "\n"]);
    }
}
