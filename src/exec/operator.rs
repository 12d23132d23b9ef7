//! What all operators have in common.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{ExecutionPlan, Partitioning, PlanProperties};
use futures::{Stream, TryStreamExt};

use crate::error::Result;

#[derive(Debug)]
pub struct Base {
    pub inputs: Vec<Arc<dyn ExecutionPlan>>,
    pub properties: Arc<PlanProperties>,
    pub metrics: ExecutionPlanMetricsSet,
}

impl Base {
    pub fn new(
        inputs: Vec<Arc<dyn ExecutionPlan>>,
        schema: SchemaRef,
        partitions: usize,
        emission: EmissionType,
    ) -> Self {
        let partitioning = Partitioning::UnknownPartitioning(partitions);
        let properties = PlanProperties::new(
            EquivalenceProperties::new(schema),
            partitioning,
            emission,
            Boundedness::Bounded,
        );
        Self {
            inputs,
            properties: Arc::new(properties),
            metrics: ExecutionPlanMetricsSet::new(),
        }
    }

    pub fn stream(
        &self,
        batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
    ) -> SendableRecordBatchStream {
        let schema = Arc::clone(self.properties.eq_properties.schema());
        Box::pin(RecordBatchStreamAdapter::new(
            schema,
            batches.map_err(Into::into),
        ))
    }
}

pub fn partition_count(plan: &Arc<dyn ExecutionPlan>) -> usize {
    plan.properties().partitioning.partition_count()
}

/// The size of the memory pool, or a number too large to matter.
pub fn memory_limit(context: &TaskContext) -> usize {
    match context.memory_pool().memory_limit() {
        MemoryLimit::Finite(bytes) => bytes,
        _ => usize::MAX / 1024,
    }
}

/// A copy of `context` that has another memory pool.
pub fn with_pool(context: &TaskContext, pool: Arc<dyn MemoryPool>) -> TaskContext {
    let mut runtime = context.runtime_env().as_ref().clone();
    runtime.memory_pool = pool;
    TaskContext::new(
        context.task_id(),
        context.session_id(),
        context.session_config().clone(),
        context.scalar_functions().clone(),
        context.higher_order_functions().clone(),
        context.aggregate_functions().clone(),
        context.window_functions().clone(),
        Arc::new(runtime),
    )
}

/// The methods of `ExecutionPlan` for an operator that has a `base`, no expressions, and a method
/// `with_inputs`.
macro_rules! operator_methods {
    () => {
        fn name(&self) -> &str {
            Self::static_name()
        }

        fn properties(&self) -> &Arc<datafusion::physical_plan::PlanProperties> {
            &self.base.properties
        }

        fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
            self.base.inputs.iter().collect()
        }

        fn with_new_children(
            self: Arc<Self>,
            children: Vec<Arc<dyn ExecutionPlan>>,
        ) -> datafusion::error::Result<Arc<dyn ExecutionPlan>> {
            datafusion::common::assert_eq_or_internal_err!(children.len(), self.base.inputs.len());
            Ok(Arc::new(self.with_inputs(children)))
        }

        fn apply_expressions(
            &self,
            _: &mut dyn FnMut(
                &Arc<dyn datafusion::physical_plan::PhysicalExpr>,
            ) -> datafusion::error::Result<
                datafusion::common::tree_node::TreeNodeRecursion,
            >,
        ) -> datafusion::error::Result<datafusion::common::tree_node::TreeNodeRecursion> {
            Ok(datafusion::common::tree_node::TreeNodeRecursion::Continue)
        }

        fn metrics(&self) -> Option<datafusion::physical_plan::metrics::MetricsSet> {
            Some(self.base.metrics.clone_inner())
        }
    };
}

pub(crate) use operator_methods;
