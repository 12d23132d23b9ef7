//! The chased facts of one unit, from which result batches are gathered on any thread.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, FixedSizeBinaryArray, RecordBatch};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer};
use arrow::compute::cast;
use arrow::compute::kernels::cmp::distinct;
use arrow::util::display::array_value_to_string;

use super::instance::Instance;
use super::report::{self, Report};
use super::values::{Segment, Values};
use super::{Statistics, threads};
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
        report::add_merged_values(&mut instance, report)?;
        let is_described = !instance.clashes.is_empty() || instance.history.is_some();
        if is_described {
            label_groups(&mut instance);
        }
        let conflicts = report::add_conflicts(&mut instance, report)?;
        let (analysis, component) = (instance.analysis, instance.component);
        let roots = find_roots(&mut instance);
        if !is_described {
            // Labels can take the place of the facts.
            instance.relations.clear();
            label_groups(&mut instance);
        }
        for (relation, columns) in roots
            .iter()
            .enumerate()
            .filter(|(_, columns)| !columns.is_empty())
        {
            report::add_counts(&instance, relation, columns, report);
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

fn label_groups(instance: &mut Instance) {
    let mut classes = std::mem::take(&mut instance.classes);
    let waiting = (classes.iter_mut().enumerate())
        .filter(|(class, values)| instance.is_labelled_last(*class, &values.segments));
    threads::map(
        instance.supervisor.threads(),
        waiting.collect(),
        |(_, values)| {
            values.label_groups(|Segment { block, slot, .. }| {
                instance.blocks[block].labels(instance.component.blocks[block].slots[slot].salt)
            });
        },
    );
    instance.classes = classes;
}

/// See [`Solution::roots`].
fn find_roots(instance: &mut Instance) -> Vec<Vec<Vec<u32>>> {
    let (component, relations) = (instance.component, &instance.relations);
    let (mut alive, mut roots) = (Vec::new(), Vec::new());
    for (relation, facts) in component.relations.iter().zip(relations) {
        let mut list = Vec::new();
        if instance.analysis.is_declared(relation.table) {
            facts.list_alive(0, &mut list);
        }
        roots.push(vec![
            Vec::new();
            if list.is_empty() {
                0
            } else {
                facts.cells.len()
            }
        ]);
        alive.push(list);
    }
    let tasks = roots
        .iter_mut()
        .enumerate()
        .flat_map(|(relation, columns)| {
            let task = move |(column, roots)| {
                (
                    component.class_at(relation, column),
                    (relation, column, roots),
                )
            };
            columns.iter_mut().enumerate().map(task)
        });
    threads::by_class(
        instance.supervisor.threads(),
        &mut instance.classes,
        tasks,
        |values, (relation, column, roots): (_, _, &mut Vec<u32>)| {
            let cells = &relations[relation].cells[column];
            roots.extend(alive[relation].iter().map(|&fact| cells[fact as usize]));
            values.find_all(roots);
        },
    );
    roots
}

/// The label of each unknown, and NULL for each constant.
fn labels(values: &Values, roots: &[u32]) -> Result<ArrayRef> {
    let unknown = (values.given > 0)
        .then(|| BooleanBuffer::collect_bool(roots.len(), |row| !values.is_constant(roots[row])));
    let nulls = unknown
        .map(NullBuffer::new)
        .filter(|nulls| nulls.null_count() > 0);
    Ok(Arc::new(FixedSizeBinaryArray::try_new(
        16,
        Buffer::from_vec(values.label_bytes(roots).into_flattened()),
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
