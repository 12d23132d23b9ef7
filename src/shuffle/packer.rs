//! Cuts a mapping's assignments into its blocks, and gathers them into chunks sorted by bucket.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray, RecordBatch};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::nullif;

use super::collapse::Collapser;
use super::link::{Sorted, for_each_link};
use crate::analysis::{Analysis, Firing, Routing};
use crate::error::Result;
use crate::rows::{Chunk, width_of};

/// A chunk should give each bucket a few cache lines, and still be sorted within the cache.
const CHUNK_ROWS: usize = 1 << 16;
const CHUNK_BYTES: usize = 8 << 20;

/// A component, and one of its blocks.
pub type BlockId = (usize, usize);

pub enum Packed {
    Routed(Sorted),
    /// Assignments whose bucket depends on their Saturation Set, which is not known yet.
    Unrouted(Chunk),
}

pub struct Packer {
    analysis: Arc<Analysis>,
    blocks: Vec<(BlockId, Chunk, Collapser)>,
    chunk_bytes: usize,
}

impl Packer {
    /// The packer holds about `budget` bytes at most.
    pub fn new(analysis: Arc<Analysis>, mapping: usize, budget: usize) -> Self {
        let ids = &analysis.layouts[mapping].blocks;
        let share = budget / 4 / ids.len().max(1);
        let blocks = ids
            .iter()
            .map(|&id| {
                (
                    id,
                    Chunk::default(),
                    Collapser::new(share.min(CHUNK_BYTES * 2)),
                )
            })
            .collect();
        Self {
            blocks,
            chunk_bytes: share.min(CHUNK_BYTES),
            analysis,
        }
    }

    pub fn memory(&self) -> usize {
        self.blocks
            .iter()
            .map(|(_, staged, collapser)| staged.memory() + collapser.memory())
            .sum()
    }

    /// Takes a batch of assignments, and returns the chunks that it completes.
    pub fn push(&mut self, batch: &RecordBatch) -> Result<Vec<(BlockId, Packed)>> {
        let mut full = Vec::new();
        for (id, staged, collapser) in &mut self.blocks {
            let block = &self.analysis.components[id.0].blocks[id.1];
            let mut arrays: Vec<ArrayRef> = block
                .columns
                .iter()
                .map(|&column| Arc::clone(batch.column(column)))
                .collect();
            if staged.columns.is_empty() {
                *staged = Chunk::new(arrays.iter().map(|array| width_of(array.data_type())));
            }
            // Firings that only other blocks need would take space here, and hide repeats.
            if let Firing::WhenNull(columns) = &block.firing {
                let needed = null_rows(
                    columns.iter().map(|&column| &arrays[column]),
                    batch.num_rows(),
                );
                let firings = &mut arrays[block.firing_column];
                *firings = nullif(firings, &BooleanArray::new(!&needed, None))?;
            }
            staged
                .columns
                .iter_mut()
                .zip(&arrays)
                .for_each(|(column, array)| column.append(array));
            let rows = staged.rows();
            if rows >= CHUNK_ROWS || staged.data_bytes(0..rows) + rows * 8 >= self.chunk_bytes {
                let collapsed = collapser.collapse(staged);
                full.extend(pack(&self.analysis, *id, staged, collapsed));
            }
        }
        Ok(full)
    }

    /// Returns what is left.
    pub fn finish(self) -> Vec<(BlockId, Packed)> {
        let last = |(id, mut staged, mut collapser): (BlockId, Chunk, Collapser)| {
            let collapsed =
                (collapser.memory() > 0 && staged.rows() > 0).then(|| collapser.collapse(&staged));
            pack(&self.analysis, id, &mut staged, collapsed.flatten())
        };
        self.blocks.into_iter().filter_map(last).collect()
    }
}

/// Empties `staged`, whose distinct rows are `collapsed` if those were looked for.
fn pack(
    analysis: &Analysis,
    id: BlockId,
    staged: &mut Chunk,
    mut collapsed: Option<Chunk>,
) -> Option<(BlockId, Packed)> {
    let component = &analysis.components[id.0];
    let chunk = collapsed.as_mut().unwrap_or(staged);
    let packed = (chunk.rows() > 0).then(|| match component.routing {
        Routing::ByKey => {
            let mut hashes = vec![0; chunk.rows()];
            for_each_link(&component.blocks[id.1], chunk, |row, hash| {
                hashes[row] = hash
            });
            Packed::Routed(Sorted::by_hash(chunk, hashes.into_iter()))
        }
        Routing::BySet => Packed::Unrouted(chunk.take()),
        Routing::Whole => Packed::Routed(Sorted::whole(chunk.take(), id.0 as u32)),
    });
    staged.clear();
    Some((id, packed?))
}

/// The rows in which one of `arrays` is NULL.
pub fn null_rows<'a>(arrays: impl Iterator<Item = &'a ArrayRef>, rows: usize) -> BooleanBuffer {
    let valid = arrays.fold(None, |valid, array| {
        NullBuffer::union(valid.as_ref(), array.logical_nulls().as_ref())
    });
    valid.map_or_else(|| BooleanBuffer::new_unset(rows), |valid| !valid.inner())
}
