//! Lasting ids: a pass over a finished result that gives its values the ids they had in an earlier one.
//!
//! Say that last night's `identity` had `a@x` and `phone` under the id 7, and `b@x` under 9. Tonight
//! all three are one customer, with the label 3. The identifiers are the *anchors*: 7 and 9 are both
//! offered to that customer, who takes 7, having two of its anchors, and retires 9. Then 7 replaces
//! the label 3 in every table, and `_id_changes` and `_retired_ids` say that 9 went into 7.
//!
//! ```text
//! lineage ─► settle ─► scan (both results) ─► ledger ─► renames ─► the target tables
//!                                               └─────► changes ─► the side tables
//! ```

mod buckets;
mod changes;
mod ledger;
mod lineage;
mod records;
mod renames;
mod scan;
mod settle;

use std::fmt::Write;

use futures::StreamExt;
use hashbrown::HashSet;

pub use changes::IdCounts;
pub use lineage::Lineage;
pub use renames::Renames;

use crate::analysis::{IdKinds, Position};
use crate::error::{Error, Result};
use crate::model::{Scenario, SideTable};
use crate::output::streams::{self, Rows};
use crate::output::{ChaseResult, Draft, ResultTable};
use crate::warnings::{Warning, WarningKind};
use changes::Changes;
use settle::Comparison;

const HISTORY: [SideTable; 2] = [SideTable::IdChanges, SideTable::RetiredIds];

/// The ids that the values of `draft` would take from `earlier`.
pub async fn renames(draft: &Draft, scenario: &Scenario, earlier: &ChaseResult) -> Result<Renames> {
    let kinds = IdKinds::new(scenario)?;
    let comparison = Comparison::new(draft, Some(earlier), scenario, &kinds);
    Ok(Renames(comparison.settle().await?.renames().await?.0))
}

/// A further line of `EXPLAIN` for each kind of id, in the order in which they are settled.
pub fn describe(scenario: &Scenario) -> Result<String> {
    let (kinds, mut text) = (IdKinds::new(scenario)?, String::new());
    for tier in &kinds.tiers {
        for &kind in &tier.kinds {
            let anchors = tier.anchors.iter().chain(&tier.recursive);
            let anchors = anchors.filter(|it| it.kind == kind).map(|anchor| {
                let table = &scenario.tables[anchor.table];
                let key = anchor.key.iter().map(|&it| table.columns[it].name.as_str());
                format!("{} ({})", table.name, Vec::from_iter(key).join(", "))
            });
            let (kind, mut means) = (&kinds.kinds[kind], Vec::from_iter(anchors));
            means.extend(kind.skolem.then(|| "their Skolem terms".to_owned()));
            let columns = column_list(scenario, &kind.columns);
            _ = match kind.lasts {
                true => write!(text, "\nids of {columns} last by: {}", means.join(", ")),
                false => write!(text, "\nids of {columns} cannot last"),
            };
        }
    }
    Ok(text)
}

async fn keep_ids(
    draft: &mut Draft,
    scenario: &Scenario,
    earlier: Option<&ChaseResult>,
    warnings: &mut Vec<Warning>,
) -> Result<Vec<IdCounts>> {
    let kinds = IdKinds::new(scenario)?;
    let comparison = Comparison::new(draft, earlier, scenario, &kinds);
    let ledger = comparison.settle().await?;
    let declared = kinds.kinds.iter().map(|kind| {
        let (table, column) = (&scenario.tables[kind.columns[0].0], kind.columns[0].1);
        (table.name.clone(), table.columns[column].name.clone())
    });
    let dropped = comparison.dropped.into_iter();
    let dropped = dropped.map(|(table, column)| (table.name.clone(), column.to_owned()));
    let names = Vec::from_iter(declared.chain(dropped));

    let (renames, renamed) = ledger.renames().await?;
    let renames = Renames(renames);
    let changes = Changes::of(ledger, names.len()).await?;
    renames.apply_to_texts(warnings.iter_mut().map(Warning::message_mut).collect())?;
    let mut by_table = vec![IdCounts::default(); scenario.tables.len()];
    for (kind, (&counts, (table, column))) in changes.counts.iter().zip(&names).enumerate() {
        if let Some(index) = scenario.tables.iter().position(|it| it.name == *table) {
            by_table[index] += counts;
        }
        warnings.extend(match kinds.kinds.get(kind) {
            Some(kind) if !kind.lasts => Some(cannot_last(scenario, &kind.columns)),
            Some(kind) if kind.skolem && counts.removed < counts.earlier => None,
            _ => lost_anchors(table, column, counts),
        });
    }
    let tables = draft.tables().len();
    for (side, rows) in changes.into_tables(names) {
        draft.add_side_table(side, rows).await?;
    }
    for index in (0..tables).filter(|_| !renamed.is_empty()) {
        let table = &draft.tables()[index];
        let columns = match index < scenario.tables.len() {
            true => label_columns(table, index, &kinds, &renamed),
            false => Vec::from_iter(text_with_labels(table)),
        };
        rewrite(draft, index, columns, &renames).await?;
    }
    Ok(by_table)
}

