//! Why a file cannot be a disk.

use std::io;
use std::path::{Path, PathBuf};

use super::base::CHAIN_LIMIT;

/// Why a file cannot be a disk. The text follows the file's name in a sentence.
#[derive(Debug, thiserror::Error)]
pub enum DiskError {
    /// The host would not open or read it.
    #[error("cannot be read ({0}); check its path and permissions")]
    Unreadable(#[from] io::Error),
    /// It is something other than a regular file.
    #[error("is {0}; give a raw or qcow2 disk image")]
    NotAFile(&'static str),
    /// It holds nothing.
    #[error("is empty; give a raw or qcow2 disk image")]
    Empty,
    /// It holds less than a sector.
    #[error("holds {0} bytes, less than one sector; give a raw or qcow2 disk image")]
    TooSmall(u64),
    /// It is another emulator's image.
    #[error("is a {0} image, not a raw or qcow2 one; convert it with `qemu-img convert`")]
    Foreign(&'static str),
    /// It is a compressed file.
    #[error("is compressed with {0}; decompress it first")]
    Compressed(&'static str),
    /// It ends before the file system in it does.
    #[error(
        "is truncated: it has {size} bytes, but its file system has {expected}; \
         fetch or build it again"
    )]
    Truncated {
        /// The file's length.
        size: u64,
        /// The file system's.
        expected: u64,
    },
    /// It uses a part of qcow2 that is not read here.
    #[error(
        "is a qcow2 image with {0}, which is not supported; make a plain one with `qemu-img convert`"
    )]
    Unsupported(String),
    /// Its qcow2 header makes no sense.
    #[error("is a damaged qcow2 image: {0}; fetch it again, or try `qemu-img check -r all`")]
    Damaged(&'static str),
    /// A file of its chain is not there.
    #[error(
        "is backed by {}, which does not exist; put that back, or say where it is with `qemu-img \
         rebase -u`",
        printable(.0)
    )]
    MissingBacking(PathBuf),
    /// A file of its chain cannot be a disk.
    #[error("is backed by {}, which {}", printable(.0), .1)]
    Backing(PathBuf, Box<DiskError>),
    /// Its chain comes back to this file.
    #[error("has a loop of backing files, through {}; mend it with `qemu-img rebase -u`", printable(.0))]
    Loop(PathBuf),
    /// Its chain has too many files.
    #[error("is a chain of over {CHAIN_LIMIT} files; merge them with `qemu-img convert`")]
    LongChain,
}

impl DiskError {
    /// Whether there is no such file.
    pub fn is_missing(&self) -> bool {
        matches!(self, Self::Unreadable(error) if error.kind() == io::ErrorKind::NotFound)
    }

    /// What this fault of the file at `path` means for an image that it backs.
    pub(super) fn of_backing(self, path: PathBuf) -> Self {
        if self.is_missing() {
            Self::MissingBacking(path)
        } else {
            Self::Backing(path, self.into())
        }
    }
}

/// A path that may have come out of a file, and must not be able to steer the terminal.
pub fn printable(path: &Path) -> String {
    path.to_string_lossy().replace(char::is_control, "\u{fffd}")
}
