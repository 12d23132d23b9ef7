//! Runs the queries that `VERIFY` and `CERTAIN` ask for themselves, within the memory limit.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::datasource::provider_as_source;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::execute_stream;
use datafusion::prelude::lit;
use futures::TryStreamExt;

use super::join_choice::JoinChoice;
use crate::error::{ErrorKind, Result};
use crate::exec::operator::memory_limit;
use crate::exec::{compact_kept_batches, share_among_sorts};
use crate::output::Holder;
use crate::shuffle::explain_full_disk;

/// A query that runs out of memory is tried again without hash joins, in batches of at most these sizes.
const SMALLER_BATCHES: [usize; 2] = [1024, 32];

pub struct Runner {
    /// As the user set it up.
    session: SessionState,
    /// For the first attempt at each query.
    tuned: SessionState,
}

impl Runner {
    pub fn new(session: SessionState) -> Self {
        let hash_tables = memory_limit(&session.task_ctx()) / 3 / queries_at_once(&session);
        Self {
            tuned: tune(&session, hash_tables),
            session,
        }
    }

    pub fn queries_at_once(&self) -> usize {
        queries_at_once(&self.session)
    }

    /// Optimises a plan that a user wrote. The runner's own are built as they should run.
    pub fn optimize(&self, plan: &LogicalPlan) -> Result<LogicalPlan> {
        Ok(self.session.optimize(plan)?)
    }

    pub async fn collect(&self, rows: LogicalPlanBuilder) -> Result<Vec<RecordBatch>> {
        let push = |batches: &mut Vec<_>, batch| {
            batches.push(batch);
            Ok(())
        };
        self.fold(rows, |_| Vec::new(), push).await
    }

    /// Some row, as a batch of one.
    pub async fn any_row(&self, rows: LogicalPlanBuilder) -> Result<Option<RecordBatch>> {
        let batches = self.collect(rows.limit(0, Some(1))?).await?;
        Ok(batches.into_iter().find(|batch| batch.num_rows() > 0))
    }

    pub async fn has_rows(&self, rows: LogicalPlanBuilder) -> Result<bool> {
        Ok(self.any_row(rows.project([lit(true)])?).await?.is_some())
    }

    /// Computes the rows once, for several queries to read. Many spill. Gives `None` if there are none.
    pub async fn hold(&self, rows: LogicalPlanBuilder) -> Result<Option<LogicalPlanBuilder>> {
        let room = memory_limit(&self.session.task_ctx()) / 32;
        let start = |schema| Holder::new(Arc::clone(self.session.runtime_env()), &[schema], room);
        let holder = self.fold(rows, start, |holder, batch| holder.push(0, batch));
        let Some((1.., table)) = holder.await?.finish()?.pop() else {
            return Ok(None);
        };
        let scan = LogicalPlanBuilder::scan("held", provider_as_source(table), None)?;
        Ok(Some(scan))
    }

    /// Passes each batch to `step`. If memory runs out, it begins again from `start`.
    pub async fn fold<T>(
        &self,
        rows: LogicalPlanBuilder,
        start: impl Fn(SchemaRef) -> T,
        step: impl Fn(&mut T, RecordBatch) -> Result<()>,
    ) -> Result<T> {
        let (plan, pool) = (rows.build()?, &self.session.runtime_env().memory_pool);
        let before = pool.reserved();
        let mut outcome = self.attempt(&self.tuned, &plan, &start, &step).await;
        for batch_size in SMALLER_BATCHES {
            if !matches!(&outcome, Err(error) if error.kind() == ErrorKind::OutOfMemory) {
                break;
            }
            // The failed attempt's tasks let go of their memory as they are cancelled.
            for _ in (0..200).take_while(|_| pool.reserved() > before) {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            outcome = self
                .attempt(&self.frugal(batch_size)?, &plan, &start, &step)
                .await;
        }
        outcome
    }

    async fn attempt<T>(
        &self,
        state: &SessionState,
        plan: &LogicalPlan,
        start: impl Fn(SchemaRef) -> T,
        step: impl Fn(&mut T, RecordBatch) -> Result<()>,
    ) -> Result<T> {
        let plan = state.create_physical_plan(plan).await?;
        let plan = compact_kept_batches(plan, self.session.config_options())?;
        let context = share_among_sorts(&plan, self.queries_at_once(), state.task_ctx());
        let mut folded = start(plan.schema());
        let mut batches = execute_stream(plan, context)?;
        while let Some(batch) = batches.try_next().await.map_err(explain_full_disk)? {
            step(&mut folded, batch)?;
        }
        Ok(folded)
    }

    fn frugal(&self, batch_size: usize) -> Result<SessionState> {
        let mut session = self.session.clone();
        let batch_size = batch_size.min(session.config().batch_size());
        let options = session.config_mut().options_mut();
        options.set("datafusion.execution.batch_size", &batch_size.to_string())?;
        options.optimizer.prefer_hash_join = false;
        // Every partition of a sort holds some batches, however much it spills.
        options.execution.target_partitions = 1;
        options.execution.sort_in_place_threshold_bytes = 0;
        Ok(tune(&session, 0))
    }
}

/// Whether the user put memory before speed, as `--memory-limit` does.
fn is_limited(session: &SessionState) -> bool {
    !session.config_options().optimizer.prefer_hash_join
}

/// Two are enough to plan one query while another runs.
fn queries_at_once(session: &SessionState) -> usize {
    if is_limited(session) { 1 } else { 2 }
}

/// A state in which the hash tables of a query take at most `hash_tables` bytes.
fn tune(session: &SessionState, hash_tables: usize) -> SessionState {
    let mut rules = session.physical_optimizers().to_vec();
    let selection = rules
        .iter()
        .position(|rule| rule.name() == "join_selection");
    let choice = JoinChoice {
        budget: hash_tables,
        cautious: is_limited(session),
    };
    rules.insert(selection.map_or(0, |place| place + 1), Arc::new(choice));
    let builder = SessionStateBuilder::new_from_existing(session.clone());
    let mut state = builder.with_physical_optimizer_rules(rules).build();
    let optimizer = &mut state.config_mut().options_mut().optimizer;
    optimizer.prefer_hash_join = true;
    // A scenario can need thousands of small queries, whose planning then takes most of the time.
    optimizer.max_passes = 1;
    // The range of a hash says nothing about which rows to skip.
    optimizer.enable_join_dynamic_filter_pushdown = false;
    state
}
