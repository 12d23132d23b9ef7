//! Sources as they really are: object stores, listings and file formats.

mod csv;
#[cfg_attr(not(feature = "delta"), path = "without_delta.rs")]
pub mod delta;
mod factory;
mod files;
mod footers;
mod json;
mod listing;
mod listing_tables;
mod location;
mod morsels;
mod overlap;
mod parquet;
mod partitioned;
mod paths;
mod plans;
mod reader;
mod s3;
mod schemas;
mod source;
mod spelling;
mod table;
mod table_formats;
mod text;
mod time_units;

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::{DynamicFileCatalog, Session, TableProvider};
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::execution::SessionState;
use datafusion::execution::object_store::ObjectStoreRegistry;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::SessionContext;
use object_store::ObjectStore;
use object_store::path::Path;
use url::Url;

#[cfg(feature = "delta")]
pub use self::parquet::file_statistics;
use crate::error::{Error, Result};
pub use location::{Location, disk_path};
pub use overlap::refuse_overlap;
pub use plans::{SourceVersion, source_versions};
pub use source::Cover;
pub use spelling::keep_spellings;

/// A context that reads `s3://` locations, `FROM 'path'` and files as people save them.
pub fn context(state: SessionState) -> SessionContext {
    let catalogs = Arc::clone(state.catalog_list());
    let context = SessionContext::new_with_state(state);
    install(&context);
    let paths = Arc::new(paths::PathTables(context.state_weak_ref()));
    context.register_catalog_list(Arc::new(DynamicFileCatalog::new(catalogs, paths)));
    context
}

/// Takes over `CREATE EXTERNAL TABLE` from DataFusion's factories, but not from a user's own.
pub fn install(context: &SessionContext) {
    listing_tables::install(context);
    let state = context.state_ref();
    for (format, slot) in state.write().table_factories_mut() {
        // A factory cannot be downcast, so it is known by its name.
        let name = format!("{slot:?}");
        let is_stock = name.starts_with("DefaultTableFactory") || name == "ListingTableFactory";
        if is_stock && format != "AVRO" {
            let stock = Arc::clone(slot);
            *slot = Arc::new(factory::Factory { stock });
        }
    }
    (state.write().table_factories_mut())
        .entry("DELTA".to_owned())
        .or_insert_with(|| Arc::new(factory::DeltaFactory));
}

/// Makes tables that DataFusion lists itself, such as a user's own, see the files of now.
pub fn forget_listings(runtime: &RuntimeEnv) {
    if let Some(listings) = runtime.cache_manager.get_list_files_cache() {
        listings.clear();
    }
}

/// Gives a `COPY` our sink for partitions, opens its store, and takes the `aws.*` options out of its plan.
pub async fn prepare(runtime: &RuntimeEnv, plan: &mut LogicalPlan) -> Result<()> {
    if let LogicalPlan::Copy(copy) = plan {
        partitioned::cover_copy(copy)?;
    }
    match plan {
        LogicalPlan::Copy(copy) if copy.output_url.starts_with("s3") => {
            let location = Location::folder(&copy.output_url)?;
            let registry = &*runtime.object_store_registry;
            s3::configure(registry, location.url(), &mut copy.options).await?;
            store(runtime, location.url()).map(drop)
        }
        LogicalPlan::Explain(explain) if matches!(*explain.plan, LogicalPlan::Copy(_)) => {
            explain.stringified_plans.clear();
            Box::pin(prepare(runtime, Arc::make_mut(&mut explain.plan))).await
        }
        LogicalPlan::Analyze(analyze) if matches!(*analyze.input, LogicalPlan::Copy(_)) => {
            Box::pin(prepare(runtime, Arc::make_mut(&mut analyze.input))).await
        }
        _ => Ok(()),
    }
}

/// Stores for a process that runs plans made elsewhere: buckets open with its own AWS settings.
#[cfg_attr(not(feature = "cluster"), allow(dead_code))]
pub fn registry() -> Arc<dyn ObjectStoreRegistry> {
    Arc::new(s3::Registry::default())
}

/// A table of exactly these Parquet files in `folder`. Nothing is read until it is scanned.
pub fn parquet_files(
    folder: &Location,
    paths: Vec<Path>,
    schema: SchemaRef,
) -> Arc<dyn TableProvider> {
    let files = files::Files::Exactly(Box::new(folder.clone()), paths);
    let format = Arc::new(ParquetFormat::new());
    let mut table = table::FileTable::new(files, format, schema.into());
    // `OPTIMIZE` in delta-rs marks ids as a type of Arrow's that has no cast to theirs.
    table.cover.renames = Some(Arc::default());
    Arc::new(table)
}

/// The store that holds `url`. A bucket that has none yet gets one, from the environment.
pub fn store(runtime: &RuntimeEnv, url: &Url) -> Result<Arc<dyn ObjectStore>> {
    s3::find_or_open(&*runtime.object_store_registry, url)
}

/// A failed call to a store, after `doing`.
pub fn storage_error(doing: impl std::fmt::Display, error: object_store::Error) -> Error {
    Error::new(format!("{doing}: {}", cause(error)))
}

fn cause(error: object_store::Error) -> String {
    match error {
        object_store::Error::Generic { source, .. } => source.to_string(),
        error => error.to_string(),
    }
}

/// How many files to look at, at a time.
fn concurrency(state: &dyn Session) -> usize {
    let options = &state.config_options().execution;
    options.meta_fetch_concurrency.get()
}
