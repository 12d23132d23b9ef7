//! What a chase has to say besides its rows. Each partition fills a report, and they are merged.

mod conflicts;
mod failure;
mod merged;
mod text;
mod trace;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

pub use conflicts::{CONFLICTS_SCHEMA, add_conflicts, conflict_columns};
pub use merged::add_merged_values;
pub use trace::{TraceLine, add_trace};

use super::facts::EMPTY;
use super::instance::Instance;
use crate::analysis::Analysis;
use failure::Failure;
use merged::Merged;

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    /// By the index of the table.
    pub tables: BTreeMap<usize, Counts>,
    pub failure: Failure,
    /// By the first column of a class.
    merged: BTreeMap<String, Merged>,
    pub trace: Vec<TraceLine>,
}

#[derive(Debug, Default, Clone, Copy, Serialize, Deserialize)]
pub struct Counts {
    pub rows: u64,
    /// Cells that hold an unknown.
    pub unknowns: u64,
    pub conflicts: u64,
    /// Rows with a NULL in their primary key.
    unknown_keys: u64,
}

impl Report {
    pub fn merge(&mut self, other: Self) {
        for (table, counts) in other.tables {
            let own = self.tables.entry(table).or_default();
            own.rows += counts.rows;
            own.unknowns += counts.unknowns;
            own.conflicts += counts.conflicts;
            own.unknown_keys += counts.unknown_keys;
        }
        self.failure.merge(other.failure);
        for (class, merged) in other.merged {
            self.merged.entry(class).or_default().merge(merged);
        }
        self.trace.extend(other.trace);
    }

    pub fn warnings(&self, analysis: &Analysis) -> Vec<String> {
        let unknown_keys = self
            .tables
            .iter()
            .filter(|(_, counts)| counts.unknown_keys > 0);
        let unknown_keys = unknown_keys.map(|(&table, counts)| {
            let rows = match counts.unknown_keys {
                1 => "1 row has".to_owned(),
                count => format!("{count} rows have"),
            };
            let table = &analysis.scenario.tables[table].name;
            format!("{table}: {rows} an unknown key; a NULL key matches no other row")
        });
        let merged = self
            .merged
            .iter()
            .flat_map(|(column, merged)| merged.warnings(column));
        unknown_keys.chain(merged).collect()
    }
}

/// `roots` are the cells of a relation's live facts, by column.
pub fn add_counts(instance: &Instance, index: usize, roots: &[Vec<u32>], report: &mut Report) {
    let relation = &instance.component.relations[index];
    let counts = report.tables.entry(relation.table).or_default();
    let values = |column: usize| &instance.classes[relation.columns[column].class];
    let primary = instance
        .component
        .fds
        .iter()
        .find(|fd| fd.primary && fd.table == index);
    let mut nullable_key = Vec::new();
    for (column, roots) in roots.iter().enumerate() {
        let values = values(column);
        let unknowns = values.count_unknowns(roots);
        counts.unknowns += unknowns as u64;
        if unknowns > 0
            && !relation.columns[column].surrogate
            && primary.is_some_and(|key| key.lhs.contains(&column))
        {
            nullable_key.push(column);
        }
    }
    let rows = roots[0].len();
    counts.rows += rows as u64;
    let is_null = |column: usize, root: u32| root == EMPTY || values(column).is_plain_null(root);
    let has_null = |&row: &usize| {
        nullable_key
            .iter()
            .any(|&column| is_null(column, roots[column][row]))
    };
    if !nullable_key.is_empty() {
        counts.unknown_keys += (0..rows).filter(has_null).count() as u64;
    }
}
