//! Copies, hashes and compares chosen rows of a column, many at a time.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::bytes::{self, Appender, BATCH, ROOM, SHORT, TINY};
use super::column::{Column, Nulls, Offset};
use super::prefetch;

impl<O: Offset> Column<O> {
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

    /// Appends rows of `other` that are not NULL. Its width may differ if this column's varies.
    pub fn extend_with_rows<P: Offset>(&mut self, other: &Column<P>, rows: &[u32]) {
        if rows.is_empty() {
            return;
        }
        if self.width != other.width {
            return rows
                .iter()
                .for_each(|&row| self.push(other.value(row as usize)));
        }
        self.begin(rows.len(), None::<std::iter::Empty<bool>>);
        match self.width {
            0 => other.copy_variable(rows, &mut self.offsets, &mut self.data, O::new),
            _ => other.copy_fixed(rows, &mut self.data),
        }
    }

    /// The bytes of `rows`, in a column that has values. Rows beyond the end give any bytes.
    pub(super) fn take_fixed(&self, rows: &[u32]) -> Vec<u8> {
        let mut data = Vec::with_capacity(rows.len() * self.width);
        self.copy_fixed(rows, &mut data);
        data
    }

    fn copy_fixed(&self, rows: &[u32], out: &mut Vec<u8>) {
        fn copy<const N: usize>(data: &[u8], rows: &[u32], out: &mut Vec<u8>) {
            let values = data.as_chunks::<N>().0;
            let last = values.len() - 1;
            out.extend(rows.iter().flat_map(|&row| values[last.min(row as usize)]));
        }
        match self.width {
            1 => copy::<1>(&self.data, rows, out),
            4 => copy::<4>(&self.data, rows, out),
            8 => copy::<8>(&self.data, rows, out),
            16 => copy::<16>(&self.data, rows, out),
            _ => rows.iter().for_each(|&row| {
                out.extend_from_slice(self.value((self.len - 1).min(row as usize)));
            }),
        }
    }

    /// The offsets and bytes of `rows`, in a column that has values. Rows beyond the end are empty.
    pub(super) fn take_variable<T>(
        &self,
        rows: &[u32],
        offset: impl Fn(usize) -> T,
    ) -> (Vec<T>, Vec<u8>) {
        let mut offsets = Vec::with_capacity(rows.len() + 1);
        offsets.push(offset(0));
        // Exact for all rows in another order.
        let expected = self.data.len() as u128 * rows.len() as u128 / self.len.max(1) as u128;
        let mut data = Vec::with_capacity(self.data.len().min(expected as usize) + SHORT);
        self.copy_variable(rows, &mut offsets, &mut data, offset);
        if data.capacity() > data.len() + data.len() / 8 + SHORT {
            data.shrink_to_fit();
        }
        (offsets, data)
    }

    fn copy_variable<T>(
        &self,
        rows: &[u32],
        ends: &mut Vec<T>,
        out: &mut Vec<u8>,
        offset: impl Fn(usize) -> T,
    ) {
        let (data, offsets) = (&self.data[..], &self.offsets[..=self.len]);
        let last = offsets.len() - 1;
        let mut room = [0; ROOM];
        let mut appender = Appender::new(out, &mut room);
        let mut batch = [0; BATCH];
        let mut spans = [(0, 0); BATCH];
        for rows in rows.chunks(BATCH) {
            for (span, &row) in spans.iter_mut().zip(rows) {
                // A row beyond the end is as empty as the stretch before the first, without a branch.
                let is_row = (row as usize) < last;
                let start = offsets[last.min(select_unpredictable(is_row, row as usize, 0))].get();
                let stop =
                    offsets[last.min(select_unpredictable(is_row, row as usize + 1, 0))].get();
                *span = (start, stop - start);
                prefetch(data, start);
                prefetch(data, start + SHORT - 1);
            }
            for (end, &(start, len)) in batch.iter_mut().zip(&spans[..rows.len()]) {
                *end = appender.push(data, start, len);
            }
            ends.extend(batch[..rows.len()].iter().map(|&end| offset(end)));
            appender.flush();
        }
    }

    /// Mixes the values from row `first` on into their hashes, the same way on every machine.
    /// NULLs change nothing.
    pub fn hash_into(&self, first: usize, hashes: &mut [u64]) {
        let data = &self.data[..];
        match (&self.nulls, self.width) {
            (Nulls::All, _) => {}
            (Nulls::None, 8) => {
                for (hash, value) in hashes.iter_mut().zip(&self.values::<8>()[first..]) {
                    *hash = bytes::hash_word(u64::from_le_bytes(*value), *hash);
                }
            }
            (Nulls::None, 0) if self.longest(first..first + hashes.len()) <= TINY => {
                for (hash, ends) in hashes.iter_mut().zip(self.offsets[first..].windows(2)) {
                    *hash =
                        bytes::hash_tiny(bytes::tiny(data, ends[0].get()..ends[1].get()), *hash);
                }
            }
            (Nulls::None, 0) => {
                for (hash, ends) in hashes.iter_mut().zip(self.offsets[first..].windows(2)) {
                    *hash = bytes::hash(data, ends[0].get()..ends[1].get(), *hash);
                }
            }
            _ => {
                for (row, hash) in (first..).zip(hashes) {
                    let mixed = bytes::hash(data, self.span(row..row + 1), *hash);
                    *hash = select_unpredictable(self.is_valid(row), mixed, *hash);
                }
            }
        }
    }

    /// Clears each of `same` where the row of `rows` differs from `other`'s row of `others`. None of
    /// them is NULL.
    pub fn compare<P: Offset>(
        &self,
        rows: &[u32],
        other: &Column<P>,
        others: &[u32],
        same: &mut [bool],
    ) {
        let pairs = rows
            .iter()
            .zip(others)
            .map(|(&a, &b)| (a as usize, b as usize));
        if (self.width, other.width) == (8, 8) {
            let (own, other) = (self.values::<8>(), other.values::<8>());
            for (same, (a, b)) in same.iter_mut().zip(pairs) {
                *same &= own[a] == other[b];
            }
        } else {
            let mut spans: [Range<usize>; BATCH] = [const { 0..0 }; BATCH];
            let batches = rows.chunks(BATCH).zip(others.chunks(BATCH));
            for ((rows, others), same) in batches.zip(same.chunks_mut(BATCH)) {
                for (span, &row) in spans.iter_mut().zip(others) {
                    *span = other.span(row as usize..row as usize + 1);
                    prefetch(&other.data, span.start);
                }
                for ((same, &row), span) in same.iter_mut().zip(rows).zip(&spans) {
                    let own = self.span(row as usize..row as usize + 1);
                    *same &= bytes::equal(&self.data, own, &other.data, span.clone());
                }
            }
        }
    }

    /// Whether two rows have the same bytes, in columns that have values.
    #[inline(always)]
    pub fn equals<P: Offset>(&self, row: usize, other: &Column<P>, other_row: usize) -> bool {
        let (own, theirs) = (
            self.span(row..row + 1),
            other.span(other_row..other_row + 1),
        );
        bytes::equal(&self.data, own, &other.data, theirs)
    }
}
