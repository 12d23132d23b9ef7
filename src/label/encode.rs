//! The hash of a row, in an encoding that depends on its values and not on how they are stored:
//! INT and BIGINT agree, as do all kinds of text, all time units, and 1.50 and 1.5.

use arrow::array::{Array, ArrayRef, AsArray, ByteView, GenericByteViewArray, MAX_INLINE_VIEW_LEN};
use arrow::buffer::BooleanBuffer;
use arrow::compute::cast;
use arrow::datatypes::{
    ByteViewType, DataType, Date32Type, Decimal128Type, Float64Type, Int64Type, TimeUnit,
    UInt64Type,
};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use xxhash_rust::xxh3::xxh3_128;

use super::push_sized;
use crate::error::Result;
use crate::rows::bytes::push_prefix;
use crate::rows::normalize_floats;

/// Hashing a message right after writing it stalls on the stores, so several are written first.
const BATCH: usize = 64;

/// Writes the values of one column.
trait Encode {
    fn row(&self, row: usize, out: &mut Vec<u8>);

    /// One dynamic call for many rows.
    fn rows(&self, rows: &[usize], messages: &mut [Vec<u8>]) {
        for (&row, message) in rows.iter().zip(messages) {
            self.row(row, message);
        }
    }
}

impl<F: Fn(usize, &mut Vec<u8>)> Encode for F {
    #[inline(always)]
    fn row(&self, row: usize, out: &mut Vec<u8>) {
        self(row, out);
    }
}

type Encoder = Box<dyn Encode>;

fn boxed(encode: impl Fn(usize, &mut Vec<u8>) + 'static) -> Encoder {
    Box::new(encode)
}

/// Hashes `prefix` followed by each row. Rows outside `wanted` get zero.
pub fn hash_rows(
    prefix: &[u8],
    columns: &[ArrayRef],
    rows: usize,
    wanted: Option<&BooleanBuffer>,
) -> Result<Vec<u128>> {
    let encoders: Vec<Encoder> = columns.iter().map(nullable).collect::<Result<_>>()?;
    let mut hashes = vec![0; rows];
    let selected: Vec<usize> = match wanted {
        Some(wanted) => wanted.set_indices().collect(),
        None => (0..rows).collect(),
    };
    let mut messages = vec![prefix.to_vec(); BATCH.min(selected.len())];
    for rows in selected.chunks(BATCH) {
        encoders
            .iter()
            .for_each(|encode| encode.rows(rows, &mut messages));
        for (&row, message) in rows.iter().zip(&mut messages) {
            hashes[row] = xxh3_128(message);
            message.truncate(prefix.len());
        }
    }
    Ok(hashes)
}

fn nullable(array: &ArrayRef) -> Result<Encoder> {
    let encode = encoder(array)?;
    Ok(
        match array.logical_nulls().filter(|nulls| nulls.null_count() > 0) {
            None => encode,
            Some(nulls) => boxed(move |row, out| match nulls.is_valid(row) {
                true => encode.row(row, out),
                false => out.push(0),
            }),
        },
    )
}

/// What `sized!` writes, with moves of a fixed size where the value is short.
fn views<T: ByteViewType>(tag: u8, array: &GenericByteViewArray<T>) -> Encoder {
    let array = array.clone();
    boxed(
        #[inline(always)]
        move |row, out| {
            let view = array.views()[row];
            let len = view as u32 as usize;
            let end = out.len() + 5 + len;
            // A view starts with the length, and a short value follows that.
            let mut head = [tag; 17];
            head[1..].copy_from_slice(&view.to_le_bytes());
            out.extend_from_slice(&head);
            if len > MAX_INLINE_VIEW_LEN as usize {
                let view = ByteView::from(view);
                let value =
                    &array.data_buffers()[view.buffer_index as usize][view.offset as usize..];
                out.truncate(end - len);
                push_prefix(out, value, len);
            }
            out.truncate(end);
        },
    )
}

