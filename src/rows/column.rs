//! A growable column of values as bytes. Equal values of one type are equal bytes.

use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// A position in a column's bytes.
pub trait Offset: Copy + Default {
    fn new(position: usize) -> Self;
    fn get(self) -> usize;
}

impl Offset for u32 {
    #[inline]
    fn new(position: usize) -> Self {
        position as Self
    }

    #[inline]
    fn get(self) -> usize {
        self as usize
    }
}

impl Offset for usize {
    #[inline]
    fn new(position: usize) -> Self {
        position
    }

    #[inline]
    fn get(self) -> usize {
        self
    }
}

/// A column that may exceed 4 GB.
pub type LargeColumn = Column<usize>;

#[derive(Debug, Clone, Default)]
pub struct Column<O = u32> {
    /// The bytes per value, or zero if they vary.
    pub(super) width: usize,
    pub(super) len: usize,
    pub(super) data: Vec<u8>,
    /// Where each value starts, and where the last ends, if widths vary.
    pub(super) offsets: Vec<O>,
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

impl<O: Offset> Column<O> {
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
    #[inline(always)]
    pub fn value(&self, row: usize) -> &[u8] {
        &self.data[self.span(row..row + 1)]
    }

    #[inline(always)]
    pub fn get(&self, row: usize) -> Option<&[u8]> {
        self.is_valid(row).then(|| self.value(row))
    }

    #[inline]
    pub(super) fn span(&self, rows: Range<usize>) -> Range<usize> {
        match self.width {
            0 => self.offsets[rows.start].get()..self.offsets[rows.end].get(),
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
        self.data.capacity() + self.offsets.capacity() * size_of::<O>() + flags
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

    #[inline]
    pub fn push(&mut self, value: &[u8]) {
        match self.nulls {
            Nulls::None => self.len += 1,
            _ => self.begin(1, None::<std::iter::Empty<bool>>),
        }
        self.data.extend_from_slice(value);
        if self.width == 0 {
            self.offsets.push(O::new(self.data.len()));
        }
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
            0 => self.offsets.resize(self.len + 1, O::new(self.data.len())),
            width => self.data.resize(self.len * width, 0),
        }
    }

    /// Appends rows of a column of the same width, or of any width if this one's varies.
    pub fn extend<P: Offset>(&mut self, other: &Column<P>, rows: Range<usize>) {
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
                    .extend(ends.iter().map(|end| O::new(end.get() - span.start + base)));
            }
            (0, width) => self
                .offsets
                .extend((1..=rows.len()).map(|row| O::new(base + row * width))),
            _ => {}
        }
        self.data.extend_from_slice(&other.data[span]);
    }

    /// The column of these rows.
    pub fn take(&self, rows: &[u32]) -> Self {
        let mut out = Self {
            len: rows.len(),
            ..Self::new(self.width)
        };
        out.nulls = match &self.nulls {
            Nulls::All => return out,
            Nulls::None => Nulls::None,
            Nulls::Some(valid) => {
                Nulls::Some(rows.iter().map(|&row| valid[row as usize]).collect())
            }
        };
        match self.width {
            0 => (out.offsets, out.data) = self.take_variable(rows, O::new),
            _ => out.data = self.take_fixed(rows),
        }
        out
    }

    /// The bytes of `rows`, in a column that has values. Rows beyond the end give any bytes.
    pub(super) fn take_fixed(&self, rows: &[u32]) -> Vec<u8> {
        fn take<const N: usize>(data: &[u8], rows: &[u32]) -> Vec<u8> {
            let values = data.as_chunks::<N>().0;
            let last = values.len() - 1;
            rows.iter()
                .map(|&row| values[last.min(row as usize)])
                .collect::<Vec<_>>()
                .into_flattened()
        }
        match self.width {
            1 => take::<1>(&self.data, rows),
            4 => take::<4>(&self.data, rows),
            8 => take::<8>(&self.data, rows),
            16 => take::<16>(&self.data, rows),
            _ => rows
                .iter()
                .flat_map(|&row| self.value((self.len - 1).min(row as usize)))
                .copied()
                .collect(),
        }
    }

    /// The offsets and bytes of `rows`, in a column that has values. Rows beyond the end are empty.
    pub(super) fn take_variable<T>(
        &self,
        rows: &[u32],
        offset: impl Fn(usize) -> T,
    ) -> (Vec<T>, Vec<u8>) {
        // Clamping both ends makes such a row empty without a branch.
        let span = |&row: &u32| {
            self.offsets[self.len.min(row as usize)].get()
                ..self.offsets[self.len.min(row as usize + 1)].get()
        };
        let mut end = 0;
        let mut offsets = Vec::with_capacity(rows.len() + 1);
        offsets.push(offset(0));
        offsets.extend(rows.iter().map(|row| {
            let span = span(row);
            end += span.end - span.start;
            offset(end)
        }));
        let mut data = Vec::with_capacity(end + SHORT);
        for span in rows.iter().map(span) {
            let len = span.end - span.start;
            push_prefix(
                &mut data,
                &self.data[if len == 0 { 0 } else { span.start }..],
                len,
            );
        }
        (offsets, data)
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

    /// Clears `same[row]` where the row differs from `other`'s row `others[row]`.
    pub fn compare(&self, other: &Self, others: &[u32], same: &mut [bool]) {
        let rows = same
            .iter_mut()
            .zip(others)
            .enumerate()
            .map(|(row, (same, &other))| (same, row, other as usize));
        match (&self.nulls, &other.nulls, self.width) {
            (Nulls::All, Nulls::All, _) => {}
            (Nulls::None, Nulls::None, 8) => rows.for_each(|(same, row, at)| {
                *same &= self.values::<8>()[row] == other.values::<8>()[at]
            }),
            (Nulls::None, Nulls::None, _) => {
                rows.for_each(|(same, row, at)| *same &= equal(self.value(row), other.value(at)))
            }
            _ => rows.for_each(|(same, row, at)| *same &= self.same(row, other, at)),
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

/// Values up to this length are copied with a fixed move, which beats a call of `memcpy`.
pub(super) const SHORT: usize = 32;

/// Appends the first `len` bytes of `from`. `to` should have [`SHORT`] bytes to spare.
#[inline]
pub(super) fn push_prefix(to: &mut Vec<u8>, from: &[u8], len: usize) {
    match from.first_chunk::<SHORT>() {
        Some(bytes) if len <= SHORT => {
            let end = to.len() + len;
            to.extend_from_slice(bytes);
            to.truncate(end);
        }
        _ => to.extend_from_slice(&from[..len]),
    }
}

#[inline(always)]
pub fn equal(a: &[u8], b: &[u8]) -> bool {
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
