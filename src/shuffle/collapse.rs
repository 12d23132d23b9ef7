//! Drops repeats of an assignment before the shuffle, for as long as that pays.

use crate::rows::{Chunk, NONE, warm};

/// More rows than this do not stay in the cache.
const MOST_ROWS: usize = 1 << 18;
/// How many chunks pass unexamined after the repeats proved too few. It doubles each time.
const FIRST_PAUSE: usize = 32;

pub struct Collapser {
    seen: Chunk,
    /// Open addressing: half of each seen row's hash, and the row.
    table: Vec<(u32, u32)>,
    most_bytes: usize,
    paused: usize,
    next_pause: usize,
}

impl Collapser {
    pub fn new(most_bytes: usize) -> Self {
        Self {
            seen: Chunk::default(),
            table: Vec::new(),
            most_bytes,
            paused: 0,
            next_pause: FIRST_PAUSE,
        }
    }

    pub fn memory(&self) -> usize {
        self.seen.memory() + self.table.len() * 8
    }

    /// `chunk` without the rows that were seen before, or nothing if it is best kept whole.
    pub fn collapse(&mut self, chunk: &Chunk) -> Option<Chunk> {
        if self.paused > 0 {
            self.paused -= 1;
            return None;
        }
        let rows = chunk.rows();
        if self.table.is_empty() {
            let capacity = MOST_ROWS
                .min(self.most_bytes / (chunk.memory() / rows + 16))
                .max(1);
            self.table = vec![(0, NONE); 2 << capacity.ilog2()];
        }
        let (old, capacity) = (self.seen.rows(), self.table.len() / 2);
        let (twins, mut same, new) = self.look_up(chunk);
        // A full table would have found more repeats, in proportion to its size.
        let repeats = same.iter().filter(|&&same| same).count();
        if repeats * capacity * 4 < rows * (old + new.len().div_ceil(2)) {
            let pause = self.next_pause;
            *self = Self {
                paused: pause,
                next_pause: pause.saturating_mul(2),
                ..Self::new(self.most_bytes)
            };
            return None;
        }
        self.seen.extend(&chunk.take(&new), 0..new.len());
        // A column at a time, so that the cache misses of many rows overlap.
        chunk
            .columns
            .iter()
            .zip(&self.seen.columns)
            .for_each(|(column, seen)| column.compare(seen, &twins, &mut same));
        let kept: Vec<u32> = (0..)
            .zip(same)
            .filter(|&(_, same)| !same)
            .map(|(row, _)| row)
            .collect();
        Some(chunk.take(&kept))
    }

    /// For each row, a seen row with its hash and whether there is one; and the rows to add to `seen`.
    fn look_up(&mut self, chunk: &Chunk) -> (Vec<u32>, Vec<bool>, Vec<u32>) {
        let (rows, old, mask) = (chunk.rows(), self.seen.rows(), self.table.len() - 1);
        let mut hashes = vec![0; rows];
        chunk
            .columns
            .iter()
            .for_each(|column| column.hash_into(&mut hashes));
        let (mut twins, mut found, mut new) = (vec![0; rows], vec![false; rows], Vec::new());
        for (batch, hashes) in hashes.chunks(256).enumerate() {
            warm(
                hashes
                    .iter()
                    .map(|&hash| self.table[hash as usize & mask].1),
            );
            for (row, &hash) in (batch * 256..).zip(hashes) {
                let (mut place, half) = (hash as usize & mask, (hash >> 32) as u32);
                while self.table[place].1 != NONE && self.table[place].0 != half {
                    place = (place + 1) & mask;
                }
                if self.table[place].1 != NONE {
                    (twins[row], found[row]) = (self.table[place].1, true);
                } else if (old + new.len()) * 2 <= mask {
                    self.table[place] = (half, (old + new.len()) as u32);
                    new.push(row as u32);
                }
            }
        }
        (twins, found, new)
    }
}
