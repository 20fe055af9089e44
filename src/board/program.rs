//! Firmware or a kernel, whatever its format: bytes, where they go, and where to start.

use std::ops::Range;
use std::path::Path;

use orrery_machine::PhysAddr;
use serde::{Deserialize, Serialize};

use super::error::{Fault, Problem};
use super::{elf, file, flat};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Firmware,
    Kernel,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Self::Firmware => "firmware",
            Self::Kernel => "kernel",
        }
    }
}

pub(super) struct Program {
    /// The file, decompressed.
    pub bytes: Vec<u8>,
    /// At least one, in address order, and without overlap.
    pub segments: Vec<Segment>,
    pub entry: PhysAddr,
    pub linux: bool,
    pub htif: Option<HtifWords>,
}

pub(super) struct Segment {
    pub address: PhysAddr,
    /// A part of [`Program::bytes`].
    pub contents: Range<usize>,
    /// The memory taken, which is zeros after the contents.
    pub size: u64,
}

/// Where a bare program keeps its ends of the host-target interface.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct HtifWords {
    pub tohost: PhysAddr,
    pub fromhost: Option<PhysAddr>,
}

impl Segment {
    pub fn span(&self) -> Range<u64> {
        self.address.0..self.address.0.saturating_add(self.size)
    }
}

impl Program {
    /// Reads the file at `path`. It goes to `home` unless it names a place in RAM itself.
    pub fn read(path: &Path, role: Role, home: PhysAddr) -> Result<Self, Fault> {
        let parse = |bytes: Vec<u8>| match bytes.starts_with(elf::MAGIC) {
            true => elf::parse(bytes, role, home),
            false => flat::parse(bytes, role, home),
        };
        let blame = |problem: Problem| problem.of(role.name(), path);
        file::read(path).and_then(flat::unwrap).and_then(parse).map_err(blame)
    }

    /// From its first address to its last, gaps and all.
    pub fn span(&self) -> Range<u64> {
        self.segments[0].address.0..self.segments[self.segments.len() - 1].span().end
    }

    /// Claims the memory after the program, up to `end`.
    pub fn extend_to(&mut self, end: u64) {
        let last = self.segments.last_mut().expect("a program has a segment");
        last.size = last.size.max(end.saturating_sub(last.address.0));
    }

    /// What to put where in memory that is all zeros.
    pub fn pieces(&self) -> impl Iterator<Item = (PhysAddr, &[u8])> {
        self.segments.iter().map(|part| (part.address, &self.bytes[part.contents.clone()]))
    }
}
