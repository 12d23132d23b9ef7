//! One version of a table: its columns and, once a scan needs them, its files.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::datasource::listing::PartitionedFile;
use deltalake_core::kernel::{self, DeletionVectorDescriptor, LogicalFileView, StorageType};
use object_store::ObjectMeta;
use object_store::path::Path;
use tokio::sync::OnceCell;

use super::Log;
use super::columns::Columns;
use super::deletions::Vector;
use super::features::check_readable;
use crate::error::{Error, Result};
use crate::lake::{self, Location};

#[derive(Debug)]
pub struct Snapshot {
    pub columns: Columns,
    location: Location,
    log: Log,
    logged: kernel::Snapshot,
    files: OnceCell<Vec<DataFile>>,
}

#[derive(Debug)]
pub struct DataFile {
    /// With its partition values.
    pub file: PartitionedFile,
    pub vector: Option<Vector>,
    /// What its footer says, which counts deleted rows too.
    pub statistics: OnceCell<Arc<datafusion::common::Statistics>>,
}

impl Snapshot {
    /// The given version, or else the newest.
    pub async fn load(
        state: &dyn Session,
        location: &Location,
        version: Option<u64>,
    ) -> Result<Self> {
        let store = lake::store(state.runtime_env(), location.url())?;
        let log = Log::open(store, location.path().clone(), location.to_string());
        let logged = log.snapshot(version).await?;
        check_readable(&log, logged.protocol())?;
        let parquet = &state.config_options().execution.parquet;
        let columns = Columns::of(&logged, parquet.schema_force_view_types);
        Ok(Self {
            columns: columns.map_err(|cause| log.unreadable(cause))?,
            location: location.clone(),
            log,
            logged,
            files: OnceCell::new(),
        })
    }

    pub fn version(&self) -> u64 {
        self.logged.version()
    }

    /// In the order of their paths.
    pub async fn files(&self) -> Result<&[DataFile]> {
        let list = || async {
            let logged = self.log.files(&self.logged).await?;
            let files = logged.iter().map(|file| self.data_file(file));
            let mut files = files.collect::<Result<Vec<_>>>()?;
            files.sort_unstable_by(|a, b| a.file.path().cmp(b.file.path()));
            Ok::<_, Error>(files)
        };
        Ok(self.files.get_or_try_init(list).await?)
    }

    fn data_file(&self, logged: &LogicalFileView) -> Result<DataFile> {
        // The library has undone the log's escapes.
        let escapes = [("%", "%25"), ("#", "%23"), ("?", "%3F"), ("\\", "%5C")];
        let escape = |path: String, (plain, escaped): (&str, &str)| path.replace(plain, escaped);
        let reference = escapes.into_iter().fold(logged.path().into_owned(), escape);
        let meta = ObjectMeta {
            location: self.resolve(&reference)?,
            ..ObjectMeta::try_from(logged).map_err(|error| self.log.unreadable(error))?
        };
        let values = (self.columns).partition_values(&logged.partition_values_map());
        let values = values.map_err(|cause| self.log.unreadable(cause))?;
        let vector = logged.deletion_vector_descriptor();
        Ok(DataFile {
            file: PartitionedFile::from(meta).with_partition_values(values),
            vector: vector.map(|vector| self.vector(vector)).transpose()?,
            statistics: OnceCell::new(),
        })
    }

    fn vector(&self, mut descriptor: DeletionVectorDescriptor) -> Result<Vector> {
        let mut folder = self.location.path().clone();
        if descriptor.storage_type == StorageType::AbsolutePath {
            let file = self.resolve(&descriptor.path_or_inline_dv)?;
            descriptor.path_or_inline_dv = file.filename().unwrap_or_default().to_owned();
            folder = file.parent().unwrap_or_default();
        }
        let folder = folder.to_string();
        Ok(Vector { folder, descriptor })
    }

    /// A URL in the log is relative to the table or, in a shallow clone, absolute.
    fn resolve(&self, reference: &str) -> Result<Path> {
        let fault = |what| (self.log).unreadable(format!("its file '{reference}' {what}"));
        let table = self.location.url();
        let url = table
            .join(reference)
            .map_err(|_| fault("has no valid URL"))?;
        let both_s3 = url.scheme().starts_with("s3") && table.scheme().starts_with("s3");
        if !(both_s3 || url.scheme() == table.scheme()) || url.host() != table.host() {
            return Err(fault("is in another store than the table")
                .hint("read the table that this one is a shallow clone of, or make a deep clone"));
        }
        Path::from_url_path(url.path()).map_err(|_| fault("has no valid path"))
    }
}
