//! Does to a body what a scheduler would, and checks that it still means the same. DataFusion's
//! encoding leaves some fields out, and Ballista plans each stage anew.

use std::sync::Arc;

use ballista_core::JobId;
use ballista_core::extension::{SessionConfigExt, SessionConfigHelperExt};
use ballista_scheduler::planner::{DefaultDistributedPlanner, DistributedPlanner};
use datafusion::execution::{SessionState, TaskContext};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{ExecutionPlan, displayable};
use datafusion::prelude::SessionConfig;
use datafusion_proto::physical_plan::AsExecutionPlan;
use datafusion_proto::protobuf::PhysicalPlanNode;

use super::{ChaseCodec, wire};
use crate::error::{Error, Result};
use crate::exec::operator::partition_count;

type Plan = Arc<dyn ExecutionPlan>;

/// Protobuf limits the depth of a message, and up to this many operators lie above a body in its stage.
const OPERATORS_ABOVE: usize = 12;

pub struct Rehearsal {
    /// As the scheduler has it.
    context: TaskContext,
}

impl Rehearsal {
    pub fn new(state: &SessionState) -> Self {
        let settings = wire::settings(state.config_options());
        let config = SessionConfig::new_with_ballista().update_from_key_value_pair(&settings);
        let context = TaskContext::default().with_session_config(config);
        Self {
            context: context.with_runtime(Arc::clone(state.runtime_env())),
        }
    }

    pub fn check(&self, body: Plan) -> Result<()> {
        let partitions = partition_count(&body);
        let padded =
            (0..OPERATORS_ABOVE).fold(body, |plan, _| Arc::new(CooperativeExec::new(plan)));
        let sent: Plan = Arc::new(CoalescePartitionsExec::new(padded));
        let received = wire::with_stack_for(&sent, || {
            PhysicalPlanNode::try_decode(&wire::encode(&sent)?)?
                .try_into_physical_plan(&self.context, &ChaseCodec::default())
        })?;
        let (before, after) = (operators(sent), operators(Arc::clone(&received)));
        // From the leaves up, so that the operator named is the one at fault.
        let mut pairs = before.iter().rev().zip(after.iter().rev());
        if let Some((changed, _)) = pairs.find(|(before, after)| !is_same(before, after)) {
            return Err(Error::new(format!(
                "{} would change on its way",
                changed.name()
            )));
        }

        let options = self.context.session_config().options();
        let stages = DefaultDistributedPlanner::new()
            .plan_query_stages(&JobId::new("rehearsal"), received, options)
            .map_err(|error| Error::new(error.to_string()))?;
        let inputs: Vec<Plan> =
            (stages.iter().flat_map(|stage| stage.children()).cloned()).collect();
        let staged: Vec<Plan> = inputs.iter().cloned().flat_map(operators).collect();
        let mut kept: Vec<String> = staged.iter().filter_map(limit_or_merge).collect();
        let mut is_kept = |wanted: String| {
            let place = kept.iter().position(|line| *line == wanted);
            place.map(|place| kept.swap_remove(place)).is_some()
        };
        let faithful = after.iter().filter_map(limit_or_merge).all(&mut is_kept)
            // Inside a stage, it would see the rows of only one task.
            && !staged.iter().any(|plan| plan.is::<RepartitionExec>())
            && matches!(&inputs[..], [.., body, _] if partition_count(body) == partitions);
        match faithful {
            true => Ok(()),
            false => Err(Error::new("the scheduler would plan it differently")),
        }
    }
}

/// Each operator comes before its inputs.
fn operators(plan: Plan) -> Vec<Plan> {
    let (mut all, mut waiting) = (Vec::new(), vec![plan]);
    while let Some(plan) = waiting.pop() {
        waiting.extend(plan.children().into_iter().cloned());
        all.push(plan);
    }
    all
}

fn line(plan: &Plan) -> String {
    displayable(plan.as_ref()).one_line().to_string()
}

fn limit_or_merge(plan: &Plan) -> Option<String> {
    let counts = plan.fetch().is_some() || plan.is::<SortPreservingMergeExec>();
    counts.then(|| format!("{} {:?}", plan.name(), plan.fetch()))
}

fn is_same(before: &Plan, after: &Plan) -> bool {
    let shape = |plan: &Plan| {
        let schema = plan.schema();
        let types = schema
            .fields()
            .iter()
            .map(|field| field.data_type().clone());
        let types: Vec<_> = types.collect();
        (types, plan.fetch(), partition_count(plan), windows(plan))
    };
    let text = line(before);
    // A subquery is sent as its value.
    shape(before) == shape(after) && (text.contains("scalar_subquery(") || text == line(after))
}

/// What the text of a window operator does not show. Only `Debug` tells.
fn windows(plan: &Plan) -> Option<[usize; 4]> {
    let bounded = plan.downcast_ref().map(BoundedWindowAggExec::window_expr);
    let functions = bounded.or(plan.downcast_ref().map(WindowAggExec::window_expr))?;
    let text = format!("{functions:?}");
    let flags = [
        "ignore_nulls: true",
        "is_reversed: true",
        "is_distinct: true",
        "filter: Some(",
    ];
    Some(flags.map(|flag| text.matches(flag).count()))
}
