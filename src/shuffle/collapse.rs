//! Drops repeats of an assignment before the shuffle, for as long as that pays.

use crate::rows::{AHEAD, Chunk, IdTable, NONE, Packing, bytes, extend_where, prefetch};

/// More rows than this do not stay in the cache.
const MOST_ROWS: usize = 1 << 18;
/// How many chunks pass unexamined after the repeats proved too few. It doubles each time.
const FIRST_PAUSE: usize = 32;
const BATCH_WORDS: usize = 4096;

pub struct Collapser {
    packing: Packing,
    /// Packed rows, numbered by `table`.
    seen: Vec<u64>,
    table: IdTable,
    most_bytes: usize,
    paused: usize,
    next_pause: usize,
}

impl Collapser {
    pub fn new(most_bytes: usize) -> Self {
        Self {
            packing: Packing::default(),
            seen: Vec::new(),
            table: IdTable::default(),
            most_bytes,
            paused: 0,
            next_pause: FIRST_PAUSE,
        }
    }

    pub fn memory(&self) -> usize {
        self.seen.capacity() * 8 + self.table.memory()
    }

    /// `chunk` without the rows that were seen before, or nothing if it is best kept whole.
    pub fn collapse(&mut self, chunk: &Chunk) -> Option<Chunk> {
        if self.paused > 0 {
            self.paused -= 1;
            return None;
        }
        let rows = chunk.rows();
        // A few long values would make every row long.
        let most_words = chunk.data_bytes(0..rows) / rows / 2 + 4 * chunk.columns.len();
        let packing = (self.packing.widened(chunk))
            .filter(|packing| packing.stride() <= most_words.max(self.packing.stride()))?;
        let capacity = (self.most_bytes / (packing.stride() * 8 + 16)).clamp(1, MOST_ROWS);
        if packing != self.packing || self.table.len() as usize >= capacity {
            self.forget(packing);
        }
        let (old, kept) = (self.table.len() as usize, self.new_rows(chunk));
        // Repeats are found in proportion to the rows seen. It pays if a full table would find half.
        if (rows - kept.len()) * capacity * 2 < rows * (old + self.table.len() as usize).div_ceil(2)
        {
            self.forget(Packing::default());
            (self.paused, self.next_pause) = (self.next_pause, self.next_pause.saturating_mul(2));
            return None;
        }
        Some(chunk.take(&kept))
    }

    fn forget(&mut self, packing: Packing) {
        (self.packing, self.seen, self.table) = (packing, Vec::new(), IdTable::default());
    }

    /// The rows that are not known to be repeats.
    fn new_rows(&mut self, chunk: &Chunk) -> Vec<u32> {
        let stride = self.packing.stride();
        let batch = BATCH_WORDS.div_ceil(stride);
        let (mut kept, mut packed, mut hashes, mut twins, mut new) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new(), Vec::new());
        for start in (0..chunk.rows()).step_by(batch) {
            self.packing
                .pack(chunk, start..chunk.rows().min(start + batch), &mut packed);
            hashes.clear();
            hashes.extend(
                packed
                    .chunks_exact(stride)
                    .map(|row| bytes::hash_all(row) as u32),
            );
            self.table.number(&hashes, &mut twins, &mut new);
            for &at in &new {
                self.seen
                    .extend_from_slice(&packed[at as usize * stride..][..stride]);
                // A new row is no repeat of its own copy.
                twins[at as usize] = NONE;
            }
            let seen = &self.seen[..];
            let marked = packed.chunks_exact(stride).enumerate().map(|(at, row)| {
                if let Some(&later) = twins.get(at + AHEAD) {
                    prefetch(seen, later as usize * stride);
                    prefetch(seen, later as usize * stride + stride - 1);
                }
                let twin = seen.get(twins[at] as usize * stride..);
                let differs =
                    |twin: &[u64]| row.iter().zip(twin).fold(0, |all, (a, b)| all | (a ^ b)) != 0;
                ((start + at) as u32, twin.is_none_or(differs))
            });
            extend_where(&mut kept, marked);
        }
        kept
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::prelude::*;

    use super::*;

    /// Columns gain NULLs, values and length from chunk to chunk, and values differ only in their padding.
    #[test]
    fn only_repeats_are_dropped() {
        let rows_of = |chunk: &Chunk| -> Vec<Vec<Option<Vec<u8>>>> {
            let row = |row| {
                chunk
                    .columns
                    .iter()
                    .map(|column| column.get(row).map(<[u8]>::to_vec))
                    .collect()
            };
            (0..chunk.rows()).map(row).collect()
        };
        let (mut rng, mut dropped) = (StdRng::seed_from_u64(0), 0);
        for _ in 0..40 {
            let (mut collapser, mut given, mut passed) =
                (Collapser::new(1 << 20), BTreeSet::new(), BTreeSet::new());
            for _ in 0..6 {
                let mut chunk = Chunk::new([8, 0, 4]);
                for column in &mut chunk.columns {
                    let (nulls, longest) = (
                        *[0.0, 0.0, 0.5, 1.0].choose(&mut rng).unwrap(),
                        rng.random_range(0..70),
                    );
                    for _ in 0..200 {
                        let len = if column.width() == 0 {
                            rng.random_range(0..2) * longest
                        } else {
                            column.width()
                        };
                        match rng.random_bool(nulls) {
                            true => column.push_nulls(1),
                            false => column.push(&vec![rng.random_range(0..2); len]),
                        }
                    }
                }
                let kept = collapser.collapse(&chunk).unwrap_or_else(|| chunk.clone());
                dropped += chunk.rows() - kept.rows();
                given.extend(rows_of(&chunk));
                passed.extend(rows_of(&kept));
                assert_eq!(passed, given);
            }
        }
        assert!(dropped > 40 * 6 * 150, "{dropped}");
    }
}
