//! A map from 128-bit digests to ranks, which several threads use at once, a batch at a time. It is
//! far larger than the cache, so unlike a general one it asks for each entry ahead of its use.

use parking_lot::Mutex;

use crate::rows::{AHEAD, prefetch};
use crate::threads::visit_shards;

const SHARDS: usize = 16;

/// In two halves, so that no entry is padded to 32 bytes.
type Key = [u64; 2];

const FREE: Key = [0; 2];

pub struct RankMap(Vec<Mutex<Shard>>);

/// Open addressing.
struct Shard {
    /// A key, and then its rank.
    entries: Vec<[u64; 3]>,
    len: usize,
}

fn key(digest: u128) -> Key {
    [digest as u64, (digest >> 64) as u64 | 1]
}

impl Shard {
    fn with_capacity(capacity: usize) -> Self {
        Self {
            entries: vec![[0; 3]; capacity + capacity / 2 + 1],
            len: 0,
        }
    }

    #[inline]
    fn start(&self, key: Key) -> usize {
        ((u128::from(key[0]) * self.entries.len() as u128) >> 64) as usize
    }

    /// The entry of `key`, or the free one where it belongs.
    #[inline]
    fn entry(&mut self, key: Key) -> &mut [u64; 3] {
        let mut place = self.start(key);
        while ![key, FREE].contains(&[self.entries[place][0], self.entries[place][1]]) {
            place += 1;
            place *= usize::from(place < self.entries.len());
        }
        &mut self.entries[place]
    }

    #[cold]
    fn grow(&mut self) {
        let old = std::mem::replace(self, Self::with_capacity(2 * self.len + 8));
        for entry in old.entries.into_iter().filter(|it| it[..2] != FREE) {
            *self.entry([entry[0], entry[1]]) = entry;
        }
        self.len = old.len;
    }
}

impl RankMap {
    pub const ENTRY_BYTES: usize = size_of::<[u64; 3]>() * 3 / 2;

    pub fn with_capacity(capacity: usize) -> Self {
        let shard = |_| Mutex::new(Shard::with_capacity(capacity / SHARDS));
        Self((0..SHARDS).map(shard).collect())
    }

    /// Gives each of `digests` the least of its ranks so far. Returns whether any was there already.
    pub fn insert(&self, digests: &[u128], ranks: &[u64]) -> bool {
        let mut has_repeats = false;
        self.by_shard(digests, |shard, place, key| {
            if 8 * (shard.len + 1) > 7 * shard.entries.len() {
                shard.grow();
            }
            let entry = shard.entry(key);
            let is_new = entry[..2] == FREE;
            let least = if is_new { u64::MAX } else { entry[2] };
            *entry = [key[0], key[1], least.min(ranks[place])];
            shard.len += usize::from(is_new);
            has_repeats |= !is_new;
        });
        has_repeats
    }

    /// Visits the rank of each of `digests` that is there, with that digest's place.
    pub fn find(&self, digests: &[u128], mut visit: impl FnMut(usize, &mut u64)) {
        self.by_shard(digests, |shard, place, key| {
            let entry = shard.entry(key);
            if entry[..2] != FREE {
                visit(place, &mut entry[2]);
            }
        });
    }

    fn by_shard(&self, digests: &[u128], mut visit: impl FnMut(&mut Shard, usize, Key)) {
        let shards = digests
            .iter()
            .map(|digest| (digest >> 112) as usize % SHARDS);
        visit_shards(&self.0, (0..).zip(shards), |_, shard, places| {
            let key_at = |place: u32| key(digests[place as usize]);
            let ask = |shard: &Shard, &place: &u32| {
                let start = shard.start(key_at(place));
                prefetch(&shard.entries, start);
                prefetch(&shard.entries, start + 2);
            };
            (places.iter().take(AHEAD)).for_each(|place| ask(shard, place));
            for (at, &place) in places.iter().enumerate() {
                (places.get(at + AHEAD).iter()).for_each(|later| ask(shard, later));
                visit(shard, place as usize, key_at(place));
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use xxhash_rust::xxh3::xxh3_128;

    use super::*;

    #[test]
    fn a_map_that_was_too_small_keeps_the_least_rank_of_each_digest() {
        let digests = Vec::from_iter((0..2000_u32).map(|it| xxh3_128(&it.to_le_bytes())));
        let map = RankMap::with_capacity(0);
        assert!(!map.insert(&digests[..1000], &Vec::from_iter(0..1000)));
        assert!(map.insert(&digests[..1000], &[500; 1000]));
        let mut found = Vec::new();
        map.find(&digests, |place, rank| found.push((place as u64, *rank)));
        found.sort_unstable();
        assert_eq!(found, Vec::from_iter((0..1000).map(|it| (it, it.min(500)))));
    }
}
