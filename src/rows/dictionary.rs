//! Numbers distinct values in the order in which they are met.

use std::ops::Range;

use super::bytes::{self, TINY};
use super::{Column, IdTable, LargeColumn, NONE, Offset, extend_where};

const BATCH: usize = 1024;
const MOST_TINY: usize = 1 << 17;
/// The hashes that chose a bucket must not decide the places in its tables.
const SEED: u64 = 0x4528_21e6_38d0_1377;

pub struct Dictionary {
    /// Each value, in the row that is its number.
    pub values: LargeColumn,
    /// The values again as numbers, which are quicker to compare, while all are tiny.
    tiny: Vec<u128>,
    table: IdTable,
    scratch: Scratch,
}

/// What [`Scratch`] takes for each row of a batch.
const SCRATCH_BYTES: usize = 41;

#[derive(Default)]
struct Scratch {
    wide: Vec<u64>,
    tiny: Vec<u128>,
    rows: Vec<u32>,
    hashes: Vec<u32>,
    numbers: Vec<u32>,
    new: Vec<u32>,
    same: Vec<bool>,
}

impl Dictionary {
    /// `values` is an empty column.
    pub fn new(values: LargeColumn, capacity: usize) -> Self {
        Self {
            values,
            tiny: Vec::new(),
            table: IdTable::with_capacity(capacity),
            scratch: Scratch::default(),
        }
    }

    pub fn memory(&self) -> usize {
        let scratch = self.scratch.rows.capacity() * SCRATCH_BYTES;
        self.values.memory() + self.tiny.capacity() * 16 + self.table.memory() + scratch
    }

    /// Makes room for `count` values in all that are like those so far. Growing a large dictionary
    /// step by step would touch twice the memory.
    pub fn reserve(&mut self, count: usize) {
        let len = self.values.len();
        let more = count.saturating_sub(len);
        self.table.reserve(more);
        let (spare, bytes) = (
            more + more / 8,
            self.values.data().len().div_ceil(len.max(1)),
        );
        self.values.reserve(spare, spare * bytes);
    }

    /// About how many distinct values there are in all, if the `rows` so far were drawn at random.
    pub fn estimate_distinct(&self, rows: usize) -> usize {
        // By the birthday bound, n values drawn from d repeat about n * n / 2d times.
        let repeats = (rows - self.values.len()).max(1);
        match repeats > rows / 2 {
            true => self.values.len(),
            false => rows.pow(2) / 2 / repeats,
        }
    }

    /// The hash of each row, for [`Self::intern_hashed`].
    pub fn hashes<O: Offset>(column: &Column<O>) -> Vec<u64> {
        let mut hashes = vec![SEED; column.len()];
        column.hash_into(0, &mut hashes);
        hashes
    }

    /// Visits each of `rows`, none of which is NULL, with its number.
    pub fn intern_hashed<O: Offset>(
        &mut self,
        column: &Column<O>,
        rows: &[u32],
        hashes: &[u64],
        mut visit: impl FnMut(u32, u32),
    ) {
        for rows in rows.chunks(BATCH) {
            let scratch = &mut self.scratch;
            rows.clone_into(&mut scratch.rows);
            scratch.hashes.clear();
            (scratch.hashes).extend(rows.iter().map(|&row| hashes[row as usize] as u32));
            self.look_up(column, false);
            (rows.iter().zip(&self.scratch.numbers)).for_each(|(&row, &number)| visit(row, number));
        }
    }

    /// Appends the number of each of these rows to `out`, and [`NONE`] for a NULL.
    pub fn intern<O: Offset>(
        &mut self,
        column: &Column<O>,
        rows: Range<usize>,
        out: &mut Vec<u32>,
    ) {
        for start in rows.clone().step_by(BATCH) {
            let batch = start..rows.end.min(start + BATCH);
            self.number(column, batch.clone());
            let Scratch { rows, numbers, .. } = &self.scratch;
            if rows.len() == batch.len() {
                out.extend_from_slice(numbers);
                continue;
            }
            let first = out.len();
            out.resize(first + batch.len(), NONE);
            for (&row, &number) in rows.iter().zip(numbers) {
                out[first + row as usize - start] = number;
            }
        }
    }

