//! DataFusion's own statements, which run as usual but may not change a target table.

use std::any::Any;
use std::sync::Arc;

use datafusion::common::TableReference;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::datasource::{MemTable, source_as_provider};
use datafusion::logical_expr::{DdlStatement, LogicalPlan, Statement as Setting};
use datafusion::prelude::DataFrame;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;

use super::run::{Run, Workspace};
use super::source_log::Reads;
use crate::catalog::{check_plan_size, diagnose};
use crate::error::{Error, Result};
use crate::model::SideTable;
use crate::sql::{Fragment, Origin, Text, quote_name, redact};

/// What a statement does to the session's tables.
enum Effect {
    None,
    Configures,
    Creates {
        table: TableReference,
        if_not_exists: bool,
    },
    Drops(TableReference),
    /// Writes rows: to files or, if it names one, to a table in memory.
    Writes(Option<TableReference>),
}

impl Effect {
    fn of(plan: &LogicalPlan) -> Self {
        let creates = |table: &TableReference, if_not_exists| Self::Creates {
            table: table.clone(),
            if_not_exists,
        };
        match plan {
            LogicalPlan::Ddl(ddl) => match ddl {
                DdlStatement::CreateExternalTable(create) => {
                    creates(&create.name, create.if_not_exists)
                }
                DdlStatement::CreateMemoryTable(create) => {
                    creates(&create.name, create.if_not_exists)
                }
                DdlStatement::CreateView(create) => creates(&create.name, false),
                DdlStatement::DropTable(drop) => Self::Drops(drop.name.clone()),
                DdlStatement::DropView(drop) => Self::Drops(drop.name.clone()),
                DdlStatement::CreateIndex(_) => Self::None,
                _ => Self::Configures,
            },
            LogicalPlan::Statement(Setting::SetVariable(_) | Setting::ResetVariable(_)) => {
                Self::Configures
            }
            LogicalPlan::Dml(dml) => {
                let in_memory = source_as_provider(&dml.target)
                    .is_ok_and(|provider| (provider.as_ref() as &dyn Any).is::<MemTable>());
                Self::Writes(in_memory.then(|| dml.table_name.clone()))
            }
            LogicalPlan::Copy(_) => Self::Writes(None),
            _ => Self::None,
        }
    }
}

