//! Hashes of link keys, and the buckets that they choose.

use std::ops::Range;

use crate::analysis::Route;
use crate::rows::Chunk;

/// Enough buckets that one fits the cache at ten million assignments, and memory at billions.
const BUCKET_BITS: u32 = 10;

/// Spreads a number over all bits.
pub fn mix(value: u64) -> u64 {
    xxhash_rust::xxh3::xxh3_64(&value.to_le_bytes())
}

/// Visits the hash of every link key of every row, a key at a time. A row without one can still
/// meet a repeat of its own firing, so that is its link.
pub fn for_each_link(route: &Route, chunk: &Chunk, mut visit: impl FnMut(usize, u64)) {
    let rows = chunk.rows();
    let (mut hashes, mut linked) = (Vec::new(), vec![false; rows]);
    for key in &route.link_keys {
        hashes.clear();
        hashes.resize(rows, mix(key.space | (route.id.0 as u64) << 32));
        let columns = key.columns.iter().map(|&column| &chunk.columns[column]);
        columns
            .clone()
            .for_each(|column| column.hash_into(&mut hashes));
        let nullable: Vec<_> = columns.filter(|column| column.has_nulls()).collect();
        for (row, (&hash, linked)) in hashes.iter().zip(&mut linked).enumerate() {
            if nullable.iter().all(|column| column.is_valid(row)) {
                *linked = true;
                visit(row, hash);
            }
        }
    }
    for row in (0..rows).filter(|&row| !linked[row]) {
        visit(
            row,
            chunk.columns[route.firing_column]
                .get_u128(row)
                .unwrap_or(0) as u64,
        );
    }
}

/// The hash of one link of each row: the only one, or the same one whenever it is asked for.
pub fn one_link(route: &Route, chunk: &Chunk) -> Vec<u64> {
    let mut hashes = vec![0; chunk.rows()];
    for_each_link(route, chunk, |row, hash| hashes[row] = hash);
    hashes
}

/// A chunk whose rows are grouped by bucket.
pub struct Sorted {
    pub chunk: Chunk,
    /// The buckets that are not empty.
    pub buckets: Vec<(u32, Range<u32>)>,
}

impl Sorted {
    /// Puts all rows in one bucket.
    pub fn whole(chunk: Chunk, bucket: u32) -> Self {
        Self {
            buckets: vec![(bucket, 0..chunk.rows() as u32)],
            chunk,
        }
    }

    /// Puts each row in the bucket of its hash.
    pub fn by_hash(chunk: &Chunk, hashes: impl Iterator<Item = u64>) -> Self {
        let places: Vec<u32> = hashes
            .map(|hash| (hash >> (u64::BITS - BUCKET_BITS)) as u32)
            .collect();
        let mut next = vec![0_u32; 1 << BUCKET_BITS];
        places.iter().for_each(|&bucket| next[bucket as usize] += 1);
        let (mut buckets, mut end) = (Vec::new(), 0);
        for (bucket, next) in (0..).zip(&mut next).filter(|(_, count)| **count > 0) {
            buckets.push((bucket, end..end + *next));
            end += std::mem::replace(next, end);
        }
        let mut order = vec![0; places.len()];
        for (row, &bucket) in (0..).zip(&places) {
            order[next[bucket as usize] as usize] = row;
            next[bucket as usize] += 1;
        }
        Self {
            chunk: chunk.take(&order),
            buckets,
        }
    }
}