    /// Leaves the rows that have values, and their numbers, in the scratch.
    fn number<O: Offset>(&mut self, column: &Column<O>, batch: Range<usize>) {
        let Scratch {
            wide,
            tiny,
            rows,
            hashes,
            ..
        } = &mut self.scratch;
        rows.clear();
        match column.has_nulls() {
            true => extend_where(
                rows,
                batch.clone().map(|row| (row as u32, column.is_valid(row))),
            ),
            false => rows.extend(batch.start as u32..batch.end as u32),
        }
        hashes.clear();
        let is_tiny = self.tiny.len() == self.values.len()
            && self.tiny.len() < MOST_TINY
            && column.width() == 0
            && column.longest(batch.clone()) <= TINY;
        if is_tiny {
            tiny.clear();
            tiny.extend(rows.iter().map(|&row| {
                bytes::tiny(column.data(), column.span(row as usize..row as usize + 1))
            }));
            hashes.extend(
                tiny.iter()
                    .map(|&value| bytes::hash_tiny(value, SEED) as u32),
            );
        } else {
            wide.clear();
            wide.resize(batch.len(), SEED);
            column.hash_into(batch.start, wide);
            hashes.extend(
                rows.iter()
                    .map(|&row| wide[row as usize - batch.start] as u32),
            );
        }
        self.look_up(column, is_tiny);
    }

    /// Numbers the rows in the scratch, whose hashes are there too.
    fn look_up<O: Offset>(&mut self, column: &Column<O>, is_tiny: bool) {
        let Scratch {
            tiny,
            rows,
            hashes,
            numbers,
            new,
            same,
            ..
        } = &mut self.scratch;
        // Equal hashes are taken for equal values, and checked afterwards.
        self.table.number(hashes, numbers, new);
        if is_tiny {
            self.tiny.extend(new.iter().map(|&at| tiny[at as usize]));
        }
        new.iter_mut().for_each(|at| *at = rows[*at as usize]);
        self.values.extend_with_rows(column, new);
        same.clear();
        if is_tiny {
            let known = &self.tiny[..];
            same.extend(
                tiny.iter()
                    .zip(&*numbers)
                    .map(|(&value, &number)| value == known[number as usize]),
            );
        } else {
            same.resize(rows.len(), true);
            column.compare(rows, &self.values, numbers, same);
        }
        if same.iter().fold(true, |all, same| all & same) {
            return;
        }
        for at in (0..rows.len()).filter(|&at| !same[at]) {
            let (value, next) = (column.value(rows[at] as usize), self.table.len());
            self.table.reserve(1);
            numbers[at] = self.table.find_or_insert(hashes[at], next, |other| {
                self.values.value(other as usize) == value
            });
            if numbers[at] == next {
                self.values.push(value);
                self.tiny.extend(tiny.get(at).filter(|_| is_tiny));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn making_room_keeps_the_values() {
        let mut column = LargeColumn::new(0);
        for row in 0..3000 {
            column.push(format!("{:020}", row % 2000).as_bytes());
        }
        let (mut dictionary, mut numbers) = (Dictionary::new(LargeColumn::new(0), 0), Vec::new());
        dictionary.intern(&column, 0..1000, &mut numbers);
        dictionary.reserve(1_500_000);
        dictionary.intern(&column, 1000..3000, &mut numbers);
        assert_eq!(numbers, Vec::from_iter((0..2000).chain(0..1000)));
        assert_eq!(dictionary.values.data(), &column.data()[..2000 * 20]);
    }

    /// Among this many values, some share all 32 bits of their hashes.
    #[test]
    fn values_with_one_hash_keep_their_own_numbers() {
        let mut column = LargeColumn::new(0);
        let count = 300_000;
        for row in 0..2 * count {
            column.push((row % count).to_string().as_bytes());
        }
        column.push_nulls(1);
        let (mut dictionary, mut numbers) = (Dictionary::new(LargeColumn::new(0), 0), Vec::new());
        dictionary.intern(&column, 0..column.len(), &mut numbers);
        let mut hashes = vec![SEED; count];
        column.hash_into(0, &mut hashes);
        let hashes: hashbrown::HashSet<u32> = hashes.iter().map(|&hash| hash as u32).collect();
        assert!(hashes.len() < count);
        assert_eq!(
            (dictionary.values.len(), numbers.pop()),
            (count, Some(NONE))
        );
        for (row, &number) in numbers.iter().enumerate() {
            assert_eq!(dictionary.values.value(number as usize), column.value(row));
        }
    }
}
