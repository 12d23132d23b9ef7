//! The least and the greatest value of a column chunk, by which readers skip row groups.

use parquet::basic::Type;
use parquet::data_type::{ByteArray, FixedLenByteArray};
use parquet::file::statistics::{Statistics, ValueStatistics};

use crate::rows::{LargeColumn, bytes};

/// Longer bounds are cut, so that the footer stays small.
const LONGEST: usize = 64;

/// Only the field for the column's type is used.
#[derive(Default)]
pub struct Bounds {
    integers: Option<(i64, i64)>,
    floats: Option<(f64, f64)>,
    labels: Option<(u128, u128)>,
    bytes: Option<(Vec<u8>, Vec<u8>)>,
}

impl Bounds {
    /// `values` has no NULL.
    pub fn add(&mut self, physical: Type, values: &LargeColumn) {
        fn widen<T: Copy>(
            bounds: &mut Option<(T, T)>,
            mut values: impl Iterator<Item = T>,
            least: impl Fn(T, T) -> T,
            greatest: impl Fn(T, T) -> T,
        ) {
            if let Some(first) = values.next() {
                let add =
                    |bounds: (T, T), value| (least(bounds.0, value), greatest(bounds.1, value));
                *bounds = Some(values.fold(add(bounds.unwrap_or((first, first)), first), add));
            }
        }
        let (narrow, wide) = (values.values::<4>().iter(), values.values::<8>().iter());
        match physical {
            Type::INT32 => widen(
                &mut self.integers,
                narrow.map(|&bytes| i32::from_le_bytes(bytes).into()),
                i64::min,
                i64::max,
            ),
            Type::INT64 => widen(
                &mut self.integers,
                wide.map(|&bytes| i64::from_le_bytes(bytes)),
                i64::min,
                i64::max,
            ),
            // These pass over NaN, as the format asks.
            Type::FLOAT => widen(
                &mut self.floats,
                narrow.map(|&bytes| f32::from_le_bytes(bytes).into()),
                f64::min,
                f64::max,
            ),
            Type::DOUBLE => widen(
                &mut self.floats,
                wide.map(|&bytes| f64::from_le_bytes(bytes)),
                f64::min,
                f64::max,
            ),
            Type::FIXED_LEN_BYTE_ARRAY => {
                let labels = values
                    .values()
                    .iter()
                    .map(|&bytes| u128::from_be_bytes(bytes));
                // Few labels are not well within the bounds so far, which their first half shows.
                let half = |label: u128| (label >> 64) as u64;
                let inside = self.labels.map_or(0..0, |(least, greatest)| {
                    half(least).saturating_add(1)..half(greatest)
                });
                let outside = labels.filter(|&label| !inside.contains(&half(label)));
                widen(&mut self.labels, outside, u128::min, u128::max);
            }
            _ => self.add_bytes(values),
        }
    }

    fn add_bytes(&mut self, values: &LargeColumn) {
        /// Sorts like the first 16 bytes.
        #[inline(always)]
        fn head(data: &[u8], span: std::ops::Range<usize>) -> u128 {
            bytes::head(data, span.start, span.end - span.start).swap_bytes()
        }
        if values.len() == 0 {
            return;
        }
        let first = || (values.value(0).to_vec(), values.value(0).to_vec());
        let (old_least, old_greatest) = self.bytes.get_or_insert_with(first);
        let (mut least, mut greatest) = (&old_least[..], &old_greatest[..]);
        let mut heads = (
            head(least, 0..least.len()),
            head(greatest, 0..greatest.len()),
        );
        for row in 0..values.len() {
            let own = head(values.data(), values.span(row..row + 1));
            if own <= heads.0 && values.value(row) < least {
                (least, heads.0) = (values.value(row), own);
            }
            if own >= heads.1 && values.value(row) > greatest {
                (greatest, heads.1) = (values.value(row), own);
            }
        }
        self.bytes = Some((least.to_vec(), greatest.to_vec()));
    }

    pub fn into_statistics(self, physical: Type, nulls: u64) -> Statistics {
        fn of<T, U>(
            bounds: Option<(T, T)>,
            nulls: u64,
            convert: impl Fn(T) -> U,
        ) -> ValueStatistics<U> {
            let (least, greatest) = bounds.map(|(a, b)| (convert(a), convert(b))).unzip();
            ValueStatistics::new(least, greatest, None, Some(nulls), false)
        }
        // A bound of zero must hold for both its signs.
        let floats = self.floats.filter(|(least, _)| !least.is_nan());
        let floats = floats
            .map(|(least, greatest)| (if least == 0.0 { -0.0 } else { least }, greatest + 0.0));
        match physical {
            Type::INT32 => of(self.integers, nulls, |bound| bound as i32)
                .with_backwards_compatible_min_max(true)
                .into(),
            Type::INT64 => of(self.integers, nulls, |bound| bound)
                .with_backwards_compatible_min_max(true)
                .into(),
            Type::FLOAT => of(floats, nulls, |bound| bound as f32)
                .with_backwards_compatible_min_max(true)
                .into(),
            Type::DOUBLE => of(floats, nulls, |bound| bound)
                .with_backwards_compatible_min_max(true)
                .into(),
            Type::FIXED_LEN_BYTE_ARRAY => of(self.labels, nulls, |bound| {
                FixedLenByteArray::from(bound.to_be_bytes().to_vec())
            })
            .into(),
            _ => {
                let Some((least, greatest)) = self.bytes else {
                    return of(None::<(Vec<u8>, _)>, nulls, ByteArray::from).into();
                };
                let (below, above) = (shorter_below(&least), shorter_above(&greatest));
                let exact = (below.is_none(), above.is_none());
                let bounds = (below.unwrap_or(least), above.unwrap_or(greatest));
                let statistics = of(Some(bounds), nulls, ByteArray::from);
                statistics
                    .with_min_is_exact(exact.0)
                    .with_max_is_exact(exact.1)
                    .into()
            }
        }
    }
}

/// The start of a long value. Text is cut between characters.
fn shorter_below(value: &[u8]) -> Option<Vec<u8>> {
    let end = str::from_utf8(value).map_or(LONGEST, |text| text.floor_char_boundary(LONGEST));
    (value.len() > LONGEST).then(|| value[..end].to_vec())
}

/// A short value after a long one, which is text if that is.
fn shorter_above(value: &[u8]) -> Option<Vec<u8>> {
    let mut start = shorter_below(value)?;
    if let Ok(text) = str::from_utf8(&start) {
        let next = |(at, last): (usize, char)| Some((at, char::from_u32(last as u32 + 1)?));
        let (at, next) = text.char_indices().rev().find_map(next)?;
        return Some(format!("{}{next}", &text[..at]).into_bytes());
    }
    let at = start.iter().rposition(|&byte| byte < u8::MAX)?;
    start[at] += 1;
    start.truncate(at + 1);
    Some(start)
}
