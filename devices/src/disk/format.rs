//! Telling what kind of image a file is.

use std::io;

use super::SECTOR;
use super::source::Source;

/// Why a file cannot be a disk. The text follows the file's name in a sentence.
#[derive(Debug, thiserror::Error)]
pub enum DiskError {
    /// The host would not open or read it.
    #[error("cannot be read ({0}); check its path and permissions")]
    Unreadable(#[from] io::Error),
    /// It is something other than a regular file.
    #[error("is {0}; give a raw disk image")]
    NotAFile(&'static str),
    /// It holds nothing.
    #[error("is empty; give a raw disk image")]
    Empty,
    /// It holds less than a sector.
    #[error("holds {0} bytes, less than one sector; give a raw disk image")]
    TooSmall(u64),
    /// It is another emulator's image.
    #[error("is a {0} image, not a raw one; convert it with `qemu-img convert -O raw`")]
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
}

/// Formats, with the offset and the bytes of their signatures.
const FOREIGN: [(&str, usize, &[u8]); 7] = [
    ("qcow2", 0, b"QFI\xfb"),
    ("QED", 0, b"QED\0"),
    ("VMDK", 0, b"KDMV"),
    ("VMDK", 0, b"# Disk DescriptorFile"),
    ("VHD", 0, b"conectix"),
    ("VHDX", 0, b"vhdxfile"),
    ("VDI", 0x40, b"\x7f\x10\xda\xbe"),
];
const COMPRESSED: [(&str, usize, &[u8]); 5] = [
    ("gzip", 0, b"\x1f\x8b\x08"),
    ("xz", 0, b"\xfd7zXZ\0"),
    ("zstd", 0, b"\x28\xb5\x2f\xfd"),
    ("bzip2", 4, b"1AY&SY"),
    ("zip", 0, b"PK\x03\x04"),
];

pub(super) fn check_raw(raw: &Source) -> Result<(), DiskError> {
    let mut head = [0; 2048];
    raw.read(0, &mut head)?;
    let signed = |(_, offset, magic): &(_, usize, &[u8])| head[*offset..].starts_with(magic);
    if let Some((name, ..)) = FOREIGN.into_iter().find(signed) {
        return Err(DiskError::Foreign(name));
    }
    if let Some((name, ..)) = COMPRESSED.into_iter().find(signed) {
        return Err(DiskError::Compressed(name));
    }
    match (raw.opened.size, ext_size(&head)) {
        (0, _) => Err(DiskError::Empty),
        (size @ ..SECTOR, _) => Err(DiskError::TooSmall(size)),
        (size, Some(expected)) if size < expected => Err(DiskError::Truncated { size, expected }),
        _ => Ok(()),
    }
}

/// The size that an ext2, ext3 or ext4 superblock gives its file system, up to 2^32 blocks.
fn ext_size(head: &[u8; 2048]) -> Option<u64> {
    const SUPERBLOCK: usize = 1024;
    const BLOCKS: usize = 0x04;
    const LOG_BLOCK_SIZE: usize = 0x18;
    const MAGIC: usize = 0x38;
    const REVISION: usize = 0x4c;
    let field = |offset: usize| u32::from_le_bytes(head[SUPERBLOCK + offset..].as_chunks().0[0]);
    let plausible =
        field(MAGIC) as u16 == 0xef53 && field(LOG_BLOCK_SIZE) <= 6 && field(REVISION) <= 1;
    plausible.then(|| u64::from(field(BLOCKS)) * (1024 << field(LOG_BLOCK_SIZE)))
}
