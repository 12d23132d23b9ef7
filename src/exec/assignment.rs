//! `AssignmentExec`: turns the rows of a mapping's body into assignments.

use std::fmt;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, BooleanArray, FixedSizeBinaryArray, RecordBatch, StringArray, new_null_array,
};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer};
use arrow::compute::{filter_record_batch, is_null, nullif};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::row::{RowConverter, SortField};
use arrow::util::display::array_value_to_string;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::metrics::BaselineMetrics;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use futures::StreamExt;
use serde::{Deserialize, Serialize};

use super::computed_key;
use super::operator::{Base, operator_methods, partition_count};
use super::sorts::share_among_sorts;
use super::text_priority::looks_misread;
use crate::analysis::{Analysis, AssignmentColumn, Firing, Layout, occurrences};
use crate::error::{Error, Result};
use crate::label;
use crate::model::{HeadTerm, LABEL_TYPE, Mapping, plain_type};
use crate::program;
use crate::rows::{normalize_floats, rows_as_text};
use crate::shuffle::{explain_full_disk, null_rows};
use crate::warnings::{self, WarningKind};

/// The operator's input has the body's columns, then the mapping's values, then its priority.
#[derive(Debug, Serialize, Deserialize)]
pub struct AssignmentSpec {
    pub mapping: Mapping,
    pub layout: Layout,
    body_columns: Vec<String>,
    rejected: Arc<program::Firings>,
    /// For errors: each cell's value, its column's type and that column's name.
    cells: Vec<(usize, DataType, String)>,
}

impl AssignmentSpec {
    pub fn new(
        analysis: &Analysis,
        mapping: usize,
        body_columns: Vec<String>,
        rejected: Arc<program::Firings>,
    ) -> Self {
        let (layout, mapping) = (
            analysis.layouts[mapping].clone(),
            analysis.scenario.mappings[mapping].clone(),
        );
        let cells = occurrences(&mapping.head).filter_map(|((table, column), term)| {
            let (HeadTerm::Value(value), table) = (term, &analysis.scenario.tables[table]) else {
                return None;
            };
            let column = &table.columns[column];
            Some((
                *value,
                column.ty.data_type().clone(),
                format!("{}.{}", table.name, column.name),
            ))
        });
        Self {
            cells: cells.collect(),
            mapping,
            layout,
            body_columns,
            rejected,
        }
    }

    /// A batch of the operator's input without the rejected firings.
    fn admitted(&self, batch: RecordBatch) -> Result<RecordBatch> {
        if self.rejected.is_empty() {
            return Ok(batch);
        }
        let prefix = label::firing_prefix(&self.mapping.name);
        let body = &batch.columns()[..self.body_columns.len()];
        let firings = label::hash_rows(&prefix, body, batch.num_rows(), None)?;
        let kept = BooleanBuffer::collect_bool(firings.len(), |row| {
            !self.rejected.contains(&firings[row])
        });
        Ok(filter_record_batch(&batch, &BooleanArray::new(kept, None))?)
    }

    pub fn schema(&self, input: &Schema) -> SchemaRef {
        let field = |(index, column): (usize, &AssignmentColumn)| {
            let data_type = match column {
                AssignmentColumn::Value { value, storage, .. } => {
                    let source = input.field(self.body_columns.len() + value).data_type();
                    if is_encoding_of(source, storage) {
                        source
                    } else {
                        storage
                    }
                }
                AssignmentColumn::Skolem { .. }
                | AssignmentColumn::Firing
                | AssignmentColumn::Key { .. }
                | AssignmentColumn::Label { .. } => &LABEL_TYPE,
                AssignmentColumn::Handle { .. } | AssignmentColumn::Weight => &DataType::UInt32,
                AssignmentColumn::Priority => &DataType::Binary,
                AssignmentColumn::SourceRow => &DataType::Utf8,
            };
            Field::new(format!("a{index}"), data_type.clone(), true)
        };
        let columns = self.layout.columns.iter().enumerate();
        Arc::new(Schema::new(columns.map(field).collect::<Vec<_>>()))
    }
}

/// Views and large arrays need no cast, since the shuffle copies their bytes anyway.
fn is_encoding_of(source: &DataType, plain: &DataType) -> bool {
    !matches!(
        source,
        DataType::Dictionary(..) | DataType::RunEndEncoded(..)
    ) && plain_type(source) == *plain
}

#[derive(Debug)]
pub struct AssignmentExec {
    base: Base,
    pub spec: Arc<AssignmentSpec>,
}

