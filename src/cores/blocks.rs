//! Removes redundant blocks: rows that shared unknowns connect. The tables that can have some are
//! read into memory, with a number for each value, for [`super::fold`] to search.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use arrow::array::{Array, RecordBatch};
use datafusion::execution::memory_pool::{MemoryReservation, human_readable_size};
use hashbrown::HashSet;
use parking_lot::Mutex;

use super::digest_map::DigestMap;
use super::facts::{BLANK, Rows, Value};
use super::fold;
use super::layout::{Column, Layout, sums};
use super::{for_each_batch, reservation, retain};
use crate::error::{Error, ErrorKind, Result};
use crate::exec::blocking;
use crate::label;
use crate::output::Draft;
use crate::report::Report;

/// Returns the tables in which a search was cut short.
pub async fn remove(
    draft: &mut Draft,
    layouts: &[Arc<Layout>],
    report: &mut Report,
) -> Result<BTreeSet<usize>> {
    let has_blocks = |layout: &&Arc<Layout>| layout.columns.iter().any(ties_rows);
    let open = Vec::from_iter(layouts.iter().filter(has_blocks));
    if open.is_empty() {
        return Ok(BTreeSet::new());
    }
    let numbering = Arc::new(Numbering {
        numbers: DigestMap::with_capacity(0),
        count: AtomicU32::new(0),
        is_free: Mutex::default(),
        memory: reservation(draft),
    });
    let mut tables = Vec::new();
    for layout in &open {
        let reader = Reader::new(layout, &numbering);
        for_each_batch(draft, layout.table, &reader, Reader::add).await?;
        tables.push(std::mem::take(&mut *reader.rows.lock()));
    }
    let pinning = Vec::from_iter(layouts.iter().filter(|it| it.columns.iter().any(pins)));
    for layout in pinning {
        let reader = Reader::new(layout, &numbering);
        for_each_batch(draft, layout.table, &reader, Reader::pin).await?;
    }
    let mut is_free = std::mem::take(&mut *numbering.is_free.lock());
    is_free.resize(numbering.count.load(Relaxed) as usize, false);
    let memory = numbering.memory.split(numbering.memory.size());
    drop(numbering);
    let folded = blocking(move |caller| fold::fold(tables, &is_free, &|| caller.check())).await?;
    memory.resize(folded.iter().map(|it| it.removed.len() * 40).sum());
    let mut unfinished = BTreeSet::new();
    for (layout, folded) in open.into_iter().zip(folded) {
        unfinished.extend(folded.is_unfinished.then_some(layout.table));
        if !folded.removed.is_empty() {
            let removed = Arc::new((Arc::clone(layout), HashSet::from_iter(folded.removed)));
            retain(draft, (layout, report), &removed, keeps).await?;
        }
    }
    Ok(unfinished)
}

fn ties_rows(column: &Column) -> bool {
    column.is_linked && column.is_movable
}

/// Whether an unknown in this column stays what it is in the others too.
fn pins(column: &Column) -> bool {
    column.is_linked && !column.is_movable && column.unknowns > 0
}

/// No two rows have one hash, now that the subsumed ones are gone.
fn keeps((layout, removed): &(Arc<Layout>, HashSet<u128>), batch: &RecordBatch) -> Vec<bool> {
    let hashes = sums(&layout.digests(batch), batch.num_rows());
    hashes.iter().map(|hash| !removed.contains(hash)).collect()
}

/// The values of all tables.
struct Numbering {
    numbers: DigestMap<Value>,
    count: AtomicU32,
    /// Whether each is an unknown that may be mapped to another value. It may end early.
    is_free: Mutex<Vec<bool>>,
    memory: MemoryReservation,
}

impl Numbering {
    fn number(&self, digests: &[u128]) -> Vec<Value> {
        let mut values = vec![BLANK; digests.len()];
        let next = || self.count.fetch_add(1, Relaxed);
        (self.numbers).insert(digests, next, |place, value| values[place] = *value);
        values
    }

