//! Telling what kind of image a file is.

use orrery_machine::Page;

use super::source::Source;
use super::{DiskError, SECTOR, qcow2};

/// A format that can be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// The file is the disk.
    Raw,
    /// QEMU's own.
    Qcow2,
}

impl Format {
    /// What QEMU calls it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Raw => "raw",
            Self::Qcow2 => "qcow2",
        }
    }

    pub(super) fn named(name: &[u8]) -> Option<Self> {
        [Self::Raw, Self::Qcow2].into_iter().find(|format| format.name().as_bytes() == name)
    }
}

/// A format's name, with the offset and the bytes of its signature.
type Signature = (&'static str, usize, &'static [u8]);

const QCOW2: [Signature; 1] = [("qcow2", 0, qcow2::MAGIC)];
const FOREIGN: [Signature; 7] = [
    ("QED", 0, b"QED\0"),
    ("VMDK", 0, b"KDMV"),
    ("VMDK", 0, b"# Disk DescriptorFile"),
    ("VMDK", 0, b"COWD"),
    ("VHD", 0, b"conectix"),
    ("VHDX", 0, b"vhdxfile"),
    ("VDI", 0x40, b"\x7f\x10\xda\xbe"),
];
const COMPRESSED: [Signature; 5] = [
    ("gzip", 0, b"\x1f\x8b\x08"),
    ("xz", 0, b"\xfd7zXZ\0"),
    ("zstd", 0, b"\x28\xb5\x2f\xfd"),
    ("bzip2", 4, b"1AY&SY"),
    ("zip", 0, b"PK\x03\x04"),
];

pub(super) fn detect(source: &Source) -> Result<Format, DiskError> {
    let mut head = [0; 2048];
    source.read(0, &mut head)?;
    if signed(&head, &QCOW2).is_some() {
        return Ok(Format::Qcow2);
    }
    if let Some(name) = signed(&head, &FOREIGN) {
        return Err(DiskError::Foreign(name));
    }
    if let Some(name) = signed(&head, &COMPRESSED) {
        return Err(DiskError::Compressed(name));
    }
    match (source.opened.size, ext_size(&head)) {
        (0, _) => Err(DiskError::Empty),
        (size @ ..SECTOR, _) => Err(DiskError::TooSmall(size)),
        (size, Some(expected)) if size < expected => Err(DiskError::Truncated { size, expected }),
        _ => Ok(Format::Raw),
    }
}

/// The format, other than raw, for which a file that starts with `head` would be taken.
pub(super) fn disguise(head: &Page) -> Option<&'static str> {
    // QEMU also knows a VMDK descriptor by its first line that is not blank or a comment.
    let mut lines = head.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    let first_line = lines.find(|line| !line.is_empty() && !line.starts_with(b"#"));
    let descriptor = first_line.filter(|line| line.starts_with(b"version=")).map(|_| "VMDK");
    [&QCOW2[..], &FOREIGN, &COMPRESSED].into_iter().find_map(|it| signed(head, it)).or(descriptor)
}

fn signed(head: &[u8], signatures: &[Signature]) -> Option<&'static str> {
    let found = signatures.iter().find(|(_, offset, magic)| head[*offset..].starts_with(magic));
    found.map(|(name, ..)| *name)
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
