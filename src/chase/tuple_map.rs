//! A map from tuples of value ids, all of one length, to a number.

use crate::rows::{IdTable, NONE, bytes, warm};

pub enum TupleMap {
    /// Single ids, when a good share of all ids is present.
    Dense(Vec<u32>),
    /// `table` numbers the tuples. Each has a stretch of `rows`: its number in the map, then its ids.
    Hashed {
        table: IdTable,
        rows: Vec<u32>,
        hashes: Vec<u32>,
    },
}

impl Default for TupleMap {
    fn default() -> Self {
        Self::Hashed {
            table: IdTable::default(),
            rows: Vec::new(),
            hashes: Vec::new(),
        }
    }
}

impl TupleMap {
    /// Prepares for up to `more` new tuples. `id_count` bounds the ids, if tuples are single ids.
    pub fn expect(&mut self, more: usize, id_count: Option<u32>) {
        let Self::Hashed { table, rows, .. } = self else {
            return;
        };
        match id_count.map(|count| count as usize) {
            Some(count) if (rows.len() / 2 + more) * 8 >= count => {
                let mut dense = vec![NONE; count];
                rows.as_chunks()
                    .0
                    .iter()
                    .for_each(|&[number, id]| dense[id as usize] = number);
                *self = Self::Dense(dense);
            }
            _ => table.reserve(more / 3),
        }
    }

    /// Brings the places of `tuples`, which are laid end to end, into the cache.
    pub fn warm(&mut self, tuples: &[u32], length: usize) {
        match self {
            Self::Dense(dense) if dense.len() > 1 << 17 => warm(
                tuples
                    .iter()
                    .map(|&id| dense[(dense.len() - 1).min(id as usize)]),
            ),
            Self::Hashed {
                table,
                rows,
                hashes,
            } if rows.len() > 1 << 17 => {
                hashes.clear();
                hashes.extend(tuples.chunks_exact(length).map(hash));
                table.prepare(hashes);
                hashes
                    .iter_mut()
                    .for_each(|hash| *hash = table.find(*hash, |_| true));
                warm(
                    hashes
                        .iter()
                        .map(|&row| rows[(rows.len() - 1).min(row as usize * (length + 1))]),
                );
            }
            _ => {}
        }
    }

    /// The tuple's number, or [`NONE`].
    #[inline]
    pub fn get(&self, tuple: &[u32]) -> u32 {
        let found = match self {
            Self::Dense(dense) => dense.get(tuple[0] as usize),
            Self::Hashed { table, rows, .. } => rows.get(
                table.find(hash(tuple), |row| holds(rows, row, tuple)) as usize * (tuple.len() + 1),
            ),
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
            Self::Hashed { table, rows, .. } => {
                table.reserve(1);
                let start = table
                    .find_or_insert(hash(tuple), table.len(), |row| holds(rows, row, tuple))
                    as usize
                    * (tuple.len() + 1);
                if start == rows.len() {
                    rows.push(NONE);
                    tuple.iter().for_each(|&id| rows.push(id));
                }
                &mut rows[start]
            }
        }
    }

    pub fn memory(&self) -> usize {
        match self {
            Self::Dense(dense) => dense.capacity() * 4,
            Self::Hashed { table, rows, .. } => table.memory() + rows.capacity() * 4,
        }
    }
}

#[inline]
fn holds(rows: &[u32], row: u32, tuple: &[u32]) -> bool {
    rows[row as usize * (tuple.len() + 1) + 1..]
        .iter()
        .zip(tuple)
        .all(|(a, b)| a == b)
}

#[inline]
fn hash(tuple: &[u32]) -> u32 {
    (bytes::hash_all(tuple) >> 32) as u32
}
