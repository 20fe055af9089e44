//! The file that takes the blocks for which an overlay has no memory. It has no name, so it goes
//! with the process.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use orrery_machine::Page;

use super::BLOCK;

/// How many blocks are added to the file at a time.
const BATCH: usize = 64;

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

/// A row of blocks, each known by its place.
pub(super) struct SpillFile {
    file: File,
    folder: PathBuf,
    /// How many of them are in the file.
    stored: u64,
    /// The rest.
    waiting: Vec<Page>,
}

impl SpillFile {
    pub fn create(folders: &[PathBuf]) -> io::Result<Self> {
        let mut folders = folders.to_vec();
        folders.sort_by_cached_key(|folder| is_in_memory(folder));
        let mut first_error = None;
        for folder in folders {
            match fs::create_dir_all(&folder).and_then(|()| tempfile::tempfile_in(&folder)) {
                Ok(file) => return Ok(Self { file, folder, stored: 0, waiting: Vec::new() }),
                Err(error) => _ = first_error.get_or_insert(cannot("stored in", &folder, error)),
            }
        }
        Err(first_error.expect("there is a folder to try"))
    }

    /// Adds a block, and gives its place.
    pub fn append(&mut self, block: &Page) -> io::Result<u32> {
        if self.waiting.len() == BATCH {
            self.store(self.stored, self.waiting.as_flattened())?;
            self.stored += BATCH as u64;
            self.waiting.clear();
        }
        let place = u32::try_from(self.stored + self.waiting.len() as u64)
            .map_err(|_| io::Error::other("the guest has written the 16 TiB that a run may"))?;
        self.waiting.push(*block);
        Ok(place)
    }

    /// Replaces a block.
    pub fn write(&mut self, place: u32, block: &Page) -> io::Result<()> {
        match u64::from(place).checked_sub(self.stored) {
            Some(index) => self.waiting[index as usize] = *block,
            None => self.store(place.into(), block)?,
        }
        Ok(())
    }

    /// Fills `buffer` from `within` bytes after the start of the block at `place`.
    pub fn read(&self, place: u32, within: u64, buffer: &mut [u8]) -> io::Result<()> {
        let (offset, end) = (u64::from(place) * BLOCK + within, self.stored * BLOCK);
        let in_file = end.saturating_sub(offset).min(buffer.len() as u64);
        let (stored, rest) = buffer.split_at_mut(in_file as usize);
        let waiting = &self.waiting.as_flattened()[offset.saturating_sub(end) as usize..];
        rest.copy_from_slice(&waiting[..rest.len()]);
        let read = self.file.read_exact_at(stored, offset);
        read.map_err(|error| cannot("read back from", &self.folder, error))
    }

    fn store(&self, place: u64, bytes: &[u8]) -> io::Result<()> {
        let written = self.file.write_all_at(bytes, place * BLOCK);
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
