//! Columns of one length.

use std::ops::Range;

use super::column::Column;

#[derive(Debug, Clone, Default)]
pub struct Chunk {
    pub columns: Vec<Column>,
}

/// Some consecutive rows of a chunk.
pub type Slice<'a> = (&'a Chunk, Range<usize>);

/// One column of each slice.
pub fn pieces<'a>(
    slices: &'a [Slice],
    column: usize,
) -> impl Iterator<Item = (&'a Column, Range<usize>)> + Clone {
    slices
        .iter()
        .map(move |(chunk, rows)| (&chunk.columns[column], rows.clone()))
}

impl Chunk {
    pub fn new(widths: impl IntoIterator<Item = usize>) -> Self {
        Self {
            columns: widths.into_iter().map(Column::new).collect(),
        }
    }

    pub fn rows(&self) -> usize {
        self.columns.first().map_or(0, Column::len)
    }

    pub fn memory(&self) -> usize {
        self.columns.iter().map(Column::memory).sum()
    }

    pub fn data_bytes(&self, rows: Range<usize>) -> usize {
        self.columns
            .iter()
            .map(|column| column.data_bytes(rows.clone()))
            .sum()
    }

    pub fn clear(&mut self) {
        self.columns.iter_mut().for_each(Column::clear);
    }

    /// Moves the rows out, and leaves room for as many again.
    pub fn detach(&mut self) -> Self {
        let rows = self.rows();
        let take = |column: &mut Column| {
            let (mut next, bytes) = (Column::new(column.width), column.data.len());
            next.reserve(rows, bytes + if column.width == 0 { bytes / 64 } else { 0 });
            if column.data.capacity() > bytes + bytes / 8 + 64 {
                column.data.shrink_to_fit();
            }
            std::mem::replace(column, next)
        };
        Self {
            columns: self.columns.iter_mut().map(take).collect(),
        }
    }

    /// Appends rows of a chunk with the same columns. A chunk without columns takes on the other's.
    pub fn extend(&mut self, other: &Self, rows: Range<usize>) {
        if self.columns.is_empty() {
            *self = Self::new(other.columns.iter().map(Column::width));
        }
        for (own, other) in self.columns.iter_mut().zip(&other.columns) {
            own.extend(other, rows.clone());
        }
    }

    /// The chunk of these rows.
    pub fn take(&self, rows: &[u32]) -> Self {
        Self {
            columns: self
                .columns
                .iter()
                .map(|column| column.take(rows))
                .collect(),
        }
    }

    /// Makes room for `rows` in all that are like those so far.
    pub fn reserve_like(&mut self, rows: usize) {
        let (len, more) = (self.rows().max(1), rows.saturating_sub(self.rows()));
        for column in &mut self.columns {
            let bytes = column.data.len() * more / len;
            column.reserve(more, bytes + if column.width == 0 { bytes / 8 } else { 0 });
        }
    }
}
