//! The form of rows in buckets, in spill files and between machines. Slices can follow each other.
//!
//! A slice has the numbers of its rows and columns, and then each column: its [`Form`], a flag per row
//! if only some are NULL, a length per row if widths vary, and the values.

use std::ops::Range;

use super::chunk::Chunk;
use super::column::{Column, Nulls};
use crate::error::{Error, Result};

const ALL_NULL: u8 = 0;
const NO_NULL: u8 = 1;
const SOME_NULL: u8 = 2;

/// What precedes the rows of a column.
#[derive(Clone, Copy)]
pub(super) struct Form {
    width: u32,
    nulls: u8,
    /// The bytes that are kept of each length or, unless zero, of each eight-byte value.
    pub kept: u8,
    /// The bits that are left out of such values, which all of them share.
    shared: u64,
}

impl Form {
    /// Keeps every byte.
    fn whole(column: &Column) -> Self {
        Self {
            width: column.width as u32,
            nulls: match column.nulls {
                Nulls::All => ALL_NULL,
                Nulls::None => NO_NULL,
                Nulls::Some(_) => SOME_NULL,
            },
            kept: if column.width == 0 { 4 } else { 0 },
            shared: 0,
        }
    }

    /// Keeps as few bytes as all rows of `column` allow.
    pub fn narrow(column: &Column) -> Self {
        let whole = Self::whole(column);
        match (column.width, column.values::<8>()) {
            (0, _) if column.longest(0..column.len) <= u8::MAX.into() => Self { kept: 1, ..whole },
            (8, values @ [first, ..]) => {
                let first = u64::from_le_bytes(*first);
                let differs = |all, &value| all | (u64::from_le_bytes(value) ^ first);
                let varying = values.iter().fold(0, differs);
                let kept = [1, 2, 4]
                    .into_iter()
                    .find(|kept| varying >> (8 * kept) == 0);
                kept.map_or(whole, |kept| Self {
                    kept,
                    shared: first >> (8 * kept) << (8 * kept),
                    ..whole
                })
            }
            _ => whole,
        }
    }

    pub fn write(self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.width.to_le_bytes());
        out.extend_from_slice(&[self.nulls, self.kept]);
        if self.width > 0 && self.kept > 0 {
            out.extend_from_slice(&self.shared.to_le_bytes());
        }
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        let (width, [nulls, kept]) = (u32::from_le_bytes(take(bytes)?), take(bytes)?);
        let shared = match width > 0 && kept > 0 {
            true => u64::from_le_bytes(take(bytes)?),
            false => 0,
        };
        Some(Self {
            width,
            nulls,
            kept,
            shared,
        })
    }
}

/// What a slice starts with.
pub(super) fn head(rows: usize, columns: usize) -> [u8; 8] {
    (rows as u64 | (columns as u64) << 32).to_le_bytes()
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

/// The next `count` numbers of `N` bytes.
fn numbers<'a, const N: usize>(
    bytes: &mut &'a [u8],
    count: usize,
) -> Option<impl Iterator<Item = u32> + use<'a, N>> {
    let number = |bytes: &[u8; N]| {
        u32::from_le_bytes(std::array::from_fn(|at| {
            bytes.get(at).copied().unwrap_or(0)
        }))
    };
    Some(
        bytes
            .split_off(..count * N)?
            .as_chunks()
            .0
            .iter()
            .map(number),
    )
}

impl Chunk {
    /// Appends `rows` to `out` as one slice.
    pub fn encode(&self, rows: Range<usize>, out: &mut Vec<u8>) {
        out.extend_from_slice(&head(rows.len(), self.columns.len()));
        for column in &self.columns {
            let form = Form::whole(column);
            match &column.nulls {
                Nulls::Some(valid) if valid[rows.clone()].contains(&true) => {
                    form.write(out);
                    out.extend(valid[rows.clone()].iter().map(|&valid| u8::from(valid)));
                }
                Nulls::None => form.write(out),
                _ => {
                    Form {
                        nulls: ALL_NULL,
                        ..form
                    }
                    .write(out);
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
        let rows = u32::from_le_bytes(take(bytes)?) as usize;
        for index in 0..u32::from_le_bytes(take(bytes)?) as usize {
            let form = Form::read(bytes)?;
            if index == self.columns.len() {
                self.columns.push(Column::new(form.width as usize));
            }
            self.columns.get_mut(index)?.decode(form, rows, bytes)?;
        }
        Some(())
    }
}

impl Column {
    fn decode(&mut self, form: Form, rows: usize, bytes: &mut &[u8]) -> Option<()> {
        let valid = match form.nulls {
            _ if self.width != form.width as usize => return None,
            ALL_NULL => {
                self.push_nulls(rows);
                return Some(());
            }
            NO_NULL => None,
            _ => Some(bytes.split_off(..rows)?.iter().map(|&valid| valid != 0)),
        };
        self.begin(rows, valid);
        let len = match (self.width, form.kept) {
            (0, 1) => self.extend_offsets(numbers::<1>(bytes, rows)?),
            (0, 4) => self.extend_offsets(numbers::<4>(bytes, rows)?),
            (8, 1) => self.widen(form.shared, numbers::<1>(bytes, rows)?),
            (8, 2) => self.widen(form.shared, numbers::<2>(bytes, rows)?),
            (8, 4) => self.widen(form.shared, numbers::<4>(bytes, rows)?),
            (width @ 1.., 0) => rows * width,
            _ => return None,
        };
        self.data.extend_from_slice(bytes.split_off(..len)?);
        Some(())
    }

    /// Returns the bytes that remain to be copied.
    #[inline(always)]
    fn extend_offsets(&mut self, lengths: impl Iterator<Item = u32>) -> usize {
        let mut end = self.data.len();
        self.offsets.extend(lengths.map(|length| {
            end += length as usize;
            end as u32
        }));
        end - self.data.len()
    }

    /// Returns the bytes that remain to be copied.
    #[inline(always)]
    fn widen(&mut self, shared: u64, kept: impl Iterator<Item = u32>) -> usize {
        self.data
            .extend(kept.flat_map(|kept| (shared | u64::from(kept)).to_le_bytes()));
        0
    }
}
