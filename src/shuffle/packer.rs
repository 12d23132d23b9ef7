//! Gathers the assignments of one block into chunks, and sorts those by bucket if they have one.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::{filter, nullif};

use super::cache::RowCache;
use super::link::one_link;
use super::sorted::{Rows, Sorted};
use crate::analysis::{Firing, Route, Routing};
use crate::error::{Error, Result};
use crate::rows::{Chunk, width_of};

/// A chunk should give each bucket a few cache lines, and still be sorted within the cache.
/// Allocators round sizes up, so its columns should fall just short of a round one.
pub const CHUNK_ROWS: usize = (7 << 13) - 64;
const CHUNK_BYTES: usize = 8 << 20;
/// More rows than this do not stay in the processor's cache.
const CACHED_ROWS: usize = 1 << 18;

pub enum Packed {
    Routed(Sorted),
    /// Assignments whose bucket depends on their Saturation Set, on labels yet to come, or on steps.
    Loose(Chunk),
}

impl Packed {
    /// Empties `chunk`.
    pub fn new(route: &Route, chunk: &mut Chunk) -> Vec<Self> {
        let packed = match route.routing {
            _ if chunk.rows() == 0 => Vec::new(),
            _ if route.awaits_labels || route.leaves_task => vec![Self::Loose(chunk.detach())],
            Routing::BySet => vec![Self::Loose(chunk.detach())],
            Routing::ByKey => {
                let sorted = Sorted::by_hash(chunk, one_link(route, chunk).into_iter());
                sorted.into_iter().map(Self::Routed).collect()
            }
            Routing::Whole => vec![Self::Routed(Sorted::whole(chunk.detach(), route.id.0.0))],
        };
        chunk.clear();
        packed
    }

    /// Lets `change` replace the columns of a chunk that is all in one bucket.
    pub fn map_whole(self, change: impl FnOnce(&mut Chunk)) -> Self {
        match self {
            Self::Routed(Sorted {
                rows: Rows::Plain(mut chunk),
                shares,
            }) => {
                change(&mut chunk);
                Self::Routed(Sorted::whole(chunk, shares[0].bucket))
            }
            other => other,
        }
    }
}

pub struct Packer {
    route: Route,
    /// The assignments that do not make a chunk yet.
    rows: Chunk,
    cache: RowCache,
    chunk_bytes: usize,
}

impl Packer {
    /// The packer holds about `budget` bytes at most.
    pub fn new(route: &Route, budget: usize) -> Self {
        Self {
            route: route.clone(),
            rows: Chunk::default(),
            cache: RowCache::new(CACHED_ROWS, (budget / 4).min(CHUNK_BYTES * 2)),
            chunk_bytes: (budget / 4).min(CHUNK_BYTES),
        }
    }

    pub fn route(&self) -> &Route {
        &self.route
    }

    pub fn memory(&self) -> usize {
        self.rows.memory() + self.cache.memory()
    }

    /// Takes the columns of a batch of the mapping's assignments, and returns the chunks that it
    /// completes.
    pub fn push(&mut self, columns: &[ArrayRef]) -> Result<Vec<Packed>> {
        let (arrays, mut full) = (block_columns(&self.route, columns)?, Vec::new());
        let mut start = 0;
        while start < arrays[0].len() {
            let count = (arrays[0].len() - start).min(CHUNK_ROWS - self.rows.rows());
            append(
                &mut self.rows,
                arrays.iter().map(|array| array.slice(start, count)),
            )?;
            start += count;
            let rows = self.rows.rows();
            if rows == CHUNK_ROWS || self.rows.data_bytes(0..rows) + rows * 8 >= self.chunk_bytes {
                full.extend(self.pack(true));
            }
        }
        Ok(full)
    }

    /// Returns what is left.
    pub fn finish(mut self) -> Vec<Packed> {
        self.pack(self.rows.rows() > 0 && self.cache.memory() > 0)
    }

    fn pack(&mut self, collapse: bool) -> Vec<Packed> {
        let mut distinct = collapse.then(|| self.cache.collapse(&self.rows)).flatten();
        let packed = Packed::new(&self.route, distinct.as_mut().unwrap_or(&mut self.rows));
        self.rows.clear();
        packed
    }
}

/// A block's part of the mapping's assignments.
pub(super) fn block_columns(route: &Route, columns: &[ArrayRef]) -> Result<Vec<ArrayRef>> {
    let mut arrays = Vec::from_iter(route.columns.iter().map(|&it| Arc::clone(&columns[it])));
    let required = route.required.iter().map(|&column| &arrays[column]);
    if required.clone().any(|array| array.logical_null_count() > 0) {
        let kept = BooleanArray::new(!&null_rows(required, arrays[0].len()), None);
        arrays = arrays
            .iter()
            .map(|it| filter(it, &kept))
            .collect::<Result<_, _>>()?;
    }
    // Firings that only other blocks need would take space here, and hide repeats.
    if let Firing::WhenNull(watched) = &route.firing {
        let needed = null_rows(watched.iter().map(|&it| &arrays[it]), arrays[0].len());
        let firings = &mut arrays[route.firing_column];
        *firings = nullif(firings, &BooleanArray::new(!&needed, None))?;
    }
    Ok(arrays)
}

pub(super) fn append(
    chunk: &mut Chunk,
    arrays: impl Iterator<Item = ArrayRef> + Clone,
) -> Result<()> {
    if chunk.columns.is_empty() {
        *chunk = Chunk::new(arrays.clone().map(|array| width_of(array.data_type())));
    }
    (chunk.columns.iter_mut().zip(arrays)).for_each(|(column, array)| column.append(&array));
    match u32::try_from(chunk.memory()) {
        Ok(_) => Ok(()),
        Err(_) => Err(
            Error::new("one batch of a mapping's body has more than 4 GB")
                .hint("lower datafusion.execution.batch_size"),
        ),
    }
}

/// The rows in which one of `arrays` is NULL.
pub fn null_rows<'a>(arrays: impl Iterator<Item = &'a ArrayRef>, rows: usize) -> BooleanBuffer {
    let valid = arrays.fold(None, |valid, array| {
        NullBuffer::union(valid.as_ref(), array.logical_nulls().as_ref())
    });
    valid.map_or_else(|| BooleanBuffer::new_unset(rows), |valid| !valid.inner())
}
