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
                if workspace
                    .catalog
                    .remove(kind, &name, if_exists)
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
            Statement::Verify | Statement::CertainSql(_) | Statement::CertainRule(_) => {
                Err(blame(Error::new("VERIFY and CERTAIN are not available")))
            }
        }
    }

    fn rows(&self, batch: RecordBatch) -> Result<Option<DataFrame>> {
        Ok(Some(self.session.context.read_batch(batch)?))
    }

    fn show_script(&self, workspace: &Workspace) -> Result<Option<DataFrame>> {
        let (sources, warnings) = workspace.log.replay();
        self.session.warn(warnings);
        let definitions = workspace.catalog.statements();
        let statements = sources
            .into_iter()
            .chain(definitions.iter().map(String::as_str));
        let rows = statements.map(|statement| [without_secrets(statement) + ";"]);
        self.rows(text_batch(["statement"], rows)?)
    }

    async fn import(
        &mut self,
        _format: ImportFormat,
        _path: &str,
        _data: Option<&str>,
        _workspace: &mut Workspace,
    ) -> Result<()> {
        Err(Error::new("IMPORT is not available"))
    }

    /// Runs the statements that an import was translated to, with effect only if all succeed.
    async fn run_imported(&mut self, script: &str, workspace: &mut Workspace) -> Result<()> {
        let mut script = Script::new(Some("imported definitions"), script)?;
        let mut draft = workspace.clone();
        while let Some(parsed) = script.next_statement(&self.state.config_options().sql_parser) {
            let parsed = parsed?;
            self.session
                .depth
                .fetch_max(parsed.depth, std::sync::atomic::Ordering::Relaxed);
            Box::pin(self.dispatch(parsed, &mut draft, FlowCheck::Deferred)).await?;
        }
        draft.catalog.check_flow()?;
        *workspace = draft;
        Ok(())
    }
}
