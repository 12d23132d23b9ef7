//! Hashes of link keys.

use crate::analysis::Route;
use crate::rows::{Chunk, bytes};

/// Spreads a number over all bits.
#[inline]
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
    let mut hashes = vec![mix(space | u64::from(route.id.0.0) << 32); chunk.rows()];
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
