//! Does across tasks what a namer does within one: equal rows whose key would equate their ids become
//! one row. A sender's cache holds few of a dimension's rows, and every sender has each of them. Such
//! rows would all wait for labels and search for their sets, which takes several steps.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::dispatch::Itinerary;
use super::grid::Ids;
use super::inbox::Parcels;
use super::messages::ids_in;
use super::parcel::damaged;
use super::task::{Receipt, Setup, Task};
use crate::analysis::Naming;
use crate::error::Result;
use crate::rows::{Chunk, Column};
use crate::shuffle::{CHUNK_ROWS, RowCache, Verdict, weight_at};

/// Rows arrive shard by shard, so the cache need not hold those of more than one.
const MOST_ROWS: usize = 1 << 18;

/// Takes out of `chunk` the columns in which rows may differ and still be merged.
fn take_own(naming: &Naming, chunk: &mut Chunk) -> Vec<(usize, Column)> {
    let handles = naming.existentials.iter().map(|it| it.1);
    let take = |at: usize| {
        let nulls = Column::nulls(chunk.columns[at].width(), chunk.columns[at].len());
        (at, std::mem::replace(&mut chunk.columns[at], nulls))
    };
    handles.chain([naming.weight_column]).map(take).collect()
}

fn put_back(own: Vec<(usize, Column)>, chunk: &mut Chunk) {
    (own.into_iter()).for_each(|(at, column)| chunk.columns[at] = column);
}

/// A hash of each row, which is the same for those that can be merged.
pub fn hashes(naming: &Naming, chunk: &mut Chunk) -> Vec<u64> {
    let (mut hashes, own) = (vec![0; chunk.rows()], take_own(naming, chunk));
    (chunk.columns.iter()).for_each(|column| column.hash_into(0, &mut hashes));
    put_back(own, chunk);
    hashes
}

pub async fn run(task: Arc<Task>, setup: Arc<Setup>, mut parcels: Parcels) -> Result<Receipt> {
    let routes = setup.analysis.layouts.iter().flat_map(|it| &it.routes);
    let budget = task.memory / 8 / routes.filter(|it| it.naming.is_some()).count().max(1);
    let (reservation, mut mergers) = (task.reservation("repeats"), BTreeMap::new());
    while let Some((head, chunk)) = task.next_chunk(&mut parcels).await? {
        let merger = mergers.entry(head.route).or_insert_with(|| Merger {
            itinerary: Itinerary::new(&setup.analysis, head.route),
            cache: RowCache::new(MOST_ROWS, budget),
            rows: Chunk::default(),
            weights: Vec::new(),
        });
        merger.push(&task, chunk)?;
        reservation.resize(mergers.values().map(Merger::memory).sum());
    }
    (mergers.values_mut()).try_for_each(|merger| merger.flush(&task))?;
    Ok(Receipt::default())
}

/// For the rows of one block.
struct Merger {
    itinerary: Itinerary,
    cache: RowCache,
    /// The cached rows, by their numbers, and how many assignments each stands for.
    rows: Chunk,
    weights: Vec<u32>,
}

impl Merger {
    fn memory(&self) -> usize {
        self.cache.memory() + self.rows.memory() + self.weights.capacity() * 4
    }

    fn push(&mut self, task: &Task, mut chunk: Chunk) -> Result<()> {
        let naming = self.itinerary.route.naming.as_ref().ok_or_else(damaged)?;
        let (own, weights) = (take_own(naming, &mut chunk), naming.weight_column);
        let verdict = match self.cache.skips(chunk.rows()) {
            true => Verdict::Pass,
            false => self.cache.prepare(&chunk),
        };
        if verdict == Verdict::Pass {
            put_back(own, &mut chunk);
            return self.itinerary.park(task, chunk);
        }
        if verdict == Verdict::Restarted {
            self.flush(task)?;
        }
        let (mut numbers, mut new) = (Vec::new(), Vec::new());
        self.cache.number(&chunk, &mut numbers, &mut new);
        put_back(own, &mut chunk);
        self.rows.extend(&chunk.take(&new), 0..new.len());
        self.weights.resize(self.rows.rows(), 0);
        for (row, &number) in numbers.iter().enumerate() {
            let weight = &mut self.weights[number as usize];
            *weight = weight.saturating_add(weight_at(&chunk.columns[weights], row));
        }
        for slot in &self.itinerary.shared {
            let firsts = self.rows.columns[slot.handle].values();
            let firsts = (numbers.iter()).map(|&it| u64::from_le_bytes(firsts[it as usize]));
            let pairs = firsts.zip(ids_in(&chunk.columns[slot.handle]));
            (task.outbox.lock()).equate(Ids::Shared(slot.class), pairs.map(Into::into))?;
        }
        match self.cache.is_paused() {
            true => self.flush(task),
            false => Ok(()),
        }
    }

    /// Sends the cached rows.
    fn flush(&mut self, task: &Task) -> Result<()> {
        let naming = self.itinerary.route.naming.as_ref().ok_or_else(damaged)?;
        let (rows, weights) = (
            std::mem::take(&mut self.rows),
            std::mem::take(&mut self.weights),
        );
        for (start, weights) in (0..).step_by(CHUNK_ROWS).zip(weights.chunks(CHUNK_ROWS)) {
            let mut chunk = Chunk::default();
            chunk.extend(&rows, start..start + weights.len());
            chunk.columns[naming.weight_column] = Column::from_numbers(weights.iter().copied());
            self.itinerary.park(task, chunk)?;
        }
        Ok(())
    }
}
