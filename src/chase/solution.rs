//! The chased facts of one unit, from which result batches are gathered on any thread.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, FixedSizeBinaryArray, NullArray, UInt32Array};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer};
use arrow::compute::cast;
use arrow::compute::kernels::cmp::distinct;
use arrow::datatypes::Field;
use arrow::util::display::array_value_to_string;

use super::ids::Node;
use super::instance::Instance;
use super::values::Values;
use crate::analysis::{Analysis, ClassId, RelationId, StageId};
use crate::error::{Error, Result};
use crate::index::{Idx, IndexVec};
use crate::label::{self, Handle};
use crate::threads;

pub struct Solution {
    stage: StageId,
    classes: IndexVec<ClassId, Values>,
    /// For each relation and column, the root of each live fact's cell. Hidden relations have none,
    /// and nor has any relation of a screening.
    roots: IndexVec<RelationId, Vec<Vec<Node>>>,
}

/// Some rows of one relation.
pub type Portion = (RelationId, Range<usize>);

impl Instance<'_> {
    /// The rows of these facts, as the result has them.
    pub fn gather(&self, relation: RelationId, facts: &[super::Fact]) -> Result<Vec<ArrayRef>> {
        let roots = |column: usize| {
            let cells = facts
                .iter()
                .map(|&it| self.relations[relation].cell(it, column));
            Vec::from_iter(cells.map(|node| self.values_at(relation, column).find(node)))
        };
        let roots = Vec::from_iter((0..self.stage.relations[relation].columns.len()).map(roots));
        let mut arrays = gather(
            self.analysis,
            (self.id, relation),
            &self.classes,
            &roots,
            0..facts.len(),
        )?;
        let table = &self.analysis.scenario.tables[self.stage.relations[relation].table];
        for (array, _) in arrays
            .iter_mut()
            .zip(&table.columns)
            .filter(|it| it.1.optional)
        {
            *array = label::without_plain_nulls(array)?;
        }
        Ok(arrays)
    }

    /// Keeps only what the rows are made from.
    pub fn into_solution(self) -> Result<Solution> {
        let (analysis, stage, mut classes) = (self.analysis, self.stage, self.classes);
        drop(self.blocks);
        let relations = Vec::from_iter(stage.relations.indexes().zip(self.relations));
        let roots = threads::map(self.supervisor.threads(), relations, |(relation, facts)| {
            if analysis.description.screens()
                || !analysis.is_declared(stage.relations[relation].table)
            {
                return Ok(Vec::new());
            }
            let mut columns = facts.into_live_cells();
            for (column, nodes) in columns.iter_mut().enumerate() {
                classes[stage.class_at(relation, column)].find_all(nodes);
            }
            Ok(columns)
        })?;
        classes.iter_mut().for_each(Values::keep_only_roots);
        Ok(Solution {
            stage: self.id,
            classes,
            roots: roots.into_iter().collect(),
        })
    }
}

impl Solution {
    pub fn stage(&self) -> StageId {
        self.stage
    }

    pub fn values(&self, class: ClassId) -> &Values {
        &self.classes[class]
    }

    /// For each column, the root of each row's cell.
    pub fn roots(&self, relation: RelationId) -> &[Vec<Node>] {
        &self.roots[relation]
    }

    pub fn memory(&self) -> usize {
        let roots = self.roots.iter().flatten().map(|it| it.capacity() * 4);
        self.classes.iter().map(Values::memory).chain(roots).sum()
    }

    /// All facts, in groups of portions that have at most `rows` rows and one portion per relation.
    pub fn portions(&self, rows: usize) -> Vec<Vec<Portion>> {
        const BYTES: usize = 8 << 20;
        let lengths = self
            .roots
            .map(|columns| columns.first().map_or(0, Vec::len));
        let row_bytes = self.memory() / lengths.iter().sum::<usize>().max(1);
        let rows = rows.min(BYTES / row_bytes.max(1)).max(1);
        let group = |start: usize| {
            let unfinished = lengths.indexed().filter(|&(_, &len)| start < len);
            (unfinished.map(|(relation, &len)| (relation, start..len.min(start + rows)))).collect()
        };
        let longest = lengths.iter().copied().max().unwrap_or(0);
        (0..longest).step_by(rows).map(group).collect()
    }

    /// The columns that a portion has in the result, and then the handles of each pending column.
    /// A pending column's labels are only right where it has no handle, and a `NullArray` if it
    /// has one in every row.
    pub fn gather(&self, analysis: &Analysis, (relation, rows): Portion) -> Result<Vec<ArrayRef>> {
        gather(
            analysis,
            (self.stage, relation),
            &self.classes,
            &self.roots[relation],
            rows,
        )
    }
}

fn gather(
    analysis: &Analysis,
    (stage, id): (StageId, RelationId),
    classes: &IndexVec<ClassId, Values>,
    roots: &[Vec<Node>],
    rows: Range<usize>,
) -> Result<Vec<ArrayRef>> {
    let (stage, relation) = (
        &analysis.stages[stage],
        &analysis.stages[stage].relations[id],
    );
    let (table, schema) = (
        &analysis.scenario.tables[relation.table],
        &analysis.schemas[relation.table],
    );
    let mut arrays = vec![Arc::new(NullArray::new(rows.len())) as ArrayRef; schema.fields().len()];
    for (index, (column, roots)) in relation.columns.iter().zip(roots).enumerate() {
        let (values, roots) = (&classes[column.class], &roots[rows.clone()]);
        if !column.surrogate {
            let stored = values.constants().gather(roots, &column.storage)?;
            arrays[index] = narrow(stored, schema.field(index), &table.name)?;
        }
        let Some(place) = column.labels else { continue };
        if stage.classes[column.class].pending().is_some() {
            let handles = handles(values, roots);
            let has_own_labels = handles.null_count() > 0;
            arrays.push(handles);
            if !has_own_labels {
                continue;
            }
        }
        arrays[place] = labels(values, roots)?;
    }
    Ok(arrays)
}

/// The label of each unknown, and NULL for each constant.
fn labels(values: &Values, roots: &[Node]) -> Result<ArrayRef> {
    let constants = values.constants();
    let unknown = (constants.given() > 0).then(|| {
        BooleanBuffer::collect_bool(roots.len(), |row| !constants.is_constant(roots[row]))
    });
    let nulls = unknown
        .map(NullBuffer::new)
        .filter(|it| it.null_count() > 0);
    let bytes = Buffer::from_vec(values.label_bytes(roots).into_flattened());
    Ok(Arc::new(FixedSizeBinaryArray::try_new(16, bytes, nulls)?))
}

fn handles(values: &Values, roots: &[Node]) -> ArrayRef {
    let handles: Vec<u32> = roots.iter().map(|&root| values.handle(root).0).collect();
    let present = BooleanBuffer::collect_bool(roots.len(), |row| handles[row] != Handle::NONE.0);
    let nulls = Some(NullBuffer::new(present)).filter(|it| it.null_count() > 0);
    Arc::new(UInt32Array::new(handles.into(), nulls))
}

/// Casts from the storage type to the column's. A value may have come from a wider column.
fn narrow(array: ArrayRef, field: &Field, table: &str) -> Result<ArrayRef> {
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
