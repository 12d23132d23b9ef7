//! Submits a plan to a scheduler, waits for it, and fetches its rows.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use async_trait::async_trait;
use ballista_core::client::BallistaClient;
use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use ballista_core::serde::protobuf::{
    self as proto, execute_query_params, execute_query_result, job_status,
};
use datafusion::config::ConfigOptions;
use datafusion::execution::SessionState;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion_proto::physical_plan::AsExecutionPlan;
use datafusion_proto::protobuf::PhysicalPlanNode;
use futures::TryStreamExt;
use tonic::transport::{Channel, Endpoint};

use super::distribute::distribute;
use super::servers::NO_EXECUTORS;
use super::{ChaseCodec, MESSAGE_BYTES};
use crate::engine::Cluster;
use crate::error::{Error, Result};

/// How long a scheduler may take to answer, and a first executor to join it.
const PATIENCE: Duration = Duration::from_secs(10);
/// The client does not know how many cores the executors have, and its own say little about it.
const FEWEST_PARTITIONS: usize = 8;

type Scheduler = SchedulerGrpcClient<Channel>;

#[derive(Debug)]
pub struct Client {
    address: String,
}

impl Client {
    pub async fn connect(address: &str) -> Result<Self> {
        let client = Self {
            address: address.to_owned(),
        };
        // Something else may listen there, so ask it a question.
        let question = proto::GetJobStatusParams {
            job_id: String::new(),
        };
        match tokio::time::timeout(PATIENCE, scheduler(address).await?.get_job_status(question))
            .await
        {
            Ok(Ok(_)) => Ok(client),
            Ok(Err(status)) => Err(unreachable(address, status.message())),
            Err(_) => Err(unreachable(address, "it does not answer")),
        }
    }

    async fn ask<T>(
        &self,
        call: impl Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    ) -> Result<T> {
        let cause = match tokio::time::timeout(PATIENCE, call).await {
            Ok(Ok(response)) => return Ok(response.into_inner()),
            Ok(Err(status)) => status.message().to_owned(),
            Err(_) => "it does not answer".to_owned(),
        };
        Err(
            Error::new(format!("lost the scheduler at {}: {cause}", self.address))
                .hint("nothing was published; start the scheduler and run the statement again"),
        )
    }

