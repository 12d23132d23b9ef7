//! Cuts a mapping's assignments into its blocks, and gathers them into chunks sorted by bucket.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray, RecordBatch};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::{filter, nullif};

use super::collapse::Collapser;
use super::link::one_link;
use super::sorted::Sorted;
use crate::analysis::{Firing, Route, Routing};
use crate::error::{Error, Result};
use crate::rows::{Chunk, width_of};

/// A chunk should give each bucket a few cache lines, and still be sorted within the cache.
/// Allocators round sizes up, so its columns should fall just short of a round one.
const CHUNK_ROWS: usize = (7 << 13) - 64;
const CHUNK_BYTES: usize = 8 << 20;

/// A component, and one of its blocks.
pub type BlockId = (usize, usize);

pub enum Packed {
    Routed(Sorted),
    /// Assignments whose bucket depends on their Saturation Set, which is not known yet.
    Unrouted(Chunk),
}

pub struct Packer {
    blocks: Vec<Stage>,
    chunk_bytes: usize,
}

/// The assignments of one block that do not make a chunk yet.
struct Stage {
    route: Route,
    rows: Chunk,
    collapser: Collapser,
}

impl Packer {
    /// The packer holds about `budget` bytes at most.
    pub fn new(routes: &[Route], budget: usize) -> Self {
        let share = budget / 4 / routes.len().max(1);
        let stage = |route: &Route| Stage {
            route: route.clone(),
            rows: Chunk::default(),
            collapser: Collapser::new(share.min(CHUNK_BYTES * 2)),
        };
        Self {
            blocks: routes.iter().map(stage).collect(),
            chunk_bytes: share.min(CHUNK_BYTES),
        }
    }

    pub fn memory(&self) -> usize {
        self.blocks
            .iter()
            .map(|stage| stage.rows.memory() + stage.collapser.memory())
            .sum()
    }

    /// Takes a batch of assignments, and returns the chunks that it completes.
    pub fn push(&mut self, batch: &RecordBatch) -> Result<Vec<(BlockId, Packed)>> {
        let mut full = Vec::new();
        for stage in &mut self.blocks {
            let mut start = 0;
            while start < batch.num_rows() {
                let count = (batch.num_rows() - start).min(CHUNK_ROWS - stage.rows.rows());
                stage.append(&batch.slice(start, count))?;
                start += count;
                let rows = stage.rows.rows();
                if rows == CHUNK_ROWS
                    || (rows > 0 && stage.rows.data_bytes(0..rows) + rows * 8 >= self.chunk_bytes)
                {
                    full.extend(stage.pack(true));
                }
            }
        }
        Ok(full)
    }

    /// Returns what is left.
    pub fn finish(&mut self) -> Vec<(BlockId, Packed)> {
        let stages = self.blocks.drain(..).filter(|stage| stage.rows.rows() > 0);
        stages
            .flat_map(|mut stage| stage.pack(stage.collapser.memory() > 0))
            .collect()
    }
}

impl Stage {
    fn append(&mut self, batch: &RecordBatch) -> Result<()> {
        let mut arrays: Vec<ArrayRef> = self
            .route
            .columns
            .iter()
            .map(|&column| Arc::clone(batch.column(column)))
            .collect();
        let required = self.route.required.iter().map(|&column| &arrays[column]);
        if required.clone().any(|array| array.logical_null_count() > 0) {
            let dropped = null_rows(required, batch.num_rows());
            let kept = BooleanArray::new(!&dropped, None);
            arrays = arrays
                .iter()
                .map(|array| filter(array, &kept))
                .collect::<Result<_, _>>()?;
        }
        if self.rows.columns.is_empty() {
            self.rows = Chunk::new(arrays.iter().map(|array| width_of(array.data_type())));
        }
        // Firings that only other blocks need would take space here, and hide repeats.
        if let Firing::WhenNull(columns) = &self.route.firing {
            let needed = null_rows(
                columns.iter().map(|&column| &arrays[column]),
                arrays[0].len(),
            );
            let firings = &mut arrays[self.route.firing_column];
            *firings = nullif(firings, &BooleanArray::new(!&needed, None))?;
        }
        self.rows
            .columns
            .iter_mut()
            .zip(&arrays)
            .for_each(|(column, array)| column.append(array));
        if u32::try_from(self.rows.memory()).is_err() {
            return Err(
                Error::new("one batch of a mapping's body has more than 4 GB")
                    .hint("lower datafusion.execution.batch_size"),
            );
        }
        Ok(())
    }

    fn pack(&mut self, collapse: bool) -> Vec<(BlockId, Packed)> {
        let mut distinct = collapse
            .then(|| self.collapser.collapse(&self.rows))
            .flatten();
        let (chunk, route) = (distinct.as_mut().unwrap_or(&mut self.rows), &self.route);
        let packed = match route.routing {
            _ if chunk.rows() == 0 => Vec::new(),
            Routing::ByKey => {
                let sorted = Sorted::by_hash(chunk, one_link(route, chunk).into_iter());
                sorted.into_iter().map(Packed::Routed).collect()
            }
            Routing::BySet => vec![Packed::Unrouted(chunk.detach())],
            Routing::Whole => vec![Packed::Routed(Sorted::whole(
                chunk.detach(),
                route.id.0 as u32,
            ))],
        };
        self.rows.clear();
        packed
            .into_iter()
            .map(|packed| (route.id, packed))
            .collect()
    }
}

/// The rows in which one of `arrays` is NULL.
pub fn null_rows<'a>(arrays: impl Iterator<Item = &'a ArrayRef>, rows: usize) -> BooleanBuffer {
    let valid = arrays.fold(None, |valid, array| {
        NullBuffer::union(valid.as_ref(), array.logical_nulls().as_ref())
    });
    valid.map_or_else(|| BooleanBuffer::new_unset(rows), |valid| !valid.inner())
}