fn encoder(array: &ArrayRef) -> Result<Encoder> {
    use DataType::*;
    macro_rules! sized {
        ($tag:literal, $array:expr) => {{
            let array = $array.clone();
            boxed(move |row, out| {
                out.push($tag);
                push_sized(out, array.value(row).as_ref());
            })
        }};
    }
    Ok(match array.data_type() {
        Utf8 => sized!(b's', array.as_string::<i32>()),
        LargeUtf8 => sized!(b's', array.as_string::<i64>()),
        Utf8View => views(b's', array.as_string_view()),
        Binary => sized!(b'b', array.as_binary::<i32>()),
        LargeBinary => sized!(b'b', array.as_binary::<i64>()),
        BinaryView => views(b'b', array.as_binary_view()),
        FixedSizeBinary(_) => sized!(b'b', array.as_fixed_size_binary()),
        Boolean => {
            let values = array.as_boolean().values().clone();
            boxed(move |row, out| out.push(if values.value(row) { b'T' } else { b'F' }))
        }
        UInt64 => {
            let values = array.as_primitive::<UInt64Type>().values().clone();
            boxed(move |row, out| push_number(out, values[row].into(), 0))
        }
        integer if integer.is_integer() => {
            let values = cast(array, &Int64)?
                .as_primitive::<Int64Type>()
                .values()
                .clone();
            boxed(move |row, out| push_number(out, values[row].into(), 0))
        }
        &(Decimal32(_, scale) | Decimal64(_, scale) | Decimal128(_, scale)) if scale >= 0 => {
            let values = cast(array, &Decimal128(38, scale))?;
            let values = values.as_primitive::<Decimal128Type>().values().clone();
            boxed(move |row, out| push_number(out, values[row], scale))
        }
        float if float.is_floating() => {
            let values = normalize_floats(cast(array, &Float64)?)
                .as_primitive::<Float64Type>()
                .values()
                .clone();
            boxed(move |row, out| {
                out.push(b'f');
                out.extend_from_slice(&values[row].to_le_bytes());
            })
        }
        Date32 | Date64 => {
            let days = cast(array, &Date32)?
                .as_primitive::<Date32Type>()
                .values()
                .clone();
            boxed(move |row, out| {
                out.push(b'd');
                out.extend_from_slice(&days[row].to_le_bytes());
            })
        }
        Timestamp(unit, _) => nanoseconds(b't', array, *unit)?,
        Time32(unit) | Time64(unit) => nanoseconds(b'c', array, *unit)?,
        Duration(unit) => nanoseconds(b'u', array, *unit)?,
        Dictionary(_, values) => encoder(&cast(array, values)?)?,
        RunEndEncoded(_, values) => encoder(&cast(array, values.data_type())?)?,
        Struct(_) => {
            let fields = array.as_struct().columns().iter().map(nullable);
            let fields: Vec<Encoder> = fields.collect::<Result<_>>()?;
            boxed(move |row, out| {
                out.push(b'r');
                fields.iter().for_each(|encode| encode.row(row, out));
            })
        }
        Map(..) => {
            let map = array.as_map();
            let entries: ArrayRef = std::sync::Arc::new(map.entries().clone());
            list(
                map.offsets().iter().map(|&end| end as usize).collect(),
                &entries,
            )?
        }
        List(item)
        | LargeList(item)
        | FixedSizeList(item, _)
        | ListView(item)
        | LargeListView(item) => {
            let lists = cast(array, &LargeList(item.clone()))?;
            let lists = lists.as_list::<i64>();
            list(
                lists.offsets().iter().map(|&end| end as usize).collect(),
                lists.values(),
            )?
        }
        _ => {
            let formatter = ArrayFormatter::try_new(array, &FormatOptions::new())?;
            let texts = (0..array.len()).map(|row| formatter.value(row).try_to_string());
            let texts: Vec<String> = texts.collect::<Result<_, _>>()?;
            boxed(move |row, out| {
                out.push(b'x');
                push_sized(out, texts[row].as_bytes());
            })
        }
    })
}

#[inline(always)]
fn push_number(out: &mut Vec<u8>, mut digits: i128, mut scale: i8) {
    // Dividing 128 bits is a library call, and few numbers need it.
    while scale > 0 {
        let (tenth, is_exact) = match i64::try_from(digits) {
            Ok(small) => (i128::from(small / 10), small % 10 == 0),
            Err(_) => (digits / 10, digits % 10 == 0),
        };
        if !is_exact {
            break;
        }
        (digits, scale) = (tenth, scale - 1);
    }
    if let (Ok(integer), 0) = (i64::try_from(digits), scale) {
        out.push(b'i');
        out.extend_from_slice(&integer.to_le_bytes());
    } else {
        out.extend_from_slice(&[b'n', scale as u8]);
        out.extend_from_slice(&digits.to_le_bytes());
    }
}

fn nanoseconds(tag: u8, array: &ArrayRef, unit: TimeUnit) -> Result<Encoder> {
    let factor: i128 = match unit {
        TimeUnit::Second => 1_000_000_000,
        TimeUnit::Millisecond => 1_000_000,
        TimeUnit::Microsecond => 1_000,
        TimeUnit::Nanosecond => 1,
    };
    let ticks = match array.data_type() {
        DataType::Time32(_) => cast(&cast(array, &DataType::Int32)?, &DataType::Int64)?,
        _ => cast(array, &DataType::Int64)?,
    };
    let ticks = ticks.as_primitive::<Int64Type>().values().clone();
    Ok(boxed(move |row, out| {
        out.push(tag);
        out.extend_from_slice(&(i128::from(ticks[row]) * factor).to_le_bytes());
    }))
}

fn list(offsets: Vec<usize>, items: &ArrayRef) -> Result<Encoder> {
    let item = nullable(items)?;
    Ok(boxed(move |row, out| {
        let range = offsets[row]..offsets[row + 1];
        out.push(b'l');
        out.extend_from_slice(&(range.len() as u32).to_le_bytes());
        range.for_each(|index| item.row(index, out));
    }))
}
