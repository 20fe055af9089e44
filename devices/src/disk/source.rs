//! An open image file, and what the host says about it.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::unistd::{Whence, lseek};

use super::{DiskError, printable};

pub(super) struct Source {
    file: File,
    pub path: PathBuf,
    pub opened: Stamp,
}

/// What stays the same for as long as a file is left alone. Times are nanoseconds since 1970.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Stamp {
    /// The device and the inode.
    pub file: (u64, u64),
    pub size: u64,
    /// When it was last written, unless somebody has set this.
    pub modified: i128,
    /// When it was last written, linked, renamed or given other permissions.
    pub changed: i128,
}

impl Stamp {
    pub fn of(metadata: &Metadata) -> Self {
        let time = |seconds, nanos| i128::from(seconds) * 1_000_000_000 + i128::from(nanos);
        Self {
            file: (metadata.dev(), metadata.ino()),
            size: metadata.len(),
            modified: time(metadata.mtime(), metadata.mtime_nsec()),
            changed: time(metadata.ctime(), metadata.ctime_nsec()),
        }
    }
}

impl Source {
    pub fn open(path: &Path) -> Result<Self, DiskError> {
        // Opening a pipe would wait for a writer, so this comes first.
        match path.metadata()? {
            kind if kind.is_dir() => Err(DiskError::NotAFile("a directory")),
            kind if !kind.is_file() => Err(DiskError::NotAFile("a pipe, socket or device")),
            _ => Ok(Self::new(File::open(path)?, path)?),
        }
    }

    pub fn new(file: File, path: &Path) -> io::Result<Self> {
        Ok(Self { opened: Stamp::of(&file.metadata()?), file, path: path.to_owned() })
    }

    pub fn metadata(&self) -> io::Result<Metadata> {
        self.file.metadata()
    }

    /// Fills `buffer` from `offset` on. What lies past the end reads as zeros.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let stored = self.opened.size.saturating_sub(offset).min(buffer.len() as u64);
        let (stored, beyond) = buffer.split_at_mut(stored as usize);
        beyond.fill(0);
        self.file.read_exact_at(stored, offset).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => io::Error::other("it has shrunk since it was opened"),
            _ => error,
        })
    }

    /// The first byte from `offset` on that is not known to lie in a hole.
    pub fn next_data(&self, offset: u64) -> Option<u64> {
        match lseek(&self.file, offset as i64, Whence::SeekData) {
            Ok(data) => Some(data as u64),
            Err(Errno::ENXIO) => None,
            Err(_) => Some(offset).filter(|&offset| offset < self.opened.size),
        }
    }

    /// Says that `error` was met in this file, in the middle of a run.
    pub fn blame(&self, error: io::Error) -> io::Error {
        let path = printable(&self.path);
        io::Error::other(format!(
            "the disk {path} can no longer be read ({error}); restore it and run again"
        ))
    }
}
