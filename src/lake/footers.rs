//! What the footers of a table's Parquet files say, read once per version of each file.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::Statistics;
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::physical_expr::LexOrdering;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore};
use parking_lot::Mutex;
use parquet::file::metadata::{PageIndexPolicy, ParquetMetaData};

use super::location::file_name;
use super::morsels::unreadable;
use super::parquet::{file_statistics, recoded_schema, without_bounds_beside_nulls};
use super::schemas;
use crate::error::{Error, Result};

#[derive(Debug, Default)]
pub struct Footers(Mutex<HashMap<Path, Footer>>);

#[derive(Debug, Clone)]
struct Footer {
    version: ObjectMeta,
    schema: SchemaRef,
    /// In terms of the table's schema, once a scan has needed them.
    statistics: Option<Arc<Statistics>>,
}

/// How a table reads its files.
pub struct Reading<'a> {
    pub format: &'a dyn FileFormat,
    pub store: &'a Arc<dyn ObjectStore>,
    /// Without the partition columns.
    pub schema: &'a SchemaRef,
    /// Whether the schema comes from the files that the table had when it was made.
    pub inferred: bool,
    pub orderings: &'a [LexOrdering],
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
        let mut schema = schema.map_err(|error| unreadable(store, &file.location, &error))?;
        if let Some(footer) = parquet_footer(state, format, store, file).await? {
            schema = Arc::new(recoded_schema(&schema, &footer));
        }
        let footer = Footer {
            version: file.clone(),
            schema: Arc::clone(&schema),
            statistics: None,
        };
        self.0.lock().insert(file.location.clone(), footer);
        Ok(schema)
    }

    /// Checks each of `files` against the table, and adds its statistics.
    pub async fn describe(
        &self,
        state: &dyn Session,
        reading: &Reading<'_>,
        files: Vec<PartitionedFile>,
    ) -> Result<Vec<PartitionedFile>> {
        let describe = async |file: PartitionedFile| -> Result<_> {
            let meta = &file.object_meta;
            let statistics = match self.known(meta).and_then(|known| known.statistics) {
                Some(statistics) => statistics,
                None => self.statistics(state, reading, meta).await?,
            };
            let mut file = file.with_statistics(statistics).with_ordering(None);
            without_bounds_beside_nulls(&mut file, reading.orderings);
            Ok(file)
        };
        let files: Vec<_> = files.into_iter().map(describe).collect();
        let files = stream::iter(files).buffered(super::concurrency(state));
        files.try_collect().await
    }

    async fn statistics(
        &self,
        state: &dyn Session,
        reading: &Reading<'_>,
        file: &ObjectMeta,
    ) -> Result<Arc<Statistics>> {
        let (format, store, schema) = (reading.format, reading.store, reading.schema);
        let own = self.schema(state, format, store, file).await?;
        let refuse = |misfit| refusal(misfit, store, file);
        schemas::check(&own, schema, reading.inferred).map_err(refuse)?;
        let statistics = match parquet_footer(state, format, store, file).await? {
            Some(footer) => file_statistics(&footer, &own, schema)
                .map_err(|error| unreadable(store, &file.location, &error))?,
            None => Statistics::new_unknown(schema),
        };
        if reading.inferred {
            schemas::check_nulls(&own, schema, &statistics).map_err(refuse)?;
        }
        let statistics = Arc::new(statistics);
        if let Some(known) = self.0.lock().get_mut(&file.location) {
            known.statistics = (known.version == *file).then(|| Arc::clone(&statistics));
        }
        Ok(statistics)
    }

    fn known(&self, file: &ObjectMeta) -> Option<Footer> {
        let footers = self.0.lock();
        let known = footers.get(&file.location);
        known.filter(|footer| footer.version == *file).cloned()
    }
}

/// `None` for another format, and for an encrypted file, which only DataFusion's own calls open.
pub async fn parquet_footer(
    state: &dyn Session,
    format: &dyn FileFormat,
    store: &Arc<dyn ObjectStore>,
    file: &ObjectMeta,
) -> Result<Option<Arc<ParquetMetaData>>> {
    let is_plain = |format: &&ParquetFormat| {
        let crypto = &format.options().crypto;
        crypto.file_decryption.is_none() && crypto.factory_id.is_none()
    };
    let Some(format) = format.downcast_ref::<ParquetFormat>().filter(is_plain) else {
        return Ok(None);
    };
    let cache = state.runtime_env().cache_manager.get_file_metadata_cache();
    let footer = DFParquetMetadata::new(store, file)
        .with_metadata_size_hint(format.metadata_size_hint())
        .with_file_metadata_cache(Some(cache))
        .with_page_index_policy(Some(PageIndexPolicy::Skip));
    let footer = footer.fetch_metadata().await;
    (footer.map(Some)).map_err(|error| unreadable(store, &file.location, &error))
}

fn refusal((what, hint): schemas::Misfit, store: &dyn ObjectStore, file: &ObjectMeta) -> Error {
    let name = file_name(store, &file.location);
    Error::new(format!("the file {name} {what}")).hint(hint)
}
