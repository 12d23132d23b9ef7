//! Runs a chase's plan on a cluster: the client's parts first, then a job for each step.

use std::sync::Arc;

use arrow::array::RecordBatch;
use async_trait::async_trait;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::SessionState;
use datafusion::physical_plan::display::DisplayableExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::scalar_subquery::ScalarSubqueryExec;
use datafusion::physical_plan::{ExecutionPlan, collect};

use super::fetch::is_unfetched;
use super::jobs::{Jobs, greet};
use super::placement::place;
use super::rehearsal::Rehearsal;
use super::runner::{OnCluster, is_miscounted};
use super::upload::ClientRows;
use super::wire;
use crate::engine::Cluster;
use crate::error::{Error, Result};
use crate::steps::{StepsExec, drive};

type Plan = Arc<dyn ExecutionPlan>;

/// The client does not know how many cores the executors have, and its own say little about it.
const FEWEST_PARTITIONS: usize = 8;
const ATTEMPTS: usize = 3;

#[derive(Debug)]
pub struct Client {
    address: String,
}

impl Client {
    pub async fn connect(address: &str) -> Result<Self> {
        greet(address).await?;
        Ok(Self {
            address: address.to_owned(),
        })
    }
}

#[async_trait]
impl Cluster for Client {
    /// Turns off what assumes one process, and what plans operators that executors are not sent.
    fn configure(&self, config: &mut ConfigOptions) {
        config.execution.target_partitions =
            config.execution.target_partitions.max(FEWEST_PARTITIONS);
        let optimizer = &mut config.optimizer;
        optimizer.enable_round_robin_repartition = false;
        optimizer.enable_dynamic_filter_pushdown = false;
        optimizer.enable_join_dynamic_filter_pushdown = false;
        optimizer.enable_topk_dynamic_filter_pushdown = false;
        optimizer.enable_aggregate_dynamic_filter_pushdown = false;
        optimizer.enable_sort_pushdown = false;
        optimizer.prefer_hash_join = false;
        optimizer.prefer_existing_union = true;
    }

    fn distribute(&self, state: &SessionState, plan: Plan) -> Result<Plan> {
        place(plan, &Rehearsal::new(state))
    }

    async fn execute(
        &self,
        state: &SessionState,
        plan: Plan,
    ) -> Result<(Vec<RecordBatch>, String)> {
        // Without a mapping there is nothing to share out.
        if !plan.exists(|plan| Ok(plan.is::<StepsExec>()))? {
            let batches = collect(Arc::clone(&plan), state.task_ctx()).await?;
            let metrics = DisplayableExecutionPlan::with_metrics(plan.as_ref());
            return Ok((batches, metrics.indent(true).to_string()));
        }
        let plan = run_scalar_subqueries(state, plan).await?;
        let rows = ClientRows::compute(state, &plan).await?;
        let mut state = state.clone();
        self.configure(state.config_mut().options_mut());
        let settings = wire::settings(state.config_options());
        let mut attempts = 1;
        loop {
            let jobs = Jobs::new(&self.address, state.session_id(), &settings).await?;
            let outcome = attempt(&state, &jobs, &rows, Arc::clone(&plan)).await;
            jobs.close().await;
            // Ballista retries a lost executor's tasks, but not those of an earlier step's job. A
            // stage that it rolls back keeps the output of its finished tasks, and makes it again.
            let may_pass = |error| is_unfetched(error) || is_miscounted(error);
            match outcome {
                Err(ref error) if may_pass(error) && attempts < ATTEMPTS => attempts += 1,
                outcome => return outcome,
            }
        }
    }
}

async fn attempt(
    state: &SessionState,
    jobs: &Jobs,
    rows: &ClientRows,
    plan: Plan,
) -> Result<(Vec<RecordBatch>, String)> {
    let plan = rows.deliver(plan, jobs).await?;
    let mut below = &plan;
    let steps = loop {
        match (below.downcast_ref::<StepsExec>(), &below.children()[..]) {
            (Some(steps), _) => break steps,
            (None, [input]) => below = *input,
            _ => return Err(Error::new("the plan of a chase has more than one branch")),
        }
    };
    let runner = OnCluster::new(jobs, state.config(), &steps.setup);
    let (context, (results, mut receiver)) = (state.task_ctx(), tokio::sync::mpsc::channel(1));
    let gather = async move {
        let mut batches = Vec::new();
        while let Some(batch) = receiver.recv().await {
            batches.push(batch?);
        }
        Ok(batches)
    };
    let (log, batches) = tokio::try_join!(drive(&runner, steps, &context, results), gather)?;
    // What an optimiser has put above the steps runs here.
    let yielded: Plan = MemorySourceConfig::try_new_exec(&[batches], steps.schema(), None)?;
    let above = Arc::clone(&plan).transform_down(|plan| match plan.is::<StepsExec>() {
        true => Ok(Transformed::yes(Arc::clone(&yielded))),
        false => Ok(Transformed::no(plan)),
    });
    let batches = collect(above?.data, context).await?;
    Ok((
        batches,
        format!("{log}{}{}", runner.metrics(), rows.metrics()),
    ))
}

/// Returns the plan that uses their values. The planner puts them all at the top.
async fn run_scalar_subqueries(state: &SessionState, plan: Plan) -> Result<Plan> {
    let Some(top) = plan.downcast_ref::<ScalarSubqueryExec>() else {
        return Ok(plan);
    };
    let nothing = Arc::new(EmptyExec::new(plan.schema()));
    let alone = ScalarSubqueryExec::new(nothing, top.subqueries().to_vec(), top.results().clone());
    collect(Arc::new(alone), state.task_ctx()).await?;
    Ok(Arc::clone(top.input()))
}