    async fn submit(
        &self,
        scheduler: &mut Scheduler,
        query: &proto::ExecuteQueryParams,
    ) -> Result<String> {
        let start = Instant::now();
        loop {
            let mut request = tonic::Request::new(query.clone());
            ballista_core::version::insert_version_header(request.metadata_mut());
            let answer = scheduler.execute_query(request).await;
            let refusal = match answer.as_ref().map(|answer| &answer.get_ref().result) {
                Ok(Some(execute_query_result::Result::Success(job))) => {
                    return Ok(job.job_id.clone());
                }
                Ok(other) => format!("{other:?}"),
                Err(status) => status.message().to_owned(),
            };
            if !refusal.contains(NO_EXECUTORS) {
                self.ask(std::future::ready(answer)).await?;
                return Err(remote_error(&refusal));
            }
            if start.elapsed() > PATIENCE / 2 {
                return Err(Error::new(format!(
                    "the cluster at {} has no executors",
                    self.address
                ))
                .hint(format!(
                    "start one with: dfchase executor --scheduler {}",
                    self.address
                )));
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }

    async fn wait(
        &self,
        scheduler: &mut Scheduler,
        job: &str,
    ) -> Result<Vec<proto::PartitionLocation>> {
        let _cancel = Cancel {
            address: &self.address,
            job,
        };
        loop {
            let answer = self
                .ask(scheduler.get_job_status(proto::GetJobStatusParams {
                    job_id: job.to_owned(),
                }))
                .await?;
            let outcome = match answer.status.and_then(|status| status.status) {
                Some(job_status::Status::Successful(done)) => Ok(done.partition_location),
                Some(job_status::Status::Failed(failed)) => Err(remote_error(&failed.error)),
                Some(_) => {
                    tokio::time::sleep(Duration::from_millis(20)).await;
                    continue;
                }
                None => Err(Error::new(format!(
                    "the scheduler at {} has forgotten the job; it may have been restarted",
                    self.address
                ))),
            };
            std::mem::forget(_cancel);
            return outcome;
        }
    }

    async fn metrics(&self, scheduler: &mut Scheduler, job: &str) -> Result<String> {
        let mut stages = self
            .ask(scheduler.get_job_metrics(proto::GetJobMetricsParams {
                job_id: job.to_owned(),
            }))
            .await?
            .stages;
        stages.sort_by_key(|stage| std::cmp::Reverse(stage.stage_id));
        let mut text = String::new();
        for stage in stages {
            _ = writeln!(
                text,
                "Stage {}, partitions={}",
                stage.stage_id, stage.partitions
            );
            for operator in stage.operators {
                let metrics: Result<MetricsSet, _> = proto::OperatorMetricsSet {
                    metrics: operator.metrics,
                }
                .try_into();
                let metrics = metrics
                    .unwrap_or_default()
                    .aggregate_by_name()
                    .sorted_for_display()
                    .timestamps_removed();
                let indent = 2 + 2 * operator.depth as usize;
                _ = writeln!(
                    text,
                    "{:indent$}{}, metrics=[{metrics}]",
                    "", operator.operator_desc
                );
            }
        }
        Ok(text)
    }
}

#[async_trait]
impl Cluster for Client {
    /// As Ballista's own client sets them: these features assume one process.
    fn configure(&self, config: &mut ConfigOptions) {
        config.execution.target_partitions =
            config.execution.target_partitions.max(FEWEST_PARTITIONS);
        config.optimizer.enable_round_robin_repartition = false;
        config
            .optimizer
            .enable_physical_uncorrelated_scalar_subquery = false;
        config.optimizer.enable_dynamic_filter_pushdown = false;
        config.optimizer.enable_join_dynamic_filter_pushdown = false;
        config.optimizer.enable_topk_dynamic_filter_pushdown = false;
        config.optimizer.enable_aggregate_dynamic_filter_pushdown = false;
        config.optimizer.prefer_hash_join = false;
    }

    fn distribute(&self, plan: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(distribute(plan)?)
    }

    async fn execute(
        &self,
        state: &SessionState,
        plan: Arc<dyn ExecutionPlan>,
    ) -> Result<(Vec<RecordBatch>, String)> {
        let query = query(self, state, plan)?;
        let mut scheduler = scheduler(&self.address).await?;
        let mut attempts = 0;
        loop {
            let job = self.submit(&mut scheduler, &query).await?;
            let fetched = fetch(self.wait(&mut scheduler, &job).await?).await;
            let metrics = self
                .metrics(&mut scheduler, &job)
                .await
                .unwrap_or_else(|error| error.to_string());
            _ = self
                .ask(scheduler.clean_job_data(proto::CleanJobDataParams {
                    job_id: job,
                    remove_stage_ids: Vec::new(),
                }))
                .await;
            attempts += 1;
            // Ballista retries a lost executor's tasks, but not once their job has ended.
            if fetched.is_ok() || attempts == 3 {
                return Ok((fetched?, metrics));
            }
        }
    }
}

fn query(
    client: &Client,
    state: &SessionState,
    plan: Arc<dyn ExecutionPlan>,
) -> Result<proto::ExecuteQueryParams> {
    let mut bytes = Vec::new();
    let encoded = PhysicalPlanNode::try_from_physical_plan(plan, &ChaseCodec::default())
        .and_then(|plan| plan.try_encode(&mut bytes));
    encoded.map_err(|error| {
        let cause: String = error.strip_backtrace().chars().take(300).collect();
        Error::new(format!(
            "a mapping's body cannot be sent to the cluster: {cause}"
        ))
        .hint("write its rows to Parquet first, or run without --cluster")
    })?;
    let mut options = state.config_options().as_ref().clone();
    client.configure(&mut options);
    // Only DataFusion's own settings travel, so that no extension's credentials can.
    let settings = options
        .entries()
        .into_iter()
        .filter(|entry| entry.key.starts_with("datafusion.") && entry.value.is_some());
    let settings = settings.map(|entry| proto::KeyValuePair {
        key: entry.key,
        value: entry.value,
    });
    let size = proto::KeyValuePair {
        key: "ballista.client.grpc_max_message_size".to_owned(),
        value: Some(MESSAGE_BYTES.to_string()),
    };
    Ok(proto::ExecuteQueryParams {
        query: Some(execute_query_params::Query::PhysicalPlan(bytes)),
        settings: settings.chain([size]).collect(),
        session_id: state.session_id().to_owned(),
        operation_id: uuid::Uuid::new_v4().to_string(),
    })
}

async fn scheduler(address: &str) -> Result<Scheduler> {
    let failed = |error: tonic::transport::Error| {
        let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| {
            error.source()
        });
        unreachable(
            address,
            &causes.last().map(ToString::to_string).unwrap_or_default(),
        )
    };
    let endpoint = Endpoint::from_shared(format!("http://{address}")).map_err(failed)?;
    let channel = endpoint
        .connect_timeout(PATIENCE)
        .timeout(PATIENCE * 3)
        .connect()
        .await
        .map_err(failed)?;
    Ok(Scheduler::new(channel)
        .max_encoding_message_size(MESSAGE_BYTES)
        .max_decoding_message_size(MESSAGE_BYTES))
}

pub fn unreachable(address: &str, cause: &str) -> Error {
    Error::new(format!("cannot reach a scheduler at {address}: {cause}"))
        .hint("check the address, or start one there with: dfchase scheduler --bind HOST:PORT")
}

async fn fetch(locations: Vec<proto::PartitionLocation>) -> Result<Vec<RecordBatch>> {
    let failed = |cause: &dyn std::fmt::Display| {
        Error::new(format!("cannot fetch the result from an executor: {cause}"))
    };
    let mut batches = Vec::new();
    // When the last stage runs again, Ballista lists its earlier outputs too. The later ones count.
    let number = |location: &proto::PartitionLocation| {
        location.partition_id.as_ref().map(|id| id.partition_id)
    };
    let latest: BTreeMap<_, _> = locations
        .into_iter()
        .map(|location| (number(&location), location))
        .collect();
    for location in latest.into_values() {
        let layout = location.layout();
        let (Some(executor), Some(partition)) = (location.executor_meta, location.partition_id)
        else {
            return Err(failed(&"the scheduler did not say where it is"));
        };
        let client = BallistaClient::try_new(
            &executor.host,
            executor.port as u16,
            MESSAGE_BYTES,
            false,
            None,
            1,
            100,
            0,
            0,
        )
        .await;
        let mut client = client.map_err(|error| failed(&error))?;
        let stream = client
            .fetch_partition(
                &executor.id,
                &partition.into(),
                location.file_id,
                layout,
                false,
            )
            .await;
        let rows: Vec<RecordBatch> = stream
            .map_err(|error| failed(&error))?
            .try_collect()
            .await
            .map_err(|error| failed(&error))?;
        batches.extend(rows);
    }
    Ok(batches)
}

/// Ballista reports a failure as debug text. One of this crate's is given back as it was raised.
fn remote_error(report: &str) -> Error {
    let mut text = report.to_owned();
    for _ in 0..4 {
        let Some((_, rest)) = text.split_once("ChaseError(") else {
            break;
        };
        match serde_json::Deserializer::from_str(rest)
            .into_iter::<String>()
            .next()
        {
            Some(Ok(message)) => return Error::new(message),
            _ => {
                text = text
                    .replace("\\\\", "\0")
                    .replace("\\\"", "\"")
                    .replace('\0', "\\")
            }
        }
    }
    Error::new(format!("the job failed on the cluster: {}", report.trim()))
}

/// Cancels a job that is no longer waited for.
struct Cancel<'a> {
    address: &'a str,
    job: &'a str,
}

impl Drop for Cancel<'_> {
    /// The process may be about to exit, so this waits briefly, on a runtime of its own.
    fn drop(&mut self) {
        let cancel = async {
            scheduler(self.address)
                .await
                .ok()?
                .cancel_job(proto::CancelJobParams {
                    job_id: self.job.to_owned(),
                })
                .await
                .ok()
        };
        let run = || {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .ok()?;
            let answer = runtime
                .block_on(async { tokio::time::timeout(Duration::from_millis(700), cancel).await });
            runtime.shutdown_background();
            answer.ok()
        };
        std::thread::scope(|scope| _ = scope.spawn(run).join());
    }
}
