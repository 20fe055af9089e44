//! Small sets of small numbers.

use std::ops::Range;

/// A set of numbers below `64 * WORDS`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BitSet<const WORDS: usize>([u64; WORDS]);

impl<const WORDS: usize> Default for BitSet<WORDS> {
    fn default() -> Self {
        Self([0; WORDS])
    }
}

impl<const WORDS: usize> BitSet<WORDS> {
    #[inline]
    pub fn insert(&mut self, n: usize) {
        self.0[n / 64] |= 1 << (n % 64);
    }

    #[inline]
    pub fn remove(&mut self, n: usize) {
        self.0[n / 64] &= !(1 << (n % 64));
    }

    #[inline]
    pub fn contains(&self, n: usize) -> bool {
        self.0[n / 64] >> (n % 64) & 1 != 0
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0 == [0; WORDS]
    }

    pub fn insert_all(&mut self, range: Range<usize>) {
        masks(range).for_each(|(word, mask)| self.0[word] |= mask);
    }

    /// Removes the members in `range` and gives them.
    pub fn take(&mut self, range: Range<usize>) -> Self {
        let mut taken = Self::default();
        for (word, mask) in masks(range) {
            taken.0[word] = self.0[word] & mask;
            self.0[word] &= !mask;
        }
        taken
    }

    /// The members, in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = usize> {
        self.0.iter().enumerate().flat_map(|(index, &word)| {
            let mut rest = word;
            std::iter::from_fn(move || {
                let bit = (rest != 0).then_some(rest.trailing_zeros() as usize)?;
                rest &= rest - 1;
                Some(64 * index + bit)
            })
        })
    }
}

/// The words that `range` touches, each with the bits that it covers.
fn masks(range: Range<usize>) -> impl Iterator<Item = (usize, u64)> {
    (range.start / 64..range.end.div_ceil(64)).map(move |word| {
        let below = |bound: usize| match bound.saturating_sub(64 * word) {
            bits @ 0..64 => (1 << bits) - 1,
            _ => u64::MAX,
        };
        (word, below(range.end) & !below(range.start))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn taking_a_range_splits_the_set_at_its_bounds() {
        let mut set = BitSet::<3>::default();
        [0, 62, 63, 64, 127, 128, 129, 191].into_iter().for_each(|n| set.insert(n));
        assert_eq!(set.take(63..129).iter().collect::<Vec<_>>(), [63, 64, 127, 128]);
        assert_eq!(set.iter().collect::<Vec<_>>(), [0, 62, 129, 191]);
    }
}
