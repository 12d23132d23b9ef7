//! Reduces a finished result to its core: the smallest part of it that says as much.
//!
//! ```text
//! lives(Ada, NULL)   lives(Ada, Oslo)                     the first row is subsumed
//! works(Bo, #1), firm(#1, NULL)   works(Bo, #2), firm(#2, Acme)      the first block folds onto the second
//! ```
//!
//! [`subsumed`] removes rows of the first kind, a table at a time and within any memory limit.
//! [`blocks`] then removes those that share unknowns. Tables whose keys leave nothing to
//! remove are not read.

mod bits;
mod blocks;
mod facts;
mod fold;
mod groups;
mod layout;
mod members;
mod parts;
mod rank_map;
mod subsumed;
mod workspace;

use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter_record_batch;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use futures::StreamExt;
use futures::stream::BoxStream;
use parking_lot::Mutex;

use crate::analysis::{Analysis, Position, movable};
use crate::error::Result;
use crate::model::{Labels, Scenario};
use crate::output::Draft;
use crate::report::{Removed, Report};
use crate::warnings::{WarningKind, warn};
use layout::Layout;

/// The declared tables that may have redundant rows, provided that no key is NULL in a source.
pub fn open_tables(scenario: &Scenario) -> Vec<usize> {
    let may_be_unknown = |(table, column): Position| {
        scenario.tables[table].columns[column].ty.is_surrogate()
            || !(scenario.fds.iter()).any(|fd| fd.table == table && fd.lhs.contains(&column))
    };
    let movable = movable(scenario, may_be_unknown);
    let is_open = |&table: &usize| {
        (0..scenario.tables[table].columns.len()).any(|column| movable[(table, column)])
    };
    (0..scenario.tables.len()).filter(is_open).collect()
}

/// Whether it is better to hold the rows than to write them before the core is known.
pub fn is_likely_to_rewrite(analysis: &Analysis) -> bool {
    let scenario = &analysis.description.scenario;
    let mut tables = scenario.tables.iter().zip(&analysis.schemas);
    let drops_labels = analysis.options().labels == Labels::None
        && tables.any(|(table, schema)| schema.fields().len() > table.columns.len());
    analysis.description.finds_core() && (drops_labels || !open_tables(scenario).is_empty())
}

/// Removes the redundant rows of `draft`, and counts them in `report`. `is_last` tells that no other
/// pass will rewrite the tables.
pub async fn reduce(
    draft: &mut Draft,
    analysis: &Analysis,
    report: &mut Report,
    is_last: bool,
) -> Result<()> {
    let layouts = Layout::of_all(analysis, report);
    let is_last = is_last && analysis.options().labels != Labels::None;
    let has_blocks = layouts.iter().any(|layout| members::has_blocks(layout));
    for layout in &layouts {
        if layout.may_be_subsumed() {
            subsumed::remove(draft, layout, report, is_last && !has_blocks).await?;
        }
    }
    for table in blocks::remove(draft, &layouts, report, is_last).await? {
        let text = format!(
            "the search for the core gave up on a block of rows in {}, after over a million steps. \
             The result is a universal solution, but may still have redundant rows",
            draft.tables()[table].name
        );
        warn(draft.state().config(), WarningKind::Core, text);
    }
    if analysis.options().labels == Labels::None {
        for layout in &layouts {
            draft.drop_labels(layout.table).await?;
        }
    }
    Ok(())
}

fn reservation(draft: &Draft) -> MemoryReservation {
    MemoryConsumer::new("Core").register(&draft.state().runtime_env().memory_pool)
}

/// Batches of a table, each with whether each of its rows stays.
type Marked = BoxStream<'static, Result<(RecordBatch, BooleanBuffer)>>;

/// Leaves a table with the rows that are marked to stay. If this `is_last` of its changes, they are
/// written at once.
async fn retain(
    draft: &mut Draft,
    layout: &Arc<Layout>,
    report: &mut Report,
    marked: Vec<Marked>,
    is_last: bool,
) -> Result<()> {
    let schema = draft.tables()[layout.table].provider.schema();
    let removed = Arc::new(Mutex::new(Removed::default()));
    let kept = marked.into_iter().map(|rows| {
        let (layout, removed) = (Arc::clone(layout), Arc::clone(&removed));
        let filter = move |marked: Result<(RecordBatch, BooleanBuffer)>| {
            let (batch, kept) = marked?;
            let lost = layout.count(&batch, &!&kept);
            removed.lock().add(lost);
            Ok(filter_record_batch(&batch, &BooleanArray::new(kept, None))?)
        };
        rows.map(filter).boxed()
    });
    let kept = kept.collect();
    match is_last {
        true => draft.replace(layout.table, kept).await?,
        false => draft.revise(layout.table, schema, kept).await?,
    }
    report.remove(layout.table, *removed.lock());
    Ok(())
}
