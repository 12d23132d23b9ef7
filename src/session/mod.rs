//! A DataFusion session that also understands this crate's statements.

mod chase;
mod datafusion_statement;
mod offset;
mod pasted_ids;
mod register;
mod registrations;
mod run;
mod source_log;

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use datafusion::prelude::{DataFrame, SessionContext};
use futures::TryStreamExt;

use crate::error::Result;
use crate::progress::{Phase, Progress};
use crate::sql::{Parameters, Script, with_stack};
use crate::steps::Settings;
use crate::warnings::{Warning, WarningKind, Warnings, warn};
use run::{Run, Workspace};

/// Adds targets, dependencies, mappings and `CHASE` to a [`SessionContext`].
pub struct ChaseSession {
    context: SessionContext,
    progress: Arc<Progress>,
    /// Locked for the whole of a statement, so that statements take effect one at a time.
    workspace: tokio::sync::Mutex<Workspace>,
    warnings: Arc<Warnings>,
    /// The depth of the deepest statement or view so far. A later one may plan it again.
    depth: AtomicUsize,
}

impl ChaseSession {
    /// Wraps `context`. Its tables and functions can be used in mappings.
    pub fn new(context: SessionContext) -> Self {
        crate::lake::install(&context);
        crate::matching::install(&context);
        pasted_ids::install(&context);
        context.add_analyzer_rule(Arc::new(offset::OffsetAfterSort));
        let (state, warnings) = (context.state_ref(), Arc::<Warnings>::default());
        (state.write().config_mut()).set_extension(Arc::clone(&warnings));
        (state.write().config_mut().options_mut().extensions).insert(Settings::default());
        Self {
            context,
            progress: Arc::default(),
            workspace: tokio::sync::Mutex::default(),
            warnings,
            depth: AtomicUsize::new(0),
        }
    }

    /// The wrapped context, where the target tables appear after a chase.
    pub fn context(&self) -> &SessionContext {
        &self.context
    }

    /// Runs the statements of `script` in order, and returns the rows of the last.
    ///
    /// It stops at the first error; the statements before that one keep their effect.
    pub async fn sql(&self, script: &str) -> Result<DataFrame> {
        self.run_script(Script::new(None, script)?).await
    }

    /// As [`Self::sql`], with `$name` standing for the text that `parameters` pairs with `name`.
    ///
    /// A parameter may be written wherever a text literal may. Its value is never read as SQL.
    ///
    /// ```
    /// # use datafusion::prelude::SessionContext;
    /// # use datafusion_chase::ChaseSession;
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let session = ChaseSession::new(SessionContext::new());
    /// let rows = session.sql_with("SELECT 1 WHERE length($name) = 7", &[("name", "O'Brien")]);
    /// assert_eq!(rows.await?.count().await?, 1);
    /// # Ok(())
    /// # }
    /// ```
    pub async fn sql_with(&self, script: &str, parameters: &[(&str, &str)]) -> Result<DataFrame> {
        let parameters = Parameters::new(parameters.iter().copied())?;
        self.run_script(Script::new(None, script)?.with_parameters(parameters))
            .await
    }

    /// How far the running statement has come. Another task or thread may ask at any time.
    pub fn phase(&self) -> Phase {
        self.progress.phase()
    }

    pub(crate) async fn run_script(&self, mut script: Script) -> Result<DataFrame> {
        while let Some(frame) = self.run_next(&mut script).await {
            let frame = frame?;
            if script.is_finished() {
                return Ok(frame);
            }
            if !frame.schema().fields().is_empty() {
                let mut rows = self.with_stack(frame.execute_stream()).await?;
                while self.with_stack(rows.try_next()).await?.is_some() {}
            }
        }
        run::no_rows(self.context.state())
    }

    /// The warnings that statements have raised since they were last taken.
    pub fn drain_warnings(&self) -> Vec<Warning> {
        self.warnings.take()
    }

    /// The messages of [`Self::drain_warnings`], without their kinds.
    pub fn take_warnings(&self) -> Vec<String> {
        let warnings = self.drain_warnings();
        warnings.iter().map(|it| it.message().to_owned()).collect()
    }

    /// Runs the script's next statement; `None` at its end. A statement without rows gives a frame
    /// without columns. Dropping the future cancels the statement.
    pub(crate) async fn run_next(&self, script: &mut Script) -> Option<Result<DataFrame>> {
        // A cancellation takes effect here even if no statement ever waits.
        tokio::task::yield_now().await;
        let mut workspace = self.workspace.lock().await;
        self.progress.reset();
        let _snapshots = crate::lake::delta::hold_snapshots(&self.context);
        let state = self.context.state();
        let mut parsed = match script.next_statement(&state.config_options().sql_parser)? {
            Ok(parsed) => parsed,
            Err(error) => return Some(Err(error)),
        };
        self.deepen(parsed.depth);
        self.warnings.start_statement();
        self.warn(WarningKind::Template, std::mem::take(&mut parsed.warnings));
        crate::lake::forget_listings(state.runtime_env());
        Some(
            self.with_stack(Run::new(self, state).finish(parsed, &mut workspace))
                .await,
        )
    }

    /// The names of target tables, their columns, mappings and dependencies, for completion.
    /// There are none while a statement runs.
    pub(crate) fn defined_names(&self) -> Vec<String> {
        let names = |workspace: &Workspace| workspace.catalog.names().map(str::to_owned).collect();
        self.workspace
            .try_lock()
            .as_deref()
            .map(names)
            .unwrap_or_default()
    }

    /// The target tables as they are declared.
    pub(crate) async fn target_tables(&self) -> Vec<crate::model::Table> {
        self.workspace.lock().await.catalog.tables().to_vec()
    }

    fn deepen(&self, depth: usize) {
        self.depth.fetch_max(depth, Relaxed);
    }

    fn warn(&self, kind: WarningKind, warnings: impl IntoIterator<Item = String>) {
        let config = self.context.copied_config();
        warnings
            .into_iter()
            .for_each(|text| warn(&config, kind, text));
    }

    /// Polls `future` on a stack that is large enough for the deepest statement so far.
    pub(crate) fn with_stack<T>(&self, future: impl Future<Output = T>) -> impl Future<Output = T> {
        let mut future = Box::pin(future);
        poll_fn(move |waker| with_stack(self.depth.load(Relaxed), || future.as_mut().poll(waker)))
    }
}
