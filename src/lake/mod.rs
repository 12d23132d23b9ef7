//! Sources as they really are: object stores, listings and file formats.

mod files;
mod footers;
mod listing;
mod location;
mod overlap;
mod table;

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::execution::SessionState;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::prelude::SessionContext;
use object_store::ObjectStore;
use object_store::path::Path;
use url::Url;

use crate::error::{Error, Result};
pub use location::{Location, disk_path};
pub use overlap::refuse_overlap;

/// A context that reads `s3://` locations, `FROM 'path'` and files as people save them.
pub fn context(state: SessionState) -> SessionContext {
    SessionContext::new_with_state(state)
}

/// A table of exactly these Parquet files in `folder`. Nothing is read until it is scanned.
pub fn parquet_files(
    folder: &Location,
    paths: Vec<Path>,
    schema: SchemaRef,
) -> Arc<dyn TableProvider> {
    let files = files::Files::Exactly(Box::new(folder.clone()), paths);
    let format = Arc::new(ParquetFormat::new());
    Arc::new(table::FileTable::new(files, format, schema.into()))
}

/// The store that holds `url`.
pub fn store(runtime: &RuntimeEnv, url: &Url) -> Result<Arc<dyn ObjectStore>> {
    runtime.object_store_registry.get_store(url).map_err(|_| {
        let scheme = url.scheme();
        Error::new(format!(
            "locations that start with {scheme}:// are not supported"
        ))
        .hint("use a local path or s3://bucket/path")
    })
}

/// A failed call to a store, after `doing`.
pub fn storage_error(doing: impl std::fmt::Display, error: object_store::Error) -> Error {
    match error {
        object_store::Error::Generic { source, .. } => Error::new(format!("{doing}: {source}")),
        error => Error::new(format!("{doing}: {error}")),
    }
}

/// How many files to look at, at a time.
fn concurrency(state: &dyn Session) -> usize {
    state
        .config_options()
        .execution
        .meta_fetch_concurrency
        .get()
}
