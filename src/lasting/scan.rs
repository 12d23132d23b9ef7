//! Reads the ids and anchors of one table. The earlier result is read by the definitions of the new
//! one, with tables and columns matched by name, so it need not say what its keys were.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, new_null_array};
use arrow::buffer::BooleanBuffer;
use futures::TryStreamExt;
use xxhash_rust::xxh3::xxh3_128;

use super::buckets::Writer;
use super::ledger::Round;
use super::records::{Anchored, Pair, Share};
use super::renames::Renames;
use crate::analysis::{Anchor, IdKinds};
use crate::error::Result;
use crate::index::index_or_push;
use crate::label;
use crate::model::{Column, LABEL_TYPE, Table, companion_name};
use crate::output::ResultTable;
use crate::output::streams::{Rows, in_parallel};

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Earlier,
    New,
}

/// What is wanted of a table. Columns are numbered by their place in `projection`.
#[derive(Default)]
pub struct Scan {
    pub projection: Vec<usize>,
    ids: Vec<IdColumn>,
    /// The columns of keys that hold labels. They are read through the renames so far.
    translated: Vec<usize>,
}

struct IdColumn {
    column: usize,
    kind: u32,
    keys: Vec<Key>,
}

struct Key {
    /// The hash of the names of the table, the column and the key's columns.
    prefix: [u8; 16],
    cells: Vec<Cell>,
}

/// One column of a key, which counts in the rows where it has a constant or an id.
struct Cell {
    constant: Option<usize>,
    /// Its labels are hashed even in a result that has none for it, so that constants match.
    holds_ids: bool,
    /// A place in `translated`.
    label: Option<usize>,
}

pub fn is_surrogate(column: &Column) -> bool {
    *column.ty.data_type() == LABEL_TYPE
}

/// The column of `table`'s provider that has the labels of its declared column `name`.
pub fn label_column(table: &ResultTable, name: &str) -> Option<usize> {
    let declared = table.columns.iter().position(|it| it.name == name)?;
    if is_surrogate(&table.columns[declared]) {
        return Some(declared);
    }
    let companion = table.provider.schema().index_of(&companion_name(name));
    companion.ok().filter(|&it| it >= table.columns.len())
}

impl Scan {
    pub fn is_empty(&self) -> bool {
        self.ids.is_empty()
    }

    /// Asks for the ids in the `SURROGATE` column `name`, if `table` has one.
    pub fn add_ids(&mut self, table: &ResultTable, name: &str, kind: usize) -> Option<usize> {
        let is_wanted = |column: &Column| column.name == name && is_surrogate(column);
        let column = table.columns.iter().position(is_wanted)?;
        let column = index_or_push(&mut self.projection, column);
        let known = self.ids.iter().position(|it| it.column == column);
        Some(known.unwrap_or_else(|| {
            let (kind, keys) = (kind as u32, Vec::new());
            self.ids.push(IdColumn { column, kind, keys });
            self.ids.len() - 1
        }))
    }

    /// Asks for an anchor of the table that is now `declared`, if `table` has its columns.
    pub fn add_anchor(
        &mut self,
        table: &ResultTable,
        declared: &Table,
        anchor: &Anchor,
        kinds: &IdKinds,
    ) -> Option<()> {
        let name = |column: usize| declared.columns[column].name.as_str();
        let find = |&column: &usize| {
            let now = &declared.columns[column];
            let is_same =
                |it: &Column| it.name == now.name && is_surrogate(it) == is_surrogate(now);
            Some((column, table.columns.iter().position(is_same)?))
        };
        let found: Vec<_> = anchor.key.iter().map(find).collect::<Option<_>>()?;
        let id = self.add_ids(table, name(anchor.column), anchor.kind)?;
        let (mut names, mut cells) = (vec![&declared.name[..], name(anchor.column)], Vec::new());
        for (column, stored) in found {
            names.push(name(column));
            let constant = Some(stored).filter(|&it| !is_surrogate(&table.columns[it]));
            let holds_ids = kinds.at((anchor.table, column)).is_some();
            let label = (label_column(table, name(column)).filter(|_| holds_ids))
                .map(|it| index_or_push(&mut self.projection, it));
            cells.push(Cell {
                constant: constant.map(|it| index_or_push(&mut self.projection, it)),
                holds_ids,
                label: label.map(|it| index_or_push(&mut self.translated, it)),
            });
        }
        let prefix = xxh3_128(&label::prefix(&names)).to_be_bytes();
        self.ids[id].keys.push(Key { prefix, cells });
        Some(())
    }