impl AssignmentExec {
    pub fn new(spec: Arc<AssignmentSpec>, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Self {
        let (schema, partitions) = (
            spec.schema(&inputs[0].schema()),
            partition_count(&inputs[0]),
        );
        Self {
            base: Base::new(inputs, schema, partitions, EmissionType::Incremental),
            spec,
        }
    }

    fn with_inputs(&self, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Self {
        Self::new(Arc::clone(&self.spec), inputs)
    }
}

impl DisplayAs for AssignmentExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "AssignmentExec: mapping={}", self.spec.mapping.name)
    }
}

impl ExecutionPlan for AssignmentExec {
    operator_methods!();

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> datafusion::error::Result<SendableRecordBatchStream> {
        let metrics = BaselineMetrics::new(&self.base.metrics, partition);
        let (spec, schema) = (Arc::clone(&self.spec), self.schema());
        let (config, all_metrics) = (context.session_config().clone(), self.base.metrics.clone());
        let mut has_warned = false;
        let context = share_among_sorts(&self.base.inputs[0], 1, context);
        Ok(self.base.stream(
            self.base.inputs[0]
                .execute(partition, context)?
                .map(move |batch| {
                    let batch = batch.map_err(explain_full_disk)?;
                    let _timer = metrics.elapsed_compute().timer();
                    let batch = spec.admitted(batch)?;
                    metrics.record_output(batch.num_rows());
                    let (body, values) = batch.columns().split_at(spec.body_columns.len());
                    let mapping = &spec.mapping;
                    if !has_warned && values.get(mapping.values.len()).is_some_and(looks_misread) {
                        has_warned = true;
                        let text = format!(
                            "the PRIORITY of mapping {} looks like dates or numbers, but is text, in which '9' outranks '10'\n\
                             hint: convert it with CAST, to_date or to_timestamp",
                            mapping.name
                        );
                        warnings::from_operator(&config, &all_metrics, WarningKind::TextPriority, &text);
                    }
                    Firings {
                        spec: &spec,
                        mapping,
                        body,
                        values,
                        rows: batch.num_rows(),
                    }
                    .assignments(&schema)
                }),
        ))
    }
}

/// One batch of a mapping's body.
struct Firings<'a> {
    spec: &'a AssignmentSpec,
    mapping: &'a Mapping,
    body: &'a [ArrayRef],
    values: &'a [ArrayRef],
    rows: usize,
}

