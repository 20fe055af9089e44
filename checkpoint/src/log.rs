//! A list of entries that grows at the end of a file.
//!
//! Each entry is one write, so all but the last are whole whenever the writer dies. Each one's hash
//! is keyed by the hash before it, so none can be dropped, moved or taken from another log.

use std::io::{self, Read, Write};

use blake3::{Hash, OUT_LEN};

/// An entry's length, and then its complement, which tells damage from a file that is cut short.
const PREFIX: usize = 16;

/// Why the next entry cannot be had. The text follows the file's name in a sentence.
#[derive(Debug, thiserror::Error)]
pub enum LogError {
    /// The host would not read it.
    #[error("cannot be read ({0})")]
    Unreadable(#[from] io::Error),
    /// The entry with this number, counted from 1, is not what was written.
    #[error("is damaged: entry {0} of its log does not match its checksum")]
    Damaged(u64),
}

/// The writing end of a log.
pub struct LogWriter<W> {
    file: W,
    chain: Hash,
}

impl<W: Write> LogWriter<W> {
    /// An empty log, which belongs to whatever has the identity `owner`.
    pub fn new(file: W, owner: crate::Hash) -> Self {
        Self { file, chain: owner.0.into() }
    }

    /// Adds an entry.
    pub fn append(&mut self, entry: &[u8]) -> io::Result<()> {
        self.chain = blake3::keyed_hash(self.chain.as_bytes(), entry);
        let length = entry.len() as u64;
        let prefix = [length, !length].map(u64::to_le_bytes);
        self.file.write_all(&[prefix.as_flattened(), entry, self.chain.as_bytes()].concat())
    }

    /// The file.
    pub fn file(&self) -> &W {
        &self.file
    }
}

/// The reading end of a log.
pub struct LogReader<R> {
    file: R,
    chain: Hash,
    entries: u64,
}

impl<R: Read> LogReader<R> {
    /// The log that `file` is at the start of, which belongs to `owner`.
    pub fn new(file: R, owner: crate::Hash) -> Self {
        Self { file, chain: owner.0.into(), entries: 0 }
    }

    /// The next entry, unless the file ends before all of it.
    pub fn next_entry(&mut self) -> Result<Option<Vec<u8>>, LogError> {
        self.entries += 1;
        let Some(prefix) = self.take(PREFIX as u64)? else { return Ok(None) };
        let [length, complement] = [0, 1].map(|n| u64::from_le_bytes(prefix.as_chunks().0[n]));
        if length != !complement {
            return Err(LogError::Damaged(self.entries));
        }
        let (Some(entry), Some(hash)) = (self.take(length)?, self.take(OUT_LEN as u64)?) else {
            return Ok(None);
        };
        self.chain = blake3::keyed_hash(self.chain.as_bytes(), &entry);
        if self.chain == *hash { Ok(Some(entry)) } else { Err(LogError::Damaged(self.entries)) }
    }

    /// Whether the file has no more bytes. It is the last question that can be asked.
    pub fn is_at_end(&mut self) -> io::Result<bool> {
        Ok(self.take(1)?.is_none())
    }

    /// The buffer grows only as bytes come, so a forged length takes no more than the file holds.
    fn take(&mut self, length: u64) -> io::Result<Option<Vec<u8>>> {
        let mut bytes = Vec::new();
        let read = self.file.by_ref().take(length).read_to_end(&mut bytes)?;
        Ok((read as u64 == length).then_some(bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ENTRIES: [&[u8]; 3] = [b"one", b"", b"three"];

    fn written() -> Vec<u8> {
        let mut log = LogWriter::new(Vec::new(), crate::Hash([1; _]));
        ENTRIES.iter().for_each(|entry| log.append(entry).unwrap());
        log.file
    }

    fn read(bytes: &[u8], owner: u8) -> Result<Vec<Vec<u8>>, LogError> {
        let mut log = LogReader::new(bytes, crate::Hash([owner; _]));
        std::iter::from_fn(|| log.next_entry().transpose()).collect()
    }

    #[test]
    fn a_log_that_is_cut_short_gives_its_whole_entries() {
        let (bytes, ends) = (written(), [48 + 3, 2 * 48 + 3, 3 * 48 + 8]);
        for length in 0..=bytes.len() {
            let whole = ends.iter().filter(|&&end| end <= length).count();
            assert_eq!(read(&bytes[..length], 1).unwrap(), ENTRIES[..whole]);
        }
    }

    #[test]
    fn a_flipped_bit_a_dropped_entry_and_another_owner_are_all_damage() {
        let bytes = written();
        for bit in 0..8 * bytes.len() {
            let mut flipped = bytes.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(matches!(read(&flipped, 1), Err(LogError::Damaged(_))), "bit {bit}");
        }
        assert!(matches!(read(&bytes[48 + 3..], 1), Err(LogError::Damaged(1))));
        assert!(matches!(read(&bytes, 2), Err(LogError::Damaged(1))));
    }
}
