//! Makes physical operators of the logical nodes.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::error::Result;
use datafusion::execution::SessionState;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{Extension, LogicalPlan, UserDefinedLogicalNode};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, ExtensionPlanner, PhysicalPlanner};

use super::node::{ChaseNode, Operator};
use crate::exec::{AssignmentExec, ParquetPartsExec, SaturationChaseExec};

pub async fn physical_plan(
    state: &SessionState,
    plan: &LogicalPlan,
) -> Result<Arc<dyn ExecutionPlan>> {
    let planner = ChasePlanner {
        own: Arc::clone(state.query_planner()),
    };
    DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(planner)])
        .create_physical_plan(plan, state)
        .await
}

struct ChasePlanner {
    /// The session's planner, for the user's own extension nodes in a body.
    own: Arc<dyn QueryPlanner + Send + Sync>,
}

#[async_trait]
impl ExtensionPlanner for ChasePlanner {
    async fn plan_extension(
        &self,
        _: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        logical_inputs: &[&LogicalPlan],
        physical_inputs: &[Arc<dyn ExecutionPlan>],
        session: &dyn Session,
        _: &PhysicalPlanningContext,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let Some(ChaseNode { operator, .. }) = node.as_any().downcast_ref() else {
            let inputs = logical_inputs.iter().copied().cloned().collect();
            let node = node.with_exprs_and_inputs(node.expressions(), inputs)?;
            return self
                .own
                .create_physical_plan(&LogicalPlan::Extension(Extension { node }), session)
                .await
                .map(Some);
        };
        let inputs = physical_inputs.to_vec();
        Ok(Some(match &**operator {
            Operator::Assignment(spec) => Arc::new(AssignmentExec::new(Arc::clone(spec), inputs)),
            Operator::Chase(analysis, envelope) => {
                let partitions = session.config().target_partitions().max(1);
                Arc::new(SaturationChaseExec::of_mappings(
                    Arc::clone(analysis),
                    Arc::clone(envelope),
                    partitions,
                    inputs,
                ))
            }
            Operator::Parts(staging) => Arc::new(ParquetPartsExec::new(staging.clone(), inputs)),
        }))
    }
}
