//! Whole rows as a fixed number of words each, so that comparing two reads one place in memory and
//! not several for each column.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::bytes::{self, SHORT};
use super::{Chunk, Column};

/// The last two bytes of a value's words hold its length plus one, or zero for NULL.
const TAG_BYTES: usize = 2;

/// How many words each column takes, and whether they end in a tag.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Packing(Vec<(usize, bool)>);

impl Packing {
    /// A packing that holds `chunk` and all that this one does, unless a value is too long for a tag.
    pub fn widened(&self, chunk: &Chunk) -> Option<Self> {
        let fit = |(index, column): (usize, &Column)| {
            let (words, tagged) = self.0.get(index).copied().unwrap_or((0, false));
            // A number needs no tag until its column has had a NULL.
            if column.width() == 8
                && !column.has_nulls()
                && (self.0.is_empty() || (words, tagged) == (1, false))
            {
                return Some((1, false));
            }
            if !column.has_values() && words == 0 {
                return Some((0, false));
            }
            let longest = column.longest(0..column.len());
            (longest < u16::MAX.into())
                .then(|| (words.max((longest + TAG_BYTES).div_ceil(8)), true))
        };
        chunk
            .columns
            .iter()
            .enumerate()
            .map(fit)
            .collect::<Option<_>>()
            .map(Self)
    }

    /// The words of a row.
    pub fn stride(&self) -> usize {
        self.0.iter().map(|&(words, _)| words).sum::<usize>().max(1)
    }

    /// Replaces `out` with these rows of a chunk that this packing holds.
    pub fn pack(&self, chunk: &Chunk, rows: Range<usize>, out: &mut Vec<u64>) {
        let (stride, mut first) = (self.stride(), 0);
        out.resize(rows.len() * stride, 0);
        for (column, &(words, tagged)) in chunk.columns.iter().zip(&self.0) {
            let slots = out
                .chunks_exact_mut(stride)
                .map(|row| &mut row[first..first + words]);
            let slots = slots.zip(rows.clone());
            match words {
                0 => {}
                _ if !column.has_values() => slots.for_each(|(slot, _)| slot.fill(0)),
                1 if !tagged => {
                    slots.for_each(|(slot, row)| slot[0] = u64::from_le_bytes(column.values()[row]))
                }
                1 => slots.for_each(|(slot, row)| pack_value(column, row, &mut slot[..1])),
                2 => slots.for_each(|(slot, row)| pack_value(column, row, &mut slot[..2])),
                3 => slots.for_each(|(slot, row)| pack_value(column, row, &mut slot[..3])),
                _ => slots.for_each(|(slot, row)| pack_value(column, row, slot)),
            }
            first += words;
        }
    }
}

#[inline(always)]
fn pack_value(column: &Column, row: usize, slot: &mut [u64]) {
    let (span, valid) = (column.span(row..row + 1), column.is_valid(row));
    let len = select_unpredictable(valid, span.end - span.start, 0);
    for (window, words) in slot.chunks_mut(SHORT / 8).enumerate() {
        let skipped = len.min(window * SHORT);
        let value = bytes::words(column.data(), span.start + skipped, len - skipped);
        words
            .iter_mut()
            .zip(value)
            .for_each(|(word, value)| *word = value);
    }
    if let Some(last) = slot.last_mut() {
        *last |= (len as u64 + u64::from(valid)) << (64 - 8 * TAG_BYTES);
    }
}
