//! What is known about the columns of a finished table, and its cells as 128-bit digests.

use std::sync::Arc;

use arrow::array::{Array, RecordBatch};
use arrow::buffer::{BooleanBuffer, NullBuffer};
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

    /// The rows of a batch that have a blank, and one in each key.
    pub fn with_blanks(&self, batch: &RecordBatch) -> BooleanBuffer {
        let none = BooleanBuffer::new_unset(batch.num_rows());
        let blanks = self.columns.iter().map(|it| match it.may_be_blank {
            true => it.blanks(batch),
            false => none.clone(),
        });
        let blanks = Vec::from_iter(blanks);
        let in_any = blanks.iter().fold(none.clone(), |all, one| &all | one);
        self.keys.iter().fold(in_any, |rows, key| {
            &rows & &(key.iter()).fold(none.clone(), |all, &column| &all | &blanks[column])
        })
    }

    /// What the counts of a report lose with these `rows` of a batch.
    pub fn count(&self, batch: &RecordBatch, rows: &BooleanBuffer) -> Removed {
        let unknowns = Vec::from_iter(self.columns.iter().map(|it| &it.unknowns_in(batch) & rows));
        let labels = Vec::from_iter(self.columns.iter().map(|it| it.labels(batch)));
        let has_null_key = |&row: &usize| {
            (self.primary_key.iter()).any(|&it| {
                unknowns[it].value(row) && labels[it].get(row).is_none_or(label::is_plain)
            })
        };
        let with_keys = rows
            .set_indices()
            .take_while(|_| !self.primary_key.is_empty());
        Removed {
            rows: rows.count_set_bits() as u64,
            unknowns: unknowns.iter().map(|it| it.count_set_bits() as u64).sum(),
            unknown_keys: with_keys.filter(has_null_key).count() as u64,
        }
    }
}

/// The labels of a column in one batch. It may have none.
#[derive(Default)]
pub struct LabelCells<'a> {
    cells: &'a [[u8; 16]],
    nulls: Option<&'a NullBuffer>,
}

impl LabelCells<'_> {
    #[inline]
    pub fn get(&self, row: usize) -> Option<u128> {
        let cell = self.cells.get(row)?;
        (self.nulls.is_none_or(|it| it.is_valid(row))).then(|| u128::from_be_bytes(*cell))
    }
}

fn nulls_in(array: &dyn Array) -> BooleanBuffer {
    match array.logical_nulls() {
        Some(nulls) => !nulls.inner(),
        None => BooleanBuffer::new_unset(array.len()),
    }
}

impl Column {
    pub fn unknowns_in(&self, batch: &RecordBatch) -> BooleanBuffer {
        match self.is_surrogate {
            true => BooleanBuffer::new_set(batch.num_rows()),
            false => nulls_in(batch.column(self.number)),
        }
    }

    pub fn blanks(&self, batch: &RecordBatch) -> BooleanBuffer {
        match self.labels.filter(|_| self.is_linked) {
            Some(labels) => &self.unknowns_in(batch) & &nulls_in(batch.column(labels)),
            None => self.unknowns_in(batch),
        }
    }

    pub fn labels<'a>(&self, batch: &'a RecordBatch) -> LabelCells<'a> {
        let labels = self.labels.map(|it| batch.column(it));
        labels.map_or_else(LabelCells::default, |labels| LabelCells {
            cells: label::cells(labels),
            nulls: labels.nulls(),
        })
    }

    /// The digest of every blank in this column.
    pub fn blank(&self) -> u128 {
        xxh3_128_with_seed(&[], self.seed(0))
    }

    fn seed(&self, kind: u64) -> u64 {
        3 * self.number as u64 + kind
    }

    /// Those of a row add up to a hash of all but its blanks' labels.
    pub fn digests(&self, batch: &RecordBatch) -> Vec<u128> {
        let (blank, seed, labels) = (self.blank(), self.seed(1), self.labels(batch));
        let of_label = |label: u128| xxh3_128_with_seed(&label.to_ne_bytes(), seed);
        let of_unknown = |row| (labels.get(row).filter(|_| self.is_linked)).map_or(blank, of_label);
        let rows = 0..batch.num_rows();
        if self.is_surrogate {
            return rows.map(of_unknown).collect();
        }
        let (array, seed) = (batch.column(self.number), self.seed(2));
        let mut values = LargeColumn::new(width_of(array.data_type()));
        values.append(array);
        let digest = |row| match values.get(row) {
            Some(bytes) => xxh3_128_with_seed(bytes, seed),
            None => of_unknown(row),
        };
        rows.map(digest).collect()
    }
}

/// The sum of the digests of these `columns`, for each row of a batch.
pub fn sums<'a>(mut columns: impl Iterator<Item = &'a Column>, batch: &RecordBatch) -> Vec<u128> {
    let Some(first) = columns.next() else {
        return vec![0; batch.num_rows()];
    };
    let mut sums = first.digests(batch);
    columns.for_each(|column| add(&mut sums, &column.digests(batch)));
    sums
}

pub fn add(sums: &mut [u128], digests: &[u128]) {
    (sums.iter_mut().zip(digests)).for_each(|(sum, &digest)| *sum = sum.wrapping_add(digest));
}
