//! Columns from and to Arrow arrays.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayData, ArrayRef, AsArray, BinaryArray, BooleanArray, GenericByteArray,
    GenericByteViewArray, StringArray, make_array, new_null_array,
};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer, OffsetBuffer};
use arrow::datatypes::{
    ArrowNativeType, ByteArrayType, ByteViewType, DataType, Float32Type, Float64Type,
};

use super::NONE;
use super::column::{Column, copy};
use crate::error::{Error, Result};

/// The bytes that a [`Column`] takes for each value of this type, or zero if they vary.
pub fn width_of(data_type: &DataType) -> usize {
    match data_type {
        DataType::Boolean => 1,
        DataType::FixedSizeBinary(width) => *width as usize,
        other => other.primitive_width().unwrap_or(0),
    }
}

/// Gives floats that count as equal the same bytes: one zero and one NaN.
pub fn normalize_floats(array: ArrayRef) -> ArrayRef {
    match array.data_type() {
        DataType::Float32 => Arc::new(
            array
                .as_primitive::<Float32Type>()
                .unary::<_, Float32Type>(|x| if x.is_nan() { f32::NAN } else { x + 0.0 }),
        ),
        DataType::Float64 => Arc::new(
            array
                .as_primitive::<Float64Type>()
                .unary::<_, Float64Type>(|x| if x.is_nan() { f64::NAN } else { x + 0.0 }),
        ),
        _ => array,
    }
}

impl Column {
    /// Appends an array of a scalar type whose [`width_of`] is this column's.
    pub fn append(&mut self, array: &dyn Array) {
        if array.logical_null_count() == array.len() {
            return self.push_nulls(array.len());
        }
        let nulls = array.nulls().filter(|nulls| nulls.null_count() > 0);
        self.begin(array.len(), nulls.map(NullBuffer::iter));
        match array.data_type() {
            DataType::Utf8 => self.append_bytes(array.as_string::<i32>()),
            DataType::Binary => self.append_bytes(array.as_binary::<i32>()),
            DataType::LargeUtf8 => self.append_bytes(array.as_string::<i64>()),
            DataType::LargeBinary => self.append_bytes(array.as_binary::<i64>()),
            DataType::Utf8View => self.append_views(array.as_string_view()),
            DataType::BinaryView => self.append_views(array.as_binary_view()),
            DataType::Boolean => self
                .data
                .extend(array.as_boolean().values().iter().map(u8::from)),
            _ => {
                let data = array.to_data();
                let bytes = &data.buffers()[0][data.offset() * self.width..];
                self.data
                    .extend_from_slice(&bytes[..data.len() * self.width]);
            }
        }
    }

    fn append_bytes<T: ByteArrayType>(&mut self, array: &GenericByteArray<T>) {
        let offsets = array.value_offsets();
        let (first, last, base) = (
            offsets[0].as_usize(),
            offsets[array.len()].as_usize(),
            self.data.len(),
        );
        self.offsets
            .extend(offsets[1..].iter().map(|end| end.as_usize() - first + base));
        self.data
            .extend_from_slice(&array.value_data()[first..last]);
    }

    fn append_views<T: ByteViewType>(&mut self, array: &GenericByteViewArray<T>) {
        let (mut start, mut end) = (self.data.len(), self.data.len());
        self.offsets.extend(array.lengths().map(|length| {
            end += length as usize;
            end
        }));
        self.data.resize(end, 0);
        for value in array.bytes_iter() {
            copy(&mut self.data[start..][..value.len()], value);
            start += value.len();
        }
    }

    /// The values in `rows` as an array, with NULL for [`NONE`].
    pub fn gather(&self, rows: &[u32], data_type: &DataType) -> Result<ArrayRef> {
        let nulls = NullBuffer::new(BooleanBuffer::collect_bool(rows.len(), |at| {
            rows[at] != NONE
        }));
        if nulls.null_count() == rows.len() {
            return Ok(new_null_array(data_type, rows.len()));
        }
        let nulls = Some(nulls).filter(|nulls| nulls.null_count() > 0);
        let width = width_of(data_type);
        let data = match (data_type, width) {
            (DataType::Utf8, _) => {
                let (offsets, data) = self.gather_bytes(rows)?;
                return Ok(Arc::new(StringArray::try_new(offsets, data, nulls)?));
            }
            (_, 0) => {
                let (offsets, data) = self.gather_bytes(rows)?;
                return Ok(Arc::new(BinaryArray::try_new(offsets, data, nulls)?));
            }
            (DataType::Boolean, _) => {
                let is_true = |at: usize| rows[at] != NONE && self.value(rows[at] as usize) == [1];
                return Ok(Arc::new(BooleanArray::new(
                    BooleanBuffer::collect_bool(rows.len(), is_true),
                    nulls,
                )));
            }
            (_, 4) if self.width == 4 => self.gather_fixed::<4>(rows),
            (_, 8) if self.width == 8 => self.gather_fixed::<8>(rows),
            _ => {
                let mut data = vec![0; rows.len() * width];
                for (to, &row) in data
                    .chunks_exact_mut(width)
                    .zip(rows)
                    .filter(|(_, row)| **row != NONE)
                {
                    copy(to, self.value(row as usize));
                }
                data
            }
        };
        let builder = ArrayData::builder(data_type.clone())
            .len(rows.len())
            .nulls(nulls);
        Ok(make_array(
            builder
                .add_buffer(Buffer::from_vec(data))
                .align_buffers(true)
                .build()?,
        ))
    }

    fn gather_fixed<const N: usize>(&self, rows: &[u32]) -> Vec<u8> {
        let values = self.data.as_chunks::<N>().0;
        let taken = rows
            .iter()
            .map(|&row| *values.get(row as usize).unwrap_or(&[0; N]));
        taken.collect::<Vec<_>>().into_flattened()
    }

    fn gather_bytes(&self, rows: &[u32]) -> Result<(OffsetBuffer<i32>, Buffer)> {
        let value = |&row: &u32| {
            if row == NONE {
                &[][..]
            } else {
                self.value(row as usize)
            }
        };
        let mut end = 0;
        let mut offsets = Vec::with_capacity(rows.len() + 1);
        offsets.push(0);
        offsets.extend(rows.iter().map(|row| {
            end += value(row).len();
            end as i32
        }));
        if i32::try_from(end).is_err() {
            return Err(
                Error::new("one batch of the result has more than 2 GB in one column")
                    .hint("lower datafusion.execution.batch_size"),
            );
        }
        let mut data = vec![0; end];
        for (value, &start) in rows.iter().map(value).zip(&offsets) {
            copy(&mut data[start as usize..][..value.len()], value);
        }
        Ok((OffsetBuffer::new(offsets.into()), Buffer::from_vec(data)))
    }
}
