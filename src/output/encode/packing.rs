//! Parquet's encodings of values: plain, bit-packing, its hybrid with run lengths, and deltas.

use arrow::buffer::BooleanBuffer;
use parquet::basic::Encoding;

use crate::rows::{LargeColumn, bytes};

const BLOCK: usize = 128;
const MINIBLOCK: usize = 32;

pub fn push_varint(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn push_zigzag(out: &mut Vec<u8>, number: i64) {
    push_varint(out, (number << 1 ^ number >> 63) as u64);
}

fn bits(largest: u64) -> usize {
    (u64::BITS - largest.leading_zeros()) as usize
}

/// Packs values of `width` bits, and pads them with zeros to `count`, a multiple of 8.
#[inline]
fn pack<T: Copy + Into<u64>>(out: &mut Vec<u8>, values: &[T], count: usize, width: usize) {
    /// Joins `N` values at a time, since each `put` waits for the one before.
    #[inline(always)]
    fn join<const N: usize, T: Copy + Into<u64>>(
        values: &[T],
        width: usize,
        mut put: impl FnMut(u64, usize),
    ) {
        let joined = |values: &[T]| {
            values
                .iter()
                .rfold(0, |all, &value| all << width | value.into())
        };
        let (groups, rest) = values.as_chunks::<N>();
        groups
            .iter()
            .for_each(|group| put(joined(group), N * width));
        put(joined(rest), rest.len() * width);
    }
    let (start, len) = (out.len(), count / 8 * width);
    out.resize(start + len + 8, 0);
    let (space, mut at, mut pending, mut filled) = (&mut out[start..], 0, 0_u64, 0);
    let mut put = |value: u64, width: usize| {
        pending |= value << filled;
        filled += width;
        space[at..at + 8].copy_from_slice(&pending.to_le_bytes());
        (at, pending, filled) = (at + filled / 8, pending >> (filled & !7), filled % 8);
    };
    match width {
        0 => {}
        1..=7 => join::<8, T>(values, width, put),
        8..=14 => join::<4, T>(values, width, put),
        15..=28 => join::<2, T>(values, width, put),
        _ => values.iter().for_each(|&value| {
            put(value.into() & 0xfff_ffff, 28);
            put(value.into() >> 28, width - 28);
        }),
    }
    out.truncate(start + len);
}

/// The definition levels of a page in which `present` rows have a value, after their length.
pub fn push_levels(out: &mut Vec<u8>, valid: &BooleanBuffer, present: usize) {
    let start = out.len();
    out.extend_from_slice(&[0; 4]);
    if present == 0 || present == valid.len() {
        push_varint(out, (valid.len() as u64) << 1);
        out.push(u8::from(present > 0));
    } else {
        let groups = valid.len().div_ceil(8);
        push_varint(out, (groups as u64) << 1 | 1);
        out.extend_from_slice(&valid.sliced()[..groups]);
    }
    let len = (out.len() - start - 4) as u32;
    out[start..start + 4].copy_from_slice(&len.to_le_bytes());
}

/// The bytes that [`push_plain`] writes, and the room that it needs after them.
pub fn plain_len(values: &LargeColumn) -> usize {
    values.offsets().len() * 4 + values.data().len() + bytes::SHORT
}

/// `PLAIN`, for a column without NULLs: each value, after its length if lengths vary.
pub fn push_plain(out: &mut Vec<u8>, values: &LargeColumn) {
    let data = values.data();
    if values.width() > 0 {
        return out.extend_from_slice(data);
    }
    let mut at = out.len();
    out.resize(at + plain_len(values), 0);
    let space = &mut out[..];
    for ends in values.offsets().windows(2) {
        let len = ends[1] - ends[0];
        let (head, rest) = space[at..].split_at_mut(4);
        head.copy_from_slice(&(len as u32).to_le_bytes());
        bytes::copy(rest, &data[ends[0]..], len);
        at += 4 + len;
    }
    out.truncate(at);
}

/// `RLE_DICTIONARY`, for a dictionary of `size` values.
pub fn push_indices(out: &mut Vec<u8>, indices: &[u32], size: usize) {
    let width = bits(size.saturating_sub(1) as u64).max(1);
    out.push(width as u8);
    // Other writers keep runs this short, so readers expect no more.
    for run in indices.chunks(504) {
        let groups = run.len().div_ceil(8);
        if run.iter().all(|&index| index == run[0]) {
            push_varint(out, (run.len() as u64) << 1);
            out.extend_from_slice(&run[0].to_le_bytes()[..width.div_ceil(8)]);
        } else {
            push_varint(out, (groups as u64) << 1 | 1);
            pack(out, run, groups * 8, width);
        }
    }
}

/// `DELTA_BINARY_PACKED`, for integers of `BITS` bits, within which differences wrap around.
pub fn push_deltas<const BITS: u32>(out: &mut Vec<u8>, values: &[i64]) {
    [BLOCK, BLOCK / MINIBLOCK, values.len()]
        .into_iter()
        .for_each(|number| push_varint(out, number as u64));
    push_zigzag(out, values.first().copied().unwrap_or(0));
    let mut deltas = [0; BLOCK];
    for start in (1..values.len()).step_by(BLOCK) {
        let deltas = &mut deltas[..BLOCK.min(values.len() - start)];
        let mut least = i64::MAX;
        for (delta, pair) in deltas.iter_mut().zip(values[start - 1..].windows(2)) {
            *delta = pair[1].wrapping_sub(pair[0]) << (64 - BITS) >> (64 - BITS);
            least = least.min(*delta);
        }
        push_zigzag(out, least);
        let widths = out.len();
        out.extend_from_slice(&[0; BLOCK / MINIBLOCK]);
        for (index, deltas) in deltas.chunks(MINIBLOCK).enumerate() {
            let excesses = &mut [0; MINIBLOCK][..deltas.len()];
            (excesses.iter_mut().zip(deltas))
                .for_each(|(excess, delta)| *excess = delta.wrapping_sub(least) as u64);
            let width = bits(excesses.iter().fold(0, |all, excess| all | excess));
            out[widths + index] = width as u8;
            pack(out, excesses, MINIBLOCK, width);
        }
    }
}

/// Encodes a column without NULLs as its lengths and then its bytes. Where values start alike, each
/// leaves out what it shares with the one before.
pub fn push_byte_arrays(
    out: &mut Vec<u8>,
    values: &LargeColumn,
    lengths: &mut Vec<i64>,
) -> Encoding {
    let data = values.data();
    let shared = |row: usize| {
        bytes::common_prefix(data, values.span(row - 1..row), values.span(row..row + 1))
    };
    let sample = (1..values.len()).step_by(64);
    lengths.clear();
    if sample.clone().map(shared).sum::<usize>() <= sample.len() * 2 {
        lengths.extend(values.lengths().map(|len| len as i64));
        push_deltas::<32>(out, lengths);
        out.extend_from_slice(data);
        return Encoding::DELTA_LENGTH_BYTE_ARRAY;
    }
    lengths.push(0);
    lengths.extend((1..values.len()).map(|row| shared(row) as i64));
    push_deltas::<32>(out, lengths);
    (lengths.iter_mut().zip(values.lengths()))
        .for_each(|(shared, len)| *shared = len as i64 - *shared);
    push_deltas::<32>(out, lengths);
    let (mut at, mut end) = (out.len(), 0);
    out.resize(at + lengths.iter().sum::<i64>() as usize + bytes::SHORT, 0);
    let space = &mut out[..];
    for (&suffix, len) in lengths.iter().zip(values.lengths()) {
        end += len;
        bytes::copy(
            &mut space[at..],
            &data[end - suffix as usize..],
            suffix as usize,
        );
        at += suffix as usize;
    }
    out.truncate(at);
    Encoding::DELTA_BYTE_ARRAY
}
