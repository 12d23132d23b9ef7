//! Submits plans to a scheduler, and waits for them.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ballista_core::config::BALLISTA_JOB_NAME;
use ballista_core::serde::protobuf::operator_metric::Metric;
use ballista_core::serde::protobuf::scheduler_grpc_client::SchedulerGrpcClient;
use ballista_core::serde::protobuf::{
    self as proto, execute_query_params, execute_query_result, job_status,
};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::prelude::SessionConfig;
use parking_lot::Mutex;
use tonic::transport::{Channel, Endpoint};

use super::fetch::{JobOutput, unfetched};
use super::task_errors::remote_error;
use super::{MESSAGE_BYTES, wire};
use crate::error::{Error, Result};
use crate::warnings::{from_metric, warn};

/// How a scheduler refuses a job that would otherwise wait for ever.
pub const NO_EXECUTORS: &str = "no executor has joined this scheduler";
/// How long a scheduler may take to answer, and a first executor to join it.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long a cancelled chase waits to tell the scheduler.
const FAREWELL: Duration = Duration::from_secs(3);
/// The pauses between two questions about a job.
const SHORTEST: Duration = Duration::from_millis(1);
const LONGEST: Duration = Duration::from_millis(20);

type Scheduler = SchedulerGrpcClient<Channel>;

/// The jobs of one attempt at a chase. Dropping this cancels them, and removes their files.
pub struct Jobs {
    address: String,
    scheduler: Scheduler,
    session: String,
    settings: Vec<proto::KeyValuePair>,
    submitted: Arc<Submitted>,
}

/// Each job, and whether it may still be running. A submission that is under way holds a clone.
type Submitted = Mutex<BTreeMap<String, bool>>;

pub struct Finished {
    pub id: String,
    /// If its last stage ran again, the earlier outputs are listed too.
    pub outputs: Vec<JobOutput>,
}

impl Jobs {
    pub async fn new(
        address: &str,
        session: &str,
        settings: &[proto::KeyValuePair],
    ) -> Result<Self> {
        Ok(Self {
            address: address.to_owned(),
            scheduler: connect(address).await?,
            session: session.to_owned(),
            settings: settings.to_vec(),
            submitted: Arc::default(),
        })
    }

    pub async fn run(&self, name: &str, plan: &Arc<dyn ExecutionPlan>) -> Result<Finished> {
        let id = self.submit(name, plan).await?;
        let (mut scheduler, start) = (self.scheduler.clone(), Instant::now());
        let locations = loop {
            let question = proto::GetJobStatusParams { job_id: id.clone() };
            let answer = self.ask(scheduler.get_job_status(question)).await?;
            match answer.status.and_then(|status| status.status) {
                Some(job_status::Status::Successful(done)) => break Ok(done.partition_location),
                Some(job_status::Status::Failed(failed)) => break Err(remote_error(&failed.error)),
                Some(_) => {
                    tokio::time::sleep((start.elapsed() / 32).clamp(SHORTEST, LONGEST)).await
                }
                None => break Err(unfetched(&"the scheduler has forgotten their job")),
            }
        };
        self.submitted.lock().insert(id.clone(), false);
        let outputs = locations?.into_iter().map(JobOutput::new);
        let outputs = outputs.collect::<Result<_>>()?;
        Ok(Finished { id, outputs })
    }

    /// Removes the files of a finished job.
    pub async fn remove(&self, id: String) {
        if release(self.scheduler.clone(), id.clone(), false)
            .await
            .is_ok()
        {
            self.submitted.lock().remove(&id);
        }
    }

