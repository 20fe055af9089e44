//! The blocks that a guest has written: the first so many in memory, and the rest in a file.
//!
//! A block keeps its slot for good. Nothing is ever evicted, since the host's page cache already
//! holds whatever part of the file is in use. The file has no name, so it goes with the process.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use orrery_machine::{Page, ZERO_PAGE};

use super::BLOCK;

/// The blocks that one table of the index covers.
const TABLE: u64 = 512;

/// Where an overlay holds its blocks.
#[derive(Clone, Debug)]
pub struct Spill {
    /// How many bytes of them stay in memory.
    pub memory: u64,
    /// Where the rest may go, best first. A folder that is itself in memory is a last resort.
    pub folders: Vec<PathBuf>,
}

impl Default for Spill {
    fn default() -> Self {
        Self { memory: 64 << 20, folders: vec!["/var/tmp".into(), std::env::temp_dir()] }
    }
}

/// Where a block is.
#[derive(Clone, Copy)]
pub(super) enum Slot {
    /// It has never held anything else, and takes no room.
    Zeros,
    Memory(u32),
    File(u32),
}

#[derive(Default)]
pub(super) struct Overlay {
    spill: Spill,
    index: BTreeMap<u64, Box<[Option<Slot>; TABLE as usize]>>,
    memory: Vec<Box<Page>>,
    file: Option<SpillFile>,
}

struct SpillFile {
    file: File,
    folder: PathBuf,
    blocks: u64,
}

impl Overlay {
    pub fn set_spill(&mut self, spill: Spill) {
        self.spill = spill;
    }

    /// Those of the blocks `numbers` that have been written, in order.
    pub fn slots(&self, numbers: Range<u64>) -> impl Iterator<Item = (u64, Slot)> {
        let Range { start, end } = numbers;
        self.index.range(start / TABLE..end.div_ceil(TABLE)).flat_map(move |(table, slots)| {
            (start.max(table * TABLE)..end.min((table + 1) * TABLE))
                .filter_map(|number| Some((number, slots[(number % TABLE) as usize]?)))
        })
    }

    /// Fills `buffer` from `within` bytes into a block.
    pub fn read(&self, slot: Slot, within: u64, buffer: &mut [u8]) -> io::Result<()> {
        let block = match slot {
            Slot::Zeros => &ZERO_PAGE,
            Slot::Memory(place) => &*self.memory[place as usize],
            Slot::File(place) => {
                let SpillFile { file, folder, .. } = self.file.as_ref().expect("it has a slot");
                let read = file.read_exact_at(buffer, u64::from(place) * BLOCK + within);
                return read.map_err(|error| cannot("read back from", folder, error));
            }
        };
        buffer.copy_from_slice(&block[within as usize..][..buffer.len()]);
        Ok(())
    }

    pub fn write(&mut self, number: u64, block: &Page) -> io::Result<()> {
        let table = self.index.entry(number / TABLE).or_insert_with(|| Box::new([None; _]));
        let slot = &mut table[(number % TABLE) as usize];
        let room = (self.spill.memory / BLOCK).min(u32::MAX.into());
        match *slot {
            Some(Slot::Memory(place)) => *self.memory[place as usize] = *block,
            Some(Slot::File(place)) => {
                self.file.as_ref().expect("it has a slot").write(place, block)?;
            }
            _ if *block == ZERO_PAGE => *slot = Some(Slot::Zeros),
            _ if (self.memory.len() as u64) < room => {
                *slot = Some(Slot::Memory(self.memory.len() as u32));
                self.memory.push(Box::new(*block));
            }
            _ => {
                let file = match &mut self.file {
                    Some(file) => file,
                    none => none.insert(SpillFile::create(&self.spill.folders)?),
                };
                *slot = Some(Slot::File(file.append(block)?));
            }
        }
        Ok(())
    }
}

impl SpillFile {
    fn create(folders: &[PathBuf]) -> io::Result<Self> {
        let mut folders = folders.to_vec();
        folders.sort_by_cached_key(|folder| is_in_memory(folder));
        let mut first_error = None;
        for folder in folders {
            match fs::create_dir_all(&folder).and_then(|()| tempfile::tempfile_in(&folder)) {
                Ok(file) => return Ok(Self { file, folder, blocks: 0 }),
                Err(error) => _ = first_error.get_or_insert(cannot("stored in", &folder, error)),
            }
        }
        Err(first_error.expect("there is a folder to try"))
    }

    fn append(&mut self, block: &Page) -> io::Result<u32> {
        let place = u32::try_from(self.blocks)
            .map_err(|_| io::Error::other("the guest has written the 16 TiB that a run may"))?;
        self.write(place, block)?;
        self.blocks += 1;
        Ok(place)
    }

    fn write(&self, place: u32, block: &Page) -> io::Result<()> {
        let written = self.file.write_all_at(block, u64::from(place) * BLOCK);
        written.map_err(|error| cannot("stored in", &self.folder, error))
    }
}

/// Whether `folder` is, or would be made, on a tmpfs.
fn is_in_memory(folder: &Path) -> bool {
    let system = folder.ancestors().find_map(|folder| statfs(folder).ok());
    system.is_some_and(|system| system.filesystem_type() == TMPFS_MAGIC)
}

fn cannot(be: &str, folder: &Path, error: io::Error) -> io::Error {
    io::Error::other(format!(
        "what the guest writes to its disk cannot be {be} {}: {error}; make room there, or set \
         `disk.spill` to another folder",
        folder.display()
    ))
}
