//! Recognises rows that were seen a short while ago, for as long as that pays.

use crate::rows::{AHEAD, Chunk, IdTable, Packing, bytes, prefetch};

/// If rows have more distinct values than this, looking for repeats costs more than it saves.
const MOST_DISTINCT: usize = 1 << 20;
/// Whether it pays is judged after this many rows.
const WINDOW: usize = 48 << 10;
/// How many rows pass unexamined after the repeats proved too few. It doubles each time.
const FIRST_PAUSE: usize = 32 * WINDOW;
const BATCH_WORDS: usize = 4096;

pub struct RowCache {
    packing: Packing,
    /// Packed rows, numbered by `table`.
    seen: Vec<u64>,
    table: IdTable,
    most_rows: usize,
    most_bytes: usize,
    pace: Pace,
}

#[derive(Default)]
struct Pace {
    /// The rows of this window, the repeats among them, and how many of those would pay.
    rows: usize,
    repeats: usize,
    enough: usize,
    paused: usize,
    pauses: u32,
}

/// What [`RowCache::prepare`] has decided about a chunk.
#[derive(PartialEq)]
pub enum Verdict {
    /// Its rows are not worth caching.
    Pass,
    /// It can be numbered, beside the rows so far.
    Ready,
    /// It can be numbered, from zero: the rows so far are forgotten.
    Restarted,
}

impl RowCache {
    pub fn new(most_rows: usize, most_bytes: usize) -> Self {
        Self {
            packing: Packing::default(),
            seen: Vec::new(),
            table: IdTable::default(),
            most_rows,
            most_bytes,
            pace: Pace::default(),
        }
    }

    pub fn memory(&self) -> usize {
        self.seen.capacity() * 8 + self.table.memory()
    }

    pub fn is_paused(&self) -> bool {
        self.pace.paused > 0
    }

    /// Whether the next `rows` fall in a pause.
    pub fn skips(&mut self, rows: usize) -> bool {
        let was_paused = self.is_paused();
        self.pace.paused = self.pace.paused.saturating_sub(rows);
        was_paused
    }

    fn capacity(&self) -> usize {
        (self.most_bytes / (self.packing.stride() * 8 + 16)).clamp(1, self.most_rows)
    }

    pub fn prepare(&mut self, chunk: &Chunk) -> Verdict {
        let rows = chunk.rows();
        // A few long values would make every row long.
        let most_words = chunk.data_bytes(0..rows) / rows.max(1) / 2 + 4 * chunk.columns.len();
        let fits = |packing: &Packing| packing.stride() <= most_words.max(self.packing.stride());
        match self.packing.widened(chunk).filter(fits) {
            None => Verdict::Pass,
            Some(same) if same == self.packing && (self.table.len() as usize) < self.capacity() => {
                Verdict::Ready
            }
            Some(packing) => {
                self.packing = packing;
                self.seen.clear();
                self.table.clear();
                Verdict::Restarted
            }
        }
    }

    /// Numbers the distinct rows in the order in which they are met. Replaces `numbers` with those
    /// of a prepared chunk's rows, and `new` with the rows that were met for the first time. If the
    /// cache is paused after this, it has forgotten all.
    pub fn number(&mut self, chunk: &Chunk, numbers: &mut Vec<u32>, new: &mut Vec<u32>) {
        let (stride, before) = (self.packing.stride(), self.table.len() as usize);
        let batch = BATCH_WORDS.div_ceil(stride);
        let (mut packed, mut hashes, mut own, mut firsts) =
            (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        numbers.clear();
        new.clear();
        for start in (0..chunk.rows()).step_by(batch) {
            self.packing
                .pack(chunk, start..chunk.rows().min(start + batch), &mut packed);
            let row = |at: usize| &packed[at * stride..][..stride];
            hashes.clear();
            hashes.extend(
                packed
                    .chunks_exact(stride)
                    .map(|row| bytes::hash_all(row) as u32),
            );
            // Equal hashes are taken for equal rows, and checked afterwards.
            self.table.number(&hashes, &mut own, &mut firsts);
            (firsts.iter()).for_each(|&at| self.seen.extend_from_slice(row(at as usize)));
            new.extend(firsts.iter().map(|&at| start as u32 + at));
            for at in 0..own.len() {
                if let Some(&later) = own.get(at + AHEAD) {
                    prefetch(&self.seen, later as usize * stride);
                    prefetch(&self.seen, later as usize * stride + stride - 1);
                }
                let is_same = |number: u32| {
                    let seen = &self.seen[number as usize * stride..][..stride];
                    seen.iter()
                        .zip(row(at))
                        .fold(0, |all, (a, b)| all | (a ^ b))
                        == 0
                };
                if !is_same(own[at]) {
                    let next = self.table.len();
                    self.table.reserve(1);
                    own[at] = self.table.find_or_insert(hashes[at], next, is_same);
                    if own[at] == next {
                        self.seen.extend_from_slice(row(at));
                        new.push((start + at) as u32);
                    }
                }
            }
            numbers.extend_from_slice(&own);
        }
        self.judge(chunk.rows(), new.len(), before);
    }

    fn judge(&mut self, rows: usize, new: usize, before: usize) {
        // Repeats are found in proportion to the rows seen, and half of all rows is always enough.
        let reach = (2 * self.capacity()).min(MOST_DISTINCT);
        let pace = &mut self.pace;
        pace.rows += rows;
        pace.repeats += rows - new;
        pace.enough += rows * (before + new / 2).min(reach / 2) / reach;
        if pace.rows < WINDOW {
            return;
        }
        if pace.repeats < pace.enough {
            (pace.paused, pace.pauses) = (FIRST_PAUSE << pace.pauses.min(10), pace.pauses + 1);
            (self.packing, self.seen, self.table) = Default::default();
        }
        (pace.rows, pace.repeats, pace.enough) = (0, 0, 0);
    }

    /// `chunk` without the rows that were seen before, or nothing if it is best kept whole.
    pub fn collapse(&mut self, chunk: &Chunk) -> Option<Chunk> {
        if self.skips(chunk.rows()) || self.prepare(chunk) == Verdict::Pass {
            return None;
        }
        let (mut numbers, mut new) = (Vec::new(), Vec::new());
        self.number(chunk, &mut numbers, &mut new);
        (!self.is_paused()).then(|| chunk.take(&new))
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
            let (mut cache, mut given, mut passed) = (
                RowCache::new(1 << 18, 1 << 20),
                BTreeSet::new(),
                BTreeSet::new(),
            );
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
                let kept = cache.collapse(&chunk).unwrap_or_else(|| chunk.clone());
                dropped += chunk.rows() - kept.rows();
                given.extend(rows_of(&chunk));
                passed.extend(rows_of(&kept));
                assert_eq!(passed, given);
            }
        }
        assert!(dropped > 40 * 6 * 150, "{dropped}");
    }
}
