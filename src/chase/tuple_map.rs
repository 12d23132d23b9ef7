//! A map from tuples of value ids, all of one length, to a number.

use std::hash::{BuildHasher, Hash, Hasher};

use foldhash::fast::FixedState;
use hashbrown::{HashMap, HashTable};

use crate::rows::NONE;

pub enum TupleMap {
    /// Single ids, when a good share of all ids is present.
    Dense(Vec<u32>),
    /// Up to two ids.
    Packed(HashMap<Pair, u32, FixedState>),
    /// Each entry of `table` is the place in `rows` of a number that its tuple follows.
    Wide {
        table: HashTable<usize>,
        rows: Vec<u32>,
    },
}

/// Hashed as one word, but aligned so that an entry takes 12 bytes.
#[derive(PartialEq, Eq)]
pub struct Pair([u32; 2]);

impl Hash for Pair {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write_u64(u64::from(self.0[0]) | u64::from(self.0[1]) << 32);
    }
}

impl TupleMap {
    pub fn new(length: usize) -> Self {
        match length {
            0..=2 => Self::Packed(HashMap::default()),
            _ => Self::Wide {
                table: HashTable::new(),
                rows: Vec::new(),
            },
        }
    }

    /// Prepares for up to `more` new tuples. `id_count` bounds the ids, if tuples are single ids.
    pub fn expect(&mut self, more: usize, id_count: Option<u32>) {
        let Self::Packed(map) = self else { return };
        match id_count.map(|count| count as usize) {
            Some(count) if (map.len() + more) * 8 >= count => {
                let mut dense = vec![NONE; count];
                map.iter()
                    .for_each(|(key, &value)| dense[key.0[0] as usize] = value);
                *self = Self::Dense(dense);
            }
            _ => map.reserve(more / 2),
        }
    }

    /// The tuple's number, or [`NONE`].
    #[inline]
    pub fn get(&self, tuple: &[u32]) -> u32 {
        let found = match self {
            Self::Dense(dense) => dense.get(tuple[0] as usize),
            Self::Packed(map) => map.get(&pack(tuple)),
            Self::Wide { table, rows } => {
                let found = table.find(hash(tuple), |&at| rows[at + 1..][..tuple.len()] == *tuple);
                found.map(|&at| &rows[at])
            }
        };
        found.copied().unwrap_or(NONE)
    }

    /// The tuple's number, which is [`NONE`] for a new tuple.
    #[inline]
    pub fn slot(&mut self, tuple: &[u32]) -> &mut u32 {
        match self {
            Self::Dense(dense) => {
                let id = tuple[0] as usize;
                if id >= dense.len() {
                    dense.resize(id + 1, NONE);
                }
                &mut dense[id]
            }
            Self::Packed(map) => map.entry(pack(tuple)).or_insert(NONE),
            Self::Wide { table, rows } => {
                let stored = |&at: &usize| &rows[at + 1..][..tuple.len()];
                let entry =
                    table.entry(hash(tuple), |at| stored(at) == tuple, |at| hash(stored(at)));
                let at = *entry.or_insert(rows.len()).get();
                if at == rows.len() {
                    rows.push(NONE);
                    rows.extend_from_slice(tuple);
                }
                &mut rows[at]
            }
        }
    }

    pub fn memory(&self) -> usize {
        match self {
            Self::Dense(dense) => dense.capacity() * 4,
            Self::Packed(map) => map.allocation_size(),
            Self::Wide { table, rows } => table.allocation_size() + rows.capacity() * 4,
        }
    }
}

#[inline]
fn pack(tuple: &[u32]) -> Pair {
    Pair([0, 1].map(|at| tuple.get(at).copied().unwrap_or(0)))
}

fn hash(tuple: &[u32]) -> u64 {
    FixedState::default().hash_one(tuple)
}
