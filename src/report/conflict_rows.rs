//! The table `_conflicts`.

use std::sync::{Arc, LazyLock};

use arrow::array::{ArrayBuilder, ArrayRef, BooleanBuilder, RecordBatch, StringBuilder};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};

use crate::error::Result;
use crate::model::{Column, ColumnType};

const TEXT_COLUMNS: [&str; 6] = [
    "dependency",
    "table_name",
    "column_name",
    "key",
    "value",
    "mapping",
];
/// A batch is passed on once its text takes this much.
const BATCH_BYTES: usize = 1 << 20;

pub static CONFLICTS_SCHEMA: LazyLock<SchemaRef> = LazyLock::new(|| {
    let field = |column: Column| Field::new(column.name, column.ty.data_type().clone(), true);
    Arc::new(Schema::new(Vec::from_iter(
        conflict_columns().into_iter().map(field),
    )))
});

pub fn conflict_columns() -> Vec<Column> {
    let texts = TEXT_COLUMNS.map(|name| (name, DataType::Utf8)).into_iter();
    let column = |(name, data_type): (&str, DataType)| Column {
        name: name.to_owned(),
        ty: ColumnType::Scalar(data_type),
        precision_omitted: false,
    };
    texts
        .chain([("kept", DataType::Boolean)])
        .map(column)
        .collect()
}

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
