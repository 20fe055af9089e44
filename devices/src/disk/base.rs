//! An image in some format, seen as plain bytes.

use std::fs::File;
use std::path::Path;
use std::sync::Mutex;
use std::{io, iter};

use orrery_machine::{Page, ZERO_PAGE};

use super::identity::Known;
use super::source::{Source, Stamp};
use super::{BLOCK, DiskError, SECTOR, format};

/// How many blocks are read at a time when all are wanted.
const BATCH: u64 = 64;

/// An image that is only ever read.
pub struct Base {
    pub(super) source: Source,
    pub(super) known: Mutex<Option<Known>>,
}

impl Base {
    pub(super) fn open(path: &Path) -> Result<Self, DiskError> {
        let source = Source::open(path)?;
        format::check_raw(&source)?;
        Ok(Self { source, known: Mutex::default() })
    }

    pub(super) fn from_file(file: File, name: &Path) -> io::Result<Self> {
        Ok(Self { source: Source::new(file, name)?, known: Mutex::default() })
    }

    /// Where it was opened.
    pub fn path(&self) -> &Path {
        &self.source.path
    }

    /// Whether `path` now names the file that was opened.
    pub fn is_at(&self, path: &Path) -> bool {
        path.metadata().is_ok_and(|found| Stamp::of(&found).file == self.source.opened.file)
    }

    /// The bytes that a guest sees: whole sectors.
    pub fn size(&self) -> u64 {
        self.source.opened.size.next_multiple_of(SECTOR)
    }

    /// This image, and then each that backs it.
    pub fn chain(&self) -> impl Iterator<Item = &Self> {
        iter::once(self)
    }

    /// Fills `buffer` from `offset` on. What lies past the end reads as zeros.
    pub(super) fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.source.read(offset, buffer).map_err(|error| self.source.blame(error))
    }

    /// Visits the blocks that are not all zeros, in order and with their numbers.
    pub fn blocks(&self, mut visit: impl FnMut(u64, &Page) -> io::Result<()>) -> io::Result<()> {
        let mut batch = vec![ZERO_PAGE; BATCH as usize];
        let mut next = 0;
        while let Some(data) = self.source.next_data(next * BLOCK).filter(|&at| at < self.size()) {
            let first = data / BLOCK;
            self.read(first * BLOCK, batch.as_flattened_mut())?;
            let mut occupied = (first..).zip(&batch).filter(|(_, block)| **block != ZERO_PAGE);
            occupied.try_for_each(|(number, block)| visit(number, block))?;
            next = first + BATCH;
        }
        Ok(())
    }
}
