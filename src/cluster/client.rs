//! Runs a chase's plan on a cluster: the client's parts first, then the job, then the audit.

use std::sync::Arc;

use arrow::array::RecordBatch;
use async_trait::async_trait;
use datafusion::common::tree_node::TreeNode;
use datafusion::config::ConfigOptions;
use datafusion::execution::SessionState;
use datafusion::physical_plan::display::DisplayableExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::scalar_subquery::ScalarSubqueryExec;
use datafusion::physical_plan::{ExecutionPlan, collect};

use super::audit::{Audit, is_miscounted};
use super::distribute::distribute;
use super::fetch::is_unfetched;
use super::jobs::{Jobs, greet};
use super::placement::place;
use super::rehearsal::Rehearsal;
use super::upload::ClientRows;
use super::wire;
use crate::engine::Cluster;
use crate::error::Result;
use crate::exec::AssignmentExec;
use crate::warnings::{WarningKind, warn};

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
        Ok(distribute(place(plan, &Rehearsal::new(state))?)?)
    }

    async fn execute(
        &self,
        state: &SessionState,
        plan: Plan,
    ) -> Result<(Vec<RecordBatch>, String)> {
        // Without a mapping there is nothing to share out.
        if !plan.exists(|plan| Ok(plan.is::<AssignmentExec>()))? {
            let batches = collect(Arc::clone(&plan), state.task_ctx()).await?;
            let metrics = DisplayableExecutionPlan::with_metrics(plan.as_ref());
            return Ok((batches, metrics.indent(true).to_string()));
        }
        let plan = run_scalar_subqueries(state, plan).await?;
        let rows = ClientRows::compute(state, &plan).await?;
        let mut options = state.config_options().as_ref().clone();
        self.configure(&mut options);
        let settings = wire::settings(&options);
        let mut attempts = 1;
        loop {
            let jobs = Jobs::new(&self.address, state.session_id(), &settings).await?;
            let outcome = attempt(state, &jobs, &rows, Arc::clone(&plan)).await;
            jobs.close().await;
            // Ballista retries a lost executor's tasks, but not once their job has ended. A stage
            // that it rolls back keeps the output of its finished tasks, and makes it again.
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
    let (plan, audit) = Audit::of(rows.deliver(plan, jobs).await?)?;
    let job = jobs.run("dfchase", &plan).await?;
    let mut batches = Vec::new();
    for output in job.outputs {
        batches.extend(output.fetch().await?);
    }
    let batches = audit.check(batches)?;
    let stages = jobs.metrics(job.id, state.config()).await;
    let stages = stages.unwrap_or_else(|error| {
        let text = format!("the executors' metrics and warnings could not be read: {error}");
        warn(state.config(), WarningKind::Cluster, text.clone());
        text
    });
    Ok((batches, stages + &rows.metrics()))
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
