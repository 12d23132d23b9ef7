//! A growable column of values as bytes. Equal values of one type are equal bytes.

use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64_with_seed;

#[derive(Debug, Clone, Default)]
pub struct Column {
    /// The bytes per value, or zero if they vary.
    pub(super) width: usize,
    pub(super) len: usize,
    pub(super) data: Vec<u8>,
    /// Where each value starts, and where the last ends, if widths vary.
    pub(super) offsets: Vec<usize>,
    pub(super) nulls: Nulls,
}

#[derive(Debug, Clone, Default)]
pub(super) enum Nulls {
    /// No value yet, so `data` and `offsets` take no space.
    #[default]
    All,
    None,
    /// Whether each row has a value.
    Some(Vec<bool>),
}

impl Column {
    pub fn new(width: usize) -> Self {
        Self {
            width,
            ..Self::default()
        }
    }

    /// A column without NULLs.
    pub fn from_values<const N: usize>(values: Vec<[u8; N]>) -> Self {
        Self {
            width: N,
            len: values.len(),
            data: values.into_flattened(),
            offsets: Vec::new(),
            nulls: Nulls::None,
        }
    }

    /// The rows of a column that [`Self::from_values`] made.
    pub fn values<const N: usize>(&self) -> &[[u8; N]] {
        self.data.as_chunks().0
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn width(&self) -> usize {
        self.width
    }

    pub fn has_nulls(&self) -> bool {
        self.len > 0 && !matches!(self.nulls, Nulls::None)
    }

    pub fn has_values(&self) -> bool {
        !matches!(self.nulls, Nulls::All)
    }

    #[inline]
    pub fn is_valid(&self, row: usize) -> bool {
        match &self.nulls {
            Nulls::None => true,
            Nulls::Some(valid) => valid[row],
            Nulls::All => false,
        }
    }

    /// The bytes of a row that is not NULL.
    #[inline]
    pub fn value(&self, row: usize) -> &[u8] {
        &self.data[self.span(row..row + 1)]
    }

    #[inline]
    pub fn get(&self, row: usize) -> Option<&[u8]> {
        self.is_valid(row).then(|| self.value(row))
    }

    #[inline]
    pub(super) fn span(&self, rows: Range<usize>) -> Range<usize> {
        match self.width {
            0 => self.offsets[rows.start]..self.offsets[rows.end],
            width => rows.start * width..rows.end * width,
        }
    }

    /// The row of a column of hashes or labels.
    #[inline]
    pub fn get_u128(&self, row: usize) -> Option<u128> {
        self.get(row)?.try_into().ok().map(u128::from_be_bytes)
    }

    pub fn data_bytes(&self, rows: Range<usize>) -> usize {
        if self.has_values() {
            self.span(rows).len()
        } else {
            0
        }
    }

    pub fn memory(&self) -> usize {
        let flags = if let Nulls::Some(valid) = &self.nulls {
            valid.capacity()
        } else {
            0
        };
        self.data.capacity() + self.offsets.capacity() * size_of::<usize>() + flags
    }

    pub fn reserve(&mut self, rows: usize, bytes: usize) {
        self.data.reserve_exact(bytes);
        if self.width == 0 && bytes > 0 {
            self.offsets.reserve_exact(rows + 1);
        }
    }

    /// Empties the column and keeps its space.
    pub fn clear(&mut self) {
        self.data.clear();
        self.offsets.clear();
        (self.len, self.nulls) = (0, Nulls::All);
    }

    pub fn push_nulls(&mut self, count: usize) {
        if !self.has_values() {
            self.len += count;
        } else if count > 0 {
            self.begin(count, Some(std::iter::repeat_n(false, count)));
            self.pad();
        }
    }

    /// Counts `count` more rows, whose bytes the caller adds. `valid` is absent if none is NULL.
    pub(super) fn begin(&mut self, count: usize, valid: Option<impl Iterator<Item = bool>>) {
        if !self.has_values() {
            self.pad();
            self.nulls = match self.len {
                0 => Nulls::None,
                len => Nulls::Some(vec![false; len]),
            };
        }
        match (&mut self.nulls, valid) {
            (Nulls::Some(flags), Some(valid)) => flags.extend(valid),
            (Nulls::Some(flags), None) => flags.resize(self.len + count, true),
            (nulls, Some(valid)) => {
                *nulls = Nulls::Some(std::iter::repeat_n(true, self.len).chain(valid).collect())
            }
            (_, None) => {}
        }
        self.len += count;
    }

    /// Gives the rows that have no bytes yet the bytes of a NULL.
    fn pad(&mut self) {
        match self.width {
            0 => self.offsets.resize(self.len + 1, self.data.len()),
            width => self.data.resize(self.len * width, 0),
        }
    }

    /// Appends rows of a column of the same width, or of any width if this one's varies.
    pub fn extend(&mut self, other: &Self, rows: Range<usize>) {
        let valid = match &other.nulls {
            Nulls::All => return self.push_nulls(rows.len()),
            Nulls::None => None,
            Nulls::Some(valid) => Some(valid[rows.clone()].iter().copied()),
        };
        self.begin(rows.len(), valid);
        let (span, base) = (other.span(rows.clone()), self.data.len());
        match (self.width, other.width) {
            (0, 0) => {
                let ends = &other.offsets[rows.start + 1..rows.end + 1];
                self.offsets
                    .extend(ends.iter().map(|end| end - span.start + base));
            }
            (0, width) => self
                .offsets
                .extend((1..=rows.len()).map(|row| base + row * width)),
            _ => {}
        }
        self.data.extend_from_slice(&other.data[span]);
    }

    /// The column with each row moved to `places[row]`. Rows whose place is beyond `len` are dropped.
    pub fn scatter(&self, places: &[u32], len: usize) -> Self {
        let kept = || {
            places
                .iter()
                .enumerate()
                .filter(|(_, place)| (**place as usize) < len)
                .map(|(row, &place)| (row, place as usize))
        };
        let mut out = Self {
            len,
            ..Self::new(self.width)
        };
        out.nulls = match &self.nulls {
            Nulls::All => return out,
            Nulls::None => Nulls::None,
            Nulls::Some(valid) => Nulls::Some(scatter(valid, kept(), len, false)),
        };
        out.data = match self.width {
            0 => {
                out.offsets = vec![0; len + 1];
                kept().for_each(|(row, place)| {
                    out.offsets[place + 1] = self.offsets[row + 1] - self.offsets[row]
                });
                let mut end = 0;
                for offset in &mut out.offsets {
                    end += *offset;
                    *offset = end;
                }
                let mut data = vec![0; end];
                for (row, place) in kept() {
                    let value = &self.data[self.offsets[row]..self.offsets[row + 1]];
                    copy(&mut data[out.offsets[place]..][..value.len()], value);
                }
                data
            }
            4 => scatter(self.data.as_chunks::<4>().0, kept(), len, [0; 4]).into_flattened(),
            8 => scatter(self.data.as_chunks::<8>().0, kept(), len, [0; 8]).into_flattened(),
            16 => scatter(self.data.as_chunks::<16>().0, kept(), len, [0; 16]).into_flattened(),
            width => {
                let mut data = vec![0; len * width];
                kept().for_each(|(row, place)| {
                    copy(&mut data[place * width..][..width], self.value(row))
                });
                data
            }
        };
        out
    }

    /// Mixes each row's value into its hash, the same way on every machine. NULLs change nothing.
    pub fn hash_into(&self, hashes: &mut [u64]) {
        match (&self.nulls, self.width) {
            (Nulls::All, _) => {}
            (Nulls::None, 8) => {
                for (hash, value) in hashes.iter_mut().zip(self.data.as_chunks::<8>().0) {
                    *hash = xxh3_64_with_seed(value, *hash);
                }
            }
            _ => {
                for (row, hash) in hashes.iter_mut().enumerate() {
                    if let Some(value) = self.get(row) {
                        *hash = xxh3_64_with_seed(value, *hash);
                    }
                }
            }
        }
    }

    /// Whether two rows hold the same value, or both are NULL.
    #[inline]
    pub fn same(&self, row: usize, other: &Self, other_row: usize) -> bool {
        match (self.get(row), other.get(other_row)) {
            (Some(a), Some(b)) => equal(a, b),
            (a, b) => a.is_none() && b.is_none(),
        }
    }
}

fn scatter<T: Copy>(
    values: &[T],
    moves: impl Iterator<Item = (usize, usize)>,
    len: usize,
    zero: T,
) -> Vec<T> {
    let mut out = vec![zero; len];
    moves.for_each(|(row, place)| out[place] = values[row]);
    out
}

/// Short values are the rule, and two overlapping moves beat a call of `memcpy`.
#[inline]
pub(super) fn copy(to: &mut [u8], from: &[u8]) {
    #[inline]
    fn ends<const N: usize>(to: &mut [u8], from: &[u8]) {
        let tail = from.len() - N;
        to[..N].copy_from_slice(&from[..N]);
        to[tail..][..N].copy_from_slice(&from[tail..]);
    }
    match from.len() {
        16..=32 => ends::<16>(to, from),
        8..16 => ends::<8>(to, from),
        4..8 => ends::<4>(to, from),
        _ => to.copy_from_slice(from),
    }
}

#[inline]
fn equal(a: &[u8], b: &[u8]) -> bool {
    #[inline]
    fn ends<const N: usize>(a: &[u8], b: &[u8]) -> bool {
        (a.first_chunk::<N>() == b.first_chunk::<N>())
            & (a.last_chunk::<N>() == b.last_chunk::<N>())
    }
    a.len() == b.len()
        && match a.len() {
            16..=32 => ends::<16>(a, b),
            8..16 => ends::<8>(a, b),
            4..8 => ends::<4>(a, b),
            _ => a == b,
        }
}
