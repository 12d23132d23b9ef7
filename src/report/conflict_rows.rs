//! The table `_conflicts`.

use std::collections::BTreeSet;
use std::sync::{Arc, LazyLock};

use arrow::array::{ArrayBuilder, ArrayRef, BooleanBuilder, RecordBatch, StringBuilder};
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::model::SideTable;

/// A batch is passed on once its text takes this much.
const BATCH_BYTES: usize = 1 << 20;
/// How many rows the error of a chase without a solution carries.
const UNRESOLVED_ROWS: usize = 100_000;

static CONFLICTS_SCHEMA: LazyLock<SchemaRef> = LazyLock::new(|| SideTable::Conflicts.schema());

/// Builds the rows, and passes them on a batch at a time.
pub struct ConflictRows<'a> {
    texts: [StringBuilder; 6],
    kept: BooleanBuilder,
    bytes: usize,
    keep: &'a mut dyn FnMut(RecordBatch) -> Result<()>,
}

impl<'a> ConflictRows<'a> {
    pub fn new(keep: &'a mut dyn FnMut(RecordBatch) -> Result<()>) -> Self {
        Self {
            texts: Default::default(),
            kept: BooleanBuilder::new(),
            bytes: 0,
            keep,
        }
    }

    pub fn push(&mut self, texts: [&str; 6], kept: bool) -> Result<()> {
        for (builder, text) in self.texts.iter_mut().zip(texts) {
            builder.append_value(text);
            self.bytes += text.len() + 4;
        }
        self.kept.append_value(kept);
        if self.bytes >= BATCH_BYTES {
            self.flush()
        } else {
            Ok(())
        }
    }

    pub fn flush(&mut self) -> Result<()> {
        if self.kept.is_empty() {
            return Ok(());
        }
        self.bytes = 0;
        let texts = self
            .texts
            .iter_mut()
            .map(|it| Arc::new(it.finish()) as ArrayRef);
        let columns = texts
            .chain([Arc::new(self.kept.finish()) as ArrayRef])
            .collect();
        (self.keep)(RecordBatch::try_new(
            Arc::clone(&CONFLICTS_SCHEMA),
            columns,
        )?)
    }
}

/// The first rows of the conflicts that leave no solution, in an order that no partitioning affects.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Unresolved(BTreeSet<[String; 6]>);

impl Unresolved {
    pub fn push(&mut self, texts: [&str; 6]) {
        let is_later = |last: &[String; 6]| texts >= last.each_ref().map(String::as_str);
        if self.0.len() < UNRESOLVED_ROWS || !self.0.last().is_some_and(is_later) {
            self.insert(texts.map(str::to_owned));
        }
    }

    pub fn merge(&mut self, other: Self) {
        other.0.into_iter().for_each(|row| self.insert(row));
    }

    fn insert(&mut self, row: [String; 6]) {
        self.0.insert(row);
        if self.0.len() > UNRESOLVED_ROWS {
            self.0.pop_last();
        }
    }

    /// No value is `kept`, since there is no result.
    pub fn to_batch(&self) -> Result<RecordBatch> {
        let mut batches = Vec::new();
        let mut keep = |batch| {
            batches.push(batch);
            Ok(())
        };
        let mut rows = ConflictRows::new(&mut keep);
        for row in &self.0 {
            rows.push(row.each_ref().map(String::as_str), false)?;
        }
        rows.flush()?;
        Ok(concat_batches(&CONFLICTS_SCHEMA, &batches)?)
    }
}
