//! The calls to a location's store that only Delta tables need.

use std::sync::Arc;

use bytes::Bytes;
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use object_store::Error::NotImplemented;
use object_store::{ObjectStoreExt, PutMode};
use parquet::file::metadata::ParquetMetaData;

use super::Folder;
use crate::error::{Error, Result};
use crate::lake::delta::Log;
use crate::output::layout::{DELTA_LOG, RunId, STAGING};

/// Enough for most footers, which then take one request.
const FOOTER_BYTES: usize = 256 << 10;

impl Folder {
    /// The log of the Delta table in the folder `table`.
    pub fn log(&self, table: &str) -> Result<Log> {
        let name = format!("'{table}' in {}", self.location);
        Ok(Log::open(Arc::clone(&self.store), self.path(table)?, name))
    }

    /// The folders that may hold tables.
    pub async fn subfolders(&self) -> Result<Vec<String>> {
        let level = (self.store.list_with_delimiter(Some(self.location.path()))).await;
        let folders = level.map_err(|e| self.cannot("list", e))?.common_prefixes;
        let names = folders.iter().flat_map(|folder| folder.filename());
        let names = names.filter(|name| *name != STAGING);
        Ok(names.map(str::to_owned).collect())
    }

    pub async fn footer(&self, name: &str) -> Result<Arc<ParquetMetaData>> {
        let file = self.store.head(&self.path(name)?).await;
        let file = file.map_err(|error| self.cannot("read", error))?;
        let footer = DFParquetMetadata::new(&*self.store, &file);
        let footer = footer.with_metadata_size_hint(Some(FOOTER_BYTES));
        (footer.fetch_metadata().await)
            .map_err(|error| Error::from(error).context(&format!("cannot read {}", self.location)))
    }

    /// Writes a file in one step, unless it exists. Returns whether the file is this one.
    pub async fn create(&self, name: &str, contents: Bytes, run: &RunId) -> Result<bool> {
        // Some stores ignore the condition.
        if self.read(name).await?.is_some() {
            return Ok(false);
        }
        let path = self.path(name)?;
        let written = if self.is_local() {
            // It must be on disk before it has its name, or a power cut could leave half of it.
            let draft = format!("{}/_commit.json", run.staging());
            self.write(&draft, contents.clone()).await?;
            let draft = self.path(&draft)?;
            self.store.copy_if_not_exists(&draft, &path).await
        } else {
            let (payload, mode) = (contents.clone().into(), PutMode::Create.into());
            match self.store.put_opts(&path, payload, mode).await {
                Err(NotImplemented { .. }) => self.store.put(&path, contents.clone().into()).await,
                outcome => outcome,
            }
            .map(drop)
        };
        // A write may have got through although its answer did not.
        match (self.read(name).await?, written) {
            (Some((found, _)), _) if found == contents => self.sync([name]).await.map(|()| true),
            (Some(_), _) => Ok(false),
            (None, Err(error)) => Err(self.cannot("write to", error)),
            (None, Ok(())) => Err(Error::new(format!(
                "the store of {} accepted '{name}', but does not have it",
                self.location
            ))),
        }
    }

    pub async fn sync_checkpoint(&self, table: &str, version: u64) -> Result<()> {
        let checkpoint = format!("{table}/{DELTA_LOG}/{version:020}.checkpoint.parquet");
        let pointer = format!("{table}/{DELTA_LOG}/_last_checkpoint");
        self.sync([checkpoint.as_str(), pointer.as_str()]).await
    }
}
