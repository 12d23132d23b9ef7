//! `StepsExec`: stands in a plan for the exchange, the chase and the writing of its files.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::metrics::MetricBuilder;
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, StatisticsArgs, StatisticsContext,
};

use super::driver::drive;
use super::local::Local;
use super::task::Setup;
use crate::error::Result;
use crate::exec::operator::{Base, operator_methods};
use crate::exec::{ExchangeExec, ParquetPartsExec, SaturationChaseExec, Written};

type Plan = Arc<dyn ExecutionPlan>;

/// A guess at a row of a file that has no statistics.
const FILE_ROW_BYTES: u64 = 50;

/// Makes the chase in a plan run in steps, unless it has no mapping.
pub fn in_steps(plan: Plan) -> Result<Plan> {
    let planned = plan.transform_down(|plan| {
        let (staging, below) = match plan.downcast_ref::<ParquetPartsExec>() {
            Some(parts) => (Some(parts.staging.clone()), plan.children()[0]),
            None => (None, &plan),
        };
        let chase = below.downcast_ref::<SaturationChaseExec>();
        let Some(chase) = chase.filter(|_| !mappings(below).is_empty()) else {
            return Ok(Transformed::no(plan));
        };
        let setup = Setup {
            analysis: Arc::clone(&chase.analysis),
            envelope: Arc::clone(&chase.envelope),
            staging,
        };
        let steps = StepsExec::new(Arc::new(setup), source_rows(below), mappings(below));
        let steps: Plan = Arc::new(steps);
        Ok(Transformed::new(steps, true, TreeNodeRecursion::Jump))
    });
    Ok(planned?.data)
}

/// The inputs of the exchange in `plan`. An optimiser may have put operators above that.
fn mappings(plan: &Plan) -> Vec<Plan> {
    match plan.is::<ExchangeExec>() {
        true => plan.children().into_iter().cloned().collect(),
        false => plan.children().into_iter().flat_map(mappings).collect(),
    }
}

/// About how many rows the leaves of a plan have.
fn source_rows(plan: &Plan) -> usize {
    let (mut rows, mut waiting) = (0usize, vec![plan]);
    while let Some(plan) = waiting.pop() {
        waiting.extend(plan.children());
        if plan.children().is_empty() {
            rows = rows.saturating_add(leaf_rows(plan).unwrap_or(0));
        }
    }
    rows
}

fn leaf_rows(leaf: &Plan) -> Option<usize> {
    let statistics = StatisticsContext::new().compute(leaf.as_ref(), &StatisticsArgs::new());
    let counted = (statistics.ok()).and_then(|it| it.num_rows.get_value().copied());
    counted.or_else(|| {
        let source = leaf.downcast_ref::<DataSourceExec>()?.data_source();
        let groups = &source.downcast_ref::<FileScanConfig>()?.file_groups;
        let files = groups.iter().flat_map(|group| group.iter());
        Some((files.map(|it| it.effective_size()).sum::<u64>() / FILE_ROW_BYTES) as usize)
    })
}

/// Its inputs are the assignments of each mapping. Executing it runs the tasks on this machine.
#[derive(Debug)]
pub struct StepsExec {
    base: Base,
    pub setup: Arc<Setup>,
    pub(super) source_rows: usize,
}

impl StepsExec {
    fn new(setup: Arc<Setup>, source_rows: usize, inputs: Vec<Plan>) -> Self {
        let schema = match setup.staging {
            Some(_) => Written::schema(),
            None => Arc::clone(&setup.envelope.schema),
        };
        Self {
            base: Base::new(inputs, schema, 1, EmissionType::Final),
            setup,
            source_rows,
        }
    }

    fn with_inputs(&self, inputs: Vec<Plan>) -> Self {
        Self::new(Arc::clone(&self.setup), self.source_rows, inputs)
    }

    pub(super) fn bodies(&self) -> &[Plan] {
        &self.base.inputs
    }
}

impl DisplayAs for StepsExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        let analysis = &self.setup.analysis;
        let strategy = format!("{:?}", analysis.options().strategy).to_lowercase();
        let stages = analysis.stages.len();
        write!(f, "StepsExec: strategy={strategy}, stages={stages}")?;
        match &self.setup.staging {
            Some(staging) => write!(f, ", compression={}", staging.storage.compression),
            None => Ok(()),
        }
    }
}

impl ExecutionPlan for StepsExec {
    operator_methods!();

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> datafusion::error::Result<SendableRecordBatchStream> {
        let mut output = RecordBatchReceiverStreamBuilder::new(self.schema(), 1);
        let (results, metrics) = (output.tx(), self.base.metrics.clone());
        let plan = self.with_inputs(self.base.inputs.clone());
        output.spawn(async move {
            let runner = Local::new(Arc::clone(&plan.setup), Arc::clone(&context));
            for (name, value) in drive(&runner, &plan, &context, results).await?.totals() {
                let builder = MetricBuilder::new(&metrics);
                match name {
                    "output_rows" => builder.output_rows(partition),
                    "spill_count" => builder.spill_count(partition),
                    "spilled_bytes" => builder.spilled_bytes(partition),
                    _ => builder.counter(name, partition),
                }
                .add(value);
            }
            Ok(())
        });
        Ok(output.build())
    }
}
