//! What it takes to put memory, or a disk, back as it was.

use std::collections::BTreeMap;

use crate::PAGE_SIZE;

/// The contents of a page of memory, or of as much of a disk.
pub type Page = [u8; PAGE_SIZE as usize];

/// A page that holds nothing.
pub const ZERO_PAGE: Page = [0; PAGE_SIZE as usize];

/// What an entry costs the host apart from its contents, rounded up.
const ENTRY_BYTES: u64 = 64;

/// The pages that have been written since some moment, each as it was at that moment.
#[derive(Debug)]
pub struct Undo {
    /// Zeros are kept as `None`.
    pages: BTreeMap<u64, Option<Box<Page>>>,
    bytes: u64,
    limit: u64,
    whole: bool,
}

impl Undo {
    /// An empty record that gives up, rather than take more than `limit` bytes of the host's.
    pub fn new(limit: u64) -> Self {
        Self { pages: BTreeMap::new(), bytes: 0, limit, whole: true }
    }

    /// Whether [`Undo::keep`] would do anything for page `number`.
    pub fn wants(&self, number: u64) -> bool {
        self.whole && !self.pages.contains_key(&number)
    }

    /// To be called before page `number`, which holds `contents`, is written.
    pub fn keep(&mut self, number: u64, contents: &Page) {
        if self.wants(number) {
            self.insert(number, (*contents != ZERO_PAGE).then(|| Box::new(*contents)));
            if self.bytes > self.limit {
                *self = Self { whole: false, ..Self::new(0) };
            }
        }
    }

    /// Whether it has kept every page, and has not given up.
    pub fn is_whole(&self) -> bool {
        self.whole
    }

    /// The host memory that it takes.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Each page's number and old contents, in order.
    pub fn pages(&self) -> impl Iterator<Item = (u64, &Page)> {
        self.pages.iter().map(|(&number, page)| (number, page.as_deref().unwrap_or(&ZERO_PAGE)))
    }

    /// Takes in the record that started when this one ended.
    pub fn absorb(&mut self, later: Self) {
        self.whole &= later.whole;
        for (number, contents) in later.pages {
            if self.wants(number) {
                self.insert(number, contents);
            }
        }
    }

    fn insert(&mut self, number: u64, contents: Option<Box<Page>>) {
        self.bytes += ENTRY_BYTES + contents.as_ref().map_or(0, |_| PAGE_SIZE);
        self.pages.insert(number, contents);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn undo(limit: u64, writes: &[(u64, u8)]) -> Undo {
        let mut undo = Undo::new(limit);
        writes.iter().for_each(|&(number, byte)| undo.keep(number, &[byte; _]));
        undo
    }

    #[test]
    fn the_oldest_contents_of_each_page_are_those_kept() {
        let mut first = undo(u64::MAX, &[(5, 1), (5, 2), (9, 0)]);
        first.absorb(undo(u64::MAX, &[(9, 3), (2, 4)]));
        let kept: Vec<_> = first.pages().map(|(number, page)| (number, page[7])).collect();
        assert_eq!(kept, [(2, 4), (5, 1), (9, 0)]);
        assert_eq!(first.bytes(), 2 * PAGE_SIZE + 3 * ENTRY_BYTES);
    }

    #[test]
    fn a_record_that_outgrows_its_limit_frees_its_memory_and_says_so() {
        assert!(undo(3 * PAGE_SIZE, &[(1, 1), (2, 1)]).is_whole());
        let full = undo(3 * PAGE_SIZE, &[(1, 1), (2, 1), (3, 1), (4, 1)]);
        assert_eq!((full.is_whole(), full.bytes()), (false, 0));
    }
}
