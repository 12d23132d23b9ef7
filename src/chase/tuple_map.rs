//! A map from tuples of value ids, all of one length, to a number.

use super::ids::ValueId;
use crate::index::Idx;
use crate::rows::{IdTable, NONE, bytes, prefetch};

pub enum TupleMap {
    /// Single ids, when a good share of all ids is present.
    Dense(Vec<u32>),
    /// `table` numbers the tuples. Each has a stretch of `rows`: its number in the map, then its ids.
    Hashed { table: IdTable, rows: Vec<u32> },
}

impl Default for TupleMap {
    fn default() -> Self {
        Self::Hashed {
            table: IdTable::default(),
            rows: Vec::new(),
        }
    }
}

impl TupleMap {
    /// Prepares for up to `more` new tuples. `id_count` bounds the ids, if tuples are single ids.
    pub fn expect(&mut self, more: usize, id_count: Option<u32>) {
        let Self::Hashed { table, rows } = self else {
            return;
        };
        match id_count.map(|count| count as usize) {
            Some(count) if (rows.len() / 2 + more) * 8 >= count => {
                let mut dense = vec![NONE; count];
                (rows.as_chunks().0.iter()).for_each(|&[number, id]| dense[id as usize] = number);
                *self = Self::Dense(dense);
            }
            _ => table.reserve(more / 3),
        }
    }

    /// Starts to load the places of `count` tuples, given by column, if the map is too large for the
    /// cache.
    pub fn warm(&self, columns: &[impl AsRef<[ValueId]>], count: usize) {
        match self {
            _ if self.memory() < 1 << 19 => {}
            Self::Dense(dense) => {
                (columns[0].as_ref().iter()).for_each(|id| prefetch(dense, id.index()))
            }
            Self::Hashed { table, rows } => {
                let mut hashes = vec![0; count];
                hash_tuples(columns, &mut hashes);
                hashes.iter().for_each(|&hash| table.prefetch(hash));
                for row in hashes.into_iter().map(|hash| table.find(hash, |_| true)) {
                    prefetch(rows, (row as usize).wrapping_mul(columns.len() + 1));
                }
            }
        }
    }

    /// The tuple's number, or [`NONE`].
    #[inline]
    pub fn get(&self, tuple: &[ValueId]) -> u32 {
        let found = match self {
            Self::Dense(dense) => dense.get(tuple[0].index()),
            Self::Hashed { table, rows } => {
                let row = table.find(hash(tuple), |row| holds(rows, row, tuple));
                rows.get(row as usize * (tuple.len() + 1))
            }
        };
        found.copied().unwrap_or(NONE)
    }

    /// The tuple's number, which is [`NONE`] for a new tuple.
    #[inline]
    pub fn slot(&mut self, tuple: &[ValueId]) -> &mut u32 {
        match self {
            Self::Dense(dense) => {
                let id = tuple[0].index();
                if id >= dense.len() {
                    dense.resize(id + 1, NONE);
                }
                &mut dense[id]
            }
            Self::Hashed { table, rows } => {
                table.reserve(1);
                let row =
                    table.find_or_insert(hash(tuple), table.len(), |row| holds(rows, row, tuple));
                let start = row as usize * (tuple.len() + 1);
                if start == rows.len() {
                    rows.push(NONE);
                    tuple.iter().for_each(|id| rows.push(id.0));
                }
                &mut rows[start]
            }
        }
    }

    pub fn memory(&self) -> usize {
        match self {
            Self::Dense(dense) => dense.capacity() * 4,
            Self::Hashed { table, rows } => table.memory() + rows.capacity() * 4,
        }
    }
}

#[inline]
fn holds(rows: &[u32], row: u32, tuple: &[ValueId]) -> bool {
    let own = &rows[row as usize * (tuple.len() + 1) + 1..];
    own.iter().zip(tuple).all(|(&a, b)| a == b.0)
}

#[inline(always)]
fn hash_step(hash: u32, id: ValueId) -> u32 {
    (bytes::hash_all(&[u64::from(hash) << 32 | u64::from(id.0)]) >> 16) as u32
}

#[inline]
fn hash(tuple: &[ValueId]) -> u32 {
    tuple.iter().copied().fold(0, hash_step)
}

/// Sets `hashes` to those of the tuples that `columns` make up.
pub fn hash_tuples(columns: &[impl AsRef<[ValueId]>], hashes: &mut [u32]) {
    hashes.fill(0);
    for ids in columns {
        (hashes.iter_mut().zip(ids.as_ref())).for_each(|(hash, &id)| *hash = hash_step(*hash, id));
    }
}
