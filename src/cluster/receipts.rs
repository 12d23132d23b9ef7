//! Receipts show that a partition's rows came through an exchange. `SignExec` ends each partition
//! with one, as a row, and `CountExec` takes them out on the other side. The next `SignExec` passes
//! the counts on, until they reach the client.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StringArray, new_null_array};
use arrow::compute::{filter, is_null};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, Distribution, ExecutionPlan, InputDistributionRequirements,
};
use futures::{StreamExt, future, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::exec::operator::{Base, operator_methods, partition_count};

type Plan = Arc<dyn ExecutionPlan>;

/// The number of a `SignExec` in its plan.
pub type Signer = usize;

/// How many partitions of each signer were seen.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Tally {
    /// Counts to which other partitions may add.
    open: BTreeMap<Signer, usize>,
    /// The counts of readers that should have seen all partitions. There may be many such readers.
    closed: BTreeSet<(Signer, usize)>,
}

impl Tally {
    fn add(&mut self, other: Self) {
        for (signer, partitions) in other.open {
            *self.open.entry(signer).or_default() += partitions;
        }
        self.closed.extend(other.closed);
    }

    fn close(&mut self) {
        self.closed.extend(std::mem::take(&mut self.open));
    }

    pub fn into_counts(mut self) -> BTreeSet<(Signer, usize)> {
        self.close();
        self.closed
    }

    /// Takes the receipts out of a signer's batch. `schema` is that of the signer's input.
    pub fn count(&mut self, batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
        let (columns, receipts) = batch.columns().split_at(schema.fields().len());
        let (mut columns, receipts) = (columns.to_vec(), receipts[0].as_string::<i32>());
        if receipts.null_count() < receipts.len() {
            for receipt in receipts.iter().flatten() {
                self.add(serde_json::from_str(receipt).map_err(damaged)?);
            }
            let rows = is_null(receipts)?;
            for column in &mut columns {
                *column = filter(column, &rows)?;
            }
        }
        Ok(RecordBatch::try_new(Arc::clone(schema), columns)?)
    }
}

fn damaged(error: serde_json::Error) -> Error {
    Error::new(format!("a partition's receipt is damaged: {error}"))
}

#[derive(Debug)]
pub struct SignExec {
    base: Base,
    pub signer: Signer,
}

impl SignExec {
    pub fn new(signer: Signer, inputs: Vec<Plan>) -> Self {
        let (input, partitions) = (inputs[0].schema(), partition_count(&inputs[0]));
        let fields = input.fields().iter();
        let fields = fields.map(|field| field.as_ref().clone().with_nullable(true));
        let fields = fields.chain([Field::new("receipt", DataType::Utf8, true)]);
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        let base = Base::new(inputs, schema, partitions, EmissionType::Incremental);
        Self { base, signer }
    }

    fn with_inputs(&self, inputs: Vec<Plan>) -> Self {
        Self::new(self.signer, inputs)
    }
}

/// Empties the nearest counters below `plan`. The partition that ends last gets what is left.
fn take_counts(plan: &Plan, tally: &mut Tally) {
    match plan.downcast_ref::<CountExec>() {
        Some(counter) => tally.add(std::mem::take(&mut counter.tally.lock())),
        None => (plan.children().into_iter()).for_each(|input| take_counts(input, tally)),
    }
}

impl DisplayAs for SignExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("SignExec: a receipt per partition")
    }
}

impl ExecutionPlan for SignExec {
    operator_methods!();

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> datafusion::error::Result<SendableRecordBatchStream> {
        let (input, schema, signer) =
            (Arc::clone(&self.base.inputs[0]), self.schema(), self.signer);
        let batches = input.execute(partition, context)?;
        let signed = batches
            .map(Some)
            .chain(stream::iter([None]))
            .map(move |batch| {
                let (mut columns, receipt): (Vec<ArrayRef>, ArrayRef) = match batch.transpose()? {
                    Some(batch) => {
                        let none = new_null_array(&DataType::Utf8, batch.num_rows());
                        (batch.columns().to_vec(), none)
                    }
                    None => {
                        let mut tally = Tally::default();
                        tally.open.insert(signer, 1);
                        take_counts(&input, &mut tally);
                        let receipt = serde_json::to_string(&tally).map_err(damaged)?;
                        let input = input.schema();
                        let nulls = input.fields().iter();
                        let nulls = nulls.map(|field| new_null_array(field.data_type(), 1));
                        (nulls.collect(), Arc::new(StringArray::from(vec![receipt])))
                    }
                };
                columns.push(receipt);
                Ok(RecordBatch::try_new(Arc::clone(&schema), columns)?)
            });
        Ok(self.base.stream(signed))
    }
}

#[derive(Debug)]
pub struct CountExec {
    base: Base,
    /// Whether each task that runs this reads all of the exchange.
    pub whole: bool,
    tally: Arc<Mutex<Tally>>,
}

impl CountExec {
    pub fn new(schema: SchemaRef, whole: bool, inputs: Vec<Plan>) -> Self {
        let partitions = partition_count(&inputs[0]);
        Self {
            base: Base::new(inputs, schema, partitions, EmissionType::Incremental),
            whole,
            tally: Arc::default(),
        }
    }

    fn with_inputs(&self, inputs: Vec<Plan>) -> Self {
        Self::new(self.schema(), self.whole, inputs)
    }
}

impl DisplayAs for CountExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("CountExec: receipts")
    }
}

impl ExecutionPlan for CountExec {
    operator_methods!();

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        InputDistributionRequirements::new(vec![match self.whole {
            true => Distribution::SinglePartition,
            false => Distribution::UnspecifiedDistribution,
        }])
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> datafusion::error::Result<SendableRecordBatchStream> {
        let (shared, schema, whole) = (Arc::clone(&self.tally), self.schema(), self.whole);
        let batches = self.base.inputs[0].execute(partition, context)?;
        let mut tally = Tally::default();
        let counted = batches
            .map(Some)
            .chain(stream::iter([None]))
            .map(move |batch| {
                let Some(batch) = batch.transpose()? else {
                    if whole {
                        tally.close();
                    }
                    shared.lock().add(std::mem::take(&mut tally));
                    return Ok(None);
                };
                Ok(Some(tally.count(&batch, &schema)?).filter(|rows| rows.num_rows() > 0))
            });
        let rows = counted.filter_map(|batch: Result<_>| future::ready(batch.transpose()));
        Ok(self.base.stream(rows))
    }
}
