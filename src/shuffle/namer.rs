//! Gives equal rows of a block one handle, where its keys would equate them anyway.
//!
//! Ten million sales of 50,000 products then need about 50,000 product rows, handles and labels.
//! It is only a short cut: a row that has left the cache gets a second handle, which the block's
//! stage equates with the first.

use arrow::array::ArrayRef;

use super::cache::{RowCache, Verdict};
use super::dispatcher::{
    Dispatched, Handles, first_labels, give_new_handles, handle_array, of_block,
};
use super::packer::{CHUNK_ROWS, Packed, Packer, append, block_columns};
use super::shared::Offers;
use crate::analysis::{Layout, Naming, SharedExistential};
use crate::error::Result;
use crate::label::Handle;
use crate::rows::{AHEAD, Chunk, Column, prefetch};

const MOST_ROWS: usize = 1 << 20;
const MOST_BYTES: usize = 64 << 20;

pub struct Namer {
    /// Takes the rows that are not cached.
    packer: Packer,
    cache: RowCache,
    /// The cached rows, by their numbers. They are sent when they leave the cache.
    rows: Chunk,
    named: Vec<Named>,
    weight_column: usize,
    batch: Chunk,
}

/// One existential, and what it is in each cached row.
struct Named {
    existential: SharedExistential,
    /// The block's column for its handles.
    column: usize,
    entries: Vec<Entry>,
}

#[derive(Clone, Copy)]
struct Entry {
    /// The smallest of the firings that had this row.
    label: u128,
    firings: u32,
    handle: Handle,
}

impl Namer {
    pub fn new(packer: Packer, naming: &Naming, layout: &Layout, budget: usize) -> Self {
        let named = |&(place, column): &(usize, usize)| Named {
            existential: layout.shared[place].clone(),
            column,
            entries: Vec::new(),
        };
        Self {
            packer,
            // The rows and their entries take as much again.
            cache: RowCache::new(MOST_ROWS, (budget / 2).min(MOST_BYTES)),
            rows: Chunk::default(),
            named: naming.existentials.iter().map(named).collect(),
            weight_column: naming.weight_column,
            batch: Chunk::default(),
        }
    }

    pub fn memory(&self) -> usize {
        let entries = self
            .named
            .iter()
            .map(|it| it.entries.capacity() * size_of::<Entry>());
        self.packer.memory() + self.cache.memory() + self.rows.memory() + entries.sum::<usize>()
    }

    /// Fills in the handles of its existentials in the `columns` of a batch of assignments.
    pub fn push(
        &mut self,
        handles: &Handles,
        columns: &mut [ArrayRef],
        out: &mut Vec<Dispatched>,
    ) -> Result<()> {
        let mut verdict = Verdict::Pass;
        if !self.cache.skips(columns[0].len()) {
            self.batch.clear();
            append(
                &mut self.batch,
                block_columns(self.packer.route(), columns)?.into_iter(),
            )?;
            verdict = self.cache.prepare(&self.batch);
        }
        match verdict {
            Verdict::Pass => {
                for named in &self.named {
                    give_new_handles(&named.existential, handles, columns, out)?;
                }
                out.extend(of_block(self.packer.route().id, self.packer.push(columns)?));
                return Ok(());
            }
            Verdict::Restarted => self.flush(out),
            Verdict::Ready => {}
        }
        let (mut numbers, mut new) = (Vec::new(), Vec::new());
        self.cache.number(&self.batch, &mut numbers, &mut new);
        self.rows.extend(&self.batch.take(&new), 0..new.len());
        for Named {
            existential,
            entries,
            ..
        } in &mut self.named
        {
            let entry = |handle| Entry {
                label: u128::MAX,
                firings: 0,
                handle,
            };
            entries.extend(handles.take(existential.class, new.len())?.map(entry));
            let labels = first_labels(existential, columns).into_iter().enumerate();
            columns[existential.handle_column] = handle_array(labels.map(|(row, label)| {
                (numbers.get(row + AHEAD).iter())
                    .for_each(|&&later| prefetch(entries, later as usize));
                let entry = &mut entries[numbers[row] as usize];
                (entry.label, entry.firings) =
                    (entry.label.min(label), entry.firings.saturating_add(1));
                entry.handle
            }));
        }
        if self.cache.is_paused() {
            self.flush(out);
        }
        Ok(())
    }

    /// Sends the cached rows.
    fn flush(&mut self, out: &mut Vec<Dispatched>) {
        let (rows, route) = (std::mem::take(&mut self.rows), self.packer.route());
        for start in (0..rows.rows()).step_by(CHUNK_ROWS) {
            let (range, mut chunk) = (start..rows.rows().min(start + CHUNK_ROWS), Chunk::default());
            chunk.extend(&rows, range.clone());
            for named in &self.named {
                let entries = named.entries[range.clone()].iter();
                chunk.columns[named.column] =
                    Column::from_numbers(entries.clone().map(|it| it.handle));
                chunk.columns[self.weight_column] =
                    Column::from_numbers(entries.clone().map(|it| it.firings));
                let offers = Offers::chunk(entries.map(|it| (it.handle, it.label, it.firings)));
                out.push(Dispatched::Offers(named.existential.class, offers));
            }
            out.extend(of_block(route.id, Packed::new(route, &mut chunk)));
        }
        self.named
            .iter_mut()
            .for_each(|named| named.entries = Vec::new());
    }

    pub fn finish(mut self) -> Vec<Dispatched> {
        let mut out = Vec::new();
        self.flush(&mut out);
        out.extend(of_block(self.packer.route().id, self.packer.finish()));
        out
    }
}