/// The columns of a target table's provider that can hold labels of the `renamed` kinds.
fn label_columns(
    table: &ResultTable,
    index: usize,
    kinds: &IdKinds,
    renamed: &HashSet<u32>,
) -> Vec<usize> {
    let is_renamed = |kind: usize| renamed.contains(&(kind as u32));
    let columns = table.columns.iter().enumerate();
    columns
        .filter(|&(column, _)| kinds.at((index, column)).is_some_and(is_renamed))
        .filter_map(|(_, column)| scan::label_column(table, &column.name))
        .collect()
}

fn text_with_labels(side: &ResultTable) -> Option<usize> {
    let name = SideTable::named(&side.name)?.text_with_labels()?;
    side.columns.iter().position(|column| column.name == name)
}

async fn rewrite(
    draft: &mut Draft,
    index: usize,
    columns: Vec<usize>,
    renames: &Renames,
) -> Result<()> {
    let table = &draft.tables()[index];
    if columns.is_empty() || table.rows == 0 {
        return Ok(());
    }
    let schema = table.provider.schema();
    let rows = streams::read(draft.state(), &*table.provider, None).await?;
    let rows = renames.append(rows, &schema, &columns).await?;
    let mut kept = Vec::from_iter(0..schema.fields().len());
    for (copy, column) in (kept.len()..).zip(columns) {
        kept[column] = copy;
    }
    let narrowed = |rows: Rows| -> Rows {
        let kept = kept.clone();
        rows.map(move |batch| Ok(batch?.project(&kept)?)).boxed()
    };
    let rows = rows.into_iter().map(narrowed).collect();
    draft.replace(index, rows).await
}

fn column_list(scenario: &Scenario, columns: &[Position]) -> String {
    let name = |&(table, column): &Position| {
        let table = &scenario.tables[table];
        format!("{}.{}", table.name, table.columns[column].name)
    };
    Vec::from_iter(columns.iter().map(name)).join(", ")
}

fn cannot_last(scenario: &Scenario, columns: &[Position]) -> Warning {
    let text = format!(
        "the ids of {} cannot last: they have no anchor, and change with their source rows. \
         Declare a key that determines them, or invent them with a Skolem term such as f(x)",
        column_list(scenario, columns)
    );
    Warning::new(WarningKind::NoAnchor, text)
}

fn lost_anchors(table: &str, column: &str, counts: IdCounts) -> Option<Warning> {
    (counts.earlier > 0 && counts.offered == 0).then(|| {
        let text = format!(
            "the ids of {table}.{column} lost all their anchors, and {} of the {} earlier ones are \
             removed. Tables and columns are matched by name, and keys by value",
            counts.removed, counts.earlier
        );
        Warning::new(WarningKind::LostIds, text)
    })
}

/// `error` is about the earlier result.
fn cannot_keep(error: Error) -> Error {
    error
        .context("cannot keep the ids of the earlier result")
        .hint(
            "nothing was published; repair that result or name a copy with ids_from, or give up \
             its ids with keep_ids false",
        )
}
