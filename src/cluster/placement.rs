//! Decides which parts of the mappings' bodies run on the client, and marks them with `ClientExec`.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::{EmissionType, replace_children_if_necessary};
use datafusion::physical_plan::joins::{CrossJoinExec, NestedLoopJoinExec};
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning,
};

use super::delivery::DeliveryExec;
use super::rehearsal::Rehearsal;
use super::relabel::RelabelExec;
use super::sendable::refusal;
use crate::error::Result;
use crate::exec::AssignmentExec;
use crate::exec::operator::{Base, operator_methods, partition_count};

type Plan = Arc<dyn ExecutionPlan>;

pub fn place(plan: Plan, rehearsal: &Rehearsal) -> Result<Plan> {
    let placed = plan.transform_down(|plan| {
        if !plan.is::<AssignmentExec>() {
            return Ok(Transformed::no(plan));
        }
        let body = Arc::clone(plan.children()[0]);
        let placed = place_body(&body, rehearsal)
            .unwrap_or_else(|error| Arc::new(ClientExec::new(first_line(&error), vec![body])));
        let plan = replace_children_if_necessary(plan, vec![placed])?;
        Ok(Transformed::new(plan, true, TreeNodeRecursion::Jump))
    });
    Ok(placed?.data)
}

/// Fails if the client has to run all of the body, although the executors can read its files.
fn place_body(body: &Plan, rehearsal: &Rehearsal) -> Result<Plan> {
    let placed = place_operator(body, false)?;
    if !placed.is::<ClientExec>() {
        let stand_in = |part: &Plan| DeliveryExec::of_nothing(part.schema(), partition_count(part));
        rehearsal.check(replace_client_parts(Arc::clone(&placed), stand_in)?)?;
    }
    Ok(placed)
}

/// `ordered` says that an operator above relies on the order of this one's rows.
fn place_operator(plan: &Plan, ordered: bool) -> Result<Plan> {
    if let Some(reason) = reason_to_stay(plan) {
        let part = Arc::new(ClientExec::new(reason, vec![Arc::clone(plan)]));
        let part: Plan = match plan.output_partitioning() {
            by_hash @ Partitioning::Hash(..) => {
                Arc::new(RepartitionExec::try_new(part, by_hash.clone())?)
            }
            _ => part,
        };
        return Ok(sorted_like(plan, part, ordered));
    }
    let needs = plan.required_input_ordering().into_iter();
    let needs = needs.zip(plan.maintains_input_order());
    let inputs = plan.children().into_iter().zip(needs);
    let mut inputs = inputs
        .map(|(input, (needs, keeps))| place_operator(input, needs.is_some() || ordered && keeps))
        .collect::<Result<Vec<_>>>()?;
    if plan.is::<CrossJoinExec>() || plan.is::<NestedLoopJoinExec>() {
        // Every task reads the left side. As a stage of its own it runs once, and gives all the
        // same rows, also with LIMIT or random().
        inputs[0] = Arc::new(CoalescePartitionsExec::new(Arc::clone(&inputs[0])));
    }
    if plan.is::<UnionExec>() {
        for (input, original) in inputs.iter_mut().zip(plan.children()) {
            let relabelled = Arc::new(RelabelExec::new(plan.schema(), vec![Arc::clone(input)]));
            *input = sorted_like(original, relabelled, ordered);
        }
    }
    if let Some(merge) = plan.downcast_ref::<SortPreservingMergeExec>()
        && plan.fetch().is_some()
    {
        // The scheduler does not know that the merge's input is sorted, and would replace it.
        let best = Arc::new(CoalescePartitionsExec::new(inputs.remove(0)));
        return Ok(Arc::new(
            SortExec::new(merge.expr().clone(), best).with_fetch(plan.fetch()),
        ));
    }
    let placed = replace_children_if_necessary(Arc::clone(plan), inputs)?;
    // Unlike a repartition of one partition, a shuffle promises no order.
    let shuffled = plan.is::<RepartitionExec>();
    Ok(sorted_like(plan, placed, ordered && shuffled))
}

/// Nothing is gained by sending an operator whose rows all come from the client.
fn reason_to_stay(plan: &Plan) -> Option<String> {
    refusal(plan.as_ref()).or_else(|| {
        let reasons = plan.children().into_iter().map(reason_to_stay);
        reasons.collect::<Option<Vec<_>>>()?.into_iter().next()
    })
}

fn sorted_like(original: &Plan, plan: Plan, ordered: bool) -> Plan {
    match original.output_ordering().filter(|_| ordered) {
        Some(order) => {
            Arc::new(SortExec::new(order.clone(), plan).with_preserve_partitioning(true))
        }
        None => plan,
    }
}

fn first_line(error: &crate::Error) -> String {
    let text = error.to_string();
    text.chars().take_while(|c| *c != '\n').take(200).collect()
}

/// The plans below the `ClientExec`s. One that the chase reads twice is listed once.
pub fn client_parts(plan: &Plan) -> Vec<Plan> {
    let (mut parts, mut waiting) = (Vec::new(), vec![plan]);
    while let Some(plan) = waiting.pop() {
        match plan.children()[..] {
            [part] if plan.is::<ClientExec>() => {
                if !parts.iter().any(|known| Arc::ptr_eq(known, part)) {
                    parts.push(Arc::clone(part));
                }
            }
            ref inputs => waiting.extend(inputs.iter().rev()),
        }
    }
    parts
}

/// Replaces each `ClientExec` by what `replacement` gives for the plan below it.
pub fn replace_client_parts(
    plan: Plan,
    replacement: impl Fn(&Plan) -> Result<Plan>,
) -> Result<Plan> {
    let replaced = plan.transform_down(|plan| match plan.is::<ClientExec>() {
        true => Ok(Transformed::yes(replacement(plan.children()[0])?)),
        false => Ok(Transformed::no(plan)),
    });
    Ok(replaced?.data)
}

/// The client runs this operator's input, and sends the rows.
#[derive(Debug)]
struct ClientExec {
    base: Base,
    reason: String,
}

impl ClientExec {
    fn new(reason: String, inputs: Vec<Plan>) -> Self {
        let (schema, partitions) = (inputs[0].schema(), partition_count(&inputs[0]).max(1));
        let base = Base::new(inputs, schema, partitions, EmissionType::Incremental);
        Self { base, reason }
    }

    fn with_inputs(&self, inputs: Vec<Plan>) -> Self {
        Self::new(self.reason.clone(), inputs)
    }
}

impl DisplayAs for ClientExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "ClientExec: {}", self.reason)
    }
}

impl ExecutionPlan for ClientExec {
    operator_methods!();

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> datafusion::error::Result<SendableRecordBatchStream> {
        self.base.inputs[0].execute(partition, context)
    }
}
