//! What the definitions alone say about a chase: its stages, which assignments can collide, and
//! which unknowns need an identity. No data is read here.
//!
//! ```text
//! scenario ─► reach ─► companions, acyclicity, foreign keys ─► target ─► stages ─► blocks
//! ```

mod acyclicity;
mod anchors;
mod block;
mod classes;
mod companions;
mod condition;
mod conflict_graph;
mod deferred;
mod determinant;
mod foreign_keys;
mod ids;
mod layout;
mod links;
mod movable;
mod policies;
mod positions;
mod reach;
mod repeats;
mod rule;
mod screen;
mod sharing;
mod skolem;
mod split;
mod stage;
mod target;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use serde::{Deserialize, Serialize};

pub use anchors::{Anchor, IdKinds, Tier};
pub use block::{Block, Slot, Source};
pub use classes::Class;
pub use condition::{Calculation, RuleCondition};
pub use conflict_graph::{ConflictGraph, connected};
pub use determinant::Determinant;
pub use foreign_keys::ForeignKeys;
pub use ids::{
    BlockId, ClassId, DeterminantId, RelationId, RouteId, SharedId, SlotId, StageId, VariableId,
};
pub use layout::{AssignmentColumn, Combining, Layout, Naming, Route, SharedExistential};
pub use links::Evidence;
pub use movable::movable;
pub use policies::check_policies;
pub use positions::{Position, occurrences, positions_of};
pub use reach::{check_constant_flow, columns_reached};
pub use repeats::Firing;
pub use rule::{Body, EgdRule, Operand, Output, RuleAtom, TgdRule};
pub use screen::Screen;
pub use skolem::with_hidden_tables;
pub use stage::{Routing, Stage};

use crate::error::Result;
use crate::index::IndexVec;
use crate::model::{
    ChaseOptions, Egd, LABEL_TYPE, Labels, Scenario, SideTable, Strategy, can_keep, companion_name,
};
use crate::program::Firings;
use foreign_keys::Rewriter;
use positions::PerPosition;
use reach::Reach;
use target::Target;

/// Everything an [`Analysis`] is derived from, in a form that can be sent to another machine.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Description {
    pub scenario: Scenario,
    pub options: ChaseOptions,
    /// The mappings that have a `PRIORITY`.
    pub ranked: Vec<usize>,
    /// It runs as tasks that have no memory in common, as it always does on a cluster.
    pub in_steps: bool,
    /// For the mappings whose values include every column of the body: each column's value and type.
    pub body_rows: BTreeMap<usize, Vec<(usize, DataType)>>,
    pub trace: Option<Trace>,
    pub on_cluster: bool,
    pub pass: Pass,
}

/// What one execution does about guards.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Pass {
    /// It reports every conflict and every broken guard as a failure.
    #[default]
    Exact,
    /// It ends at the first, without saying which. That allows cheaper checks.
    Hopeful,
    /// It yields the rejected firings of a [`Screen`], and no facts.
    Screen,
}

impl Description {
    /// The pass that a chase starts with. A failed task is slow to come back from a cluster, and a
    /// trace must know the rejected firings from the start.
    pub fn with_first_pass(mut self) -> Self {
        let is_guarded = self.scenario.can_reject() || !self.scenario.limits.is_empty();
        if is_guarded && !self.on_cluster && self.trace.is_none() {
            self.pass = Pass::Hopeful;
        }
        self
    }

    pub fn screens(&self) -> bool {
        self.pass == Pass::Screen
    }

    /// Whether the rows of a shared id may be counted where they are, for a limit.
    fn may_tally(&self) -> bool {
        self.pass == Pass::Hopeful && !self.in_steps
    }

    /// Whether some column can keep one of several values.
    pub fn resolves(&self) -> bool {
        can_keep(&self.scenario.tables, self.options.on_conflict)
    }

    /// Whether the rows are reduced to their core. A trace explains rows that are in it anyway.
    pub fn finds_core(&self) -> bool {
        self.options.core && self.trace.is_none()
    }

    /// The labels that the chase gives its rows. The search for the core needs those of shared
    /// unknowns, and drops them afterwards if none are wanted.
    fn labels(&self) -> Labels {
        match self.options.labels {
            Labels::None if self.finds_core() => Labels::Linked,
            labels => labels,
        }
    }

    /// Whether stages may wait for each other. If not, all tables that an invented value connects
    /// are one stage: the paper's procedure, a screening and a trace need whole Saturation Sets.
    pub fn is_staged(&self) -> bool {
        self.options.strategy == Strategy::Batched && !self.screens() && self.trace.is_none()
    }
}

/// The result rows that `EXPLAIN ROW` asks about, by the hash of all their columns.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Trace {
    pub table: usize,
    pub rows: Vec<u128>,
    /// They are loaded like the others, so that those near a row can be shown, but add no facts.
    pub rejected: Firings,
}

