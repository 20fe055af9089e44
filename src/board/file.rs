//! Reading a boot file, and telling from its signature what it is not.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use flate2::bufread::GzDecoder;
use orrery_checkpoint::Kind;

use super::error::Problem;

/// The most bytes in a firmware, kernel or initrd file.
pub(super) const FILE_LIMIT: u64 = 2 << 30;
/// The most bytes to which a compressed firmware or kernel may unpack.
pub(super) const UNPACKED_LIMIT: u64 = 512 << 20;

pub(super) const GZIP: &[u8] = b"\x1f\x8b\x08";
pub(super) const XZ: &[u8] = b"\xfd7zXZ\0";
pub(super) const ZSTD: &[u8] = b"\x28\xb5\x2f\xfd";

/// Formats, each with the offset and the bytes of its signature.
type Signatures = [(&'static str, usize, &'static [u8])];

const COMPRESSED: &Signatures = &[
    ("xz", 0, XZ),
    ("zstd", 0, ZSTD),
    ("bzip2", 4, b"1AY&SY"),
    ("LZ4", 0, b"\x02\x21\x4c\x18"),
    ("LZ4", 0, b"\x04\x22\x4d\x18"),
    ("LZO", 0, b"\x89LZO"),
    ("zip", 0, b"PK\x03\x04"),
];
const FOREIGN: &Signatures = &[
    ("x86", 0x202, b"HdrS"),
    ("64-bit Arm", 0x38, b"ARM\x64"),
    ("32-bit Arm", 0x24, b"\x18\x28\x6f\x01"),
];
const NOT_CODE: &Signatures = &[
    ("a U-Boot uImage", 0, b"\x27\x05\x19\x56"),
    ("a device tree or FIT image", 0, b"\xd0\x0d\xfe\xed"),
    ("a cpio archive", 0, b"07070"),
    ("a tar archive", 0x101, b"ustar"),
    ("a library or Debian package", 0, b"!<arch>\n"),
    ("a qcow2 disk", 0, b"QFI\xfb"),
];

/// The contents of a regular file that is neither empty nor absurdly large.
pub(super) fn read(path: &Path) -> Result<Vec<u8>, Problem> {
    // Opening a pipe would wait for a writer, so this comes first.
    let metadata = path.metadata()?;
    match metadata.len() {
        _ if metadata.is_dir() => Err(Problem::NotAFile("a directory")),
        _ if !metadata.is_file() => Err(Problem::NotAFile("a pipe, socket or device")),
        0 => Err(Problem::Empty),
        1..=FILE_LIMIT => refuse_stored(path).and_then(|()| Ok(fs::read(path)?)),
        _ => Err(Problem::TooLarge),
    }
}

/// Refuses a regular file that is a checkpoint or a recording.
pub(super) fn refuse_stored(path: &Path) -> Result<(), Problem> {
    Kind::of(&File::open(path)?).map_or(Ok(()), |kind| Err(Problem::Stored(kind)))
}

/// What the gzip stream at the start of `bytes` holds.
pub(super) fn gunzip(bytes: &[u8]) -> Result<Vec<u8>, Problem> {
    let mut unpacked = Vec::new();
    let mut decoder = GzDecoder::new(bytes).take(UNPACKED_LIMIT + 1);
    match decoder.read_to_end(&mut unpacked).map_err(bad_gzip)? as u64 {
        0 => Err(Problem::Empty),
        1..=UNPACKED_LIMIT => Ok(unpacked),
        _ => Err(Problem::UnpacksTooLarge),
    }
}

pub(super) fn bad_gzip(error: io::Error) -> Problem {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => Problem::Truncated("its gzip stream ends early".into()),
        _ => Problem::Damaged(format!("gzip: {error}")),
    }
}

/// Refuses what is known not to be a flat RISC-V binary. Such a binary has no signature of its own.
pub(super) fn refuse_other_formats(bytes: &[u8]) -> Result<(), Problem> {
    let find = |formats: &Signatures| {
        formats.iter().find(|(_, offset, magic)| has(bytes, *offset, magic)).map(|found| found.0)
    };
    let problem = (find(COMPRESSED).map(|name| Problem::Compressed(name.into())))
        .or_else(|| find(FOREIGN).map(|name| Problem::Foreign(name.into())))
        .or_else(|| find(NOT_CODE).map(Problem::NotCode))
        .or_else(|| is_text(bytes).then_some(Problem::NotCode("text")));
    problem.map_or(Ok(()), Err)
}

/// A failed download leaves a web page, and a missing Git LFS a note.
fn is_text(bytes: &[u8]) -> bool {
    // A few instructions can be printable by chance, but a whole line of them is not.
    let printable = |c: char| !c.is_control() || c.is_ascii_whitespace();
    (bytes.len() >= 32 || bytes.ends_with(b"\n"))
        && str::from_utf8(bytes).is_ok_and(|text| text.chars().all(printable))
}

/// Whether `magic` is at `offset`.
pub(super) fn has(bytes: &[u8], offset: usize, magic: &[u8]) -> bool {
    bytes.get(offset..).is_some_and(|rest| rest.starts_with(magic))
}

/// The little-endian number of `size` bytes at `offset`, in a header that should be there.
pub(super) fn field(bytes: &[u8], offset: usize, size: usize) -> Result<u64, Problem> {
    let short = || Problem::Truncated(format!("it ends within a header, at {} bytes", bytes.len()));
    let field = bytes.get(offset..offset + size).ok_or_else(short)?;
    Ok(field.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte)))
}
