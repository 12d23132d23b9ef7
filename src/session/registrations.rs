//! Undoes a statement's changes to the registered tables if it fails or is cancelled.

use std::sync::Arc;

use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::common::TableReference;
use datafusion::execution::SessionState;

use crate::error::Result;

#[derive(Default)]
pub struct Registrations(Vec<Saved>);

struct Saved {
    schema: Arc<dyn SchemaProvider>,
    name: String,
    provider: Option<Arc<dyn TableProvider>>,
}

impl Registrations {
    /// Notes what is registered as `table` now.
    pub async fn save(&mut self, state: &SessionState, table: &TableReference) -> Result<()> {
        let schema = state.schema_for_ref(table.clone())?;
        let name = table.table().to_owned();
        let provider = match schema.table_exist(&name) {
            true => schema.table(&name).await?,
            false => None,
        };
        self.0.push(Saved {
            schema,
            name,
            provider,
        });
        Ok(())
    }

    pub fn keep(&mut self) {
        self.0.clear();
    }
}

impl Drop for Registrations {
    fn drop(&mut self) {
        // A schema that refuses these calls refused the statement's too, so nothing has changed.
        for Saved {
            schema,
            name,
            provider,
        } in self.0.drain(..).rev()
        {
            let _ = schema.deregister_table(&name);
            if let Some(provider) = provider {
                let _ = schema.register_table(name, provider);
            }
        }
    }
}
