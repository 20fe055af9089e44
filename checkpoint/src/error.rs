//! Why a stored file cannot be used, each reason as one sentence with its remedy.

use std::io;
use std::path::{Path, PathBuf};

use crate::{Kind, VERSION};

/// What is wrong, and with which file.
#[derive(Debug, thiserror::Error)]
#[error("{} {fault}", printable(&.path.to_string_lossy()))]
pub struct Error {
    path: PathBuf,
    fault: Fault,
}

/// What is wrong with a file. The text follows the file's name in a sentence.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum Fault {
    #[error("does not exist; check its path")]
    Missing,
    #[error("cannot be read ({0}); check its path and permissions")]
    Unreadable(io::Error),
    #[error("cannot be written ({0}); make room for it, or choose another place")]
    Unwritable(io::Error),
    #[error("is not a {0}; check its path")]
    Foreign(Kind),
    #[error("is a {found}, not a {wanted}; check its path")]
    OtherKind { found: Kind, wanted: Kind },
    #[error("is truncated (it has {0} bytes, and needs {1}); copy or make it again")]
    Truncated(u64, u64),
    #[error("is damaged ({}); copy or make it again", printable(.0))]
    Damaged(String),
    #[error(
        "is in a newer format (version {0}, and this release reads up to {VERSION}); use a newer \
         release of Orrery"
    )]
    Newer(u32),
    #[error("holds `{}`, which this release does not know; use a newer release of Orrery", printable(.0))]
    Unknown(String),
    #[error(
        "is too large for this host (it needs {} MiB of {what}, and {} MiB are free); free some, \
         or use a larger host",
        .needed >> 20, .free >> 20
    )]
    TooLarge { what: &'static str, needed: u64, free: u64 },
    #[error(
        "is a delta, and its parent {} is missing; put the parent there, or beside the delta",
        printable(&.0.to_string_lossy())
    )]
    Orphan(PathBuf),
    #[error(
        "is a delta, and its parent {} has been replaced by another checkpoint; put back the one \
         whose identity is {identity}",
        printable(&.path.to_string_lossy())
    )]
    ParentReplaced { path: PathBuf, identity: String },
    #[error(
        "ends a chain of more than {0} deltas; fold them into one with `orrery checkpoint pack`"
    )]
    LongChain(usize),
    #[error("is a delta, and its parent {0}")]
    Parent(Box<Error>),
}

impl Fault {
    /// Blames the file at `path`.
    pub fn of(self, path: &Path) -> Error {
        Error { path: path.to_owned(), fault: self }
    }

    pub(crate) fn damaged(how: impl ToString) -> Self {
        Self::Damaged(how.to_string())
    }

    /// Refuses a file as damaged unless it is `sound`.
    pub(crate) fn unless(sound: bool, how: &str) -> Result<(), Self> {
        if sound { Ok(()) } else { Err(Self::damaged(how)) }
    }
}

impl Error {
    pub(crate) fn is_missing(&self) -> bool {
        matches!(self.fault, Fault::Missing)
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound => Self::Missing,
            io::ErrorKind::UnexpectedEof => Self::damaged("it has shrunk while in use"),
            _ => Self::Unreadable(error),
        }
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
    }
}

/// Text out of a file, cut to a length that can be read, and unable to steer a terminal.
pub fn printable(text: &str) -> String {
    text.chars().take(1000).map(|c| if c.is_control() { '\u{fffd}' } else { c }).collect()
}
