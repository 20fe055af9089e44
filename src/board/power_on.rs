//! What the board does at power-on, in a form that needs none of the software's files.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::OnceLock;

use orrery_checkpoint::{Codec, Hash, Recipe, Set};
use orrery_cpu::Entry;
use orrery_machine::{PAGE_SIZE, PhysAddr, Ram};
use serde::{Deserialize, Serialize};

use super::boot::Boot;
use super::program::HtifWords;
use super::{BoardError, file, flat, map};

/// The software, as a checkpoint holds it.
#[derive(Clone)]
pub struct PowerOn {
    /// All but its pages.
    pub startup: Startup,
    /// What RAM holds. It stays compressed until a reboot needs it.
    pub image: Set,
}

/// Where the software starts, and what it came from. The names of the fields are stored.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Startup {
    pc: PhysAddr,
    a1: u64,
    a2: u64,
    htif: Option<HtifWords>,
    /// The [`fingerprint`] of each file, under the name of its parameter.
    files: BTreeMap<String, Hash>,
}

/// Where a board has its software from.
pub(super) enum Programs {
    /// Files, which are put into the other form when a checkpoint first needs that.
    Files(Box<Boot>, OnceLock<PowerOn>),
    Stored(PowerOn),
}

impl Startup {
    /// The [`fingerprint`] of the file that served as `role`, if one did.
    pub fn file(&self, role: &str) -> Option<Hash> {
        self.files.get(role).copied()
    }
}

/// A hash of what the board would take from the file at `path` as its `role`.
pub fn fingerprint(role: &'static str, path: &Path) -> Result<Hash, BoardError> {
    let unwrap = |bytes| if role == "initrd" { Ok(bytes) } else { flat::unwrap(bytes) };
    let bytes = file::read(path).and_then(unwrap).map_err(|problem| problem.of(role, path))?;
    Ok(Hash::of(&bytes))
}

impl Programs {
    pub fn htif(&self) -> Option<HtifWords> {
        match self {
            Self::Files(boot, _) => boot.htif(),
            Self::Stored(stored) => stored.startup.htif,
        }
    }

    /// Whether there is more to it than firmware.
    pub fn has_system(&self) -> bool {
        match self {
            Self::Files(boot, _) => boot.files().count() > 1,
            Self::Stored(stored) => stored.startup.files.len() > 1,
        }
    }

    pub fn load(&self, ram: &mut Ram) -> Result<Entry, orrery_checkpoint::Error> {
        match self {
            Self::Files(boot, _) => Ok(boot.load(ram)),
            Self::Stored(PowerOn { startup: Startup { pc, a1, a2, .. }, image }) => {
                image.load(ram).map(|()| Entry { pc: *pc, a1: *a1, a2: *a2 })
            }
        }
    }

    /// The stored form, for a board with `memory` bytes.
    pub fn power_on(&self, memory: u64) -> io::Result<&PowerOn> {
        let (boot, packed) = match self {
            Self::Files(boot, packed) => (boot, packed),
            Self::Stored(stored) => return Ok(stored),
        };
        if let Some(packed) = packed.get() {
            return Ok(packed);
        }
        let mut ram = Ram::new(map::RAM, memory).map_err(io::Error::other)?;
        let Entry { pc, a1, a2 } = boot.load(&mut ram);
        let recipe = Recipe { pages: memory / PAGE_SIZE, codec: Codec::Zstd, ancillary: false };
        let image = Set::pack(recipe, |visitor| orrery_checkpoint::visit_ram(&ram, visitor))?;
        let files = boot.files().map(|(role, bytes)| (role.to_owned(), Hash::of(bytes))).collect();
        let startup = Startup { pc, a1, a2, htif: boot.htif(), files };
        Ok(packed.get_or_init(|| PowerOn { startup, image }))
    }
}
