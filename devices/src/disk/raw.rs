//! The raw format: the file is the disk.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use super::Base;

pub(super) struct Raw {
    file: File,
    size: u64,
}

impl Raw {
    pub fn new(file: File) -> io::Result<Self> {
        Ok(Self { size: file.metadata()?.len(), file })
    }
}

impl Base for Raw {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let stored = self.size.saturating_sub(offset).min(buffer.len() as u64);
        let (stored, beyond) = buffer.split_at_mut(stored as usize);
        beyond.fill(0);
        self.file.read_exact_at(stored, offset).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => io::Error::other("it has shrunk since it was opened"),
            _ => error,
        })
    }
}
