//! A hash table of numbers whose keys live elsewhere. Unlike a general one, it says where a hash
//! will land, so that a batch of lookups in a table far larger than the cache can wait together.

use super::{AHEAD, NONE, prefetch};

/// Open addressing, with at most `EIGHTHS` in eight entries used. Each is a hash and a number.
#[derive(Default)]
pub struct IdTable<const EIGHTHS: usize = 4> {
    entries: Vec<(u32, u32)>,
    len: usize,
}

impl<const EIGHTHS: usize> IdTable<EIGHTHS> {
    pub fn with_capacity(capacity: usize) -> Self {
        let mut table = Self::default();
        table.reserve(capacity);
        table
    }

    pub fn len(&self) -> u32 {
        self.len as u32
    }

    #[inline]
    pub fn reserve(&mut self, more: usize) {
        let least = (self.len + more) * 8 / EIGHTHS;
        if least >= self.entries.len() {
            self.grow((least + 1).next_power_of_two());
        }
    }

    #[cold]
    fn grow(&mut self, size: usize) {
        for (hash, number) in std::mem::replace(&mut self.entries, vec![(0, NONE); size]) {
            if number != NONE {
                let place = self.probe(hash, |_| false);
                self.entries[place] = (hash, number);
            }
        }
    }

    /// Empties the table and keeps its space.
    pub fn clear(&mut self) {
        self.entries.fill((0, NONE));
        self.len = 0;
    }

    /// Each hash with its number.
    pub fn entries(&self) -> impl Iterator<Item = (u32, u32)> {
        self.entries.iter().copied().filter(|entry| entry.1 != NONE)
    }

    /// Starts to load the place of `hash` into the cache.
    #[inline(always)]
    pub fn prefetch(&self, hash: u32) {
        prefetch(
            &self.entries,
            hash as usize & self.entries.len().wrapping_sub(1),
        );
    }

    /// The place of the matching entry, or the free one where it belongs.
    #[inline]
    fn probe(&self, hash: u32, matches: impl Fn(u32) -> bool) -> usize {
        let mask = self.entries.len() - 1;
        let mut place = hash as usize & mask;
        loop {
            let (other, number) = self.entries[place];
            if number == NONE || (other == hash && matches(number)) {
                return place;
            }
            place = (place + 1) & mask;
        }
    }

    /// The number with this hash that `matches`, or [`NONE`].
    #[inline]
    pub fn find(&self, hash: u32, matches: impl Fn(u32) -> bool) -> u32 {
        if self.len == 0 {
            NONE
        } else {
            self.entries[self.probe(hash, matches)].1
        }
    }

    /// Numbers the distinct hashes, from [`Self::len`] on. Replaces `numbers` with the number of each
    /// of `hashes`, and `new` with the positions of those that were met for the first time.
    pub fn number(&mut self, hashes: &[u32], numbers: &mut Vec<u32>, new: &mut Vec<u32>) {
        self.reserve(hashes.len());
        numbers.resize(hashes.len(), 0);
        new.resize(hashes.len(), 0);
        let (first, mut count, new_places) = (self.len(), 0, &mut new[..]);
        let entries = &mut self.entries[..];
        let mask = entries.len() - 1;
        for &hash in hashes.iter().take(AHEAD) {
            prefetch(entries, hash as usize & mask);
        }
        for (at, (&hash, number)) in hashes.iter().zip(numbers).enumerate() {
            if let Some(&later) = hashes.get(at + AHEAD) {
                prefetch(entries, later as usize & mask);
            }
            let mut place = hash as usize & mask;
            // Whether a hash is new is too random to branch on, so one test covers both ends.
            while u64::from(entries[place].0 ^ hash) * u64::from(!entries[place].1) != 0 {
                place = (place + 1) & mask;
            }
            *number = entries[place].1.min(first + count);
            new_places[count as usize] = at as u32;
            count += u32::from(*number == first + count);
            entries[place] = (hash, *number);
        }
        new.truncate(count as usize);
        self.len += count as usize;
    }

    /// There must be room for one more.
    #[inline]
    pub fn find_or_insert(&mut self, hash: u32, new: u32, matches: impl Fn(u32) -> bool) -> u32 {
        let place = self.probe(hash, matches);
        if self.entries[place].1 == NONE {
            self.entries[place] = (hash, new);
            self.len += 1;
        }
        self.entries[place].1
    }

    pub fn memory(&self) -> usize {
        self.entries.len() * 8
    }
}