    fn reserve(&self, bytes: usize) -> Result<()> {
        if self.count.load(Relaxed) > i32::MAX as u32 {
            return Err(Error::new(
                "the core cannot be found among more than 2 billion values in tables that share unknowns",
            ));
        }
        self.memory.try_grow(bytes).map_err(|_| {
            let size = human_readable_size(self.memory.size() + bytes);
            Error::new(format!(
                "the search for the core takes {size} or more, which the memory limit does not leave"
            ))
            .with_kind(ErrorKind::OutOfMemory)
            .hint("raise --memory-limit; tables without keys that share invented values are searched in memory")
        })
    }
}

struct Reader {
    layout: Arc<Layout>,
    numbering: Arc<Numbering>,
    rows: Mutex<Rows>,
}

impl Reader {
    fn new(layout: &Arc<Layout>, numbering: &Arc<Numbering>) -> Arc<Self> {
        Arc::new(Self {
            layout: Arc::clone(layout),
            numbering: Arc::clone(numbering),
            rows: Mutex::default(),
        })
    }

    /// All columns that a row and its image must have equal become one.
    fn add(&self, batch: &RecordBatch) -> Result<()> {
        let (numbering, count) = (&self.numbering, batch.num_rows());
        let digests = self.layout.digests(batch);
        let is_apart = |column: &Column| column.may_be_blank || ties_rows(column);
        let columns = self.layout.columns.iter().zip(&digests);
        let fixed = columns.clone().filter(|it| !is_apart(it.0)).map(|it| it.1);
        let before = numbering.count.load(Relaxed);
        let mut cells = vec![numbering.number(&sums(fixed, count))];
        for (number, (column, digests)) in columns.enumerate().filter(|it| is_apart(it.1.0)) {
            let mut values = match ties_rows(column) {
                true => self.linked_values(batch, number)?,
                false => numbering.number(digests),
            };
            let blank = column.blank();
            (values.iter_mut().zip(digests).filter(|it| *it.1 == blank))
                .for_each(|it| *it.0 = BLANK);
            cells.push(values);
        }
        let mut rows = self.rows.lock();
        rows.width = cells.len();
        rows.hashes.extend(sums(&digests, count));
        for row in 0..count {
            rows.cells.extend(cells.iter().map(|values| values[row]));
        }
        let new = (numbering.count.load(Relaxed) - before) as usize;
        let entries = new.min(count * cells.len()) * DigestMap::<Value>::ENTRY_BYTES * 3 / 4;
        numbering.reserve(entries + count * (fold::ROW_BYTES + cells.len() * fold::CELL_BYTES))
    }

    /// An unknown in several columns must become one value in all, whatever their widths.
    fn linked_values(&self, batch: &RecordBatch, number: usize) -> Result<Vec<Value>> {
        let (column, count) = (&self.layout.columns[number], batch.num_rows());
        let mut digests = match column.is_surrogate {
            true => vec![0; count],
            false => label::hash_rows(&[], &batch.columns()[number..=number], count, None)?,
        };
        let labels =
            Vec::from_iter((0..count).filter_map(|row| Some((row, column.label(batch, row)?))));
        labels.iter().for_each(|&(row, label)| digests[row] = label);
        let values = self.numbering.number(&digests);
        let mut is_free = self.numbering.is_free.lock();
        is_free.resize(self.numbering.count.load(Relaxed) as usize, false);
        (labels.iter()).for_each(|&(row, _)| is_free[values[row] as usize] = true);
        Ok(values)
    }

    fn pin(&self, batch: &RecordBatch) -> Result<()> {
        let mut pinned = Vec::new();
        for column in self.layout.columns.iter().filter(|column| pins(column)) {
            let rows = 0..column.labels(batch).map_or(0, Array::len);
            let labels = Vec::from_iter(rows.filter_map(|row| column.label(batch, row)));
            (self.numbering.numbers).find(&labels, |_, value| pinned.push(*value));
        }
        let mut is_free = self.numbering.is_free.lock();
        pinned
            .into_iter()
            .for_each(|it| is_free[it as usize] = false);
        Ok(())
    }
}
