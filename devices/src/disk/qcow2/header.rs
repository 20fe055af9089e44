//! The first cluster of a qcow2 file.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::disk::format::Format;
use crate::disk::source::Source;
use crate::disk::{DiskError, Identity, SECTOR};

pub const MAGIC: &[u8] = b"QFI\xfb";
/// The most bytes in a backing file's name.
pub const NAME_LIMIT: usize = 1023;
/// The most bytes in a disk.
pub const SIZE_LIMIT: u64 = 1 << 50;
/// The most entries in a first-level table, as in QEMU.
const L1_LIMIT: u64 = 4 << 20;

/// Where the fields are.
mod field {
    pub const VERSION: usize = 4;
    pub const BACKING_OFFSET: usize = 8;
    pub const BACKING_LENGTH: usize = 16;
    pub const CLUSTER_BITS: usize = 20;
    pub const SIZE: usize = 24;
    pub const ENCRYPTION: usize = 32;
    pub const L1_ENTRIES: usize = 36;
    pub const L1_OFFSET: usize = 40;
    pub const REFCOUNT_OFFSET: usize = 48;
    pub const REFCOUNT_CLUSTERS: usize = 56;
    pub const END_OF_VERSION_2: usize = 72;
    pub const INCOMPATIBLE: usize = 72;
    pub const REFCOUNT_ORDER: usize = 96;
    pub const LENGTH: usize = 100;
    pub const END_OF_VERSION_3: usize = 104;
    pub const COMPRESSION: usize = 104;
}

/// The features that a reader has to know.
mod incompatible {
    /// It concerns only the reference counts, which a reader never needs.
    pub const DIRTY: u64 = 1 << 0;
    pub const CORRUPT: u64 = 1 << 1;
    pub const EXTERNAL_DATA: u64 = 1 << 2;
    pub const COMPRESSION: u64 = 1 << 3;
    pub const SUBCLUSTERS: u64 = 1 << 4;
}

mod extension {
    pub const END: u32 = 0;
    pub const BACKING_FORMAT: u32 = 0xe279_2aca;
    /// Orrery's own: the identity of the backing file.
    pub const BACKING_IDENTITY: u32 = u32::from_be_bytes(*b"ORRY");
}

/// What a reader needs of a header.
pub struct Header {
    pub version: u32,
    pub cluster_bits: u32,
    pub size: u64,
    pub l1_offset: u64,
    pub has_subclusters: bool,
    pub compression: Compression,
    pub backing: Option<Backing>,
}

#[derive(Clone, Copy)]
pub enum Compression {
    Deflate,
    Zstd,
}

/// What an image says about the file that backs it.
pub struct Backing {
    /// If relative, it starts from the image's folder.
    pub name: PathBuf,
    pub format: Option<Format>,
    pub identity: Option<Identity>,
}

/// What a writer has to say in a header.
pub struct NewHeader {
    pub cluster_bits: u32,
    pub size: u64,
    pub l1_offset: u64,
    pub l1_entries: u32,
    pub refcount_offset: u64,
    pub refcount_clusters: u32,
    pub refcount_order: u32,
    pub backing: Option<Backing>,
}

impl Header {
    pub fn read(source: &Source) -> Result<Self, DiskError> {
        let mut bytes = vec![0; SECTOR as usize];
        source.read(0, &mut bytes)?;
        ensure(bytes.starts_with(MAGIC), "it lacks the signature")?;
        let (version, cluster_bits) =
            (word(&bytes, field::VERSION), word(&bytes, field::CLUSTER_BITS));
        if !(2..=3).contains(&version) {
            return Err(DiskError::Unsupported(format!("version {version} of the format")));
        }
        ensure((9..=21).contains(&cluster_bits), "its clusters are not of 512 bytes to 2 MiB")?;
        bytes.resize(1 << cluster_bits, 0);
        source.read(0, &mut bytes)?;

        let (features, length) = match version {
            2 => (0, field::END_OF_VERSION_2),
            _ => (long(&bytes, field::INCOMPATIBLE), word(&bytes, field::LENGTH) as usize),
        };
        let lengths = field::END_OF_VERSION_3..=bytes.len();
        ensure(version == 2 || lengths.contains(&length), "its header has an impossible length")?;
        check_features(features, word(&bytes, field::ENCRYPTION))?;
        let header = Self {
            version,
            cluster_bits,
            // QEMU leaves out a partial last sector.
            size: long(&bytes, field::SIZE) / SECTOR * SECTOR,
            l1_offset: long(&bytes, field::L1_OFFSET),
            has_subclusters: features & incompatible::SUBCLUSTERS != 0,
            compression: compression(&bytes[..length], features)?,
            backing: backing(&bytes, length)?,
        };
        header.check_tables(word(&bytes, field::L1_ENTRIES).into(), source.opened.size)?;
        Ok(header)
    }

    pub fn cluster_size(&self) -> u64 {
        1 << self.cluster_bits
    }

    /// The bytes in an entry of a second-level table.
    pub fn entry_size(&self) -> u64 {
        if self.has_subclusters { 16 } else { 8 }
    }

    /// The bytes of the disk that one second-level table maps.
    pub fn table_span(&self) -> u64 {
        self.cluster_size() / self.entry_size() * self.cluster_size()
    }

