//! The session's tables, as the bodies of mappings may read them.

use std::any::Any;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::source_as_provider;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{LogicalPlan, TableScan};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{self, Query};

use super::{check_plan_size, diagnose};
use crate::error::{Error, Result};
use crate::lake::delta;
use crate::model::Table;
use crate::output::ResultTable;
use crate::sql::{self, Name, Text};

pub struct Sources<'a> {
    pub state: &'a SessionState,
    /// The current result's tables. They are registered beside the sources, but are none.
    pub results: &'a [ResultTable],
}

impl Sources<'_> {
    /// The table's own name, if it is in the default schema, where target tables are.
    pub fn local_name<'t>(&self, table: &'t TableReference) -> Option<&'t str> {
        let defaults = &self.state.config_options().catalog;
        let is_local = table
            .catalog()
            .is_none_or(|name| name == defaults.default_catalog)
            && table
                .schema()
                .is_none_or(|name| name == defaults.default_schema);
        is_local.then(|| table.table())
    }

    pub fn is_result(&self, name: &str) -> bool {
        self.results.iter().any(|table| table.name == name)
    }

    pub fn is_source(&self, name: &str) -> bool {
        let schema = self.state.schema_for_ref(TableReference::bare(name));
        schema.is_ok_and(|schema| schema.table_exist(name)) && !self.is_result(name)
    }

    pub(super) fn check_target_name(&self, name: &Name) -> Result<()> {
        match self.is_source(&name.text) {
            true => Err(
                Error::new(format!("{} already exists as a source table", name.text))
                    .hint("a chase registers its result under the target's name, so choose another")
                    .at(name.span.clone()),
            ),
            false => Ok(()),
        }
    }

    /// Plans a query and coerces its types, so that its schema is the one it will run with.
    pub(super) async fn plan(
        &self,
        query: Box<Query>,
        text: &Text,
        targets: &[Table],
    ) -> Result<LogicalPlan> {
        let statement = Statement::Statement(Box::new(ast::Statement::Query(query)));
        for table in self.state.resolve_table_references(&statement)? {
            self.refuse_target(&table, targets)
                .map_err(|error| error.at(text.find(table.table()).unwrap_or(text.span())))?;
            delta::refresh(self.state, &table).await;
        }
        let plan = self.state.statement_to_plan(statement).await;
        let plan = plan.map_err(|error| diagnose(error, text, self.state))?;
        check_plan_size(&plan).map_err(|error| error.at(text.span()))?;
        let plan = (self.analyze(plan)).map_err(|error| diagnose(error, text, self.state))?;
        self.check_plan(&plan, targets)
            .map_err(|error| error.at(text.span()))?;
        Ok(plan)
    }

    pub(super) fn analyze(&self, plan: LogicalPlan) -> datafusion::error::Result<LogicalPlan> {
        (self.state.analyzer()).execute_and_check(plan, self.state.config_options(), |_, _| {})
    }

    /// Refuses a plan that is no query, or that reads a target through a view.
    pub(super) fn check_plan(&self, plan: &LogicalPlan, targets: &[Table]) -> Result<()> {
        if let Some(parameter) = plan.get_parameter_names()?.iter().min() {
            return Err(Error::new(format!(
                "a mapping cannot have a parameter such as {parameter}"
            )));
        }
        plan.apply_with_subqueries(|node| {
            match node {
                LogicalPlan::TableScan(scan) if !is_recursion(scan) => {
                    self.refuse_target(&scan.table_name, targets)?
                }
                LogicalPlan::Ddl(_) | LogicalPlan::Dml(_) => {
                    return Err(Error::new("the body of a mapping only reads").into());
                }
                _ => {}
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(())
    }

    fn refuse_target(&self, table: &TableReference, targets: &[Table]) -> Result<()> {
        match self.local_name(table) {
            Some(name) if targets.iter().any(|target| target.name == name) => Err(Error::new(
                format!("a mapping reads sources, but {name} is a target table"),
            )
            .hint("to derive rows from target tables, write CREATE DEPENDENCY name AS rule")),
            Some(name) if self.is_result(name) => Err(Error::new(format!(
                "a mapping reads sources, but {name} is part of a result"
            ))
            .hint("the next chase replaces it; copy it with CREATE TABLE name AS SELECT ...")),
            _ => Ok(()),
        }
    }

    /// The source that `atom` names, exactly or in any letter case.
    pub(super) async fn find(
        &self,
        atom: &sql::Atom,
        targets: &[Table],
    ) -> Result<(TableReference, Arc<dyn TableProvider>)> {
        let reference = |name: &str| match atom.qualifiers.as_slice() {
            [] => TableReference::bare(name),
            [schema] => TableReference::partial(schema.as_str(), name),
            [catalog, schema, ..] => TableReference::full(catalog.as_str(), schema.as_str(), name),
        };
        let mut table = reference(&atom.table.text);
        self.refuse_target(&table, targets)?;
        let schema = self.state.schema_for_ref(table.clone())?;
        if !schema.table_exist(table.table()) {
            let mut names = schema.table_names();
            names.retain(|name| self.refuse_target(&reference(name), targets).is_ok());
            names.sort();
            let found = sql::find_table(
                &atom.table,
                names.iter().map(String::as_str),
                "source table",
            );
            if found.is_err()
                && let Ok(target) = super::table::find_for_atom(targets, atom)
            {
                self.refuse_target(&reference(&targets[target].name), targets)?;
            }
            table = reference(&names[found?]);
        }
        delta::refresh(self.state, &table).await;
        let provider = schema.table(table.table()).await?;
        let provider = provider
            .ok_or_else(|| Error::new(format!("there is no source table named {table}")))?;
        Ok((table, provider))
    }
}

/// Whether `scan` is where a recursive `WITH` query reads itself, under whatever name it has.
fn is_recursion(scan: &TableScan) -> bool {
    source_as_provider(&scan.source)
        .is_ok_and(|provider| (provider.as_ref() as &dyn Any).is::<CteWorkTable>())
}
