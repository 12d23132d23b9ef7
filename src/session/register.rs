//! Tables that a program hands to the session, where a script would create them.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::TableReference;

use super::ChaseSession;
use super::run::Run;
use crate::error::Result;

impl ChaseSession {
    /// Refuses the name of a target table or of a result's table.
    pub(crate) async fn check_source_name(&self, name: &str) -> Result<()> {
        let workspace = self.workspace.lock().await;
        Run::new(self, self.context.state()).refuse_name(&TableReference::bare(name), &workspace)
    }

    /// Makes `table` the source with exactly this `name`, in the place of any other.
    pub(crate) async fn register(&self, name: &str, table: Arc<dyn TableProvider>) -> Result<()> {
        let mut workspace = self.workspace.lock().await;
        let (run, name) = (
            Run::new(self, self.context.state()),
            TableReference::bare(name),
        );
        run.refuse_name(&name, &workspace)?;
        workspace.log.replaced(&run.full_name(&name));
        self.context.deregister_table(name.clone())?;
        self.context.register_table(name, table)?;
        Ok(())
    }
}
