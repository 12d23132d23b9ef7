//! Drops repeats of an assignment before the shuffle, for as long as that pays.

use hashbrown::HashTable;

use crate::rows::{Chunk, NONE};

/// More rows than this do not stay in the cache.
const MOST_ROWS: usize = 1 << 18;
/// How many chunks pass unexamined after the repeats proved too few. It doubles each time.
const FIRST_PAUSE: usize = 32;

pub struct Collapser {
    seen: Chunk,
    /// Half of each seen row's hash, and the row.
    table: HashTable<(u32, u32)>,
    most_bytes: usize,
    paused: usize,
    next_pause: usize,
}

impl Collapser {
    pub fn new(most_bytes: usize) -> Self {
        Self {
            seen: Chunk::default(),
            table: HashTable::new(),
            most_bytes,
            paused: 0,
            next_pause: FIRST_PAUSE,
        }
    }

    pub fn memory(&self) -> usize {
        self.seen.memory() + self.table.allocation_size()
    }

    /// `chunk` without the rows that were seen before, or nothing if it is best kept whole.
    pub fn collapse(&mut self, chunk: &Chunk) -> Option<Chunk> {
        if self.paused > 0 {
            self.paused -= 1;
            return None;
        }
        let rows = chunk.rows();
        let capacity = MOST_ROWS
            .min(self.most_bytes / (chunk.memory() / rows + 16))
            .max(1);
        let mut hashes = vec![0; rows];
        chunk
            .columns
            .iter()
            .for_each(|column| column.hash_into(&mut hashes));
        let (old, spread) = (self.seen.rows(), |half: u32| {
            u64::from(half).wrapping_mul(0x9e37_79b9_7f4a_7c15)
        });
        let (mut places, mut kept) = (vec![NONE; rows], Vec::new());
        for (row, hash) in hashes.into_iter().map(|hash| hash as u32).enumerate() {
            let is_same = |&(half, other): &(u32, u32)| {
                half == hash && {
                    let (source, other) = match (other as usize).checked_sub(old) {
                        None => (&self.seen, other as usize),
                        Some(new) => (chunk, kept[new]),
                    };
                    chunk
                        .columns
                        .iter()
                        .zip(&source.columns)
                        .all(|(a, b)| a.same(row, b, other))
                }
            };
            if self.table.find(spread(hash), is_same).is_none() {
                if old + kept.len() < capacity {
                    self.table.insert_unique(
                        spread(hash),
                        (hash, (old + kept.len()) as u32),
                        |entry| spread(entry.0),
                    );
                }
                places[row] = kept.len() as u32;
                kept.push(row);
            }
        }
        // A full table would have found more repeats, in proportion to its size.
        let (repeats, known) = (rows - kept.len(), (old + self.table.len()).div_ceil(2));
        if repeats * capacity.max(known) * 4 < rows * known {
            let pause = self.next_pause;
            *self = Self {
                paused: pause,
                next_pause: pause.saturating_mul(2),
                ..Self::new(self.most_bytes)
            };
            return None;
        }
        let distinct = chunk.scatter(&places, kept.len());
        self.seen.extend(&distinct, 0..self.table.len() - old);
        Some(distinct)
    }
}
