//! What the footers of a table's Parquet files say, read once per version of each file.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::Statistics;
use datafusion::common::stats::Precision;
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::physical_expr::LexOrdering;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore};
use parking_lot::Mutex;

use super::location::file_name;
use super::morsels::unreadable;
use super::schemas;
use super::table::FileTable;
use crate::error::{Error, Result};

#[derive(Debug, Default)]
pub struct Footers(Mutex<HashMap<Path, Footer>>);

#[derive(Debug, Clone)]
struct Footer {
    version: ObjectMeta,
    schema: SchemaRef,
    /// In terms of the table's schema, once a scan has needed them.
    summary: Option<(Arc<Statistics>, Option<LexOrdering>)>,
}

impl Footers {
    /// One file's own schema, in any format.
    pub async fn schema(
        &self,
        state: &dyn Session,
        format: &dyn FileFormat,
        store: &Arc<dyn ObjectStore>,
        file: &ObjectMeta,
    ) -> Result<SchemaRef> {
        if let Some(footer) = self.known(file) {
            return Ok(footer.schema);
        }
        // DataFusion's cache goes by path, size and time, which on S3 is in whole seconds.
        let cache = state.runtime_env().cache_manager.get_file_metadata_cache();
        if cache
            .get(&file.location)
            .is_some_and(|old| old.meta != *file)
        {
            cache.remove(&file.location);
        }
        let schema = format
            .infer_schema(state, store, std::slice::from_ref(file))
            .await;
        let schema = schema.map_err(|error| unreadable(store, &file.location, &error))?;
        let footer = Footer {
            version: file.clone(),
            schema: Arc::clone(&schema),
            summary: None,
        };
        self.0.lock().insert(file.location.clone(), footer);
        Ok(schema)
    }

    /// Checks each of `files` against the table, and adds its statistics and ordering.
    pub async fn describe(
        &self,
        state: &dyn Session,
        table: &FileTable,
        store: &Arc<dyn ObjectStore>,
        files: Vec<PartitionedFile>,
    ) -> Result<Vec<PartitionedFile>> {
        let describe = async |file: PartitionedFile| -> Result<_> {
            let meta = &file.object_meta;
            let (statistics, ordering) = match self.known(meta).and_then(|known| known.summary) {
                Some(summary) => summary,
                None => self.summarize(state, table, store, meta).await?,
            };
            Ok(file.with_statistics(statistics).with_ordering(ordering))
        };
        let files: Vec<_> = files.into_iter().map(describe).collect();
        let files = stream::iter(files).buffered(super::concurrency(state));
        files.try_collect().await
    }

    async fn summarize(
        &self,
        state: &dyn Session,
        table: &FileTable,
        store: &Arc<dyn ObjectStore>,
        file: &ObjectMeta,
    ) -> Result<(Arc<Statistics>, Option<LexOrdering>)> {
        let own = self.schema(state, &*table.format, store, file).await?;
        let schema = table.schema.file_schema();
        schemas::check(&own, schema, table.inferred)
            .map_err(|misfit| refusal(misfit, store, file))?;
        let footer =
            (table.format).infer_stats_and_ordering(state, store, Arc::clone(schema), file);
        let mut footer = footer
            .await
            .map_err(|e| unreadable(store, &file.location, &e))?;
        for (field, column) in schema
            .fields()
            .iter()
            .zip(&mut footer.statistics.column_statistics)
        {
            // Bounds and order need not survive a cast.
            let as_text = |a: &DataType, b: &DataType| a.is_string() && b.is_string();
            let (wanted, found) = (field.data_type(), own.fields().find(field.name()));
            if found.is_some_and(|(_, own)| {
                own.data_type() != wanted && !as_text(own.data_type(), wanted)
            }) {
                (column.min_value, column.max_value) = (Precision::Absent, Precision::Absent);
                footer.ordering = None;
            }
        }
        let summary = (Arc::new(footer.statistics), footer.ordering);
        if let Some(known) = self.0.lock().get_mut(&file.location) {
            known.summary = (known.version == *file).then(|| summary.clone());
        }
        Ok(summary)
    }

    fn known(&self, file: &ObjectMeta) -> Option<Footer> {
        let footers = self.0.lock();
        let known = footers.get(&file.location);
        known.filter(|footer| footer.version == *file).cloned()
    }
}

fn refusal((what, hint): schemas::Misfit, store: &dyn ObjectStore, file: &ObjectMeta) -> Error {
    let name = file_name(store, &file.location);
    Error::new(format!("the file {name} {what}")).hint(hint)
}
