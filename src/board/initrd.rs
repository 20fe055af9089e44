//! The kernel's first files. The kernel unpacks them itself, and carries on with a part of them if
//! they are cut short, so they are checked here.
//!
//! An initrd is a series of cpio archives, each perhaps compressed. The first thing of another
//! kind ends the check and passes: a kernel other than Linux may want anything.

use std::io::{self, Read};
use std::path::Path;

use flate2::bufread::GzDecoder;

use super::error::{Fault, Problem};
use super::file;

/// The "new ASCII" header: a signature, then fields of eight hexadecimal digits.
mod cpio {
    pub const SIGNATURES: [&[u8]; 2] = [b"070701", b"070702"];
    pub const FILE_SIZE: usize = 54;
    pub const NAME_SIZE: usize = 94;
    pub const HEADER_SIZE: usize = 110;
    pub const TRAILER: &[u8] = b"TRAILER!!!\0";
}

pub(super) struct Initrd {
    pub bytes: Vec<u8>,
    /// The least to which it unpacks.
    pub unpacked: u64,
}

impl Initrd {
    /// Reads the file at `path`, for a machine with `memory` bytes.
    pub fn read(path: &Path, memory: u64) -> Result<Self, Fault> {
        let checked = |bytes: Vec<u8>| Ok(Self { unpacked: measure(&bytes, memory)?, bytes });
        file::read(path).and_then(checked).map_err(|problem| problem.of("initrd", path))
    }
}

/// The unpacked size. That of a huge stream is only counted until it is plainly large.
fn measure(mut rest: &[u8], memory: u64) -> Result<u64, Problem> {
    // Counting to the size of a large machine would take minutes.
    let limit = memory.clamp(file::UNPACKED_LIMIT, file::FILE_LIMIT);
    let mut unpacked = 0;
    while unpacked <= limit {
        let before = rest.len();
        if rest.starts_with(file::GZIP) {
            let mut decoder = GzDecoder::new(&mut rest).take(limit + 1 - unpacked);
            unpacked += io::copy(&mut decoder, &mut io::sink()).map_err(file::bad_gzip)?;
        } else if is_cpio(rest) {
            rest = after_cpio(rest).ok_or_else(|| ends_early("cpio archive"))?;
            unpacked += (before - rest.len()) as u64;
        } else if rest.starts_with(file::ZSTD) {
            rest = after_zstd(rest).ok_or_else(|| ends_early("zstd stream"))?;
            unpacked += (before - rest.len()) as u64;
        } else if rest.starts_with(file::XZ) && !has_xz_footer(rest) {
            return Err(ends_early("xz stream"));
        } else {
            return Ok(unpacked + rest.len() as u64);
        }
        rest = &rest[rest.iter().take_while(|&&byte| byte == 0).count()..];
    }
    Ok(unpacked)
}

fn ends_early(what: &str) -> Problem {
    Problem::Truncated(format!("its {what} ends early"))
}

fn is_cpio(bytes: &[u8]) -> bool {
    cpio::SIGNATURES.iter().any(|signature| bytes.starts_with(signature))
}

/// What follows the trailer of the archive at the start of `rest`.
fn after_cpio(mut rest: &[u8]) -> Option<&[u8]> {
    loop {
        let header = rest.get(..cpio::HEADER_SIZE).filter(|header| is_cpio(header))?;
        let number =
            |at: usize| usize::from_str_radix(str::from_utf8(&header[at..][..8]).ok()?, 16).ok();
        let name = rest[cpio::HEADER_SIZE..].get(..number(cpio::NAME_SIZE)?)?;
        let contents = (cpio::HEADER_SIZE + name.len()).next_multiple_of(4);
        rest = rest.get((contents + number(cpio::FILE_SIZE)?).next_multiple_of(4)..)?;
        if name == cpio::TRAILER {
            return Some(rest);
        }
    }
}

/// What follows the frame at the start of `bytes`, going by its block headers (RFC 8878).
fn after_zstd(bytes: &[u8]) -> Option<&[u8]> {
    const SINGLE_SEGMENT: usize = 1 << 5;
    const CHECKSUM: usize = 1 << 2;
    const LAST_BLOCK: usize = 1 << 0;
    const RUN_LENGTH_BLOCK: usize = 1;
    let descriptor = usize::from(*bytes.get(file::ZSTD.len())?);
    let single_segment = usize::from(descriptor & SINGLE_SEGMENT != 0);
    let window = 1 - single_segment;
    let dictionary = [0, 1, 2, 4][descriptor & 3];
    let content_size = [single_segment, 2, 4, 8][descriptor >> 6];
    let mut rest = bytes.get(file::ZSTD.len() + 1 + window + dictionary + content_size..)?;
    loop {
        let header = file::field(rest, 0, 3).ok()? as usize;
        let (kind, size) = (header >> 1 & 3, header >> 3);
        rest = rest.get(3 + if kind == RUN_LENGTH_BLOCK { 1 } else { size }..)?;
        if header & LAST_BLOCK != 0 {
            return rest.get(if descriptor & CHECKSUM != 0 { 4 } else { 0 }..);
        }
    }
}

/// A footer repeats the two bytes of flags that follow the signature, and ends with "YZ".
fn has_xz_footer(bytes: &[u8]) -> bool {
    let Some(&[reserved, check]) = bytes[file::XZ.len()..].first_chunk() else { return false };
    bytes.as_chunks().0.iter().rev().any(|word| *word == [reserved, check, b'Y', b'Z'])
}
