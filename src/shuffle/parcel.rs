//! Packed assignments as Arrow rows, so that a cluster can shuffle those of all mappings together.
//! Each row is a parcel: the encoded assignments of one block for one bucket.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use arrow::array::{AsArray, BinaryArray, RecordBatch, UInt32Array};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt32Type};

use super::{BlockId, Packed, Sorted};
use crate::error::Result;
use crate::rows::Chunk;

const PARCEL_BYTES: usize = 8 << 10;

/// The bucket is NULL while the assignments' sets are not known.
pub static SCHEMA: LazyLock<SchemaRef> = LazyLock::new(|| {
    Arc::new(Schema::new(vec![
        Field::new("bucket", DataType::UInt32, true),
        Field::new("component", DataType::UInt32, false),
        Field::new("block", DataType::UInt32, false),
        Field::new("assignments", DataType::Binary, false),
    ]))
});

pub fn encode((component, block): BlockId, packed: &Packed) -> Result<RecordBatch> {
    let (chunk, parcels) = match packed {
        Packed::Routed(Sorted { chunk, buckets }) => (chunk, cut(chunk, buckets)),
        Packed::Unrouted(chunk) => (chunk, vec![(None, 0..chunk.rows() as u32)]),
    };
    let mut bytes = Vec::with_capacity(chunk.memory());
    let offsets = OffsetBuffer::from_lengths(parcels.iter().map(|(_, rows)| {
        let start = bytes.len();
        chunk.encode(rows.start as usize..rows.end as usize, &mut bytes);
        bytes.len() - start
    }));
    let repeated = |number: usize| Arc::new(UInt32Array::from_value(number as u32, parcels.len()));
    let buckets = Arc::new(UInt32Array::from_iter(
        parcels.iter().map(|(bucket, _)| *bucket),
    ));
    let assignments = Arc::new(BinaryArray::try_new(offsets, bytes.into(), None)?);
    Ok(RecordBatch::try_new(
        Arc::clone(&SCHEMA),
        vec![buckets, repeated(component), repeated(block), assignments],
    )?)
}

/// A shuffle batches parcels by their number, so none may be large.
fn cut(chunk: &Chunk, buckets: &[(u32, Range<u32>)]) -> Vec<(Option<u32>, Range<u32>)> {
    let most = (PARCEL_BYTES * chunk.rows() / chunk.data_bytes(0..chunk.rows()).max(1)).max(1);
    let parcels = buckets.iter().flat_map(|(bucket, rows)| {
        rows.clone().step_by(most).map(move |start| {
            (
                Some(*bucket),
                start..(rows.end as usize).min(start as usize + most) as u32,
            )
        })
    });
    parcels.collect()
}

/// One chunk for each block that has parcels in `batch`.
pub fn decode(batch: &RecordBatch) -> Result<Vec<(BlockId, Packed)>> {
    let numbers = |column: usize| batch.column(column).as_primitive::<UInt32Type>();
    let mut blocks: BTreeMap<BlockId, Sorted> = BTreeMap::new();
    for (row, bucket) in numbers(0).iter().enumerate() {
        let id = (
            numbers(1).value(row) as usize,
            numbers(2).value(row) as usize,
        );
        let Sorted { chunk, buckets } = blocks.entry(id).or_insert_with(|| Sorted {
            chunk: Chunk::default(),
            buckets: Vec::new(),
        });
        let start = chunk.rows() as u32;
        chunk.decode(batch.column(3).as_binary::<i32>().value(row))?;
        buckets.extend(bucket.map(|bucket| (bucket, start..chunk.rows() as u32)));
    }
    let packed = |sorted: Sorted| {
        if sorted.buckets.is_empty() {
            Packed::Unrouted(sorted.chunk)
        } else {
            Packed::Routed(sorted)
        }
    };
    Ok(blocks
        .into_iter()
        .map(|(id, sorted)| (id, packed(sorted)))
        .collect())
}

impl Packed {
    pub fn rows(&self) -> usize {
        let (Self::Routed(Sorted { chunk, .. }) | Self::Unrouted(chunk)) = self;
        chunk.rows()
    }
}
