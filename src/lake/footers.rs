//! What the footers of a table's Parquet files say, read once per version of each file.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::Statistics;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::physical_expr::LexOrdering;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore};
use parking_lot::Mutex;

use super::table::FileTable;
use crate::error::Result;

#[derive(Debug, Default)]
pub struct Footers(Mutex<HashMap<Path, Footer>>);

#[derive(Debug, Clone)]
struct Footer {
    version: ObjectMeta,
    statistics: Arc<Statistics>,
    ordering: Option<LexOrdering>,
}

impl Footers {
    /// Adds statistics and orderings to `files`.
    pub async fn describe(
        &self,
        state: &dyn Session,
        table: &FileTable,
        files: Vec<PartitionedFile>,
    ) -> Result<Vec<PartitionedFile>> {
        let store = &state.runtime_env().object_store(table.files.store_url())?;
        let describe = async |file: PartitionedFile| -> Result<_> {
            let footer = self.footer(state, table, store, &file.object_meta).await?;
            let file = file.with_statistics(footer.statistics);
            Ok(file.with_ordering(footer.ordering))
        };
        let files: Vec<_> = files.into_iter().map(describe).collect();
        let files = stream::iter(files).buffered(super::concurrency(state));
        files.try_collect().await
    }

    async fn footer(
        &self,
        state: &dyn Session,
        table: &FileTable,
        store: &Arc<dyn ObjectStore>,
        file: &ObjectMeta,
    ) -> Result<Footer> {
        let known = self.0.lock().get(&file.location).cloned();
        if let Some(footer) = known.filter(|footer| footer.version == *file) {
            return Ok(footer);
        }
        let schema = Arc::clone(table.schema.file_schema());
        let footer = (table
            .format
            .infer_stats_and_ordering(state, store, schema, file))
        .await?;
        let footer = Footer {
            version: file.clone(),
            statistics: Arc::new(footer.statistics),
            ordering: footer.ordering,
        };
        self.0.lock().insert(file.location.clone(), footer.clone());
        Ok(footer)
    }
}
