//! Making a qcow2 file in one pass.
//!
//! The header and the first-level table have the first clusters. Data follows in the disk's order,
//! each second-level table after what it maps, and the reference counts come last. Every cluster of
//! the file is used exactly once.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use super::entry::{UNSHARED, ZEROS};
use super::header::{Backing, NAME_LIMIT, NewHeader, SIZE_LIMIT};

const CLUSTER_BITS: u32 = 16;
const CLUSTER: u64 = 1 << CLUSTER_BITS;
/// The entries in one cluster of a table.
const ENTRIES: u64 = CLUSTER / 8;
/// A reference count is as wide as this.
type Count = u16;

pub struct Writer<'a> {
    file: &'a File,
    size: u64,
    backing: Option<Backing>,
    l1: Vec<u64>,
    /// The second-level table that is being filled, with its index.
    l2: Option<(usize, Vec<u64>)>,
    /// The clusters that are taken.
    clusters: u64,
}

impl<'a> Writer<'a> {
    /// The bytes that [`Writer::put`] takes at a time.
    pub const CLUSTER: u64 = CLUSTER;

    /// Starts on a disk of `size` bytes, in an empty `file`.
    pub fn new(file: &'a File, size: u64, backing: Option<Backing>) -> io::Result<Self> {
        if backing.as_ref().is_some_and(|it| it.name.as_os_str().len() > NAME_LIMIT) {
            return Err(io::Error::other(format!("its base's path is over {NAME_LIMIT} bytes")));
        }
        if size > SIZE_LIMIT {
            return Err(io::Error::other(format!("the disk is over {} TiB", SIZE_LIMIT >> 40)));
        }
        let tables = size.div_ceil(ENTRIES * CLUSTER);
        let (l1, clusters) = (vec![0; tables as usize], 1 + tables.div_ceil(ENTRIES));
        Ok(Self { file, size, backing, l1, l2: None, clusters })
    }

    /// Stores the disk's cluster `number`, which comes after all that have been stored.
    pub fn put(&mut self, number: u64, data: &[u8]) -> io::Result<()> {
        let index = (number / ENTRIES) as usize;
        if self.l2.as_ref().is_some_and(|(open, _)| *open != index) {
            self.close_table()?;
        }
        let is_zeros = data.iter().all(|&byte| byte == 0);
        let entry = if is_zeros { ZEROS } else { self.append(data)? | UNSHARED };
        let (_, table) = self.l2.get_or_insert_with(|| (index, vec![0; ENTRIES as usize]));
        table[(number % ENTRIES) as usize] = entry;
        Ok(())
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.close_table()?;
        self.file.write_all_at(&encode(&self.l1), CLUSTER)?;

        // The counts cover their own clusters too.
        let per_block = CLUSTER / size_of::<Count>() as u64;
        let total = |blocks: u64| self.clusters + blocks + blocks.div_ceil(ENTRIES);
        let blocks = (1..).find(|&blocks| blocks * per_block >= total(blocks));
        let total = total(blocks.expect("each block covers more than it adds"));
        let mut table = Vec::new();
        for first in (0..total).step_by(per_block as usize) {
            let counts = Count::to_be_bytes(1).repeat(per_block.min(total - first) as usize);
            table.push(self.append(&counts)?);
        }
        let header = NewHeader {
            cluster_bits: CLUSTER_BITS,
            size: self.size,
            l1_offset: CLUSTER,
            l1_entries: self.l1.len() as u32,
            refcount_offset: self.append(&encode(&table))?,
            refcount_clusters: (table.len() as u64).div_ceil(ENTRIES) as u32,
            refcount_order: Count::BITS.ilog2(),
            backing: self.backing,
        };
        self.file.set_len(total * CLUSTER)?;
        self.file.write_all_at(&header.encode(), 0)
    }

    fn close_table(&mut self) -> io::Result<()> {
        if let Some((index, table)) = self.l2.take() {
            self.l1[index] = self.append(&encode(&table))? | UNSHARED;
        }
        Ok(())
    }

    /// Puts `bytes` into clusters of their own, and gives their offset.
    fn append(&mut self, bytes: &[u8]) -> io::Result<u64> {
        let offset = self.clusters * CLUSTER;
        self.clusters += (bytes.len() as u64).div_ceil(CLUSTER);
        self.file.write_all_at(bytes, offset).map(|()| offset)
    }
}

fn encode(table: &[u64]) -> Vec<u8> {
    table.iter().flat_map(|entry| entry.to_be_bytes()).collect()
}
