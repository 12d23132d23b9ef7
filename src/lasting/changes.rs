//! What became of the ids: their counts, and the rows of `_id_changes` and `_retired_ids`.

use std::sync::Arc;

use arrow::array::{ArrayRef, FixedSizeBinaryArray, Int64Array, RecordBatch, StringArray};
use futures::{StreamExt, stream};
use hashbrown::HashMap;

use super::buckets::{Buckets, Queue, Record, Writer};
use super::ledger::Ledger;
use super::records::{Change, Changed, Fate, NONE, Rename, Retired};
use crate::error::Result;
use crate::model::SideTable;
use crate::output::streams::Rows;

const BATCH_ROWS: usize = 8192;

/// For one kind of id, or for all that are first declared in one table.
#[derive(Debug, Clone, Copy, Default)]
pub struct IdCounts {
    pub kept: u64,
    pub added: u64,
    pub merged: u64,
    pub split: u64,
    pub removed: u64,
    /// The ids of the earlier result, and those of them that an anchor led to a value.
    pub earlier: u64,
    pub offered: u64,
}

impl std::ops::AddAssign for IdCounts {
    fn add_assign(&mut self, other: Self) {
        self.kept += other.kept;
        self.added += other.added;
        self.merged += other.merged;
        self.split += other.split;
        self.removed += other.removed;
        self.earlier += other.earlier;
        self.offered += other.offered;
    }
}

pub struct Changes {
    /// By kind.
    pub counts: Vec<IdCounts>,
    changed: Buckets<Changed>,
    retired: Buckets<Retired>,
}

impl Changes {
    pub async fn of(ledger: Ledger, kinds: usize) -> Result<Self> {
        let (changed, retired) = (Buckets::new(&ledger.scratch), Buckets::new(&ledger.scratch));
        let work = |queue: Queue| {
            let mut tally = Tally {
                ledger: ledger.clone(),
                counts: vec![IdCounts::default(); kinds],
                changed: changed.writer(),
                retired: retired.writer(),
            };
            async move {
                while let Some(bucket) = queue.next().await {
                    tally.add_values(bucket)?;
                    tally.add_ids(bucket)?;
                }
                tally.changed.finish().and(tally.retired.finish())?;
                Ok(tally.counts)
            }
        };
        let mut counts = vec![IdCounts::default(); kinds];
        for share in ledger.scratch.share(work).await? {
            (counts.iter_mut().zip(share)).for_each(|(sum, more)| *sum += more);
        }
        Ok(Self {
            counts,
            changed,
            retired,
        })
    }

    /// `names` has the table and the column of each kind.
    pub fn into_tables(self, names: Vec<(String, String)>) -> [(SideTable, Rows); 2] {
        let changed = move |rows: &[Changed]| {
            let names = || rows.iter().map(|row| &names[row.kind as usize]);
            let described = || rows.iter().map(describe);
            vec![
                texts(names().map(|it| it.0.as_str())),
                texts(names().map(|it| it.1.as_str())),
                texts(described().map(|it| it.0)),
                ids(described().map(|it| it.1)),
                ids(described().map(|it| it.2)),
            ]
        };
        let retired = |rows: &[Retired]| {
            let generations = rows.iter().map(|row| row.generation);
            vec![
                ids(rows.iter().map(|row| row.id)),
                ids(rows.iter().map(|row| row.current)),
                Arc::new(Int64Array::from_iter_values(generations)),
            ]
        };
        [
            table(SideTable::IdChanges, self.changed, changed),
            table(SideTable::RetiredIds, self.retired, retired),
        ]
    }
}

/// One thread's share of the work.
struct Tally {
    ledger: Ledger,
    counts: Vec<IdCounts>,
    changed: Writer<Changed>,
    retired: Writer<Retired>,
}

impl Tally {
    fn add_values(&mut self, bucket: usize) -> Result<()> {
        let is_first = self.ledger.generation == 1;
        self.ledger.each_value(bucket, |value, id| {
            let counts = &mut self.counts[value.kind as usize];
            let (count, change) = match (value.id, value.nearest) {
                (NONE, NONE) => (&mut counts.added, Some(Change::Added)),
                (NONE, _) => (&mut counts.split, Some(Change::Split)),
                _ => (&mut counts.kept, None),
            };
            *count += 1;
            match change.filter(|_| !is_first) {
                Some(change) => self.changed.push(Changed {
                    subject: id,
                    other: value.nearest,
                    kind: value.kind,
                    change,
                }),
                None => Ok(()),
            }
        })
    }

    fn add_ids(&mut self, bucket: usize) -> Result<()> {
        // For each id that is gone, the one that stands for it now.
        let mut successors = HashMap::new();
        for Rename { from, to, kind } in self.ledger.merged.take(bucket)? {
            self.counts[kind as usize].merged += 1;
            successors.insert(from, to);
            self.note(Change::Merged, kind, from, to)?;
            self.retired.push(Retired {
                id: from,
                current: to,
                generation: self.ledger.generation as i64,
            })?;
        }
        let earlier = self.ledger.earlier.take(bucket)?.into_iter();
        for earlier in earlier.filter(|it| it.fate != Fate::Retired) {
            let counts = &mut self.counts[earlier.kind as usize];
            counts.earlier += 1;
            counts.offered += u64::from(earlier.fate == Fate::Offered);
            if earlier.fate == Fate::Open {
                counts.removed += 1;
                successors.insert(earlier.id, NONE);
                self.note(Change::Removed, earlier.kind, earlier.id, NONE)?;
            }
        }
        self.ledger.retired.drain(bucket, |row| {
            let current = successors.get(&{ row.current }).copied();
            let current = current.unwrap_or(row.current);
            self.retired.push(Retired { current, ..row })
        })
    }

    fn note(&mut self, change: Change, kind: u32, subject: u128, other: u128) -> Result<()> {
        self.changed.push(Changed {
            subject,
            other,
            kind,
            change,
        })
    }
}

/// The columns `change`, `old_id` and `new_id`.
fn describe(row: &Changed) -> (&'static str, u128, u128) {
    match row.change {
        Change::Added => ("added", row.other, row.subject),
        Change::Split => ("split", row.other, row.subject),
        Change::Merged => ("merged", row.subject, row.other),
        Change::Removed => ("removed", row.subject, row.other),
    }
}

fn table<T: Record>(
    side: SideTable,
    records: Buckets<T>,
    columns: impl Fn(&[T]) -> Vec<ArrayRef> + Send + 'static,
) -> (SideTable, Rows) {
    let schema = side.schema();
    let batch = move |rows: Result<Vec<T>>| -> Result<RecordBatch> {
        Ok(RecordBatch::try_new(Arc::clone(&schema), columns(&rows?))?)
    };
    let batches = records.into_batches(BATCH_ROWS).map(batch);
    (side, stream::iter(batches).boxed())
}

fn texts<'a>(values: impl Iterator<Item = &'a str>) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(values))
}

fn ids(values: impl Iterator<Item = u128>) -> ArrayRef {
    let (cells, present): (Vec<_>, Vec<_>) =
        values.map(|id| (id.to_be_bytes(), id != NONE)).unzip();
    let bytes = cells.into_flattened().into();
    Arc::new(FixedSizeBinaryArray::new(16, bytes, Some(present.into())))
}
