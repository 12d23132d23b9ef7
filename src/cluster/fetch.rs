//! Reads what a finished job left on an executor.

use std::collections::HashMap;
use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use ballista_core::JobId;
use ballista_core::client::BallistaClient;
use ballista_core::execution_plans::create_shuffle_path;
use ballista_core::execution_plans::sort_shuffle::{get_index_path, stream_sort_shuffle_partition};
use ballista_core::serde::protobuf::PartitionLocation;
use ballista_core::serde::scheduler::{PartitionId, ShuffleLayout};
use datafusion::execution::SendableRecordBatchStream;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::MESSAGE_BYTES;
use crate::error::{Error, Result};
use crate::steps::{Parcels, parcels_in};

/// How the error begins. Ballista hands a task's error to the client as text.
const UNFETCHED: &str = "cannot fetch rows from an executor";
/// A machine that is cut off closes no connection.
const PATIENCE: Duration = Duration::from_secs(30);
/// How many outputs are on their way at once, and how much of each.
const AT_ONCE: usize = 4;
const WINDOW_BYTES: u32 = 4 << 20;

pub fn unfetched(cause: &dyn Display) -> Error {
    Error::new(format!("{UNFETCHED}: {cause}"))
}

pub fn is_unfetched(error: &Error) -> bool {
    error.to_string().starts_with(UNFETCHED)
}

/// Where an executor keeps its shuffle files. One that knows reads its own without the network.
pub struct WorkFolder(pub PathBuf);

/// Where one task's rows for one partition of a job's output are.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct JobOutput {
    pub executor: String,
    host: String,
    port: u16,
    job: String,
    stage: usize,
    pub partition: usize,
    pub file: Option<u64>,
    /// The file has all partitions of its task.
    is_shuffle: bool,
    rows: usize,
    pub bytes: usize,
}

impl JobOutput {
    pub fn new(location: PartitionLocation) -> Result<Self> {
        let (Some(executor), Some(id), Some(statistics)) = (
            location.executor_meta,
            location.partition_id,
            location.partition_stats,
        ) else {
            return Err(unfetched(&"the scheduler did not say where they are"));
        };
        Ok(Self {
            executor: executor.id,
            host: executor.host,
            port: executor.port as u16,
            job: id.job_id,
            stage: id.stage_id as usize,
            partition: id.partition_id as usize,
            file: location.file_id,
            is_shuffle: location.is_sort_shuffle,
            rows: statistics.num_rows as usize,
            bytes: statistics.num_bytes as usize,
        })
    }

    pub async fn fetch(&self) -> Result<Vec<RecordBatch>> {
        let batches = Fetcher::new(None).open(self.clone()).await?;
        batches.try_collect().await
    }
}

/// Streams outputs, with one connection to each executor. Ballista's own reader belongs to a stage
/// of the same job, and holds a whole output in memory, however much a hub has made of it.
#[derive(Clone)]
pub struct Fetcher {
    folder: Option<Arc<WorkFolder>>,
    clients: Arc<Mutex<HashMap<String, BallistaClient>>>,
}

impl Fetcher {
    pub fn new(folder: Option<Arc<WorkFolder>>) -> Self {
        let clients = Arc::default();
        Self { folder, clients }
    }

    pub fn parcels(&self, outputs: Vec<JobOutput>) -> Parcels {
        let fetcher = self.clone();
        let opened = stream::iter(outputs).map(move |output| fetcher.clone().open(output));
        let batches = opened.buffered(AT_ONCE).try_flatten();
        let parcels = batches.map_ok(|batch| stream::iter(parcels_in(&batch)).map(Ok));
        parcels.try_flatten().boxed()
    }

    async fn open(self, output: JobOutput) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let batches = match self.open_here(&output) {
            Some(batches) => batches,
            None => in_time(self.open_there(&output)).await??,
        };
        let counted = stream::try_unfold((batches, 0), move |(mut batches, rows)| async move {
            match in_time(batches.try_next()).await? {
                Ok(Some(batch)) => {
                    let rows = rows + batch.num_rows();
                    Ok(Some((batch, (batches, rows))))
                }
                Ok(None) if rows == output.rows => Ok(None),
                Ok(None) => Err(unfetched(&"they are not those that their task wrote")),
                Err(error) => Err(unfetched(&error)),
            }
        });
        Ok(counted.boxed())
    }

    fn open_here(&self, output: &JobOutput) -> Option<SendableRecordBatchStream> {
        let folder = &self.folder.as_ref().filter(|_| output.is_shuffle)?.0;
        let (job, partition) = (JobId::new(output.job.as_str()), output.partition);
        let path = create_shuffle_path(folder, &job, output.stage, partition, output.file, true);
        let path = path.ok()?;
        stream_sort_shuffle_partition(&path, &get_index_path(&path), partition).ok()
    }

    async fn open_there(&self, output: &JobOutput) -> Result<SendableRecordBatchStream> {
        let known = self.clients.lock().get(&output.executor).cloned();
        let mut client = match known {
            Some(client) => client,
            None => connect(output).await?,
        };
        (self.clients.lock()).insert(output.executor.clone(), client.clone());
        let id = PartitionId::new(&output.job.as_str().into(), output.stage, output.partition);
        let layout = match output.is_shuffle {
            true => ShuffleLayout::Sort,
            false => ShuffleLayout::Passthrough,
        };
        let batches = client.fetch_partition(&output.executor, &id, output.file, layout, false);
        batches.await.map_err(|error| unfetched(&error))
    }
}

async fn connect(output: &JobOutput) -> Result<BallistaClient> {
    let (host, port) = (&output.host, output.port);
    // Outputs that wait for their turn must leave the connection room for the one being read.
    let (all, each) = (2 * AT_ONCE as u32 * WINDOW_BYTES, WINDOW_BYTES);
    let client = BallistaClient::try_new(host, port, MESSAGE_BYTES, false, None, 1, 100, all, each);
    client.await.map_err(|error| unfetched(&error))
}

async fn in_time<T>(work: impl Future<Output = T>) -> Result<T> {
    let done = tokio::time::timeout(PATIENCE, work).await;
    done.map_err(|_| unfetched(&"it does not answer"))
}
