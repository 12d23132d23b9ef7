//! Runs each step as a job, and checks its receipts: Ballista can lose or repeat a task's output and
//! still call the job a success.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::SessionConfig;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use serde::{Serialize, Serializer};

use super::fetch::{Fetcher, JobOutput};
use super::jobs::{Finished, Jobs};
use super::post::PostExec;
use super::task::{Duty, TaskExec, table_of};
use crate::error::{Error, Result};
use crate::exec::operator::partition_count;
use crate::steps::{Body, Done, Grid, Order, Parcels, Receipt, Runner, Sent, Setup};
use crate::warnings::{WarningKind, warn};

type Plan = Arc<dyn ExecutionPlan>;

const MISCOUNTED: &str = "the cluster accounted for";
const MAPPINGS_AT_ONCE: usize = 16;
/// Orders with less input than this are not worth a task of Ballista's each.
const SMALL_BYTES: usize = 64 << 10;

pub fn is_miscounted(error: &Error) -> bool {
    error.to_string().starts_with(MISCOUNTED)
}

pub struct OnCluster<'a> {
    jobs: &'a Jobs,
    session: &'a SessionConfig,
    duty: Duty,
    fetcher: Fetcher,
    /// The finished jobs that have files, each with what its places hold.
    finished: Mutex<Vec<(String, Weak<()>)>>,
    /// The memory of the task that had least.
    memory: Mutex<usize>,
    /// The stages of the mappings' jobs, by the number of their first task.
    metrics: Mutex<BTreeMap<u32, String>>,
}

#[derive(Clone)]
pub struct Place {
    output: JobOutput,
    _job: Arc<()>,
}

impl Serialize for Place {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.output.serialize(serializer)
    }
}

impl<'a> OnCluster<'a> {
    pub fn new(jobs: &'a Jobs, session: &'a SessionConfig, setup: &Setup) -> Self {
        let chase = (setup.analysis.description.clone(), setup.staging.clone());
        Self {
            jobs,
            session,
            duty: Duty::Orders(Arc::new(chase)),
            fetcher: Fetcher::new(None),
            finished: Mutex::default(),
            memory: Mutex::new(usize::MAX),
            metrics: Mutex::default(),
        }
    }

    pub fn metrics(&self) -> String {
        self.metrics.lock().values().cloned().collect()
    }

    async fn run_job(&self, grid: Grid, duty: Duty, inputs: Vec<Plan>) -> Result<Finished> {
        let unused = |job: &mut (String, Weak<()>)| job.1.strong_count() == 0;
        let unused = Vec::from_iter(self.finished.lock().extract_if(.., unused));
        for (job, _) in unused {
            self.jobs.remove(job).await;
        }
        let buffer_bytes = (*self.memory.lock() / 8).min(256 << 20);
        let tasks = Arc::new(TaskExec::new(grid, duty, inputs));
        let plan: Plan = Arc::new(PostExec::new(grid, buffer_bytes, vec![tasks]));
        self.jobs.run("dfchase", &plan).await
    }

    /// What a job's tasks have sent, if each of `tasks` is there exactly once.
    async fn audit(&self, job: Finished, tasks: Vec<u32>, subject: &str) -> Result<Done<Place>> {
        let held = Arc::new(());
        self.finished.lock().push((job.id, Arc::downgrade(&held)));
        let (signed, others): (Vec<_>, Vec<_>) =
            job.outputs.into_iter().partition(|it| it.partition == 0);
        let file = |output: &JobOutput| (output.executor.clone(), output.file);
        let (files, listed) = (BTreeSet::from_iter(signed.iter().map(file)), signed.len());
        let parcels: Vec<_> = self.fetcher.parcels(signed).try_collect().await?;
        let receipts = parcels.into_iter().map(Receipt::read);
        let mut receipts = receipts.collect::<Result<Vec<_>>>()?;
        receipts.sort_by_key(|it| it.task);
        let is_whole = receipts.iter().map(|it| it.task).eq(tasks.iter().copied())
            && files.len() == listed
            && others.iter().all(|it| files.contains(&file(it)));
        if !is_whole {
            let is_once = |task: &&u32| receipts.iter().filter(|it| it.task == **task).count() == 1;
            let (count, planned) = (tasks.iter().filter(is_once).count(), tasks.len());
            let message = format!("{MISCOUNTED} {count} of the {planned} partitions of {subject}");
            return Err(Error::new(message)
                .hint("nothing was published; run the statement again, or without --cluster"));
        }
        let mut memory = self.memory.lock();
        *memory = receipts
            .iter()
            .map(|it| it.memory)
            .fold(*memory, usize::min);
        let sent = others.into_iter().map(|output| Sent {
            address: output.partition as u32,
            bytes: output.bytes,
            place: Place {
                output,
                _job: Arc::clone(&held),
            },
        });
        let sent = sent.collect();
        Ok(Done { receipts, sent })
    }

    async fn dispatch_one(&self, grid: Grid, body: Body) -> Result<Done<Place>> {
        let subject = format!("mapping {}", body.dispatch.mapping);
        let tasks = Vec::from_iter((body.first..).take(partition_count(&body.plan)));
        let inputs = vec![table_of(tasks.iter())?, body.plan];
        let job = self
            .run_job(grid, Duty::Dispatch(body.dispatch), inputs)
            .await?;
        let stages = self.jobs.metrics(job.id.clone(), self.session).await;
        let stages = stages.unwrap_or_else(|error| {
            let text = format!("the executors' metrics and warnings could not be read: {error}");
            warn(self.session, WarningKind::Cluster, text.clone());
            text
        });
        (self.metrics.lock()).insert(body.first, format!("The job of {subject}\n{stages}"));
        self.audit(job, tasks, &subject).await
    }
}

#[async_trait]
impl Runner for OnCluster<'_> {
    type Place = Place;

    async fn dispatch(&self, grid: Grid, bodies: Vec<Body>) -> Result<Done<Place>> {
        let mut jobs = Vec::new();
        for body in bodies {
            jobs.push(self.dispatch_one(grid, body));
        }
        let jobs = stream::iter(jobs).buffer_unordered(MAPPINGS_AT_ONCE);
        let done: Vec<_> = jobs.try_collect().await?;
        Ok(done.into_iter().collect())
    }

    async fn run(&self, grid: Grid, orders: Vec<Order<Place>>) -> Result<Done<Place>> {
        let tasks = Vec::from_iter(orders.iter().map(|it| it.number));
        // The orders keep the files of their inputs until the job is done.
        let table = table_of(partitions(&orders, self.session.target_partitions()).into_iter())?;
        let job = self.run_job(grid, self.duty.clone(), vec![table]).await?;
        self.audit(job, tasks, "a step").await
    }

    fn read(&self, places: Vec<Place>) -> Parcels {
        (self.fetcher).parcels(places.into_iter().map(|it| it.output).collect())
    }
}

/// Each large order has a partition of its own, and the largest starts first. The small ones share
/// at most `few`.
fn partitions(orders: &[Order<Place>], few: usize) -> Vec<Vec<&Order<Place>>> {
    let (mut large, small): (Vec<_>, Vec<_>) =
        orders.iter().partition(|order| order.bytes >= SMALL_BYTES);
    large.sort_by_key(|order| std::cmp::Reverse(order.bytes));
    let shared = small.chunks(small.len().div_ceil(few.max(1)).max(1));
    let own = large.into_iter().map(|order| vec![order]);
    own.chain(shared.map(<[_]>::to_vec)).collect()
}
