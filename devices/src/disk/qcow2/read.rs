//! Finding a disk's bytes in a qcow2 file.

use std::io::{self, Read};
use std::sync::{Mutex, MutexGuard};

use super::entry::{COMPRESSED, OFFSET, UNSHARED, ZEROS};
use super::header::{Backing, Compression, Header};
use crate::disk::source::Source;
use crate::disk::{DiskError, SECTOR};

const SUBCLUSTERS: u64 = 32;
/// The bytes of a table that are read at a time.
const PIECE: u64 = 4096;
/// How many pieces are held: an odd number, as tables start at multiples of a power of two.
const PIECES: usize = 63;
/// Bounds the memory that a zstd frame may ask for, well above the largest cluster.
const WINDOW_BITS: u32 = 23;

pub struct Reader {
    header: Header,
    recent: Mutex<Recent>,
}

/// Where some bytes of the disk are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    /// In the backing file. Without one they are zeros.
    Backing,
    Zeros,
    /// At this offset in the file.
    Plain(u64),
    /// So far into the cluster that this entry describes.
    Compressed {
        entry: u64,
        within: u64,
    },
}

struct Recent {
    /// Pieces of tables, each with its number in the file.
    pieces: [Option<(u64, Box<[u8; PIECE as usize]>)>; PIECES],
    /// The last cluster that was unpacked, with its entry.
    cluster: Option<(u64, Vec<u8>)>,
}

impl Reader {
    pub fn new(source: &Source) -> Result<Self, DiskError> {
        let recent = Recent { pieces: [const { None }; PIECES], cluster: None };
        Ok(Self { header: Header::read(source)?, recent: Mutex::new(recent) })
    }

    pub fn size(&self) -> u64 {
        self.header.size
    }

    pub fn backing(&self) -> Option<&Backing> {
        self.header.backing.as_ref()
    }

    /// Where the disk's byte `offset` is, and how many bytes from there on lie likewise.
    pub fn locate(&self, source: &Source, offset: u64) -> io::Result<(Place, u64)> {
        let header = &self.header;
        let (cluster, span) = (header.cluster_size(), header.table_span());
        let table = self.entry(source, header.l1_offset + offset / span * 8)?;
        let table = self.target(table & !UNSHARED)?;
        if table == 0 {
            return Ok((Place::Backing, span - offset % span));
        }
        let at = table + offset % span / cluster * header.entry_size();
        let (entry, within) = (self.entry(source, at)? & !UNSHARED, offset % cluster);
        if entry & COMPRESSED != 0 {
            return Ok((Place::Compressed { entry, within }, cluster - within));
        }

        let (start, is_stored, is_zeros, grain) = if header.has_subclusters {
            let grain = cluster / SUBCLUSTERS;
            let bits = self.entry(source, at + 8)? >> (within / grain);
            (self.target(entry)?, bits & 1 != 0, bits >> SUBCLUSTERS & 1 != 0, grain)
        } else {
            let zeros = if header.version == 2 { 0 } else { entry & ZEROS };
            (self.target(entry & !zeros)?, entry != 0 && zeros == 0, zeros != 0, cluster)
        };
        let place = match (is_stored, is_zeros) {
            (false, false) => Place::Backing,
            (false, true) => Place::Zeros,
            (true, false) if start != 0 => Place::Plain(start + within),
            (true, _) => return Err(damaged("a subcluster is in an impossible state")),
        };
        Ok((place, grain - within % grain))
    }

    /// Fills `buffer` from a place. What is left to the backing file reads as zeros.
    pub fn read(&self, source: &Source, place: Place, buffer: &mut [u8]) -> io::Result<()> {
        match place {
            Place::Backing | Place::Zeros => buffer.fill(0),
            Place::Plain(offset) => {
                within_file(source, offset + buffer.len() as u64)?;
                source.read(offset, buffer)?;
            }
            Place::Compressed { entry, within } => {
                let mut recent = self.recent();
                let (_, cluster) = match &mut recent.cluster {
                    Some(held) if held.0 == entry => held,
                    other => other.insert((entry, self.unpack(source, entry)?)),
                };
                buffer.copy_from_slice(&cluster[within as usize..][..buffer.len()]);
            }
        }
        Ok(())
    }

    fn unpack(&self, source: &Source, entry: u64) -> io::Result<Vec<u8>> {
        let offset_bits = 62 - (self.header.cluster_bits - 8);
        let offset = entry & ((1 << offset_bits) - 1);
        let sectors = 1 + ((entry & !COMPRESSED) >> offset_bits);
        // The last sector need not be whole.
        within_file(source, (offset / SECTOR + sectors - 1) * SECTOR + 1)?;
        let mut packed = vec![0; (sectors * SECTOR - offset % SECTOR) as usize];
        source.read(offset, &mut packed)?;
        packed.truncate(source.opened.size.saturating_sub(offset) as usize);

        let mut cluster = vec![0; self.header.cluster_size() as usize];
        let unpacked = match self.header.compression {
            Compression::Deflate => {
                flate2::bufread::DeflateDecoder::new(&packed[..]).read_exact(&mut cluster)
            }
            Compression::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(&packed[..])?;
                decoder.window_log_max(WINDOW_BITS)?;
                decoder.read_exact(&mut cluster)
            }
        };
        unpacked.map(|()| cluster).map_err(|_| damaged("a compressed cluster does not unpack"))
    }

    /// The offset in an entry that has lost its flags.
    fn target(&self, entry: u64) -> io::Result<u64> {
        let is_sound = entry & !OFFSET == 0 && entry.is_multiple_of(self.header.cluster_size());
        if is_sound { Ok(entry) } else { Err(damaged("a table has a malformed entry")) }
    }

    /// The entry at `offset` in the file.
    fn entry(&self, source: &Source, offset: u64) -> io::Result<u64> {
        within_file(source, offset + 8)?;
        let (mut recent, number) = (self.recent(), offset / PIECE);
        let (_, piece) = match &mut recent.pieces[number as usize % PIECES] {
            Some(held) if held.0 == number => held,
            other => {
                let mut piece = Box::new([0; _]);
                source.read(number * PIECE, &mut *piece)?;
                other.insert((number, piece))
            }
        };
        Ok(u64::from_be_bytes(piece.as_chunks().0[(offset % PIECE / 8) as usize]))
    }

    fn recent(&self) -> MutexGuard<'_, Recent> {
        self.recent.lock().expect("nothing panics with the lock")
    }
}

fn within_file(source: &Source, end: u64) -> io::Result<()> {
    if end <= source.opened.size { Ok(()) } else { Err(damaged("a table points past its end")) }
}

fn damaged(fault: &str) -> io::Error {
    io::Error::other(format!("it is truncated or damaged: {fault}"))
}
