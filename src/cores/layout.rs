//! What is known about the columns of a finished table, and its cells as 128-bit digests.

use std::sync::Arc;

use arrow::array::{Array, AsArray, FixedSizeBinaryArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use xxhash_rust::xxh3::xxh3_128_with_seed;

use crate::analysis::{Analysis, movable};
use crate::label;
use crate::model::companion_name;
use crate::report::{Removed, Report};
use crate::rows::{LargeColumn, width_of};

pub struct Layout {
    pub table: usize,
    pub rows: u64,
    pub columns: Vec<Column>,
    /// The left-hand sides that determine all columns.
    pub keys: Vec<Vec<usize>>,
    primary_key: Vec<usize>,
}

/// A *blank* is an unknown that is in no other cell. Any value may take its place.
pub struct Column {
    /// Its place in the table.
    number: usize,
    pub is_surrogate: bool,
    /// The column of a batch that has the labels of its unknowns.
    labels: Option<usize>,
    pub unknowns: u64,
    /// Its labels may be in other cells too.
    pub is_linked: bool,
    pub may_be_blank: bool,
    /// See [`movable`].
    pub is_movable: bool,
}

impl Layout {
    pub fn of_all(analysis: &Analysis, report: &Report) -> Vec<Arc<Self>> {
        let scenario = &analysis.description.scenario;
        let movable = movable(scenario, |position| report.unknowns_in(position) > 0);
        let layouts = scenario.tables.iter().enumerate().map(|(table, declared)| {
            let columns = declared.columns.iter().enumerate().map(|(number, column)| {
                let (position, is_surrogate) = ((table, number), column.ty.is_surrogate());
                let (unknowns, is_linked) =
                    (report.unknowns_in(position), analysis.linked[position]);
                let companion = analysis.schemas[table].index_of(&companion_name(&column.name));
                Column {
                    number,
                    is_surrogate,
                    labels: if is_surrogate {
                        Some(number)
                    } else {
                        companion.ok()
                    },
                    unknowns,
                    is_linked,
                    // A plain NULL in a SURROGATE column has no label.
                    may_be_blank: unknowns > 0 && (!is_linked || column.optional),
                    is_movable: movable[position],
                }
            });
            let fds = || scenario.fds.iter().filter(|fd| fd.table == table);
            let keys = fds().filter(|fd| fd.lhs.len() + fd.rhs.len() >= declared.columns.len());
            let primary = fds().find(|fd| fd.primary);
            Arc::new(Self {
                table,
                rows: report.tables.get(&table).map_or(0, |counts| counts.rows),
                columns: columns.collect(),
                keys: keys.map(|fd| fd.lhs.clone()).collect(),
                primary_key: primary.map(|fd| fd.lhs.clone()).unwrap_or_default(),
            })
        });
        layouts.collect()
    }

    /// A bound on the rows that have a blank, and one in each key. No others can be subsumed.
    pub fn rows_with_blanks(&self) -> u64 {
        let blanks = |column: &Column| column.unknowns * u64::from(column.may_be_blank);
        let in_keys = (self.keys.iter())
            .map(|key| key.iter().map(|&it| blanks(&self.columns[it])).sum::<u64>());
        let in_all: u64 = self.columns.iter().map(blanks).sum();
        in_keys.fold(in_all.min(self.rows), u64::min)
    }

    pub fn may_be_subsumed(&self) -> bool {
        self.columns
            .iter()
            .any(|it| it.is_movable && it.may_be_blank)
            && self.rows_with_blanks() > 0
    }

    /// The digests of each column. Those of a row add up to a hash of all but its blanks' labels.
    pub fn digests(&self, batch: &RecordBatch) -> Vec<Vec<u128>> {
        self.columns.iter().map(|it| it.digests(batch)).collect()
    }

    /// What the counts of a report lose with these `rows` of a batch.
    pub fn count(&self, batch: &RecordBatch, rows: &BooleanBuffer) -> Removed {
        let mut removed = Removed::default();
        for row in rows.set_indices() {
            let is_null = |&column: &usize| {
                let column = &self.columns[column];
                column.is_unknown(batch, row)
                    && column.label(batch, row).is_none_or(label::is_plain)
            };
            let unknowns = self.columns.iter().filter(|it| it.is_unknown(batch, row));
            removed.add(Removed {
                rows: 1,
                unknowns: unknowns.count() as u64,
                unknown_keys: self.primary_key.iter().any(is_null).into(),
            });
        }
        removed
    }
}

impl Column {
    fn is_unknown(&self, batch: &RecordBatch, row: usize) -> bool {
        self.is_surrogate || batch.column(self.number).is_null(row)
    }

    pub fn labels<'a>(&self, batch: &'a RecordBatch) -> Option<&'a FixedSizeBinaryArray> {
        Some(batch.column(self.labels?).as_fixed_size_binary())
    }

    pub fn label(&self, batch: &RecordBatch, row: usize) -> Option<u128> {
        let labels = self.labels(batch).filter(|labels| labels.is_valid(row))?;
        labels.value(row).try_into().ok().map(u128::from_be_bytes)
    }

    /// The digest of every blank in this column.
    pub fn blank(&self) -> u128 {
        xxh3_128_with_seed(&[], self.seed(0))
    }

    fn seed(&self, kind: u64) -> u64 {
        3 * self.number as u64 + kind
    }

    fn digests(&self, batch: &RecordBatch) -> Vec<u128> {
        let mut digests = vec![self.blank(); batch.num_rows()];
        let labels = self.labels.filter(|_| self.is_linked);
        let constants = Some(self.number).filter(|_| !self.is_surrogate);
        for (source, seed) in [(labels, self.seed(1)), (constants, self.seed(2))] {
            let Some(array) = source.map(|source| batch.column(source)) else {
                continue;
            };
            let mut values = LargeColumn::new(width_of(array.data_type()));
            values.append(array);
            for (row, digest) in digests.iter_mut().enumerate() {
                if let Some(bytes) = values.get(row) {
                    *digest = xxh3_128_with_seed(bytes, seed);
                }
            }
        }
        digests
    }
}

/// The sum of these columns of digests, for each of so many `rows`.
pub fn sums<'a>(columns: impl IntoIterator<Item = &'a Vec<u128>>, rows: usize) -> Vec<u128> {
    let mut sums = vec![0_u128; rows];
    for digests in columns {
        (sums.iter_mut().zip(digests)).for_each(|(sum, &digest)| *sum = sum.wrapping_add(digest));
    }
    sums
}
