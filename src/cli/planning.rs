//! Lets a signal end planning. DataFusion's optimiser never waits, so dropping a future does not
//! reach it; instead each of its rules first looks whether its thread's work was cancelled.

use std::cell::OnceCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use datafusion::common::tree_node::Transformed;
use datafusion::common::{Result, exec_err};
use datafusion::config::ConfigOptions;
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{ApplyOrder, Optimizer, OptimizerConfig, OptimizerRule};
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_optimizer::{PhysicalOptimizerContext, PhysicalOptimizerRule};
use datafusion::physical_plan::ExecutionPlan;

thread_local! {
    static PLANNING: OnceCell<Arc<Planning>> = const { OnceCell::new() };
}

/// What the thread that plans shares with the one that waits for signals.
#[derive(Default)]
pub struct Planning {
    cancelled: AtomicBool,
    in_rule: AtomicBool,
}

impl Planning {
    pub fn attach_to_this_thread(self: Arc<Self>) {
        PLANNING.with(|cell| _ = cell.set(self));
    }

    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    /// A rule that has begun cannot be stopped.
    pub fn is_in_rule(&self) -> bool {
        self.in_rule.load(Relaxed)
    }
}

fn unless_cancelled<T>(rule: impl FnOnce() -> Result<T>) -> Result<T> {
    let Some(planning) = PLANNING.with(|cell| cell.get().cloned()) else {
        return rule();
    };
    if planning.cancelled.load(Relaxed) {
        return exec_err!("the statement was cancelled");
    }
    let outer = planning.in_rule.swap(true, Relaxed);
    let outcome = rule();
    planning.in_rule.store(outer, Relaxed);
    outcome
}

pub fn with_cancellable_rules(builder: SessionStateBuilder) -> SessionStateBuilder {
    let logical = Optimizer::new().rules.into_iter();
    let physical = PhysicalOptimizer::new().rules.into_iter();
    builder
        .with_optimizer_rules(
            logical
                .map(|rule| Arc::new(Cancellable(rule)) as _)
                .collect(),
        )
        .with_physical_optimizer_rules(
            physical
                .map(|rule| Arc::new(Cancellable(rule)) as _)
                .collect(),
        )
}

#[derive(Debug)]
struct Cancellable<R: ?Sized>(Arc<R>);

impl OptimizerRule for Cancellable<dyn OptimizerRule + Send + Sync> {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(
        &self,
        plan: LogicalPlan,
        config: &dyn OptimizerConfig,
    ) -> Result<Transformed<LogicalPlan>> {
        unless_cancelled(|| self.0.rewrite(plan, config))
    }
}

impl PhysicalOptimizerRule for Cancellable<dyn PhysicalOptimizerRule + Send + Sync> {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn schema_check(&self) -> bool {
        self.0.schema_check()
    }

    fn optimize(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        config: &ConfigOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        unless_cancelled(|| self.0.optimize(plan, config))
    }

    fn optimize_with_context(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        context: &dyn PhysicalOptimizerContext,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        unless_cancelled(|| self.0.optimize_with_context(plan, context))
    }
}
