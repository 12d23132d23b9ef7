//! The constants of one class.

use std::ops::Range;

use crate::rows::{Column, Dictionary, LargeColumn, Offset, touch_pages};

const LARGE: usize = 1 << 16;

/// Takes in the cells that were given values, which are a class's first nodes.
pub struct Constants {
    pool: Pool,
    /// Whether each node is a constant rather than a NULL.
    pub known: Vec<u8>,
    /// The cells of a large keyed class, until the first have shown how many are distinct.
    unsized_cells: Option<usize>,
    threads: usize,
}

enum Pool {
    /// One row per node.
    Plain(LargeColumn),
    /// Each distinct value once, and each node's row.
    Keyed(Box<Dictionary>, Vec<u32>),
}

impl Constants {
    /// Makes room for `nodes`, of which `cells` are given values that take `bytes`.
    pub fn new(
        keyed: bool,
        width: usize,
        nodes: usize,
        cells: usize,
        bytes: usize,
        threads: usize,
    ) -> Self {
        let mut pool = LargeColumn::new(width);
        let is_unsized = keyed && cells > LARGE;
        if !is_unsized {
            pool.reserve(cells, bytes);
        }
        let pool = match keyed {
            true => Pool::Keyed(
                Box::new(Dictionary::new(pool, cells.min(LARGE))),
                Vec::with_capacity(nodes),
            ),
            false => Pool::Plain(pool),
        };
        Self {
            pool,
            known: Vec::with_capacity(nodes),
            unsized_cells: is_unsized.then_some(cells),
            threads,
        }
    }

    pub fn extend<O: Offset>(&mut self, column: &Column<O>, rows: Range<usize>) {
        match column.has_nulls() {
            true => self
                .known
                .extend(rows.clone().map(|row| u8::from(column.is_valid(row)))),
            false => self.known.resize(self.known.len() + rows.len(), 1),
        }
        match &mut self.pool {
            Pool::Plain(pool) => pool.extend(column, rows),
            Pool::Keyed(dictionary, ids) => {
                dictionary.intern(column, rows, ids);
                if let Some(cells) = self.unsized_cells.take_if(|_| ids.len() >= LARGE) {
                    // By the birthday bound, n values drawn from d repeat about n * n / 2d times. In a
                    // large set most keys link two cells or more.
                    let repeats = (ids.len() - dictionary.values.len()).max(1);
                    let distinct = (ids.len().pow(2) / 2 / repeats).min(cells / 2);
                    dictionary.reserve(distinct, self.threads);
                    touch_pages(ids, cells.saturating_sub(ids.len()), self.threads);
                }
            }
        }
    }

    /// The pool, [`Self::known`], and in a keyed class each node's row in the pool or `NONE`.
    pub fn finish(self) -> (LargeColumn, Vec<u8>, Vec<u32>) {
        match self.pool {
            Pool::Plain(pool) => (pool, self.known, Vec::new()),
            Pool::Keyed(dictionary, ids) => (dictionary.values, self.known, ids),
        }
    }
}
