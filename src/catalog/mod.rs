//! The definitions that a session holds, and their binding to its sources.
//!
//! Each definition is kept as it was written. It is bound when it is entered, so that faults are
//! refused at once, and again for every chase, because a source may have been replaced since.

mod column_type;
mod condition;
mod constraint;
mod define;
mod dependency;
mod diagnose;
mod expression;
mod for_each;
mod head;
mod insert;
mod mapping;
mod plan_size;
mod priority;
mod rule_body;
mod show;
mod skolem;
mod sources;
mod table;

use std::sync::Arc;

pub use condition::condition_warnings;
pub use define::FlowCheck;
pub use diagnose::diagnose;
pub use plan_size::check_plan_size;
pub use show::batch as text_batch;
pub use sources::Sources;

use crate::analysis::{check_constant_flow, check_policies};
use crate::error::{Error, Result};
use crate::model::Scenario;
use crate::program::{Body, Program};
use crate::sql::{self, Origin};

/// A definition and the statement that made it.
#[derive(Debug)]
struct Defined<T> {
    ast: T,
    origin: Origin,
}

#[derive(Debug, Clone, Default)]
pub struct Catalog {
    /// In the order of `scenario.tables`. Every constraint has been given a name.
    tables: Vec<Arc<Defined<sql::TargetTable>>>,
    dependencies: Vec<Arc<Defined<sql::Dependency>>>,
    /// In the order of `scenario.mappings`.
    mappings: Vec<Arc<Defined<sql::Mapping>>>,
    /// The definitions as they were last bound.
    scenario: Scenario,
}

impl Catalog {
    /// Binds every definition to the sources as they are now.
    pub async fn program(&self, sources: &Sources<'_>) -> Result<Program> {
        let mut bound = self.clone();
        bound.rebind_dependencies(sources)?;
        let mut bodies = Vec::with_capacity(self.mappings.len());
        for index in 0..self.mappings.len() {
            bodies.push(bound.rebind_mapping(index, sources).await?);
        }
        bound.check_flow()?;
        let scenario = bound.scenario;
        Ok(Program { scenario, bodies })
    }

    pub fn check_flow(&self) -> Result<()> {
        check_constant_flow(&self.scenario)?;
        check_policies(&self.scenario)
    }

    pub fn has_table(&self, name: &str) -> bool {
        self.table_names().any(|table| table == name)
    }

    pub fn tables(&self) -> &[crate::model::Table] {
        &self.scenario.tables
    }

    pub fn table_names(&self) -> impl Iterator<Item = &str> + Clone {
        self.scenario.tables.iter().map(|table| table.name.as_str())
    }

    /// The names of target tables, their columns, mappings and dependencies.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        let columns = self.scenario.tables.iter().flat_map(|table| &table.columns);
        self.table_names()
            .chain(columns.map(|column| column.name.as_str()))
            .chain(self.mapping_names())
            .chain(self.dependency_names())
    }

    fn mapping_names(&self) -> impl Iterator<Item = &str> {
        self.scenario
            .mappings
            .iter()
            .map(|mapping| mapping.name.as_str())
    }

    /// Those of keys and foreign keys too.
    fn dependency_names(&self) -> impl Iterator<Item = &str> {
        let Scenario {
            fds, tgds, egds, ..
        } = &self.scenario;
        (fds.iter().map(|fd| fd.name.as_str()))
            .chain(tgds.iter().map(|tgd| tgd.name.as_str()))
            .chain(egds.iter().map(|egd| egd.name.as_str()))
            .chain(self.scenario.limits.iter().map(|limit| limit.name.as_str()))
    }

    /// Constraints come before dependencies, as in `SHOW SCRIPT`, so that both chase alike.
    fn rebind_dependencies(&mut self, sources: &Sources) -> Result<()> {
        self.scenario.fds.clear();
        self.scenario.tgds.clear();
        self.scenario.egds.clear();
        self.scenario.limits.clear();
        for (index, table) in self.tables.iter().enumerate() {
            constraint::bind_all(&mut self.scenario, &self.tables, index)
                .map_err(|error| table.no_longer_fits("target table", &table.ast.name, error))?;
        }
        for defined in &self.dependencies {
            dependency::bind(&mut self.scenario, &defined.ast, sources)
                .map_err(|error| defined.no_longer_fits("dependency", &defined.ast.name, error))?;
        }
        Ok(())
    }

    async fn rebind_mapping(&mut self, index: usize, sources: &Sources<'_>) -> Result<Body> {
        let defined = &self.mappings[index];
        let (mapping, body) = mapping::bind(&defined.ast, &self.scenario.tables, sources)
            .await
            .map_err(|error| defined.no_longer_fits("mapping", &defined.ast.name, error))?;
        self.scenario.mappings[index] = mapping;
        Ok(body)
    }
}

impl<T> Defined<T> {
    fn no_longer_fits(&self, noun: &str, name: &sql::Name, error: Error) -> Error {
        let error = error.context(&format!("the {noun} {} does not fit its tables", name.text));
        self.origin.blame(error)
    }
}
