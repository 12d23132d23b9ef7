//! [`super::hash_rows`] for rows that are in columns of bytes. Where an assignment holds its whole
//! body row, the kernel hashes that, and 16 bytes per assignment stay out of the shuffle.

use std::hint::select_unpredictable;

use arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use crate::rows::Column;
use crate::rows::bytes::{self, SHORT};

const BATCH: usize = 64;
/// What a cell takes at most, besides the bytes of a value whose width varies.
const LONGEST_HEAD: usize = 9;

/// How a stored value is encoded.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Stored {
    /// A tag, a length and the bytes.
    Sized(u8),
    /// A tag and four or eight bytes.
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
    // A short value is copied with the bytes after it, which must not reach the next message.
    let room = prefix.len() + columns.len() * LONGEST_HEAD + SHORT;
    for (first, out) in (first..).step_by(BATCH).zip(out.chunks_mut(BATCH)) {
        let mut starts: [usize; BATCH + 1] = std::array::from_fn(|at| at * room);
        let starts = &mut starts[..=out.len()];
        for (column, _) in columns.iter().filter(|(column, _)| column.width() == 0) {
            if let Some(offsets) = column.offsets().get(first..=first + out.len()) {
                (starts.iter_mut().zip(offsets))
                    .for_each(|(start, offset)| *start += (offset - offsets[0]) as usize);
            }
        }
        buffer.resize(buffer.len().max(starts[out.len()]), 0);
        let mut ends = [0; BATCH];
        let ends = &mut ends[..out.len()];
        for (end, &start) in ends.iter_mut().zip(&*starts) {
            bytes::copy(&mut buffer[start..], &padded, prefix.len());
            *end = start + prefix.len();
        }
        // Hashing a message right after writing it stalls on the stores, so all are written first.
        for &(column, kind) in columns {
            encode(column, kind, first, ends, buffer);
        }
        for ((hash, &start), &end) in out.iter_mut().zip(&*starts).zip(&*ends) {
            *hash = xxh3_128(&buffer[start..end]).to_be_bytes();
        }
    }
}

/// Continues the messages that stop at `ends` with the rows from `first` on.
fn encode(column: &Column, kind: Stored, first: usize, ends: &mut [usize], messages: &mut [u8]) {
    let mut messages = Messages {
        column,
        first,
        ends,
        messages,
    };
    match kind {
        _ if !column.has_values() => messages.push(std::iter::repeat(()), |(), _| 0),
        Stored::Sized(tag) => messages.push(column.offsets()[first..].windows(2), |span, out| {
            let len = span[1] - span[0];
            out[0] = tag;
            out[1..5].copy_from_slice(&len.to_le_bytes());
            bytes::copy(
                &mut out[5..],
                &column.data()[span[0] as usize..],
                len as usize,
            );
            5 + len as usize
        }),
        Stored::Fixed(tag) if column.width() == 4 => {
            messages.push(column.values::<4>()[first..].iter(), |value, out| {
                tagged(tag, value, out)
            });
        }
        Stored::Fixed(tag) => {
            messages.push(column.values::<8>()[first..].iter(), |value, out| {
                tagged(tag, value, out)
            });
        }
        Stored::Int32 => messages.push(column.values()[first..].iter(), |&value, out| {
            tagged(
                b'i',
                &i64::from(i32::from_le_bytes(value)).to_le_bytes(),
                out,
            )
        }),
    }
}

#[inline(always)]
fn tagged<const N: usize>(tag: u8, value: &[u8; N], out: &mut [u8]) -> usize {
    out[1..=N].copy_from_slice(value);
    out[0] = tag;
    1 + N
}

struct Messages<'a> {
    column: &'a Column,
    first: usize,
    ends: &'a mut [usize],
    messages: &'a mut [u8],
}

impl Messages<'_> {
    /// `write` encodes a value and returns its length. A NULL is then written over it, without a branch.
    #[inline(always)]
    fn push<T>(&mut self, values: impl Iterator<Item = T>, write: impl Fn(T, &mut [u8]) -> usize) {
        let rows = self.ends.iter_mut().zip(values);
        if !self.column.has_nulls() {
            return rows.for_each(|(end, value)| *end += write(value, &mut self.messages[*end..]));
        }
        for (row, (end, value)) in (self.first..).zip(rows) {
            let (out, valid) = (&mut self.messages[*end..], self.column.is_valid(row));
            *end += select_unpredictable(valid, write(value, out), 1);
            out[0] *= u8::from(valid);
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
                    Stored::new(&crate::model::plain_type(source.data_type()), stored).unwrap(),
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
