//! A DataFusion session that also understands this crate's statements.

use std::sync::Arc;

use datafusion::prelude::{DataFrame, SessionContext};

use crate::error::Result;
use crate::progress::Progress;
use crate::sql::Script;

/// Adds targets, dependencies, mappings and `CHASE` to a [`SessionContext`].
pub struct ChaseSession {
    context: SessionContext,
    progress: Arc<Progress>,
}

impl ChaseSession {
    /// Wraps `context`. Its tables and functions can be used in mappings.
    pub fn new(context: SessionContext) -> Self {
        Self {
            context,
            progress: Arc::default(),
        }
    }

    /// The wrapped context, where the target tables appear after a chase.
    pub fn context(&self) -> &SessionContext {
        &self.context
    }

    /// Runs the statements of `script` in order, and returns the rows of the last.
    pub async fn sql(&self, _script: &str) -> Result<DataFrame> {
        todo!()
    }

    /// The warnings that statements have raised since the last call.
    pub fn take_warnings(&self) -> Vec<String> {
        todo!()
    }

    /// Runs the script's next statement; `None` at its end. A statement without rows gives a frame
    /// without columns. Dropping the future cancels the statement.
    pub(crate) async fn run_next(&self, _script: &mut Script) -> Option<Result<DataFrame>> {
        todo!()
    }

    pub(crate) fn progress(&self) -> &Arc<Progress> {
        &self.progress
    }

    /// The names of target tables, their columns, mappings and dependencies, for completion.
    pub(crate) fn defined_names(&self) -> Vec<String> {
        todo!()
    }
}
