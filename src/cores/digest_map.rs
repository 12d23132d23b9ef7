//! A map from 128-bit digests that several threads use at once, a batch at a time.

use hashbrown::HashTable;
use parking_lot::Mutex;

use crate::threads::visit_shards;

const SHARDS: usize = 32;

/// In two halves, so that no entry is padded to 32 bytes.
type Key = [u64; 2];

pub struct DigestMap<V>(Vec<Mutex<HashTable<(Key, V)>>>);

impl<V> DigestMap<V> {
    /// What an entry takes at worst, when a table has just doubled.
    pub const ENTRY_BYTES: usize = (size_of::<(Key, V)>() + 1) * 16 / 7;

    pub fn with_capacity(capacity: usize) -> Self {
        let shard = |_| Mutex::new(HashTable::with_capacity(capacity / SHARDS));
        Self((0..SHARDS).map(shard).collect())
    }

    pub fn memory(&self) -> usize {
        self.0.iter().map(|it| it.lock().allocation_size()).sum()
    }

    /// Visits the value of each of `digests` with that digest's place. `new` makes those it lacks.
    pub fn insert(
        &self,
        digests: &[u128],
        mut new: impl FnMut() -> V,
        mut visit: impl FnMut(usize, &mut V),
    ) {
        self.by_shard(digests, |table, place, key| {
            let entry = table.entry(key[0], |it| it.0 == key, |it| it.0[0]);
            visit(
                place,
                &mut entry.or_insert_with(|| (key, new())).into_mut().1,
            );
        });
    }

    /// As [`Self::insert`], for only the digests that are there.
    pub fn find(&self, digests: &[u128], mut visit: impl FnMut(usize, &mut V)) {
        self.by_shard(digests, |table, place, key| {
            if let Some((_, value)) = table.find_mut(key[0], |it| it.0 == key) {
                visit(place, value);
            }
        });
    }

    fn by_shard(
        &self,
        digests: &[u128],
        mut visit: impl FnMut(&mut HashTable<(Key, V)>, usize, Key),
    ) {
        let shards = digests
            .iter()
            .map(|digest| (digest >> 112) as usize % SHARDS);
        visit_shards(&self.0, (0..).zip(shards), |_, table, places| {
            for place in places.iter().map(|&place| place as usize) {
                let digest = digests[place];
                visit(table, place, [digest as u64, (digest >> 64) as u64]);
            }
        });
    }
}
