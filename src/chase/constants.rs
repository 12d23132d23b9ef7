//! The constants of one class.

use std::hash::{BuildHasher, Hasher};
use std::ops::Range;

use foldhash::quality::FixedState;

use super::id_table::IdTable;
use crate::rows::{Column, LargeColumn, NONE, Offset, equal, warm};

/// Takes in the cells that were given values, which are a class's first nodes.
pub struct Constants {
    /// In a keyed class each distinct value once, and otherwise one row per node.
    pub pool: LargeColumn,
    /// Whether each node is a constant rather than a NULL.
    pub known: Vec<u8>,
    /// In a keyed class, each node's row in the pool, or [`NONE`].
    pub rows: Vec<u32>,
    distinct: Option<IdTable>,
    hashes: Vec<u32>,
}

impl Constants {
    /// Makes room for `nodes`, of which `cells` are given values that take `bytes`.
    pub fn new(keyed: bool, width: usize, nodes: usize, cells: usize, bytes: usize) -> Self {
        let mut pool = LargeColumn::new(width);
        pool.reserve(cells, bytes);
        Self {
            pool,
            known: Vec::with_capacity(nodes),
            rows: Vec::with_capacity(if keyed { nodes } else { 0 }),
            distinct: keyed.then(|| IdTable::with_capacity(cells.min(1 << 16))),
            hashes: Vec::new(),
        }
    }

    pub fn extend<O: Offset>(&mut self, column: &Column<O>, rows: Range<usize>) {
        match column.has_nulls() {
            true => self
                .known
                .extend(rows.clone().map(|row| u8::from(column.is_valid(row)))),
            false => self.known.resize(self.known.len() + rows.len(), 1),
        }
        let Some(distinct) = &mut self.distinct else {
            return self.pool.extend(column, rows);
        };
        let pool = &mut self.pool;
        for start in rows.clone().step_by(256) {
            let batch = start..rows.end.min(start + 256);
            self.hashes.clear();
            self.hashes
                .extend(batch.clone().map(|row| column.get(row).map_or(0, hash)));
            distinct.prepare(&self.hashes);
            if pool.len() > 1 << 16 {
                let mut likely = [0; 256];
                likely
                    .iter_mut()
                    .zip(&self.hashes)
                    .for_each(|(row, &hash)| *row = distinct.find(hash, |_| true));
                warm(likely.iter().map(|&row| {
                    pool.value((pool.len() - 1).min(row as usize))
                        .first()
                        .map_or(0, |&byte| byte.into())
                }));
            }
            self.rows
                .extend(batch.zip(&self.hashes).map(|(row, &hash)| {
                    let Some(value) = column.get(row) else {
                        return NONE;
                    };
                    let new = pool.len() as u32;
                    let found = distinct.find_or_insert(hash, new, |other| {
                        equal(value, pool.value(other as usize))
                    });
                    if found == new {
                        pool.push(value);
                    }
                    found
                }));
        }
    }
}

#[inline]
fn hash(bytes: &[u8]) -> u32 {
    let mut hasher = FixedState::default().build_hasher();
    hasher.write(bytes);
    hasher.finish() as u32
}
