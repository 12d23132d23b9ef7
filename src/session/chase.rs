//! The statements that make, open and explain the current result.

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use datafusion::common::TableReference;
use datafusion::logical_expr::Expr;
use datafusion::prelude::DataFrame;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{self, Query};

use super::run::{Run, Workspace};
use crate::catalog::condition_warnings;
use crate::engine::{Job, hides_source};
use crate::error::{Error, Result};
use crate::model::{ChaseOptions, SideTable, Table};
use crate::output::{self, ChaseResult, ResultTable};
use crate::sql::{Chase, ChaseMode, Fragment, Name, did_you_mean};
use crate::warnings::{WarningKind, warn};

/// How many rows `EXPLAIN ROW` traces.
const EXPLAINED_ROWS: usize = 20;

/// The result whose tables are registered, and the options that made it.
#[derive(Clone)]
pub struct Current {
    pub result: ChaseResult,
    pub options: ChaseOptions,
}

impl Workspace {
    pub fn current(&self) -> Result<&Current> {
        self.current.as_ref().ok_or_else(|| {
            Error::new("there is no result yet")
                .hint("run CHASE first, or open one with ATTACH RESULT")
        })
    }
}

impl Run<'_> {
    async fn job(
        &self,
        options: ChaseOptions,
        into: Option<String>,
        workspace: &Workspace,
    ) -> Result<Job> {
        let program = workspace
            .catalog
            .program(&workspace.sources(&self.state))
            .await?;
        self.session.progress.reset();
        let sources = workspace.sources(&self.state);
        let is_taken = |side: &SideTable| {
            sources.is_source(side.name()) || workspace.catalog.has_table(side.name())
        };
        Ok(Job {
            state: self.state.clone(),
            program,
            options,
            into,
            taken: SideTable::ALL.iter().copied().filter(is_taken).collect(),
            progress: self.session.progress.clone(),
        })
    }

    pub async fn chase(&self, chase: Chase, workspace: &mut Workspace) -> Result<RecordBatch> {
        let Chase {
            mode,
            into,
            options,
        } = chase;
        if workspace.catalog.table_names().next().is_none() {
            return Err(Error::new("there is nothing to chase").hint(
                "declare a table with CREATE TARGET TABLE, and fill it with CREATE MAPPING",
            ));
        }
        self.check_names(workspace.catalog.table_names(), workspace)?;
        let job = self.job(options.clone(), into, workspace).await?;
        let catalog = &workspace.catalog;
        self.session.warn(
            WarningKind::Skolem,
            catalog.skolem_warnings(&job.program.scenario, &self.state),
        );
        for warning in condition_warnings(&job.program) {
            warn(self.state.config(), warning.kind(), warning.message());
        }
        let outcome = match mode {
            ChaseMode::Run => job.chase().await?,
            ChaseMode::Analyze => job.explain_analyze().await?,
            ChaseMode::Explain => return job.explain().await,
            ChaseMode::Graphviz => return job.graphviz(),
        };
        self.install(
            Current {
                result: outcome.result,
                options,
            },
            workspace,
        )?;
        Ok(outcome.report)
    }

    pub async fn attach(&self, location: &str, workspace: &mut Workspace) -> Result<()> {
        let result = output::attach(&self.state, location).await?;
        self.check_names(
            result.tables.iter().map(|table| table.name.as_str()),
            workspace,
        )?;
        let options = ChaseOptions {
            labels: result.labels,
            on_conflict: result.on_conflict,
            ..ChaseOptions::default()
        };
        self.install(Current { result, options }, workspace)
    }

    /// Refuses a result whose tables would hide a source.
    fn check_names<'n>(
        &self,
        mut names: impl Iterator<Item = &'n str>,
        workspace: &Workspace,
    ) -> Result<()> {
        let sources = workspace.sources(&self.state);
        match names.find(|name| sources.is_source(name)) {
            Some(name) => Err(hides_source(name)),
            None => Ok(()),
        }
    }

    fn install(&self, current: Current, workspace: &mut Workspace) -> Result<()> {
        let context = &self.session.context;
        for table in workspace
            .current
            .iter()
            .flat_map(|earlier| &earlier.result.tables)
        {
            context.deregister_table(TableReference::bare(table.name.as_str()))?;
        }
        let result = &workspace.current.insert(current).result;
        for table in &result.tables {
            context.register_table(
                TableReference::bare(table.name.as_str()),
                table.as_written(result.id_format),
            )?;
        }
        Ok(())
    }

    /// Takes a table out of the current result. Returns whether it was in it.
    pub fn drop_result_table(&self, name: &str, workspace: &mut Workspace) -> Result<bool> {
        let Some(Current { result, .. }) = &mut workspace.current else {
            return Ok(false);
        };
        let Some(index) = result.tables.iter().position(|table| table.name == name) else {
            return Ok(false);
        };
        self.session
            .context
            .deregister_table(TableReference::bare(name))?;
        result.tables.remove(index);
        Ok(true)
    }

    pub async fn explain_row(
        &self,
        table: &Name,
        query: Fragment<Box<Query>>,
        workspace: &Workspace,
    ) -> Result<RecordBatch> {
        let at_table = |error: Error| error.at(table.span.clone());
        let current = workspace.current().map_err(at_table)?;
        let mut job = self.job(current.options.clone(), None, workspace).await?;
        current.result.set_clock(&mut job.state);
        let index = defined_table(&table.text, &job.program.scenario.tables, &current.result)
            .map_err(at_table)?;

        let statement = Statement::Statement(Box::new(ast::Statement::Query(query.ast)));
        let plan = self.plan(statement, &query.text, workspace).await?;
        let at_condition = |error: Error| error.at(query.text.span());
        let rows = first_rows(DataFrame::new(self.state.clone(), plan))
            .await
            .map_err(at_condition)?;
        if rows.num_rows() == 0 {
            return Err(at_condition(Error::new(format!(
                "no row of {} meets this condition",
                table.text
            ))));
        }
        if rows.num_rows() > EXPLAINED_ROWS {
            self.session.warn(WarningKind::Incomplete, [format!(
                "more than {EXPLAINED_ROWS} rows of {} meet the condition; the first {EXPLAINED_ROWS} are explained",
                table.text
            )]);
        }
        let rows = rows.slice(0, rows.num_rows().min(EXPLAINED_ROWS));
        job.explain_rows(&current.result, index, rows).await
    }
}

