//! What a disk holds: a base image that is only ever read, under an overlay of the guest's writes.

mod format;
mod raw;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io;
use std::path::{Path, PathBuf};

use orrery_machine::Undo;

pub use format::DiskError;

/// The unit of a disk's size and of the guest's requests, in bytes.
pub const SECTOR: u64 = 512;

/// The grain of the overlay: a page, and the block of most file systems.
const BLOCK: usize = 4096;
type Block = [u8; BLOCK];

/// An image in some format, seen as plain bytes.
trait Base: Send {
    /// The number of bytes.
    fn size(&self) -> u64;

    /// Fills `buffer` from `offset` on. What lies past the end reads as zeros.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
}

/// A copy-on-write disk. Any number of them can share one image.
pub struct Disk {
    path: PathBuf,
    base: Box<dyn Base>,
    /// The blocks that have been written, by number.
    overlay: BTreeMap<u64, Box<Block>>,
    undo: Option<Undo>,
}

impl Disk {
    /// A disk that starts out as the image at `path`.
    pub fn open(path: &Path) -> Result<Self, DiskError> {
        Ok(Self {
            path: path.to_owned(),
            base: format::open(path)?,
            overlay: BTreeMap::new(),
            undo: None,
        })
    }

    /// Where the base image was opened.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The size in bytes: that of the image, rounded up to whole sectors.
    pub fn size(&self) -> u64 {
        self.base.size().next_multiple_of(SECTOR)
    }

    /// Fills `buffer` from `offset` on, with one read of the base for each unwritten stretch.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let end = offset + buffer.len() as u64;
        let mut done = 0;
        for (number, block) in self.overlay.range(offset / BLOCK as u64..end.div_ceil(BLOCK as u64))
        {
            let start = number * BLOCK as u64;
            let from = start.saturating_sub(offset) as usize;
            self.base.read(offset + done as u64, &mut buffer[done..from])?;
            let written = &block[offset.saturating_sub(start) as usize..];
            done = buffer.len().min(from + written.len());
            buffer[from..done].copy_from_slice(&written[..done - from]);
        }
        self.base.read(offset + done as u64, &mut buffer[done..])
    }

    /// Puts `data` at `offset`. It fails only if the base, needed for part of a block, does.
    pub fn write(&mut self, mut offset: u64, mut data: &[u8]) -> io::Result<()> {
        while !data.is_empty() {
            let (number, within) = (offset / BLOCK as u64, offset as usize % BLOCK);
            let (part, rest) = data.split_at(data.len().min(BLOCK - within));
            if self.undo.as_ref().is_some_and(|undo| undo.wants(number)) {
                let mut old = [0; BLOCK];
                self.read(number * BLOCK as u64, &mut old)?;
                self.undo.iter_mut().for_each(|undo| undo.keep(number, &old));
            }
            let block = match self.overlay.entry(number) {
                Entry::Occupied(entry) => entry.into_mut(),
                Entry::Vacant(entry) => {
                    let mut block = Box::new([0; BLOCK]);
                    if part.len() < BLOCK {
                        self.base.read(number * BLOCK as u64, &mut *block)?;
                    }
                    entry.insert(block)
                }
            };
            block[within..][..part.len()].copy_from_slice(part);
            (offset, data) = (offset + part.len() as u64, rest);
        }
        Ok(())
    }

    /// Starts to keep each block in `undo` before it is written, and gives the record so far.
    pub fn swap_undo(&mut self, undo: Option<Undo>) -> Option<Undo> {
        std::mem::replace(&mut self.undo, undo)
    }

    /// The record that is being kept.
    pub fn open_undo(&self) -> Option<&Undo> {
        self.undo.as_ref()
    }

    /// Puts back the blocks of a record of this disk.
    pub fn undo(&mut self, undo: &Undo) -> io::Result<()> {
        undo.pages().try_for_each(|(number, block)| self.write(number * BLOCK as u64, block))
    }

    /// Feeds `sink` the number and contents of each block that differs from the base, in order.
    pub fn differences(&self, sink: &mut dyn FnMut(&[u8])) {
        let mut original = [0; BLOCK];
        for (number, block) in &self.overlay {
            let readable = self.base.read(number * BLOCK as u64, &mut original).is_ok();
            if !readable || **block != original {
                sink(&number.to_le_bytes());
                sink(&**block);
            }
        }
    }

    /// What the guest has written, in order: each stretch with its offset in bytes.
    pub fn written(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.overlay.iter().map(|(number, block)| {
            let offset = number * BLOCK as u64;
            (offset, &block[..self.size().saturating_sub(offset).min(BLOCK as u64) as usize])
        })
    }
}