impl Run<'_> {
    pub async fn datafusion(
        &mut self,
        Fragment { ast, text }: Fragment<Statement>,
        origin: &Origin,
        workspace: &mut Workspace,
    ) -> Result<Option<DataFrame>> {
        let mentioned = self.state.resolve_table_references(&ast)?;
        let mut plan = self.plan(ast, &text, workspace).await?;
        crate::lake::prepare(self.state.runtime_env(), &mut plan).await?;
        let context = &self.session.context;
        let mut effect = Effect::of(&plan);
        match &effect {
            Effect::Creates {
                table,
                if_not_exists,
            } => {
                self.refuse_name(table, workspace)
                    .map_err(|error| at_table(error, table, &text))?;
                match *if_not_exists && context.table_exist(table.clone())? {
                    true => effect = Effect::None,
                    // DataFusion drops a table before it knows that the replacement can be made.
                    false => self.registrations.save(&self.state, table).await?,
                }
            }
            Effect::Drops(table)
                if let Some(name) = workspace.sources(&self.state).local_name(table) =>
            {
                if workspace.catalog.has_table(name) {
                    let error = Error::new(format!("{name} is a target table"))
                        .hint(format!("write DROP TARGET TABLE {}", quote_name(name)));
                    return Err(at_table(error, table, &text));
                }
                if self.drop_result_table(name, workspace)? {
                    return Ok(None);
                }
            }
            _ => {}
        }
        let reads = self.reads(&mentioned, &plan, workspace);
        let mut frame = context.execute_logical_plan(plan).await?;
        match effect {
            Effect::None => {}
            Effect::Configures if redact(origin.text()) != origin.text() => {}
            Effect::Configures => workspace.log.always(origin),
            Effect::Creates { table, .. } => {
                workspace
                    .log
                    .created(origin, self.full_name(&table), &reads)
            }
            Effect::Drops(table) => workspace.log.dropped(origin, &self.full_name(&table)),
            Effect::Writes(table) => {
                frame = self.write(frame).await?;
                if let Some(table) = table {
                    workspace
                        .log
                        .changed(origin, &self.full_name(&table), &reads);
                }
            }
        }
        Ok(Some(frame))
    }

    /// DataFusion writes when the statement's rows are asked for, but later statements rely on it.
    async fn write(&self, frame: DataFrame) -> Result<DataFrame> {
        let schema = frame.schema().inner().clone();
        let batches = frame.collect().await?;
        let schema = batches.first().map_or(schema, |batch| batch.schema());
        Ok(self
            .session
            .context
            .read_table(Arc::new(MemTable::try_new(schema, vec![batches])?))?)
    }

    /// Plans a statement, and refuses one that writes to a result or reads one that is not there.
    pub async fn plan(
        &self,
        statement: Statement,
        text: &Text,
        workspace: &Workspace,
    ) -> Result<LogicalPlan> {
        let sources = workspace.sources(&self.state);
        let mentioned = self.state.resolve_table_references(&statement)?;
        for table in &mentioned {
            crate::lake::delta::refresh(&self.state, table).await;
        }
        let writes = matches!(&statement, Statement::Statement(inner) if matches!(
            **inner, ast::Statement::Insert(_) | ast::Statement::Update(_) | ast::Statement::Delete(_)
        ));
        let plan = self
            .state
            .statement_to_plan(statement)
            .await
            .map_err(|error| {
                let missing = (mentioned
                    .iter()
                    .filter_map(|table| sources.local_name(table)))
                .find(|name| error.to_string().contains(&format!(".{name}' not found")));
                let explained = match missing {
                    Some(name) if workspace.catalog.has_table(name) && writes => read_only(name),
                    Some(name) if workspace.catalog.has_table(name) => not_chased(name),
                    Some(name) if let Some(side) = SideTable::named(name) => {
                        Error::new(format!("table '{name}' not found"))
                            .hint(format!("it is made by {}", side.made_by()))
                    }
                    _ => return diagnose(error, text, &self.state),
                };
                explained.at(missing
                    .and_then(|name| text.find(name))
                    .unwrap_or(text.span()))
            })?;
        self.session.deepen(check_plan_size(&plan)?);
        plan.apply(|node| match node {
            LogicalPlan::Dml(dml)
                if let Some(name) = sources.local_name(&dml.table_name)
                    && sources.is_result(name) =>
            {
                Err(at_table(read_only(name), &dml.table_name, text).into())
            }
            _ => Ok(TreeNodeRecursion::Continue),
        })?;
        Ok(plan)
    }

    pub fn refuse_name(&self, table: &TableReference, workspace: &Workspace) -> Result<()> {
        let sources = workspace.sources(&self.state);
        match sources.local_name(table) {
            Some(name) if workspace.catalog.has_table(name) => Err(Error::new(format!(
                "{name} already exists as a target table"
            ))
            .hint("choose another name")),
            Some(name) if sources.is_result(name) => Err(Error::new(format!(
                "{name} already exists as part of the current result"
            ))
            .hint("choose another name, or drop that table first")),
            _ => Ok(()),
        }
    }

    fn reads(
        &self,
        mentioned: &[TableReference],
        plan: &LogicalPlan,
        workspace: &Workspace,
    ) -> Reads {
        let sources = workspace.sources(&self.state);
        // A statement mentions the table that it replaces, whether or not it reads it.
        let replaced = match Effect::of(plan) {
            Effect::Creates { table, .. } if !scans(plan, &table) => Some(table),
            _ => None,
        };
        let read = || {
            mentioned
                .iter()
                .filter(|table| Some(*table) != replaced.as_ref())
        };
        Reads {
            sources: read().map(|table| self.full_name(table)).collect(),
            result: read()
                .filter_map(|table| sources.local_name(table))
                .any(|name| sources.is_result(name)),
        }
    }

    pub fn full_name(&self, table: &TableReference) -> String {
        let defaults = &self.state.config_options().catalog;
        let resolved = table
            .clone()
            .resolve(&defaults.default_catalog, &defaults.default_schema);
        TableReference::from(resolved).to_quoted_string()
    }
}

/// Whether `plan` reads a table or view of this name.
fn scans(plan: &LogicalPlan, table: &TableReference) -> bool {
    let found = plan.apply_with_subqueries(|node| {
        Ok(match node {
            LogicalPlan::TableScan(scan) if scan.table_name.resolved_eq(table) => {
                TreeNodeRecursion::Stop
            }
            LogicalPlan::SubqueryAlias(view) if view.alias.resolved_eq(table) => {
                TreeNodeRecursion::Stop
            }
            _ => TreeNodeRecursion::Continue,
        })
    });
    !matches!(found, Ok(TreeNodeRecursion::Continue))
}

fn at_table(error: Error, table: &TableReference, text: &Text) -> Error {
    error.at(text.find(table.table()).unwrap_or(text.span()))
}

fn read_only(table: &str) -> Error {
    Error::new(format!(
        "{table} is filled by a chase, and cannot be changed directly"
    ))
    .hint("add rows with CREATE MAPPING name AS INSERT INTO ..., and run CHASE")
}

fn not_chased(table: &str) -> Error {
    Error::new(format!("the target table {table} has not been filled yet"))
        .hint("run CHASE first, or open an earlier result with ATTACH RESULT")
}
