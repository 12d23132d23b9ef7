//! One table's `_delta_log`, read by `deltalake-core` through the session's own store.

use std::fmt;
use std::sync::Arc;

use deltalake_core::DeltaTableError;
use deltalake_core::kernel::{
    Action, DeletionVectorDescriptor, LogicalFileView, Snapshot, StorageType,
};
use deltalake_core::logstore::{LogStoreRef, StorageConfig, default_logstore, get_actions};
use futures::TryStreamExt;
use object_store::ObjectStore;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use url::Url;

use crate::error::{Error, Result};

/// Where the library takes every table to be. It mangles a real URL with `%` or a space in it, so
/// it gets a store that starts at the table. It sorts listings only for a host that ends like this.
const ROOT: &str = "delta://table--x-s3/";

#[derive(Debug, Clone)]
pub struct Log {
    store: LogStoreRef,
    /// How messages name the table.
    name: String,
}

impl Log {
    pub fn open(store: Arc<dyn ObjectStore>, folder: Path, name: String) -> Self {
        let store: Arc<dyn ObjectStore> = Arc::new(PrefixStore::new(store, folder));
        let root = Url::parse(ROOT).expect("a valid URL");
        let store = default_logstore(Arc::clone(&store), store, &root, &StorageConfig::default());
        Self { store, name }
    }

    /// The newest version; `None` if the folder has no log.
    pub async fn latest(&self) -> Result<Option<Snapshot>> {
        match Snapshot::try_new(&*self.store, None).await {
            Ok(snapshot) => Ok(Some(snapshot)),
            Err(DeltaTableError::NotATable(_)) => Ok(None),
            Err(DeltaTableError::KernelError(delta_kernel::Error::MaxCatalogVersion(_))) => {
                Err(self.unreadable("dfchase lacks the table feature catalogManaged"))
            }
            Err(error) => Err(self.unreadable(error)),
        }
    }

    /// The given version, or else the newest.
    pub async fn snapshot(&self, version: Option<u64>) -> Result<Snapshot> {
        let missing = || {
            Error::new(format!("there is no Delta table at {}", self.name))
                .hint("give the folder that holds _delta_log")
        };
        let Some(version) = version else {
            return self.latest().await?.ok_or_else(missing);
        };
        let error = match Snapshot::try_new(&*self.store, Some(version)).await {
            Ok(snapshot) => return Ok(snapshot),
            Err(error) => error,
        };
        let latest = self.latest().await?.ok_or_else(missing)?.version();
        let refusal = Error::new(format!("{self} has no version {version}"));
        Err(match error {
            _ if version > latest => refusal.hint(format!("its newest version is {latest}")),
            DeltaTableError::NotATable(_) => refusal.hint("its log no longer goes back that far"),
            error => self.unreadable(error),
        })
    }

    /// The data files of a version.
    pub async fn files(&self, snapshot: &Snapshot) -> Result<Vec<LogicalFileView>> {
        let files = snapshot.file_views(&*self.store, None).try_collect();
        files.await.map_err(|error| self.unreadable(error))
    }

    /// What one commit did; `None` if the log does not have it.
    pub async fn actions(&self, version: u64) -> Result<Option<Vec<Action>>> {
        let read = async {
            let commit = self.store.read_commit_entry(version).await?;
            commit.map(|bytes| get_actions(version, &bytes)).transpose()
        };
        read.await.map_err(|error| self.unreadable(error))
    }

    /// The numbers of the rows that a deletion vector deletes, in order. An absolute path in
    /// `vector` must have been cut down to the name of a file in this folder.
    pub(super) async fn deleted_rows(&self, vector: &DeletionVectorDescriptor) -> Result<Vec<u64>> {
        use delta_kernel::actions::deletion_vector::DeletionVectorDescriptor as Readable;
        let mut vector = vector.clone();
        if vector.storage_type == StorageType::AbsolutePath {
            vector.path_or_inline_dv.insert_str(0, ROOT);
        }
        let storage = self.store.engine(None).storage_handler();
        let root = self.store.root_url().clone();
        self.blocking(move || Readable::try_from(vector)?.row_indexes(storage, &root))
            .await
    }

    /// Writes a checkpoint of `version` if the last one is at least `interval` commits older.
    /// Returns whether it did.
    pub async fn checkpoint(&self, version: u64, interval: u64) -> Result<bool> {
        let engine = self.store.engine(None);
        self.blocking(move || {
            let builder = delta_kernel::Snapshot::builder_for(ROOT).at_version(version);
            let snapshot = builder.build(&*engine)?;
            let last = snapshot.log_segment().checkpoint_version.unwrap_or(0);
            let is_due = version - last >= interval;
            if is_due {
                snapshot.checkpoint(&*engine, None)?;
            }
            Ok(is_due)
        })
        .await
    }

    /// The kernel waits for the store on the thread that calls it.
    async fn blocking<T: Send + 'static>(
        &self,
        call: impl FnOnce() -> Result<T, delta_kernel::Error> + Send + 'static,
    ) -> Result<T> {
        let outcome = tokio::task::spawn_blocking(call).await;
        let outcome = outcome.map_err(|error| self.unreadable(error))?;
        outcome.map_err(|error| self.unreadable(error))
    }

    pub fn unreadable(&self, cause: impl fmt::Display) -> Error {
        let cause = cause.to_string().replace(ROOT, "");
        // The kernel adds a backtrace if the environment asks for them.
        let cause = cause.split("\n   0: ").next().unwrap_or_default();
        Error::new(format!("cannot use {self}: {cause}"))
    }
}

impl fmt::Display for Log {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the Delta table {}", self.name)
    }
}
