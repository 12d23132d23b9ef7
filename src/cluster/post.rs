//! `PostExec`: has Ballista's shuffle writer sort a job's parcels by address, for later jobs to read.
//!
//! Ballista shuffles only between the stages of one job, and removes those files when the job ends.
//! So an executor gives a job that ends in this operator the shuffle writer in place of the plain one.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::datatypes::UInt32Type;
use ballista_core::execution_plans::sort_shuffle::SortShuffleConfig;
use ballista_core::execution_plans::{ShuffleWriterExec, SortShuffleWriterExec};
use datafusion::common::hash_utils::create_hashes;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::col;
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::repartition::REPARTITION_RANDOM_STATE;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning};
use futures::{StreamExt, stream};

use super::fetch::{WorkFolder, unfetched};
use crate::error::Result;
use crate::exec::operator::{Base, operator_methods, partition_count};
use crate::steps::{Grid, SCHEMA};

type Plan = Arc<dyn ExecutionPlan>;

/// The parcels in one batch of a shuffle file.
const BATCH_ROWS: usize = 32;

#[derive(Debug)]
pub struct PostExec {
    base: Base,
    pub grid: Grid,
    /// What the writer may hold before it spills.
    pub buffer_bytes: usize,
    /// Known on an executor.
    job: Option<String>,
}

impl PostExec {
    pub fn new(grid: Grid, buffer_bytes: usize, inputs: Vec<Plan>) -> Self {
        let (schema, partitions) = (Arc::clone(&SCHEMA), partition_count(&inputs[0]));
        Self {
            base: Base::new(inputs, schema, partitions, EmissionType::Incremental),
            grid,
            buffer_bytes,
            job: None,
        }
    }

    fn with_inputs(&self, inputs: Vec<Plan>) -> Self {
        Self {
            job: self.job.clone(),
            ..Self::new(self.grid, self.buffer_bytes, inputs)
        }
    }

    fn addresses(&self) -> usize {
        self.grid.topics().len() << self.grid.shard_bits
    }
}

/// If `plan` is the top of a task that posts parcels, makes it write them as a shuffle.
pub fn keep_shuffle(plan: Plan) -> datafusion::error::Result<Plan> {
    let found = (plan.downcast_ref::<ShuffleWriterExec>())
        .and_then(|writer| Some((writer, writer.children()[0].downcast_ref::<PostExec>()?)));
    let Some((writer, post)) = found else {
        return Ok(plan);
    };
    let input = PostExec {
        job: Some(writer.job_id().to_string()),
        ..post.with_inputs(post.base.inputs.clone())
    };
    Ok(Arc::new(SortShuffleWriterExec::try_new(
        writer.job_id().clone(),
        writer.stage_id(),
        Arc::new(input),
        writer.work_dir().to_owned(),
        Partitioning::Hash(vec![col("address", &SCHEMA)?], post.addresses()),
        SortShuffleConfig::new(true, BATCH_ROWS)
            .with_memory_limit_per_task_bytes(post.buffer_bytes.max(1)),
    )?))
}

/// The writer partitions by hash. So for each partition, this finds a number that hashes to it.
fn keys_of(partitions: usize) -> Result<Vec<u32>> {
    const TRIES: u32 = 1 << 10;
    let (mut keys, mut missing, mut first) = (vec![None; partitions], partitions, 0);
    while missing > 0 {
        let tries: ArrayRef = Arc::new(UInt32Array::from_iter_values(first..first + TRIES));
        let mut hashes = vec![0; TRIES as usize];
        create_hashes(
            [&tries],
            REPARTITION_RANDOM_STATE.random_state(),
            &mut hashes,
        )?;
        for (key, hash) in (first..).zip(hashes) {
            let earlier = keys[(hash % partitions as u64) as usize].replace(key);
            missing -= usize::from(earlier.is_none());
        }
        first += TRIES;
    }
    Ok(keys.into_iter().flatten().collect())
}

/// Ballista lets the tasks of a cancelled job run on and write their files. But it removes the job's
/// folder, which ends this wait.
async fn cancellation(folder: Option<PathBuf>) {
    loop {
        tokio::time::sleep(Duration::from_millis(100)).await;
        if is_gone(folder.as_ref()) {
            return;
        }
    }
}

fn is_gone(folder: Option<&PathBuf>) -> bool {
    folder.is_some_and(|folder| !folder.exists())
}

impl DisplayAs for PostExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "PostExec: shards={}", self.grid.shards())
    }
}

impl ExecutionPlan for PostExec {
    operator_methods!();

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> datafusion::error::Result<SendableRecordBatchStream> {
        let work = context.session_config().get_extension::<WorkFolder>();
        let folder = (work.zip(self.job.as_ref())).map(|(work, job)| work.0.join(job));
        folder.iter().try_for_each(std::fs::create_dir_all)?;
        let keys = keys_of(self.addresses())?;
        let parcels = self.base.inputs[0].execute(partition, context)?;
        let keyed = parcels.map(move |batch| {
            let (schema, mut columns, _) = batch?.into_parts();
            let addresses = columns[0].as_primitive::<UInt32Type>();
            let keys: UInt32Array = addresses.unary(|address| keys[address as usize]);
            columns[0] = Arc::new(keys);
            Ok(RecordBatch::try_new(schema, columns)?)
        });
        let keyed = keyed.take_until(cancellation(folder.clone()));
        // If anyone still waits for this task, its executor is being stopped.
        let end = stream::iter([folder]).filter_map(|folder| async move {
            is_gone(folder.as_ref()).then(|| Err(unfetched(&"their folder was removed")))
        });
        Ok(self.base.stream(keyed.chain(end)))
    }
}