impl Firings<'_> {
    fn assignments(&self, schema: &SchemaRef) -> Result<RecordBatch> {
        let layout = &self.spec.layout;
        let column = |column: &AssignmentColumn| match column {
            AssignmentColumn::Value {
                value,
                declared,
                storage,
            } => self.value(*value, declared, storage),
            AssignmentColumn::Skolem {
                existential,
                optional,
            } => self.skolem_term(*existential, *optional),
            // These depend on the values, and are put in below.
            AssignmentColumn::Firing | AssignmentColumn::Key { .. } => {
                Ok(new_null_array(&DataType::Null, self.rows))
            }
            AssignmentColumn::Label { .. } => Ok(new_null_array(&LABEL_TYPE, self.rows)),
            AssignmentColumn::Handle { .. } | AssignmentColumn::Weight => {
                Ok(new_null_array(&DataType::UInt32, self.rows))
            }
            AssignmentColumn::Priority => self.priority(),
            AssignmentColumn::SourceRow => {
                let texts = rows_as_text(&self.spec.body_columns, self.body, self.rows)?;
                Ok(Arc::new(StringArray::from(texts)) as ArrayRef)
            }
        };
        let mut columns: Vec<ArrayRef> =
            layout.columns.iter().map(column).collect::<Result<_>>()?;
        for (place, column) in layout.columns.iter().enumerate() {
            if let AssignmentColumn::Key { formula, inputs } = column {
                let inputs = inputs.iter().map(|&input| &columns[input]).collect();
                columns[place] = computed_key::hashes(formula, inputs, self.rows)?;
            }
        }
        let wanted = match &layout.firing {
            Firing::Always => None,
            Firing::WhenNull(watched) => Some(null_rows(
                watched.iter().map(|&column| &columns[column]),
                self.rows,
            )),
        };
        if let Some(place) = layout
            .columns
            .iter()
            .position(|column| *column == AssignmentColumn::Firing)
        {
            columns[place] =
                self.hashes(&label::firing_prefix(&self.mapping.name), self.body, wanted)?;
        }
        Ok(RecordBatch::try_new(Arc::clone(schema), columns)?)
    }

    fn value(&self, value: usize, declared: &DataType, storage: &DataType) -> Result<ArrayRef> {
        let source = &self.values[value];
        let mut array = Arc::clone(source);
        for data_type in [declared, storage] {
            if !is_encoding_of(array.data_type(), data_type) {
                array = cast_as_insert(&array, data_type)
                    .map_err(|_| self.misfit(value, declared, &array, data_type))?;
            }
        }
        Ok(normalize_floats(array))
    }

    fn misfit(
        &self,
        value: usize,
        declared: &DataType,
        array: &ArrayRef,
        data_type: &DataType,
    ) -> Error {
        let row =
            (0..array.len()).find(|&row| cast_as_insert(&array.slice(row, 1), data_type).is_err());
        let text = row
            .and_then(|row| array_value_to_string(array, row).ok())
            .unwrap_or_default();
        let cell = self
            .spec
            .cells
            .iter()
            .find(|cell| (cell.0, &cell.1) == (value, declared));
        let column = cell.map_or("", |cell| &cell.2);
        let name = &self.mapping.name;
        Error::new(format!("mapping {name}: the value '{text}' does not fit the column {column} of type {data_type}"))
            .hint("correct the value in the mapping's body, leave its row out with WHERE, or make it NULL with try_cast")
    }

    fn skolem_term(&self, existential: usize, optional: bool) -> Result<ArrayRef> {
        let existentials = &self.mapping.existentials;
        let (term, rows) = (&existentials[existential], self.rows);
        let terms = term.arguments.as_deref().unwrap_or_default();
        let values = Vec::from_iter(terms.iter().filter_map(|argument| match argument {
            HeadTerm::Value(value) => Some(Arc::clone(&self.values[*value])),
            _ => None,
        }));
        let nulls = match terms.contains(&HeadTerm::Omitted) {
            true => BooleanBuffer::new_set(rows),
            false => null_rows(values.iter(), rows),
        };
        let mut labelled = match values.len() == terms.len() {
            true => !&nulls,
            false => BooleanBuffer::new_unset(rows),
        };
        let mut labels = match labelled.count_set_bits() {
            0 => vec![0; rows],
            _ => {
                let prefix = label::prefix(&["skolem", &term.name]);
                label::hash_rows(&prefix, &values, rows, Some(&labelled))?
            }
        };
        labels.iter_mut().for_each(|it| *it = label::invented(*it));
        if optional && nulls.count_set_bits() > 0 {
            let prefix = label::firing_prefix(&self.mapping.name);
            let firings = label::hash_rows(&prefix, self.body, rows, Some(&nulls))?;
            let salt = label::existential_salt(existentials, existential);
            for row in nulls.set_indices() {
                labels[row] = label::plain(salt.label(firings[row]));
            }
            labelled = &labelled | &nulls;
        }
        hash_array(labels, Some(labelled))
    }

    /// The hash of each wanted row, and NULL for the others.
    fn hashes(
        &self,
        prefix: &[u8],
        columns: &[ArrayRef],
        wanted: Option<BooleanBuffer>,
    ) -> Result<ArrayRef> {
        if wanted
            .as_ref()
            .is_some_and(|wanted| wanted.count_set_bits() == 0)
        {
            return Ok(new_null_array(&LABEL_TYPE, self.rows));
        }
        let hashes = label::hash_rows(prefix, columns, self.rows, wanted.as_ref())?;
        hash_array(hashes, wanted)
    }

    fn priority(&self) -> Result<ArrayRef> {
        let priority = normalize_floats(Arc::clone(&self.values[self.mapping.values.len()]));
        let converter = RowConverter::new(vec![SortField::new(priority.data_type().clone())])?;
        let bytes = converter
            .convert_columns(std::slice::from_ref(&priority))?
            .try_into_binary()?;
        Ok(nullif(&bytes, &is_null(&priority)?)?)
    }
}

fn hash_array(hashes: Vec<u128>, valid: Option<BooleanBuffer>) -> Result<ArrayRef> {
    let bytes = Buffer::from_vec(hashes.into_iter().map(u128::to_be).collect());
    let nulls = valid.map(NullBuffer::new);
    Ok(Arc::new(FixedSizeBinaryArray::try_new(16, bytes, nulls)?))
}

fn cast_as_insert(array: &ArrayRef, data_type: &DataType) -> datafusion::error::Result<ArrayRef> {
    ColumnarValue::Array(Arc::clone(array))
        .cast_to(data_type, None)?
        .into_array(array.len())
}
