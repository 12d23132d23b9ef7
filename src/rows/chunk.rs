//! Columns of one length, and their form in spill files and between machines.

use std::ops::Range;

use super::column::{Column, Nulls};
use crate::error::{Error, Result};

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

/// [`pieces`] are short and far apart, so each is asked for while earlier ones are read.
pub fn read_ahead<'a>(
    slices: &'a [Slice],
    column: usize,
) -> impl Iterator<Item = (&'a Column, Range<usize>)> {
    let mut later = pieces(slices, column).skip(2);
    pieces(slices, column).inspect(move |_| {
        later
            .next()
            .into_iter()
            .for_each(|(column, rows)| column.prefetch(rows))
    })
}

const ALL_NULL: u8 = 0;
const NO_NULL: u8 = 1;
const SOME_NULL: u8 = 2;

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

    /// Appends `rows` to `out`. Encoded slices can follow each other.
    pub fn encode(&self, rows: Range<usize>, out: &mut Vec<u8>) {
        out.extend_from_slice(&(rows.len() as u32).to_le_bytes());
        out.extend_from_slice(&(self.columns.len() as u32).to_le_bytes());
        for column in &self.columns {
            out.extend_from_slice(&(column.width as u32).to_le_bytes());
            match &column.nulls {
                Nulls::Some(valid) if valid[rows.clone()].contains(&true) => {
                    out.push(SOME_NULL);
                    out.extend(valid[rows.clone()].iter().map(|&valid| u8::from(valid)));
                }
                Nulls::None => out.push(NO_NULL),
                _ => {
                    out.push(ALL_NULL);
                    continue;
                }
            }
            if column.width == 0 {
                let lengths = column.offsets[rows.start..=rows.end].windows(2);
                out.extend(lengths.flat_map(|pair| (pair[1] - pair[0]).to_le_bytes()));
            }
            out.extend_from_slice(&column.data[column.span(rows.clone())]);
        }
    }

    /// Appends every slice that is encoded in `bytes`.
    pub fn decode(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            self.decode_slice(&mut bytes)
                .ok_or_else(|| Error::new("spilled or shuffled rows are damaged"))?;
        }
        Ok(())
    }

    fn decode_slice(&mut self, bytes: &mut &[u8]) -> Option<()> {
        fn number(bytes: &mut &[u8]) -> Option<usize> {
            Some(u32::from_le_bytes(bytes.split_off(..4)?.try_into().ok()?) as usize)
        }
        let rows = number(bytes)?;
        for index in 0..number(bytes)? {
            let width = number(bytes)?;
            if index == self.columns.len() {
                self.columns.push(Column::new(width));
            }
            let column = self
                .columns
                .get_mut(index)
                .filter(|column| column.width == width)?;
            let valid = match *bytes.split_off_first()? {
                ALL_NULL => {
                    column.push_nulls(rows);
                    continue;
                }
                NO_NULL => None,
                _ => Some(bytes.split_off(..rows)?.iter().map(|&valid| valid != 0)),
            };
            column.begin(rows, valid);
            let start = column.data.len();
            let mut end = start + rows * width;
            if width == 0 {
                let lengths = bytes.split_off(..rows * 4)?.as_chunks::<4>().0;
                column.offsets.extend(lengths.iter().map(|length| {
                    end += u32::from_le_bytes(*length) as usize;
                    end as u32
                }));
            }
            column
                .data
                .extend_from_slice(bytes.split_off(..end - start)?);
        }
        Some(())
    }
}
