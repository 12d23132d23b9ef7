//! Reads what a finished job left on an executor.

use std::collections::BTreeMap;
use std::fmt::Display;

use arrow::array::RecordBatch;
use ballista_core::client::BallistaClient;
use ballista_core::serde::protobuf::PartitionLocation;
use ballista_core::serde::scheduler::{PartitionId, ShuffleLayout};
use futures::TryStreamExt;
use serde::{Deserialize, Serialize};

use super::MESSAGE_BYTES;
use crate::error::{Error, Result};

/// How the error begins. Ballista hands a task's error to the client as text.
const UNFETCHED: &str = "cannot fetch rows from an executor";

pub fn unfetched(cause: &dyn Display) -> Error {
    Error::new(format!("{UNFETCHED}: {cause}"))
}

pub fn is_unfetched(error: &Error) -> bool {
    error.to_string().starts_with(UNFETCHED)
}

/// Where one partition of a job's last stage is.
#[derive(Debug, Serialize, Deserialize)]
pub struct JobOutput {
    executor: String,
    host: String,
    port: u16,
    job: String,
    stage: usize,
    partition: usize,
    file: Option<u64>,
}

impl JobOutput {
    /// When the last stage runs again, Ballista lists its earlier outputs too. The later ones count.
    pub fn latest(locations: Vec<PartitionLocation>) -> Result<Vec<Self>> {
        let mut latest = BTreeMap::new();
        for location in locations {
            let (Some(executor), Some(id)) = (location.executor_meta, location.partition_id) else {
                return Err(unfetched(&"the scheduler did not say where they are"));
            };
            let output = Self {
                executor: executor.id,
                host: executor.host,
                port: executor.port as u16,
                job: id.job_id,
                stage: id.stage_id as usize,
                partition: id.partition_id as usize,
                file: location.file_id,
            };
            latest.insert(output.partition, output);
        }
        Ok(latest.into_values().collect())
    }

    pub async fn fetch(&self) -> Result<Vec<RecordBatch>> {
        let (host, port) = (&self.host, self.port);
        let client = BallistaClient::try_new(host, port, MESSAGE_BYTES, false, None, 1, 100, 0, 0);
        let mut client = client.await.map_err(|error| unfetched(&error))?;
        let id = PartitionId::new(&self.job.as_str().into(), self.stage, self.partition);
        // Only a stage that feeds a shuffle has another layout.
        let layout = ShuffleLayout::Passthrough;
        let batches = client.fetch_partition(&self.executor, &id, self.file, layout, false);
        let batches = batches.await.map_err(|error| unfetched(&error))?;
        (batches.try_collect().await).map_err(|error| unfetched(&error))
    }
}
