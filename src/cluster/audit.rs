//! Checks that every partition of every mapping, and of each later stage, reached the result.
//! Ballista can drop or repeat a task's output and still call the job a success.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::union::UnionExec;

use super::receipts::{CountExec, SignExec, Tally};
use crate::error::{Error, Result};
use crate::exec::AssignmentExec;
use crate::exec::operator::partition_count;

type Plan = Arc<dyn ExecutionPlan>;

const MISCOUNTED: &str = "the cluster accounted for";

pub fn is_miscounted(error: &Error) -> bool {
    error.to_string().starts_with(MISCOUNTED)
}

pub struct Audit {
    /// For each signer, what it signs for and its number of partitions.
    expected: Vec<(String, usize)>,
    schema: SchemaRef,
}

impl Audit {
    /// Adds receipts to every exchange above the bodies, and to the plan's output.
    pub fn of(plan: Plan) -> Result<(Plan, Self)> {
        let mut audit = Self {
            expected: Vec::new(),
            schema: plan.schema(),
        };
        Ok((audit.signed(plan)?, audit))
    }

    /// Signs the inputs of the exchanges at the top of `plan`, or else the plan itself.
    fn signed(&mut self, plan: Plan) -> Result<Plan> {
        if is_exchange(&plan) {
            return map_inputs(plan, |input| self.signed(input));
        }
        let signer = self.expected.len();
        self.expected.push((subject(&plan), partition_count(&plan)));
        Ok(Arc::new(SignExec::new(signer, vec![self.counted(plan)?])))
    }

    fn counted(&mut self, plan: Plan) -> Result<Plan> {
        if is_exchange(&plan) {
            let (schema, whole) = (plan.schema(), plan.is::<CoalescePartitionsExec>());
            return Ok(Arc::new(CountExec::new(
                schema,
                whole,
                vec![self.signed(plan)?],
            )));
        }
        match plan.is::<AssignmentExec>() {
            true => Ok(plan),
            false => map_inputs(plan, |input| self.counted(input)),
        }
    }

    /// Returns the plan's rows without their receipts, if none is missing or repeated.
    pub fn check(self, batches: Vec<RecordBatch>) -> Result<Vec<RecordBatch>> {
        let mut tally = Tally::default();
        let rows = batches.iter().map(|batch| tally.count(batch, &self.schema));
        let mut rows = rows.collect::<Result<Vec<_>>>()?;
        rows.retain(|batch| batch.num_rows() > 0);
        let counts = tally.into_counts();
        // A stage comes before those that feed it, whose receipts are lost with it.
        for (signer, (subject, planned)) in self.expected.iter().enumerate() {
            let mut seen = counts.range((signer, 0)..(signer + 1, 0)).peekable();
            let wrong = match seen.peek() {
                Some(_) => seen.map(|(_, count)| count).find(|count| *count != planned),
                None => Some(&0),
            };
            if let Some(count) = wrong {
                let message =
                    format!("{MISCOUNTED} {count} of the {planned} partitions of {subject}");
                return Err(Error::new(message)
                    .hint("nothing was published; run the statement again, or without --cluster"));
            }
        }
        Ok(rows)
    }
}

/// Ballista may end a stage below a union too.
fn is_exchange(plan: &Plan) -> bool {
    plan.is::<RepartitionExec>() || plan.is::<CoalescePartitionsExec>() || plan.is::<UnionExec>()
}

fn map_inputs(plan: Plan, change: impl FnMut(Plan) -> Result<Plan>) -> Result<Plan> {
    let inputs = plan.children().into_iter().cloned().map(change);
    let inputs = inputs.collect::<Result<_>>()?;
    Ok(replace_children_if_necessary(plan, inputs)?)
}

fn subject(top: &Plan) -> String {
    let mut plan = top;
    loop {
        match (plan.downcast_ref::<AssignmentExec>(), &plan.children()[..]) {
            (Some(assignments), _) => return format!("mapping {}", assignments.spec.mapping.name),
            (None, [input]) if !is_exchange(input) => plan = input,
            _ => return top.name().to_owned(),
        }
    }
}
