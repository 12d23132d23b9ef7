//! Packed assignments as Arrow rows, so that a cluster can shuffle those of all mappings together.
//! Each row is a parcel: the encoded assignments of one block for one bucket.

use std::collections::BTreeMap;

use std::sync::{Arc, LazyLock};

use arrow::array::{AsArray, BinaryArray, RecordBatch, UInt32Array};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt32Type};

use super::sorted::Rows;
use super::{Packed, Sorted};
use crate::analysis::{BlockId, RouteId, StageId};
use crate::error::Result;
use crate::rows::{Chunk, Share};

const PARCEL_BYTES: usize = 8 << 10;

/// The bucket is NULL while the assignments' sets are not known.
pub static SCHEMA: LazyLock<SchemaRef> = LazyLock::new(|| {
    Arc::new(Schema::new(vec![
        Field::new("bucket", DataType::UInt32, true),
        Field::new("stage", DataType::UInt32, false),
        Field::new("block", DataType::UInt32, false),
        Field::new("assignments", DataType::Binary, false),
    ]))
});

pub fn encode((stage, block): RouteId, packed: &Packed) -> Result<RecordBatch> {
    let mut parcels = Parcels::default();
    match packed {
        Packed::Routed(Sorted { rows, shares }) => {
            parcels.bytes.reserve(rows.memory());
            shares
                .iter()
                .try_for_each(|share| parcels.push_share(rows, share))?;
        }
        Packed::Loose(chunk) => {
            parcels.push(None, |out| chunk.encode(0..chunk.rows(), out));
        }
    }
    let Parcels {
        buckets,
        lengths,
        bytes,
    } = parcels;
    let repeated = |number: u32| Arc::new(UInt32Array::from_value(number, buckets.len()));
    let (stage, block) = (repeated(stage.0), repeated(block.0));
    let offsets = OffsetBuffer::from_lengths(lengths);
    let assignments = Arc::new(BinaryArray::try_new(offsets, bytes.into(), None)?);
    Ok(RecordBatch::try_new(
        Arc::clone(&SCHEMA),
        vec![
            Arc::new(UInt32Array::from(buckets)),
            stage,
            block,
            assignments,
        ],
    )?)
}

#[derive(Default)]
struct Parcels {
    buckets: Vec<Option<u32>>,
    lengths: Vec<usize>,
    bytes: Vec<u8>,
}

impl Parcels {
    fn push(&mut self, bucket: Option<u32>, encode: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        encode(&mut self.bytes);
        self.buckets.push(bucket);
        self.lengths.push(self.bytes.len() - start);
    }

    /// A shuffle batches parcels by their number, so none may be large.
    fn push_share(&mut self, rows: &Rows, share: &Share) -> Result<()> {
        let (bucket, mut decoded) = (Some(share.bucket), Chunk::default());
        let (chunk, span) = match rows {
            _ if share.bytes <= 2 * PARCEL_BYTES => {
                self.push(bucket, |out| rows.encode(share.span.clone(), out));
                return Ok(());
            }
            Rows::Plain(chunk) => (chunk, share.span.clone()),
            Rows::Encoded(bytes) => {
                decoded.decode(&bytes[share.span.clone()])?;
                (&decoded, 0..decoded.rows())
            }
        };
        let most = (PARCEL_BYTES * span.len() / share.bytes).max(1);
        for start in span.clone().step_by(most) {
            self.push(bucket, |out| {
                chunk.encode(start..span.end.min(start + most), out)
            });
        }
        Ok(())
    }
}

/// One chunk for each block that has parcels in `batch`.
pub fn decode(batch: &RecordBatch) -> Result<Vec<(RouteId, Packed)>> {
    let numbers = |column: usize| batch.column(column).as_primitive::<UInt32Type>();
    let mut blocks: BTreeMap<RouteId, (Chunk, Vec<_>)> = BTreeMap::new();
    for (row, bucket) in numbers(0).iter().enumerate() {
        let id = (
            StageId(numbers(1).value(row)),
            BlockId(numbers(2).value(row)),
        );
        let (chunk, buckets) = blocks.entry(id).or_default();
        let start = chunk.rows();
        chunk.decode(batch.column(3).as_binary::<i32>().value(row))?;
        buckets.extend(bucket.map(|bucket| (bucket, start..chunk.rows())));
    }
    let packed = |(chunk, buckets): (Chunk, Vec<_>)| match buckets.is_empty() {
        true => Packed::Loose(chunk),
        false => Packed::Routed(Sorted::plain(chunk, buckets)),
    };
    Ok(blocks
        .into_iter()
        .map(|(id, sorted)| (id, packed(sorted)))
        .collect())
}

impl Packed {
    pub fn rows(&self) -> usize {
        match self {
            Self::Routed(sorted) => sorted.shares.iter().map(|share| share.rows as usize).sum(),
            Self::Loose(chunk) => chunk.rows(),
        }
    }
}
