//! [`super::hash_rows`] for rows that are in columns of bytes. Where an assignment holds its whole
//! body row, the kernel hashes that, and 16 bytes per assignment stay out of the shuffle.

use arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use crate::rows::Column;
use crate::rows::bytes::{self, SHORT};

const BATCH: usize = 64;

/// How a stored value is encoded.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Stored {
    /// A tag, a length and the bytes.
    Sized(u8),
    /// A tag and the bytes.
    Fixed(u8),
    Int32,
}

impl Stored {
    /// `None` unless a value of the plain type `source` has the same encoding once it is `stored`.
    pub fn new(source: &DataType, stored: &DataType) -> Option<Self> {
        use DataType::*;
        let kind = match (source, stored) {
            (Utf8, Utf8) => Self::Sized(b's'),
            (Binary, Binary) => Self::Sized(b'b'),
            (Int8 | Int16 | Int32 | Int64, Int32) => Self::Int32,
            (Int8 | Int16 | Int32 | Int64, Int64) => Self::Fixed(b'i'),
            (Float64, Float64) => Self::Fixed(b'f'),
            (Date32, Date32) => Self::Fixed(b'd'),
            _ => return None,
        };
        cfg!(target_endian = "little").then_some(kind)
    }
}

/// Hashes `prefix` followed by each row from `first` on, into `out`. `buffer` is kept between calls.
pub fn hash_stored(
    prefix: &[u8],
    columns: &[(&Column, Stored)],
    first: usize,
    out: &mut [[u8; 16]],
    buffer: &mut Vec<u8>,
) {
    let padded = [prefix, &[0; SHORT]].concat();
    for (first, out) in (first..).step_by(BATCH).zip(out.chunks_mut(BATCH)) {
        let rows = first..first + out.len();
        let most =
            |(column, _): &(&Column, Stored)| column.data_bytes(rows.clone()) + 9 * rows.len();
        let len = columns.iter().map(most).sum::<usize>() + prefix.len() * rows.len() + SHORT;
        buffer.resize(buffer.len().max(len), 0);
        // Hashing a message right after writing it stalls on the stores, so all are written first.
        let (messages, mut at, mut ends) = (&mut buffer[..], 0, [0; BATCH + 1]);
        for (row, end) in rows.zip(&mut ends[1..]) {
            bytes::copy(&mut messages[at..], &padded, prefix.len());
            at += prefix.len();
            for &(column, kind) in columns {
                at += encode(column, kind, row, &mut messages[at..]);
            }
            *end = at;
        }
        for (hash, ends) in out.iter_mut().zip(ends.windows(2)) {
            *hash = xxh3_128(&messages[ends[0]..ends[1]]).to_be_bytes();
        }
    }
}

/// Returns the length of the encoding.
#[inline(always)]
fn encode(column: &Column, kind: Stored, row: usize, out: &mut [u8]) -> usize {
    if !column.is_valid(row) {
        out[0] = 0;
        return 1;
    }
    let span = column.span(row..row + 1);
    let (value, len) = (&column.data()[span.start..], span.end - span.start);
    match kind {
        Stored::Sized(tag) => {
            out[0] = tag;
            out[1..5].copy_from_slice(&(len as u32).to_le_bytes());
            bytes::copy(&mut out[5..], value, len);
            5 + len
        }
        Stored::Fixed(tag) => {
            out[0] = tag;
            bytes::copy(&mut out[1..], value, len);
            1 + len
        }
        Stored::Int32 => {
            out[0] = b'i';
            let value = i32::from_le_bytes(column.values()[row]);
            out[1..9].copy_from_slice(&i64::from(value).to_le_bytes());
            9
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{ArrayRef, BooleanArray, Float64Array, Int16Array, StringArray};
    use arrow::compute::{cast, nullif};
    use arrow::datatypes::DataType::*;

    use super::*;
    use crate::rows::{normalize_floats, width_of};

    #[test]
    fn a_stored_row_has_the_hash_of_its_source() {
        let numbers: ArrayRef = Arc::new(Int16Array::from_iter_values(-100..100));
        let texts: ArrayRef = Arc::new(StringArray::from_iter_values(
            (0..200).map(|n| "é".repeat(n % 40)),
        ));
        let floats: ArrayRef = Arc::new(Float64Array::from([-0.0, -f64::NAN, 1.5, 0.0].repeat(50)));
        let to = |array: &ArrayRef, data_type: &DataType| cast(array, data_type).unwrap();
        let pairs = [
            (to(&texts, &Utf8View), Utf8),
            (to(&texts, &Binary), Binary),
            (to(&numbers, &Int64), Int32),
            (to(&to(&numbers, &Int32), &Date32), Date32),
            (numbers, Int64),
            (floats, Float64),
        ];
        for (name, period) in [("m", 1), ("m", 3), (&"long".repeat(20), 1000)] {
            let nulls = BooleanArray::from_iter((1..=200).map(|row| Some(row % period == 0)));
            let sources: Vec<ArrayRef> = pairs
                .iter()
                .map(|(array, _)| nullif(array, &nulls).unwrap())
                .collect();
            let store = |(source, (_, stored)): (&ArrayRef, &(_, DataType))| {
                let mut column = Column::new(width_of(stored));
                column.append(&normalize_floats(to(source, stored)));
                (
                    column,
                    Stored::new(&crate::analysis::plain_type(source.data_type()), stored).unwrap(),
                )
            };
            let stored: Vec<_> = sources.iter().zip(&pairs).map(store).collect();
            let columns: Vec<_> = stored
                .iter()
                .map(|(column, kind)| (column, *kind))
                .collect();
            let (prefix, mut hashes) = (crate::label::prefix(&[name]), [[0; 16]; 195]);
            hash_stored(&prefix, &columns, 5, &mut hashes, &mut Vec::new());
            let expected = crate::label::hash_rows(&prefix, &sources, 200, None).unwrap();
            assert_eq!(hashes.map(u128::from_be_bytes), expected[5..]);
        }
    }
}
