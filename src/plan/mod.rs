//! From a program to DataFusion plans: the extension nodes, and the planner that makes operators of them.

mod body;
mod node;
mod planner;
mod priority;

use std::sync::Arc;

use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;

pub use body::{body_row, has_join};
pub use planner::physical_plan;

use crate::analysis::Analysis;
use crate::error::Result;
use crate::exec::{Envelope, Written};
use crate::output::Staging;
use crate::program::Body;
use node::{ChaseNode, Operator};

/// The optimised logical plan of a chase. With `staging` it yields [`Written`] rows, else envelopes.
pub async fn logical_plan(
    state: &SessionState,
    analysis: &Arc<Analysis>,
    envelope: &Arc<Envelope>,
    bodies: &[Body],
    staging: Option<Staging>,
) -> Result<LogicalPlan> {
    let priorities = priority::comparable(analysis, bodies)?;
    let mut inputs = Vec::new();
    for (mapping, (body, priority)) in bodies.iter().zip(priorities).enumerate() {
        let (spec, input) =
            body::assignment_input(state, analysis, mapping, body, priority).await?;
        let schema = spec.schema(input.schema().as_arrow());
        inputs.push(ChaseNode::plan(
            Operator::Assignment(Arc::new(spec)),
            vec![input],
            schema,
        )?);
    }
    let chase = ChaseNode::plan(
        Operator::Chase(Arc::clone(analysis), Arc::clone(envelope)),
        inputs,
        Arc::clone(&envelope.schema),
    )?;
    match staging {
        Some(staging) => ChaseNode::plan(Operator::Parts(staging), vec![chase], Written::schema()),
        None => Ok(chase),
    }
}