    fn check_tables(&self, l1_entries: u64, file_size: u64) -> Result<(), DiskError> {
        ensure(self.size != 0, "its disk has no sectors")?;
        if self.size > SIZE_LIMIT {
            return Err(DiskError::Unsupported(format!("over {} TiB", SIZE_LIMIT >> 40)));
        }
        ensure(!self.has_subclusters || self.cluster_bits >= 14, "its subclusters are too small")?;
        let needed = self.size.div_ceil(self.table_span());
        ensure((needed..=L1_LIMIT).contains(&l1_entries), "its L1 table does not fit its size")?;
        let is_placed = self.l1_offset != 0 && self.l1_offset.is_multiple_of(self.cluster_size());
        ensure(is_placed, "its L1 table is misplaced")?;
        let end = self.l1_offset.saturating_add(8 * needed);
        ensure(end <= file_size, "its L1 table lies past its end")
    }
}

impl NewHeader {
    /// A header of version 3, with its extensions and the name of its backing file.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![0; field::END_OF_VERSION_3];
        let mut extend = |kind: u32, data: &[u8]| {
            bytes.extend([kind, data.len() as u32].map(u32::to_be_bytes).as_flattened());
            bytes.extend(data);
            bytes.resize(bytes.len().next_multiple_of(8), 0);
        };
        if let Some(Backing { format, identity, .. }) = &self.backing {
            format.iter().for_each(|it| extend(extension::BACKING_FORMAT, it.name().as_bytes()));
            identity.iter().for_each(|it| extend(extension::BACKING_IDENTITY, it.as_bytes()));
        }
        extend(extension::END, &[]);
        let name = self.backing.as_ref().map(|backing| backing.name.as_os_str().as_bytes());
        let (name_offset, name) = name.map_or((0, &[][..]), |name| (bytes.len() as u64, name));
        bytes.extend(name);

        let mut put = |at: usize, value: &[u8]| bytes[at..][..value.len()].copy_from_slice(value);
        put(0, MAGIC);
        put(field::VERSION, &3_u32.to_be_bytes());
        put(field::BACKING_OFFSET, &name_offset.to_be_bytes());
        put(field::BACKING_LENGTH, &(name.len() as u32).to_be_bytes());
        put(field::CLUSTER_BITS, &self.cluster_bits.to_be_bytes());
        put(field::SIZE, &self.size.to_be_bytes());
        put(field::L1_ENTRIES, &self.l1_entries.to_be_bytes());
        put(field::L1_OFFSET, &self.l1_offset.to_be_bytes());
        put(field::REFCOUNT_OFFSET, &self.refcount_offset.to_be_bytes());
        put(field::REFCOUNT_CLUSTERS, &self.refcount_clusters.to_be_bytes());
        put(field::REFCOUNT_ORDER, &self.refcount_order.to_be_bytes());
        put(field::LENGTH, &(field::END_OF_VERSION_3 as u32).to_be_bytes());
        bytes
    }
}

fn check_features(features: u64, encryption: u32) -> Result<(), DiskError> {
    use incompatible::*;
    let unknown = features & !(DIRTY | CORRUPT | EXTERNAL_DATA | COMPRESSION | SUBCLUSTERS);
    let lack = if encryption != 0 {
        "encryption".to_owned()
    } else if features & EXTERNAL_DATA != 0 {
        "an external data file".to_owned()
    } else if unknown != 0 {
        format!("the unknown incompatible feature {}", unknown.trailing_zeros())
    } else {
        return ensure(features & CORRUPT == 0, "it is marked as corrupt");
    };
    Err(DiskError::Unsupported(lack))
}

fn compression(header: &[u8], features: u64) -> Result<Compression, DiskError> {
    let kind = header.get(field::COMPRESSION).copied().unwrap_or(0);
    let is_flagged = features & incompatible::COMPRESSION != 0;
    ensure(is_flagged == (kind != 0), "its header names two kinds of compression")?;
    match kind {
        0 => Ok(Compression::Deflate),
        1 => Ok(Compression::Zstd),
        _ => Err(DiskError::Unsupported(format!("the unknown compression {kind}"))),
    }
}

/// What the first `cluster`, whose extensions start at `at`, says about a backing file.
fn backing(cluster: &[u8], mut at: usize) -> Result<Option<Backing>, DiskError> {
    let (start, length) =
        (long(cluster, field::BACKING_OFFSET), word(cluster, field::BACKING_LENGTH) as usize);
    if start == 0 || length == 0 {
        return Ok(None);
    }
    let fits = length <= NAME_LIMIT && start.saturating_add(length as u64) <= cluster.len() as u64;
    ensure(fits && start >= at as u64, "the name of its backing file is misplaced")?;
    let (extensions, name) = cluster.split_at(start as usize);
    let name = OsStr::from_bytes(&name[..length]).into();

    let mut backing = Backing { name, format: None, identity: None };
    while at + 8 <= extensions.len() && word(extensions, at) != extension::END {
        let data = extensions[at + 8..].get(..word(extensions, at + 4) as usize);
        let data = data.ok_or(DiskError::Damaged("an extension of its header is too long"))?;
        match word(extensions, at) {
            extension::BACKING_FORMAT => {
                let lack = || format!("a backing file in the format `{}`", data.escape_ascii());
                let format = Format::named(data).ok_or_else(|| DiskError::Unsupported(lack()))?;
                backing.format = Some(format);
            }
            extension::BACKING_IDENTITY => {
                let damaged = DiskError::Damaged("the identity of its backing file is malformed");
                backing.identity = Some(Identity::from_bytes(data).ok_or(damaged)?);
            }
            _ => {}
        }
        at += 8 + data.len().next_multiple_of(8);
    }
    Ok(Some(backing))
}

fn ensure(is_sound: bool, fault: &'static str) -> Result<(), DiskError> {
    if is_sound { Ok(()) } else { Err(DiskError::Damaged(fault)) }
}

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(bytes[at..].as_chunks().0[0])
}

fn long(bytes: &[u8], at: usize) -> u64 {
    u64::from_be_bytes(bytes[at..].as_chunks().0[0])
}
