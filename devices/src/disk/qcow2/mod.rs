//! QEMU's qcow2 format: a disk in clusters, which two levels of tables find in the file.
//!
//! Nothing that is allocated depends on the file, other than on the size of a cluster, which is at
//! most 2 MiB. Tables are read in small pieces, as they are needed, and checked as they are used.

mod header;
mod read;
mod write;

pub(super) use self::header::{Backing, MAGIC};
pub(super) use self::read::{Place, Reader};
pub(super) use self::write::Writer;

/// The parts of a table's entry.
mod entry {
    /// The cluster reads as zeros, whatever backs it.
    pub const ZEROS: u64 = 1 << 0;
    pub const OFFSET: u64 = (1 << 56) - (1 << 9);
    pub const COMPRESSED: u64 = 1 << 62;
    /// Nothing else refers to the same cluster of the file.
    pub const UNSHARED: u64 = 1 << 63;
}
