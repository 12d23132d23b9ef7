//! `RelabelExec`: gives an input of a union the union's own schema, in a way that survives encoding.
//! DataFusion's cast does not, so every process would add another, and their plans would differ.

use std::fmt;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use futures::StreamExt;

use crate::exec::operator::{Base, operator_methods, partition_count};

#[derive(Debug)]
pub struct RelabelExec {
    base: Base,
}

impl RelabelExec {
    pub fn new(schema: SchemaRef, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Self {
        let partitions = partition_count(&inputs[0]);
        let base = Base::new(inputs, schema, partitions, EmissionType::Incremental);
        Self { base }
    }

    fn with_inputs(&self, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Self {
        Self::new(self.schema(), inputs)
    }
}

impl DisplayAs for RelabelExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for RelabelExec {
    operator_methods!();

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> datafusion::error::Result<SendableRecordBatchStream> {
        let (input, schema) = (
            self.base.inputs[0].execute(partition, context)?,
            self.schema(),
        );
        Ok(self.base.stream(input.map(move |batch| {
            let (_, columns, rows) = batch?.into_parts();
            let rows = RecordBatchOptions::new().with_row_count(Some(rows));
            Ok(RecordBatch::try_new_with_options(
                Arc::clone(&schema),
                columns,
                &rows,
            )?)
        })))
    }
}
