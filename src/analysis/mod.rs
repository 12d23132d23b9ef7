//! What the definitions alone say about a chase: which parts are independent, which assignments
//! can collide, and which unknowns need an identity. No data is read here.

mod acyclicity;
mod block;
mod classes;
mod component;
mod conflict_graph;
mod determinant;
mod flow;
mod implied;
mod layout;
mod linked;
mod positions;
mod skolem;

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use serde::{Deserialize, Serialize};

pub use crate::model::plain_type;
pub use block::{Block, Firing, Source};
pub use classes::Class;
pub use component::{Component, Routing};
pub use conflict_graph::{ConflictGraph, connected};
pub use determinant::Determinant;
pub use flow::check_constant_flow;
pub use layout::{AssignmentColumn, Layout, Route};
pub use positions::occurrences;
pub use skolem::with_hidden_tables;

use crate::error::Result;
use crate::model::{ChaseOptions, LABEL_TYPE, OnConflict, Scenario, companion_name};
use positions::PerPosition;

/// Everything an [`Analysis`] is derived from, in a form that can be sent to another machine.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Description {
    pub scenario: Scenario,
    pub options: ChaseOptions,
    /// The mappings that have a `PRIORITY`.
    pub ranked: Vec<usize>,
    /// Mappings whose body may give other rows when it runs a second time.
    pub unrepeatable: Vec<usize>,
    /// For the mappings whose values include every column of the body: each column's value and type.
    pub body_rows: BTreeMap<usize, Vec<(usize, DataType)>>,
    pub trace: Option<Trace>,
}

/// The result rows that `EXPLAIN ROW` asks about, by the hash of all their columns.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Trace {
    pub table: usize,
    pub rows: Vec<u128>,
}

#[derive(Debug)]
pub struct Analysis {
    pub description: Description,
    /// The scenario with a hidden table per Skolem function, after the declared tables.
    pub scenario: Scenario,
    pub components: Vec<Component>,
    /// The columns of each mapping's assignments.
    pub layouts: Vec<Layout>,
    /// The schema of each declared table in the result.
    pub schemas: Vec<SchemaRef>,
    /// Target tgds that the mappings always satisfy, and that are therefore not chased.
    pub implied: Vec<String>,
}

impl Analysis {
    pub fn new(description: Description) -> Result<Self> {
        check_constant_flow(&description.scenario)?;
        let options = &description.options;
        let mut scenario = skolem::with_hidden_tables(&description.scenario)?.into_owned();
        if options.max_rounds.is_none() {
            acyclicity::check(&scenario)?;
        }
        let companions = linked::companions(&scenario, options.labels);
        let own_atoms: Vec<usize> = scenario
            .mappings
            .iter()
            .map(|mapping| mapping.head.len())
            .collect();
        let implied = implied::remove_implied_tgds(
            &mut scenario,
            &own_atoms,
            &companions,
            options.on_conflict,
        );
        let mut layouts = vec![Layout::default(); scenario.mappings.len()];
        let components = component::split(
            &scenario,
            &own_atoms,
            &description,
            &companions,
            &mut layouts,
        );
        Ok(Self {
            schemas: result_schemas(&description.scenario, &companions),
            description,
            scenario,
            components,
            layouts,
            implied,
        })
    }

    #[inline]
    pub fn options(&self) -> &ChaseOptions {
        &self.description.options
    }

    #[inline]
    pub fn resolves(&self) -> bool {
        self.options().on_conflict == OnConflict::Resolve
    }

    pub fn route(&self, id: (usize, usize)) -> &Route {
        let routes = &self.layouts[self.components[id.0].blocks[id.1].mapping].routes;
        &routes[routes.partition_point(|route| route.id < id)]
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
