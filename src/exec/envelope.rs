//! One stream has one schema, but a chase yields many tables. So its batches are envelopes: one row,
//! with a list of facts for each table. Wrapping and unwrapping copy nothing.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, ListArray, RecordBatch, StringArray, StructArray, new_empty_array,
};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::analysis::Analysis;
use crate::error::{Error, Result};
use crate::label;
use crate::model::Table;
use crate::report::Report;

#[derive(Debug)]
pub struct Envelope {
    pub schema: SchemaRef,
    /// The declared tables, then [`Analysis::side_tables`].
    pub tables: Vec<SchemaRef>,
    /// The `SURROGATE OPTIONAL` columns of each declared table.
    optional: Vec<Vec<usize>>,
    items: Vec<FieldRef>,
    empty: Vec<ArrayRef>,
}

impl Envelope {
    pub fn new(analysis: &Analysis) -> Self {
        let mut tables = analysis.schemas.clone();
        tables.extend(analysis.side_tables().iter().map(|side| side.schema()));
        let item = |table: &SchemaRef| {
            Arc::new(Field::new(
                "item",
                DataType::Struct(table.fields().clone()),
                false,
            ))
        };
        let items: Vec<FieldRef> = tables.iter().map(item).collect();
        let mut empty: Vec<ArrayRef> = items
            .iter()
            .map(|item| list(item, new_empty_array(item.data_type())))
            .collect();
        empty.push(Arc::new(StringArray::new_null(1)));
        let field = |(index, array): (usize, &ArrayRef)| {
            Field::new(format!("part{index}"), array.data_type().clone(), true)
        };
        let schema = Arc::new(Schema::new(
            empty.iter().enumerate().map(field).collect::<Vec<_>>(),
        ));
        let optional = |table: &Table| {
            Vec::from_iter((0..table.columns.len()).filter(|&it| table.columns[it].optional))
        };
        Self {
            optional: analysis
                .description
                .scenario
                .tables
                .iter()
                .map(optional)
                .collect(),
            schema,
            tables,
            items,
            empty,
        }
    }

    /// Each table may occur once. Its labels are final, so plain NULLs can be told from ids.
    pub fn wrap(&self, facts: Vec<(usize, RecordBatch)>) -> Result<RecordBatch> {
        let mut columns = self.empty.clone();
        for (table, batch) in facts {
            let (schema, mut arrays, rows) = batch.into_parts();
            for &column in self.optional.get(table).into_iter().flatten() {
                arrays[column] = label::without_plain_nulls(&arrays[column])?;
            }
            let rows =
                StructArray::try_new_with_length(schema.fields().clone(), arrays, None, rows)?;
            columns[table] = list(&self.items[table], Arc::new(rows));
        }
        Ok(RecordBatch::try_new(Arc::clone(&self.schema), columns)?)
    }

    pub fn wrap_report(&self, report: &Report) -> Result<RecordBatch> {
        let mut columns = self.empty.clone();
        columns[self.tables.len()] = to_json(report)?;
        Ok(RecordBatch::try_new(Arc::clone(&self.schema), columns)?)
    }

    /// The facts in an envelope as it was wrapped.
    pub fn count_rows(batch: &RecordBatch) -> usize {
        let lists = batch
            .columns()
            .iter()
            .filter_map(|it| it.as_list_opt::<i32>());
        lists.map(|lists| lists.values().len()).sum()
    }

    /// Returns the facts of some envelopes, and merges their reports into `report`.
    pub fn open(batch: &RecordBatch, report: &mut Report) -> Result<Vec<(usize, RecordBatch)>> {
        let (tables, reports) = batch.columns().split_at(batch.num_columns() - 1);
        from_json(&reports[0])?
            .into_iter()
            .for_each(|other| report.merge(other));
        let mut facts = Vec::new();
        for (table, lists) in tables.iter().enumerate() {
            let lists = lists.as_list::<i32>();
            let (start, end) = (
                lists.value_offsets()[0] as usize,
                lists.value_offsets()[lists.len()] as usize,
            );
            if start < end {
                facts.push((
                    table,
                    lists.values().as_struct().slice(start, end - start).into(),
                ));
            }
        }
        Ok(facts)
    }
}

fn list(item: &FieldRef, values: ArrayRef) -> ArrayRef {
    Arc::new(ListArray::new(
        Arc::clone(item),
        OffsetBuffer::from_lengths([values.len()]),
        values,
        None,
    ))
}

/// An array of one value.
pub fn to_json(value: &impl Serialize) -> Result<ArrayRef> {
    let text = serde_json::to_string(value)
        .map_err(|error| Error::new(format!("cannot encode a report: {error}")))?;
    Ok(Arc::new(StringArray::from(vec![text])))
}

pub fn from_json<T: DeserializeOwned>(array: &ArrayRef) -> Result<Vec<T>> {
    let values = array
        .as_string::<i32>()
        .iter()
        .flatten()
        .map(serde_json::from_str);
    values
        .collect::<Result<_, _>>()
        .map_err(|error| Error::new(format!("cannot decode a report: {error}")))
}