    async fn submit(&self, name: &str, plan: &Arc<dyn ExecutionPlan>) -> Result<String> {
        let name = proto::KeyValuePair {
            key: BALLISTA_JOB_NAME.to_owned(),
            value: Some(name.to_owned()),
        };
        let query = proto::ExecuteQueryParams {
            query: Some(execute_query_params::Query::PhysicalPlan(wire::encode(
                plan,
            )?)),
            settings: self.settings.iter().cloned().chain([name]).collect(),
            session_id: self.session.clone(),
            operation_id: uuid::Uuid::new_v4().to_string(),
        };
        let (start, address) = (Instant::now(), &self.address);
        loop {
            let mut request = tonic::Request::new(query.clone());
            ballista_core::version::insert_version_header(request.metadata_mut());
            let (mut scheduler, submitted) = (self.scheduler.clone(), Arc::clone(&self.submitted));
            // If the chase is cancelled meanwhile, the job must still be noted, to be cancelled too.
            let answer = tokio::spawn(async move {
                let answer = scheduler.execute_query(request).await?;
                if let Some(execute_query_result::Result::Success(job)) = &answer.get_ref().result {
                    submitted.lock().insert(job.job_id.clone(), true);
                }
                Ok(answer)
            });
            let answer: Result<_, tonic::Status> = (answer.await)
                .map_err(|error| Error::new(format!("cannot submit a job: {error}")))?;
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
                let hint = format!("start one with: dfchase executor --scheduler {address}");
                return Err(
                    Error::new(format!("the cluster at {address} has no executors")).hint(hint),
                );
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }

    async fn ask<T>(
        &self,
        call: impl Future<Output = Result<tonic::Response<T>, tonic::Status>>,
    ) -> Result<T> {
        answer(call).await.map_err(|cause| {
            Error::new(format!("lost the scheduler at {}: {cause}", self.address))
                .hint("nothing was published; start the scheduler and run the statement again")
        })
    }

    /// The stages of a finished job with their metrics, from the last. The warnings that its tasks
    /// left among them are raised in `session`.
    pub async fn metrics(&self, job: String, session: &SessionConfig) -> Result<String> {
        let (mut scheduler, job) = (
            self.scheduler.clone(),
            proto::GetJobMetricsParams { job_id: job },
        );
        let mut stages = self.ask(scheduler.get_job_metrics(job)).await?.stages;
        stages.sort_by_key(|stage| std::cmp::Reverse(stage.stage_id));
        let mut text = String::new();
        for stage in stages {
            _ = writeln!(
                text,
                "Stage {}, partitions={}",
                stage.stage_id, stage.partitions
            );
            for mut operator in stage.operators {
                operator.metrics.retain(|metric| match &metric.metric {
                    Some(Metric::Count(count))
                        if let Some((kind, text)) = from_metric(&count.name) =>
                    {
                        warn(session, kind, text);
                        false
                    }
                    _ => true,
                });
                let metrics: Result<MetricsSet, _> = proto::OperatorMetricsSet {
                    metrics: operator.metrics,
                }
                .try_into();
                let metrics = metrics
                    .unwrap_or_default()
                    .aggregate_by_name()
                    .sorted_for_display()
                    .timestamps_removed();
                let (indent, operator) = (2 + 2 * operator.depth as usize, operator.operator_desc);
                _ = writeln!(text, "{:indent$}{operator}, metrics=[{metrics}]", "");
            }
        }
        Ok(text)
    }

    /// Does what dropping does, without holding up a thread.
    pub async fn close(self) {
        release_all(&self.scheduler, &self.submitted).await;
    }
}

impl Drop for Jobs {
    /// The process may be about to exit, so this waits briefly, on a runtime of its own.
    fn drop(&mut self) {
        let (address, submitted) = (&self.address, &self.submitted);
        if Arc::strong_count(submitted) == 1 && submitted.lock().is_empty() {
            return;
        }
        let release = async {
            release_all(&connect(address).await.ok()?, submitted).await;
            Some(())
        };
        let run = || {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .ok()?;
            let answer = runtime.block_on(async { tokio::time::timeout(FAREWELL, release).await });
            runtime.shutdown_background();
            answer.ok()
        };
        std::thread::scope(|scope| _ = scope.spawn(run).join());
    }
}

/// What fails is left to the scheduler, which removes old files itself in the end.
async fn release_all(scheduler: &Scheduler, submitted: &Arc<Submitted>) {
    let start = Instant::now();
    while Arc::strong_count(submitted) > 1 && start.elapsed() < FAREWELL / 3 {
        tokio::time::sleep(SHORTEST).await;
    }
    let mut calls = Vec::new();
    for (job, is_running) in std::mem::take(&mut *submitted.lock()) {
        calls.push(release(scheduler.clone(), job, is_running));
    }
    futures::future::join_all(calls).await;
}

/// Cancelling a job removes its files too.
async fn release(mut scheduler: Scheduler, job_id: String, is_running: bool) -> Result<(), String> {
    if is_running {
        // A job that is still being planned would not notice.
        let question = proto::GetJobStatusParams {
            job_id: job_id.clone(),
        };
        while let Some(job) = answer(scheduler.get_job_status(question.clone()))
            .await?
            .status
            && matches!(job.status, Some(job_status::Status::Queued(_)))
        {
            tokio::time::sleep(SHORTEST).await;
        }
        let job = proto::CancelJobParams { job_id };
        return answer(scheduler.cancel_job(job)).await.map(drop);
    }
    let job = proto::CleanJobDataParams {
        job_id,
        remove_stage_ids: Vec::new(),
    };
    answer(scheduler.clean_job_data(job)).await.map(drop)
}

async fn answer<T>(
    call: impl Future<Output = Result<tonic::Response<T>, tonic::Status>>,
) -> Result<T, String> {
    match tokio::time::timeout(PATIENCE, call).await {
        Ok(Ok(response)) => Ok(response.into_inner()),
        Ok(Err(status)) => Err(status.message().to_owned()),
        Err(_) => Err("it does not answer".to_owned()),
    }
}

/// Something else may listen at the address, so this asks it a question.
pub async fn greet(address: &str) -> Result<()> {
    let question = proto::GetJobStatusParams::default();
    let answer = answer(connect(address).await?.get_job_status(question)).await;
    answer
        .map(drop)
        .map_err(|cause| unreachable(address, &cause))
}

async fn connect(address: &str) -> Result<Scheduler> {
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
