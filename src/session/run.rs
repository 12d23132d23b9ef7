//! Dispatches one statement.

use arrow::array::RecordBatch;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::prelude::DataFrame;

use super::ChaseSession;
use super::chase::Current;
use super::registrations::Registrations;
use super::source_log::SourceLog;
use crate::catalog::{Catalog, FlowCheck, Sources, text_batch};
use crate::error::{Error, Result};
use crate::sql::{DefinitionKind, ImportFormat, Parsed, Script, Statement, without_secrets};
use crate::warnings::WarningKind;
use crate::{import, query};

/// What a session holds besides DataFusion's own state.
#[derive(Clone, Default)]
pub struct Workspace {
    pub catalog: Catalog,
    pub log: SourceLog,
    pub current: Option<Current>,
}

impl Workspace {
    pub fn sources<'a>(&'a self, state: &'a SessionState) -> Sources<'a> {
        sources(state, self.current.as_ref())
    }
}

fn sources<'a>(state: &'a SessionState, current: Option<&'a Current>) -> Sources<'a> {
    let results = current.map_or(&[][..], |current| &current.result.tables);
    Sources { state, results }
}

/// One statement, while it runs.
pub struct Run<'a> {
    pub session: &'a ChaseSession,
    /// The session's state when the statement began. It shares the session's tables.
    pub state: SessionState,
    pub registrations: Registrations,
}

pub fn no_rows(state: SessionState) -> Result<DataFrame> {
    Ok(DataFrame::new(
        state,
        LogicalPlanBuilder::empty(false).build()?,
    ))
}

impl<'a> Run<'a> {
    pub fn new(session: &'a ChaseSession, state: SessionState) -> Self {
        let registrations = Registrations::default();
        Self {
            session,
            state,
            registrations,
        }
    }

    pub async fn finish(mut self, parsed: Parsed, workspace: &mut Workspace) -> Result<DataFrame> {
        let origin = parsed.origin.clone();
        let rows = self.dispatch(parsed, workspace, FlowCheck::Now).await;
        let rows = rows.map_err(|error| origin.locate(error))?;
        self.registrations.keep();
        rows.map_or_else(|| no_rows(self.state), Ok)
    }

    async fn dispatch(
        &mut self,
        Parsed {
            statement, origin, ..
        }: Parsed,
        workspace: &mut Workspace,
        check: FlowCheck,
    ) -> Result<Option<DataFrame>> {
        let blame = |error| origin.blame(error);
        match statement {
            Statement::DataFusion(statement) => self
                .datafusion(*statement, &origin, workspace)
                .await
                .map_err(blame),
            Statement::Create(definition, if_defined) => {
                let sources = sources(&self.state, workspace.current.as_ref());
                let defined = workspace.catalog.define(
                    *definition,
                    if_defined,
                    origin.clone(),
                    &sources,
                    check,
                );
                defined.await.map(|()| None).map_err(blame)
            }
            Statement::Drop {
                kind,
                name,
                if_exists,
            } => {
                let sources = sources(&self.state, workspace.current.as_ref());
                if workspace
                    .catalog
                    .remove(kind, &name, if_exists, &sources)
                    .map_err(blame)?
                    && kind == DefinitionKind::Table
                {
                    self.drop_result_table(&name.text, workspace)?;
                }
                Ok(None)
            }
            Statement::Show(kind) => self.rows(workspace.catalog.show(kind)?),
            Statement::ShowScript => self.show_script(workspace),
            Statement::Chase(chase) => self.rows(Box::pin(self.chase(chase, workspace)).await?),
            Statement::ExplainRow { table, rows } => {
                self.rows(Box::pin(self.explain_row(&table, rows, workspace)).await?)
            }
            Statement::Attach(location) => self
                .attach(&location, workspace)
                .await
                .map(|()| None)
                .map_err(blame),
            Statement::Import { format, path, data } => {
                let imported = Box::pin(self.import(format, &path, data.as_deref(), workspace));
                imported.await.map(|()| None).map_err(blame)
            }
            Statement::Verify => self.rows(Box::pin(self.verify(workspace)).await?),
            Statement::CertainSql(query) => {
                let result = &workspace.current().map_err(blame)?.result;
                let answers = query::certain_sql(&self.session.context, result, *query.ast);
                Box::pin(answers).await.map(Some).map_err(blame)
            }
            Statement::CertainRule(rule) => {
                let result = &workspace.current().map_err(blame)?.result;
                let answers = query::certain_rule(&self.session.context, result, &rule);
                Box::pin(answers).await.map(Some).map_err(blame)
            }
        }
    }

    fn rows(&self, batch: RecordBatch) -> Result<Option<DataFrame>> {
        Ok(Some(self.session.context.read_batch(batch)?))
    }

    fn show_script(&self, workspace: &Workspace) -> Result<Option<DataFrame>> {
        let (sources, warnings) = workspace.log.replay();
        self.session.warn(WarningKind::Incomplete, warnings);
        let definitions = workspace.catalog.statements();
        let statements = sources
            .into_iter()
            .chain(definitions.iter().map(String::as_str));
        let rows = statements.map(|statement| [without_secrets(statement) + ";"]);
        self.rows(text_batch(["statement"], rows)?)
    }

    async fn verify(&self, workspace: &Workspace) -> Result<RecordBatch> {
        let result = &workspace.current()?.result;
        let sources = workspace.sources(&self.state);
        let program = workspace.catalog.program(&sources).await?;
        let verdict = query::verify(&self.session.context, &program, result).await?;
        self.session.warn(WarningKind::Undecided, verdict.warnings);
        verdict.failure.map_or(Ok(verdict.report), Err)
    }

    /// Runs the statements that a scenario is translated to, with effect only if all succeed.
    async fn import(
        &mut self,
        format: ImportFormat,
        path: &str,
        data: Option<&str>,
        workspace: &mut Workspace,
    ) -> Result<()> {
        let imported = match format {
            ImportFormat::ChaseBench => import::chasebench(&self.state, path, data).await?,
            ImportFormat::IBench => import::ibench(&self.state, path, data).await?,
        };
        let mut script = Script::new(Some("imported definitions"), &imported.script)?;
        let mut draft = workspace.clone();
        for place in &imported.places {
            let cite = |error: Error| error.context(&place.to_string());
            let Some(parsed) = script.next_statement(&self.state.config_options().sql_parser)
            else {
                break;
            };
            let parsed = parsed.map_err(cite)?;
            self.session.deepen(parsed.depth);
            let defined = Box::pin(self.dispatch(parsed, &mut draft, FlowCheck::Deferred));
            defined.await.map_err(cite)?;
        }
        draft.catalog.check_flow()?;
        *workspace = draft;
        self.session.warn(WarningKind::Import, imported.warnings);
        Ok(())
    }
}