/// The target table `name`, which the result must hold with the columns it has now.
fn defined_table(name: &str, tables: &[Table], result: &ChaseResult) -> Result<usize> {
    let stored = result.tables.iter().find(|table| table.name == name);
    let Some(index) = tables.iter().position(|table| table.name == name) else {
        return Err(
            Error::new(format!("there is no target table named {name}")).hint(match stored {
                Some(_) => {
                    "EXPLAIN ROW needs the definitions and sources that made the result".to_owned()
                }
                None => did_you_mean(name, tables.iter().map(|table| table.name.as_str())),
            }),
        );
    };
    let declared = &tables[index].columns;
    let is_current = |stored: &ResultTable| {
        let mut pairs = stored.columns.iter().zip(declared);
        stored.columns.len() == declared.len()
            && pairs.all(|(a, b)| a.name == b.name && a.ty == b.ty)
    };
    match stored.is_some_and(is_current) {
        true => Ok(index),
        false => Err(
            Error::new(format!("the result is older than the definition of {name}"))
                .hint("run CHASE again"),
        ),
    }
}

/// One row more than is explained, in the order of all columns.
async fn first_rows(frame: DataFrame) -> Result<RecordBatch> {
    let schema = frame.schema().inner().clone();
    let order = frame
        .schema()
        .columns()
        .into_iter()
        .map(|column| Expr::Column(column).sort(true, false));
    let order = order.collect();
    let batches = frame
        .sort(order)?
        .limit(0, Some(EXPLAINED_ROWS + 1))?
        .collect()
        .await?;
    Ok(concat_batches(
        &batches.first().map_or(schema, RecordBatch::schema),
        &batches,
    )?)
}