    /// Adds `rows`, which are the `projection` of `table`, to the round. Returns their number.
    pub async fn run(
        self,
        table: &ResultTable,
        mut rows: Vec<Rows>,
        (side, renames): (Side, &Renames),
        round: &Round,
    ) -> Result<u64> {
        if !self.translated.is_empty() {
            let schema = table.provider.schema().project(&self.projection)?;
            rows = renames.append(rows, &schema, &self.translated).await?;
        }
        let scan = Arc::new(self);
        let read = |mut rows: Rows| {
            let (scan, mut sink) = (Arc::clone(&scan), Sink::new(side, round));
            async move {
                let mut count = 0;
                while let Some(batch) = rows.try_next().await? {
                    count += batch.num_rows() as u64;
                    (scan.ids.iter()).try_for_each(|ids| scan.add(ids, &batch, &mut sink))?;
                }
                sink.finish().map(|()| count)
            }
        };
        let counts = in_parallel(rows.into_iter().map(read).collect()).await?;
        Ok(counts.into_iter().sum())
    }

    fn add(&self, ids: &IdColumn, batch: &RecordBatch, sink: &mut Sink) -> Result<()> {
        let (column, kind) = (batch.column(ids.column), ids.kind);
        let (holders, present) = (label::cells(column), valid(column));
        let mut unanchored = present.clone();
        for key in &ids.keys {
            let (mut values, mut counts, mut before_and_after) = (vec![], present.clone(), vec![]);
            for cell in &key.cells {
                let constants = cell.constant.map(|it| batch.column(it));
                let labels = cell
                    .label
                    .map(|it| batch.column(self.projection.len() + it));
                let known = constants.into_iter().chain(labels).map(valid);
                counts = &counts & &known.reduce(|a, b| &a | &b).unwrap_or(present.clone());
                values.extend(constants.cloned());
                let none = || new_null_array(&LABEL_TYPE, batch.num_rows());
                values.extend(cell.holds_ids.then(|| labels.map_or_else(none, Arc::clone)));
                if let (Some(place), Some(labels), Side::Earlier) = (cell.label, labels, sink.side)
                {
                    let before = batch.column(self.translated[place]);
                    before_and_after.push((label::cells(before), label::cells(labels)));
                }
            }
            let anchors = label::hash_rows(&key.prefix, &values, batch.num_rows(), Some(&counts))?;
            for row in counts.set_indices() {
                sink.anchors.push(Anchored {
                    anchor: anchors[row],
                    holder: u128::from_be_bytes(holders[row]),
                    kind,
                    inherited: before_and_after.iter().any(|(a, b)| a[row] != b[row]),
                })?;
            }
            unanchored = &unanchored & &!&counts;
        }
        (unanchored.set_indices())
            .try_for_each(|row| sink.alone(u128::from_be_bytes(holders[row]), kind))
    }
}

fn valid(array: &ArrayRef) -> BooleanBuffer {
    let all = || BooleanBuffer::new_set(array.len());
    (array.logical_nulls()).map_or_else(all, |nulls| nulls.into_inner())
}

/// Where one thread puts what it reads.
struct Sink {
    side: Side,
    anchors: Writer<Anchored>,
    pairs: Writer<Pair>,
    shares: Writer<Share>,
}

impl Sink {
    fn new(side: Side, round: &Round) -> Self {
        Self {
            side,
            anchors: match side {
                Side::Earlier => round.old.writer(),
                Side::New => round.new.writer(),
            },
            pairs: round.pairs.writer(),
            shares: round.shares.writer(),
        }
    }

    /// Notes an id or a label in a row that gives it no anchor.
    fn alone(&mut self, holder: u128, kind: u32) -> Result<()> {
        match self.side {
            Side::Earlier => self.pairs.push(Pair::alone(holder, kind)),
            Side::New => self.shares.push(Share::alone(holder, kind)),
        }
    }

    fn finish(self) -> Result<()> {
        self.anchors.finish()?;
        self.pairs.finish().and(self.shares.finish())
    }
}
