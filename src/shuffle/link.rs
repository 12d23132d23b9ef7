//! Hashes of link keys, and the buckets that they choose.

use std::ops::Range;

use crate::analysis::Route;
use crate::rows::{Chunk, bytes};

/// Enough buckets that one fits the cache at ten million assignments, and memory at billions.
const BUCKET_BITS: u32 = 10;

/// Spreads a number over all bits.
pub fn mix(value: u64) -> u64 {
    bytes::hash_word(value, 0)
}

/// Visits the hash of every link key of every row, a key at a time. A row without one can still
/// meet a repeat of its own firing, so that is its link.
pub fn for_each_link(route: &Route, chunk: &Chunk, mut visit: impl FnMut(usize, u64)) {
    let rows = chunk.rows();
    let (mut linked, mut all_linked) = (vec![false; rows], false);
    for key in &route.link_keys {
        let columns = key.columns.iter().map(|&column| &chunk.columns[column]);
        let nullable: Vec<_> = columns.filter(|column| column.has_nulls()).collect();
        let hashes = hashes_of(route, key.space, &key.columns, chunk)
            .into_iter()
            .enumerate();
        if nullable.is_empty() {
            all_linked = true;
            hashes.for_each(|(row, hash)| visit(row, hash));
            continue;
        }
        for (row, hash) in
            hashes.filter(|&(row, _)| nullable.iter().all(|column| column.is_valid(row)))
        {
            linked[row] = true;
            visit(row, hash);
        }
    }
    if !all_linked && linked.contains(&false) {
        let firings = hashes_of(route, u32::MAX.into(), &route.identity, chunk).into_iter();
        for (row, hash) in firings.enumerate().filter(|&(row, _)| !linked[row]) {
            visit(row, hash);
        }
    }
}

fn hashes_of(route: &Route, space: u64, columns: &[usize], chunk: &Chunk) -> Vec<u64> {
    let mut hashes = vec![mix(space | (route.id.0 as u64) << 32); chunk.rows()];
    for &column in columns {
        chunk.columns[column].hash_into(0, &mut hashes);
    }
    hashes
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
        let (order, buckets) = order_by_bucket(hashes);
        Self {
            chunk: chunk.take(&order),
            buckets,
        }
    }

    /// Like [`Self::by_hash`], but a bucket with a large share of the rows gets a chunk of its own.
    /// That is freed when the bucket is loaded, and does not wait for all others.
    pub fn apart(chunk: &Chunk, hashes: impl Iterator<Item = u64>) -> Vec<Self> {
        let (mut order, mut buckets) = order_by_bucket(hashes);
        let mut all = Vec::new();
        let large = (chunk.rows() / 4).max(1 << BUCKET_BITS);
        if let Some(place) = buckets.iter().position(|(_, rows)| rows.len() > large) {
            let (bucket, rows) = buckets.remove(place);
            let own: Vec<u32> = order
                .drain(rows.start as usize..rows.end as usize)
                .collect();
            for (_, later) in &mut buckets[place..] {
                *later = later.start - own.len() as u32..later.end - own.len() as u32;
            }
            all.push(Self::whole(chunk.take(&own), bucket));
        }
        if !buckets.is_empty() {
            all.push(Self {
                chunk: chunk.take(&order),
                buckets,
            });
        }
        all
    }
}

/// The rows in the order of their buckets, and [`Sorted::buckets`].
fn order_by_bucket(hashes: impl Iterator<Item = u64>) -> (Vec<u32>, Vec<(u32, Range<u32>)>) {
    let places: Vec<u16> = hashes
        .map(|hash| (hash >> (u64::BITS - BUCKET_BITS)) as u16)
        .collect();
    let mut next = [0_u32; 1 << BUCKET_BITS];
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
    (order, buckets)
}
