//! The chased facts of one unit, from which result batches are gathered on any thread.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, FixedSizeBinaryArray, RecordBatch};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer};
use arrow::compute::cast;
use arrow::compute::kernels::cmp::distinct;
use arrow::util::display::array_value_to_string;

use super::Statistics;

use super::instance::Instance;
use super::report::{self, Report};
use super::values::Values;
use crate::analysis::Analysis;
use crate::error::{Error, Result};

pub struct Solution {
    component: usize,
    classes: Vec<Values>,
    /// For each relation and column, the root of each live fact's cell. Hidden relations have none.
    roots: Vec<Vec<Vec<u32>>>,
    /// The rows that this unit adds to `_conflicts`.
    pub conflicts: Option<RecordBatch>,
    pub statistics: Statistics,
}

/// Some rows of one relation.
pub type Portion = (usize, Range<usize>);

impl Solution {
    pub(super) fn new(mut instance: Instance, report: &mut Report) -> Result<Self> {
        let conflicts = report::add_conflicts(&mut instance, report)?;
        report::add_merged_values(&mut instance, report)?;
        let (analysis, component) = (instance.analysis, instance.component);
        let mut roots = Vec::new();
        for (index, (relation, facts)) in component
            .relations
            .iter()
            .zip(&instance.relations)
            .enumerate()
        {
            if !analysis.is_declared(relation.table) || facts.len() == 0 {
                roots.push(Vec::new());
                continue;
            }
            let alive: Vec<u32> = facts.alive().collect();
            let columns = relation
                .columns
                .iter()
                .zip(&facts.cells)
                .map(|(column, cells)| {
                    let mut roots: Vec<u32> =
                        alive.iter().map(|&fact| cells[fact as usize]).collect();
                    instance.classes[column.class].find_all(&mut roots);
                    roots
                });
            let columns: Vec<Vec<u32>> = columns.collect();
            report::add_counts(&instance, index, &columns, report);
            roots.push(columns);
        }
        let mut solution = Self {
            component: instance.number,
            classes: Vec::new(),
            roots,
            conflicts,
            statistics: instance.statistics,
        };
        let trace = analysis.description.trace.as_ref();
        let traced = component
            .relations
            .iter()
            .position(|relation| Some(relation.table) == trace.map(|trace| trace.table));
        if let Some(relation) = traced.filter(|&relation| !solution.roots[relation].is_empty()) {
            let rows = 0..solution.roots[relation][0].len();
            let (_, batch) = solution.gather_from(&instance.classes, analysis, (relation, rows))?;
            report::add_trace(&mut instance, relation, &batch, report)?;
        }
        solution.classes = instance.classes;
        solution.classes.iter_mut().for_each(Values::finish);
        Ok(solution)
    }

    pub fn memory(&self) -> usize {
        let roots = self
            .roots
            .iter()
            .flatten()
            .map(|roots| roots.capacity() * 4);
        self.classes.iter().map(Values::memory).chain(roots).sum()
    }

    /// All facts, in groups of portions that have at most `rows` rows and one portion per relation.
    pub fn portions(&self, rows: usize) -> Vec<Vec<Portion>> {
        const BYTES: usize = 8 << 20;
        let lengths = || {
            self.roots
                .iter()
                .map(|columns| columns.first().map_or(0, Vec::len))
        };
        let row_bytes = self.memory() / lengths().sum::<usize>().max(1);
        let rows = rows.min(BYTES / row_bytes.max(1)).max(1);
        let group = |start: usize| {
            let unfinished = lengths().enumerate().filter(|&(_, len)| start < len);
            unfinished
                .map(|(relation, len)| (relation, start..len.min(start + rows)))
                .collect()
        };
        (0..lengths().max().unwrap_or(0))
            .step_by(rows)
            .map(group)
            .collect()
    }

    /// The rows of a portion, and their table.
    pub fn gather(&self, analysis: &Analysis, portion: Portion) -> Result<(usize, RecordBatch)> {
        self.gather_from(&self.classes, analysis, portion)
    }

    fn gather_from(
        &self,
        classes: &[Values],
        analysis: &Analysis,
        (index, rows): Portion,
    ) -> Result<(usize, RecordBatch)> {
        let relation = &analysis.components[self.component].relations[index];
        let schema = &analysis.schemas[relation.table];
        let (mut declared, mut companions) = (Vec::new(), Vec::new());
        for ((column, roots), field) in relation
            .columns
            .iter()
            .zip(&self.roots[index])
            .zip(schema.fields())
        {
            let (values, roots) = (&classes[column.class], &roots[rows.clone()]);
            if column.surrogate {
                declared.push(labels(values, roots)?);
                continue;
            }
            let array = values.gather(roots, &column.storage)?;
            declared.push(narrow(
                array,
                field,
                &analysis.scenario.tables[relation.table].name,
            )?);
            if column.companion {
                companions.push(labels(values, roots)?);
            }
        }
        declared.append(&mut companions);
        Ok((
            relation.table,
            RecordBatch::try_new(Arc::clone(schema), declared)?,
        ))
    }
}

/// The label of each unknown, and NULL for each constant.
fn labels(values: &Values, roots: &[u32]) -> Result<ArrayRef> {
    let unknown = BooleanBuffer::collect_bool(roots.len(), |row| !values.is_constant(roots[row]));
    let bytes: Vec<[u8; 16]> = roots
        .iter()
        .map(|&root| values.label(root).unwrap_or(0).to_be_bytes())
        .collect();
    let nulls = Some(NullBuffer::new(unknown)).filter(|nulls| nulls.null_count() > 0);
    Ok(Arc::new(FixedSizeBinaryArray::try_new(
        16,
        Buffer::from_vec(bytes.into_flattened()),
        nulls,
    )?))
}

/// Casts from the storage type to the column's. A value may have come from a wider column.
fn narrow(array: ArrayRef, field: &arrow::datatypes::Field, table: &str) -> Result<ArrayRef> {
    if array.data_type() == field.data_type() {
        return Ok(array);
    }
    let narrowed = cast(&array, field.data_type())?;
    let changed = distinct(&cast(&narrowed, array.data_type())?, &array)?;
    match changed.values().set_indices().next() {
        None => Ok(narrowed),
        Some(row) => Err(Error::new(format!(
            "a dependency puts the value {} in {table}.{}, where it does not fit the type {}",
            array_value_to_string(&array, row)?,
            field.name(),
            field.data_type()
        ))
        .hint(format!("declare the column as {}", array.data_type()))),
    }
}
