//! Frames: the pages of one group, compressed together and apart from all others.

use std::{array, io};

use orrery_machine::{PAGE_SIZE, Page};
use serde::{Deserialize, Serialize};

use crate::{Fault, Hash};

/// The pages of a group. They fill one huge page of the host's, so no two threads fault on one.
pub(crate) const GROUP: usize = 512;
pub(crate) const GROUP_BYTES: usize = GROUP * PAGE_SIZE as usize;
/// More than either codec makes of a group that does not compress.
const LONGEST_FRAME: u64 = 2 * GROUP_BYTES as u64;
const ZSTD_LEVEL: i32 = 1;

/// How a frame is compressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Codec {
    /// An LZ4 block, for what every restore waits for: it is nearly three times as quick to decode.
    Lz4,
    /// A Zstandard frame, which is a third smaller.
    Zstd,
}

/// Some of a group's pages, a bit each.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Mask(#[serde(with = "serde_bytes")] pub [u8; GROUP / 8]);

/// What the index says of a frame.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Frame {
    pub group: u64,
    /// The pages that it holds, in order.
    pub held: Mask,
    /// The pages that the parent has, and this set has not.
    pub dropped: Mask,
    pub codec: Codec,
    pub length: u64,
    /// Of the compressed bytes.
    pub hash: Hash,
}

impl Mask {
    pub const NONE: Self = Self([0; _]);

    pub fn insert(&mut self, page: usize) {
        self.0[page / 8] |= 1 << (page % 8);
    }

    pub fn contains(&self, page: usize) -> bool {
        self.0[page / 8] & 1 << (page % 8) != 0
    }

    pub fn iter(self) -> impl DoubleEndedIterator<Item = usize> {
        (0..GROUP).filter(move |&page| self.contains(page))
    }

    pub fn count(&self) -> usize {
        self.0.iter().map(|byte| byte.count_ones() as usize).sum()
    }

    pub fn with(self, other: Self) -> Self {
        Self(array::from_fn(|at| self.0[at] | other.0[at]))
    }

    pub fn without(self, other: Self) -> Self {
        Self(array::from_fn(|at| self.0[at] & !other.0[at]))
    }
}

impl Frame {
    /// The frame of `pages`, which are those that are `held`, and its bytes.
    pub fn encode(
        (group, held, dropped): (u64, Mask, Mask),
        pages: &[Page],
        codec: Codec,
    ) -> io::Result<(Self, Vec<u8>)> {
        let bytes = match codec {
            _ if pages.is_empty() => Vec::new(),
            Codec::Lz4 => lz4::block::compress(pages.as_flattened(), None, false)?,
            Codec::Zstd => zstd::bulk::compress(pages.as_flattened(), ZSTD_LEVEL)?,
        };
        let (length, hash) = (bytes.len() as u64, Hash::of(&bytes));
        Ok((Self { group, held, dropped, codec, length, hash }, bytes))
    }

    /// Fills `pages`, of which there are as many as it holds, from its `bytes`.
    pub fn decode(&self, bytes: &[u8], pages: &mut [Page]) -> Result<(), Fault> {
        let output = pages.as_flattened_mut();
        let length = match self.codec {
            Codec::Lz4 => {
                lz4::block::decompress_to_buffer(bytes, Some(output.len() as i32), output).ok()
            }
            Codec::Zstd => zstd::bulk::decompress_to_buffer(bytes, output).ok(),
        };
        Fault::unless(length == Some(output.len()), "a frame does not decode to its pages")
    }

    /// Whether a writer could have made it, for a set of this many `pages`.
    pub fn is_possible(&self, pages: u64) -> bool {
        let last = self.held.with(self.dropped).iter().next_back();
        let number = |last| self.group.checked_mul(GROUP as u64)?.checked_add(last as u64);
        last.and_then(number).is_some_and(|number| number < pages)
            && self.held.without(self.dropped) == self.held
            && self.length <= LONGEST_FRAME
    }
}

/// What a group adds to the hash of its set's contents. `pages` are those that are `present`.
pub(crate) fn summary(group: u64, present: Mask, pages: &[Page]) -> Vec<u8> {
    match pages {
        [] => Vec::new(),
        _ => [&group.to_le_bytes()[..], &present.0, &Hash::of(pages.as_flattened()).0].concat(),
    }
}

/// Room for `count` pages in `buffer`, which is kept from one group to the next.
pub(crate) fn room(buffer: &mut Vec<u8>, count: usize) -> &mut [Page] {
    if buffer.is_empty() {
        *buffer = vec![0; GROUP_BYTES];
    }
    &mut buffer.as_chunks_mut().0[..count]
}
