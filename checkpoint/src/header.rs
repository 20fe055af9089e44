//! The first bytes of a file: what it is, and where its index lies.

use std::fmt;
use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::{Fault, Hash};

/// The version of the format that this release writes, and the latest that it reads.
pub const VERSION: u32 = 1;

const MAGIC: &[u8; 8] = b"\x89ORRERY\n";
/// The magic, the kind, the version and their seal, which every version will keep.
const PREAMBLE: usize = 32;
/// The bytes of a hash that seal what comes before them.
const SEAL: usize = 16;

/// What a file is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A machine's state.
    Checkpoint,
    /// A machine's state, followed by a log of its inputs.
    Recording,
}

impl Kind {
    fn tag(self) -> &'static [u8; 4] {
        match self {
            Self::Checkpoint => b"CKPT",
            Self::Recording => b"RCRD",
        }
    }

    /// The kind that `file` claims to be of, whether or not it is sound.
    pub fn of(file: &File) -> Option<Self> {
        let mut start = [0; MAGIC.len() + 4];
        file.read_exact_at(&mut start, 0).ok()?;
        Self::of_bytes(&start)
    }

    /// Like [`Kind::of`], for a file that starts with `bytes`.
    pub fn of_bytes(bytes: &[u8]) -> Option<Self> {
        let rest = bytes.strip_prefix(MAGIC)?;
        [Self::Checkpoint, Self::Recording].into_iter().find(|kind| rest.starts_with(kind.tag()))
    }

    /// The option with which a run starts from such a file.
    pub fn option(self) -> &'static str {
        match self {
            Self::Checkpoint => "--restore",
            Self::Recording => "--replay",
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Checkpoint => "checkpoint",
            Self::Recording => "recording",
        })
    }
}

/// Frames lie between the header and the index.
pub(crate) struct Header {
    pub index_offset: u64,
    pub index_length: u64,
    pub index_hash: Hash,
}

impl Header {
    pub const SIZE: usize = 96;

    pub fn to_bytes(&self, kind: Kind) -> Vec<u8> {
        let mut bytes = [MAGIC, &kind.tag()[..], &VERSION.to_le_bytes()].concat();
        bytes.extend(seal(&bytes));
        bytes.extend(self.index_offset.to_le_bytes());
        bytes.extend(self.index_length.to_le_bytes());
        bytes.extend(self.index_hash.0);
        bytes.extend(seal(&bytes));
        bytes
    }

    /// Reads the header of a `file` of `size` bytes, which must be of the `wanted` kind.
    pub fn read(file: &File, size: u64, wanted: Kind) -> Result<Self, Fault> {
        let mut bytes = vec![0; size.min(Self::SIZE as u64) as usize];
        file.read_exact_at(&mut bytes, 0)?;
        // A magic number with one wrong byte is ours, and damaged.
        let wrong = bytes.iter().zip(MAGIC).filter(|(found, right)| found != right).count();
        if wrong > usize::from(bytes.len() >= MAGIC.len()) {
            return Err(Fault::Foreign(wanted));
        }
        let sealed = |length: usize| {
            let part = bytes.get(..length).ok_or(Fault::Truncated(size, Self::SIZE as u64))?;
            let (text, stored) = part.split_at(length - SEAL);
            Fault::unless(seal(text) == stored, "its header fails its checksum")
        };
        sealed(PREAMBLE)?;
        let version = u32::from_le_bytes(field(&bytes, 12));
        match Kind::of(file) {
            _ if version > VERSION => return Err(Fault::Newer(version)),
            Some(found) if found != wanted => return Err(Fault::OtherKind { found, wanted }),
            Some(_) if version > 0 => {}
            _ => return Err(Fault::Foreign(wanted)),
        }
        sealed(Self::SIZE)?;

        let [index_offset, index_length] = [32, 40].map(|at| u64::from_le_bytes(field(&bytes, at)));
        let header = Self { index_offset, index_length, index_hash: Hash(field(&bytes, 48)) };
        if header.end() > size {
            return Err(Fault::Truncated(size, header.end()));
        }
        Fault::unless(header.end() == size || wanted == Kind::Recording, "other bytes follow it")?;
        Ok(header)
    }

    /// The offset after the index.
    pub fn end(&self) -> u64 {
        self.index_offset.saturating_add(self.index_length)
    }
}

fn seal(bytes: &[u8]) -> [u8; SEAL] {
    field(&Hash::of(bytes).0, 0)
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    *bytes[at..].first_chunk().expect("the length has been checked")
}
