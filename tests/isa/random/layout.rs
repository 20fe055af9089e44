//! Where the parts of a random program lie, in RAM and in its two address spaces.

use orrery_cpu::Privilege;
use orrery_machine::PAGE_SIZE;

use crate::dice::Dice;
use crate::machine::RAM;

// Offsets in RAM.
pub const VARIABLES: u64 = 0x4000;
/// A page of single-precision numbers, and one of double.
pub const CONSTANTS: u64 = 0x8000;
pub const TABLES: u64 = 0x1_0000;
pub const DATA: u64 = 0x2_0000;
pub const DATA_PAGES: u64 = 8;
/// The data's last two pages, which alone PMP restricts.
pub const GUARDED: u64 = DATA + 6 * PAGE_SIZE;
pub const STACK_TOP: u64 = 0x3_8000;
/// Pages of code that are run only through the window.
pub const PLUGINS: u64 = STACK_TOP;
pub const PLUGIN_PAGES: u64 = 4;
pub const LOG: u64 = 0x4_0000;
pub const BODY: u64 = 0x8_0000;

/// The window is a run of virtual pages that the program maps as it pleases: these for data, and
/// then two for plugins.
pub const WINDOW_PAGES: u64 = 8;

pub mod entry {
    pub const VALID: u64 = 1 << 0;
    pub const READ: u64 = 1 << 1;
    pub const WRITE: u64 = 1 << 2;
    pub const EXECUTE: u64 = 1 << 3;
    pub const USER: u64 = 1 << 4;
    pub const ACCESSED: u64 = 1 << 6;
    pub const DIRTY: u64 = 1 << 7;

    pub const fn to(address: u64) -> u64 {
        address >> 12 << 10 | VALID
    }
}

/// A mapping of the whole program, by pages of the given level.
struct Alias {
    address: u64,
    level: u32,
    mode: Privilege,
}

const KERNEL: u64 = 0xffff_ffff_8000_0000;

/// They are a multiple of 256 MiB apart, and so compete for the slots of a direct-mapped TLB.
const ALIASES: [Alias; 4] = [
    Alias { address: KERNEL, level: 2, mode: Privilege::Supervisor },
    Alias { address: RAM, level: 0, mode: Privilege::Supervisor },
    Alias { address: 0x9000_0000, level: 0, mode: Privilege::User },
    Alias { address: 0xa000_0000, level: 1, mode: Privilege::User },
];

#[derive(Default)]
pub struct Spaces {
    /// The depth of the page tables; 0 if there are none.
    levels: u32,
    pub tables: Vec<[u64; 512]>,
    /// The values of `satp`.
    pub roots: [u64; 2],
    pub window: u64,
    /// For each space, the offset in RAM of the entry that maps the window's first page.
    pub window_entries: [u64; 2],
}

impl Spaces {
    pub fn new(dice: &mut Dice) -> Self {
        let (levels, mode) = dice.pick(&[(0, 0), (3, 8), (3, 8), (3, 8), (4, 9), (4, 9)]);
        let window = dice.pick(&[0, 0x1000_0000, 0x3fe0_0000]);
        let mut spaces = Self { levels, window, tables: vec![[0; 512]; 2], ..Self::default() };
        if !spaces.paged() {
            return spaces;
        }
        for root in 0..2 {
            spaces.roots[root] = mode << 60 | (root as u64) << 44 | table_address(root) >> 12;
            for Alias { address, level, mode } in ALIASES {
                let user = if mode == Privilege::User { entry::USER } else { 0 };
                for offset in (0..if level == 0 { 512 } else { 1 }).map(|page| page * PAGE_SIZE) {
                    let used = dice.pick(&[0, entry::ACCESSED, entry::ACCESSED | entry::DIRTY]);
                    let flags = entry::READ | entry::WRITE | entry::EXECUTE | user | used;
                    spaces.map(root, address + offset, level, entry::to(RAM + offset) | flags);
                }
            }
            for page in (0..WINDOW_PAGES).rev() {
                let address = window + page * PAGE_SIZE;
                spaces.window_entries[root] = spaces.map(root, address, 0, data_entry(dice));
            }
        }
        if dice.one_in(2) {
            // As in a kernel, the two spaces share all tables but those of the lowest addresses.
            spaces.tables[1] = std::array::from_fn(|n| spaces.tables[usize::from(n == 0)][n]);
        }
        spaces
    }

    pub fn paged(&self) -> bool {
        self.levels != 0
    }

    /// The addresses at which `mode` can run the program.
    pub fn aliases(&self, mode: Privilege) -> Vec<u64> {
        if mode == Privilege::Machine || !self.paged() {
            return vec![RAM];
        }
        ALIASES.iter().filter(|alias| alias.mode == mode).map(|alias| alias.address).collect()
    }

    /// The symbols that the runtime needs.
    pub fn symbols(&self) -> String {
        let kernel = self.aliases(Privilege::Supervisor)[0];
        [("RAM", RAM), ("KERNEL", kernel), ("TABLES", TABLES), ("PLUGINS", PLUGINS)]
            .into_iter()
            .chain([("LOG", LOG), ("BODY", BODY)])
            .map(|(name, value)| format!(".set {name}, {value:#x}\n"))
            .collect()
    }

    /// Gives the offset in RAM of the entry.
    fn map(&mut self, root: usize, address: u64, level: u32, leaf: u64) -> u64 {
        let index = |level: u32| (address >> (12 + 9 * level)) as usize % 512;
        let mut table = root;
        for above in (level + 1..self.levels).rev() {
            if self.tables[table][index(above)] == 0 {
                self.tables[table][index(above)] = entry::to(table_address(self.tables.len()));
                self.tables.push([0; 512]);
            }
            table = ((self.tables[table][index(above)] >> 10) - (table_address(0) >> 12)) as usize;
        }
        self.tables[table][index(level)] = leaf;
        table_address(table) - RAM + 8 * index(level) as u64
    }
}

fn table_address(table: usize) -> u64 {
    RAM + TABLES + table as u64 * PAGE_SIZE
}

/// An entry for the window: some page of the data, with any permissions, and now and then invalid.
pub fn data_entry(dice: &mut Dice) -> u64 {
    use entry::*;

    let target = to(RAM + DATA + dice.below(DATA_PAGES) * PAGE_SIZE);
    let usual = target | READ | WRITE | dice.bits() & (USER | ACCESSED | DIRTY);
    match dice.below(12) {
        0 => usual ^ VALID,
        1 => usual | 1 << dice.within(54..64),
        2..5 => usual ^ dice.bits() & (READ | WRITE | EXECUTE),
        5..9 => usual | USER,
        _ => usual,
    }
}