impl Trace {
    pub fn rejects(&self, firing: Option<u128>) -> bool {
        firing.is_some_and(|firing| self.rejected.contains(&firing))
    }
}

#[derive(Debug)]
pub struct Analysis {
    pub description: Description,
    /// The scenario as it is chased: with a hidden table per Skolem function after the declared
    /// tables, and with what `foreign_keys` lists in the place of some tgds.
    pub scenario: Scenario,
    pub foreign_keys: ForeignKeys,
    /// In the order of their waves.
    pub stages: IndexVec<StageId, Stage>,
    pub shared_classes: usize,
    /// The columns of each mapping's assignments.
    pub layouts: Vec<Layout>,
    /// The schema of each declared table in the result.
    pub schemas: Vec<SchemaRef>,
    /// The positions whose unknowns can be in other cells too.
    pub linked: PerPosition<bool>,
    /// The denials that are not in `scenario`, for the caller to check on the finished rows.
    pub deferred: Vec<Egd>,
    resolves: bool,
}

impl Analysis {
    pub fn new(description: Description) -> Result<Self> {
        let declared = skolem::with_hidden_tables(&description.scenario)?;
        let reach = Reach::new(&declared)?;
        if description.options.max_rounds.is_none() {
            acyclicity::check(&declared, &reach)?;
        }
        let linked = companions::repeated_unknowns(&declared, &reach);
        let companions = companions::companions(&declared, &linked, description.labels());
        let policies =
            policies::resolve(&declared, &reach, &description.options.on_conflict.into())?;
        let rewriter = Rewriter {
            declared: &declared,
            reach: &reach,
            companions: &companions,
            policies: &policies,
            tables: description.scenario.tables.len(),
            may_feed: description.is_staged(),
        };
        let (mut scenario, foreign_keys) = rewriter.rewrite();
        let is_deferred = |egd: &mut Egd| {
            description.pass == Pass::Hopeful && deferred::can_defer(egd, &declared.tables, &linked)
        };
        let deferred = Vec::from_iter(scenario.egds.extract_if(.., is_deferred));
        let target = Target::new(
            &description,
            &scenario,
            &foreign_keys,
            &companions,
            &policies,
        )?;
        let mut layouts = vec![Layout::default(); scenario.mappings.len()];
        let (mut stages, shared_classes) = split::stages(&target, &mut layouts);
        for layout in layouts.iter_mut().filter(|it| !it.shared.is_empty()) {
            sharing::choose_namers(&mut stages, layout, description.scenario.tables.len());
            sharing::add_witnesses(&mut stages, layout);
        }
        for layout in layouts.iter_mut().filter(|_| description.in_steps) {
            sharing::prepare_for_steps(&mut stages, layout);
        }
        Ok(Self {
            schemas: result_schemas(&description.scenario, &companions),
            linked,
            deferred,
            resolves: description.resolves(),
            description,
            scenario,
            foreign_keys,
            stages,
            shared_classes,
            layouts,
        })
    }

    pub fn options(&self) -> &ChaseOptions {
        &self.description.options
    }

    pub fn resolves(&self) -> bool {
        self.resolves
    }

    /// The side tables that the chase itself fills, in the order in which they follow the others.
    pub fn side_tables(&self) -> Vec<SideTable> {
        match self.description.screens() {
            true => vec![SideTable::Rejected],
            false => Vec::from_iter(self.resolves().then_some(SideTable::Conflicts)),
        }
    }

    pub fn block(&self, (stage, block): RouteId) -> &Block {
        &self.stages[stage].blocks[block]
    }

    pub fn route(&self, id: RouteId) -> &Route {
        let routes = &self.layouts[self.block(id).mapping].routes;
        // Every block has its route.
        &routes[routes.iter().take_while(|route| route.id != id).count()]
    }

    /// Whether `table` was declared, rather than made for a Skolem function.
    pub fn is_declared(&self, table: usize) -> bool {
        table < self.schemas.len()
    }
}

fn result_schemas(scenario: &Scenario, companions: &PerPosition<bool>) -> Vec<SchemaRef> {
    let field = |name: &str, data_type: &DataType| Field::new(name, data_type.clone(), true);
    let tables = scenario.tables.iter().enumerate();
    tables
        .map(|(index, table)| {
            let columns = table.columns.iter();
            let declared = columns.clone().map(|c| field(&c.name, c.ty.data_type()));
            let labels = columns
                .enumerate()
                .filter(|&(column, _)| companions[(index, column)])
                .map(|(_, c)| field(&companion_name(&c.name), &LABEL_TYPE));
            Arc::new(Schema::new(declared.chain(labels).collect::<Vec<_>>()))
        })
        .collect()
}
