//! `ParquetPartsExec`: writes each partition's facts to Parquet files, and passes on only their names.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::metrics::{BaselineMetrics, MetricBuilder};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::envelope::{Envelope, from_json, to_json};
use super::operator::{Base, memory_limit, operator_methods, partition_count};
use crate::error::Result;
use crate::output::{PartWriter, StagedPart, Staging};
use crate::report::Report;

/// More tables than this do not keep a file open.
const OPEN_FILES: usize = 32;
/// What one partition may hold of row groups under construction.
const BUFFER_BYTES: usize = 128 << 20;

/// What one partition did.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Written {
    /// By the index of the table.
    pub parts: BTreeMap<usize, Vec<StagedPart>>,
    pub report: Report,
}

impl Written {
    pub fn schema() -> SchemaRef {
        Arc::new(Schema::new(vec![Field::new(
            "written",
            DataType::Utf8,
            false,
        )]))
    }

    /// Adds what a batch of the operator's output says.
    pub fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        for other in from_json::<Self>(batch.column(0))? {
            other
                .parts
                .into_iter()
                .for_each(|(table, parts)| self.parts.entry(table).or_default().extend(parts));
            self.report.merge(other.report);
        }
        Ok(())
    }
}

#[derive(Debug)]
pub struct ParquetPartsExec {
    base: Base,
    pub staging: Staging,
}

impl ParquetPartsExec {
    pub fn new(staging: Staging, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Self {
        let partitions = partition_count(&inputs[0]);
        Self {
            base: Base::new(inputs, Written::schema(), partitions, EmissionType::Final),
            staging,
        }
    }

    fn with_inputs(&self, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Self {
        Self::new(self.staging.clone(), inputs)
    }
}

impl DisplayAs for ParquetPartsExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "ParquetPartsExec: compression={}",
            self.staging.storage.compression
        )
    }
}

impl ExecutionPlan for ParquetPartsExec {
    operator_methods!();

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> datafusion::error::Result<SendableRecordBatchStream> {
        let mut input = self.base.inputs[0].execute(partition, Arc::clone(&context))?;
        let staging = self.staging.clone();
        let metrics = BaselineMetrics::new(&self.base.metrics, partition);
        let bytes_written =
            MetricBuilder::new(&self.base.metrics).counter("bytes_written", partition);
        let budget =
            BUFFER_BYTES.min(memory_limit(&context) / 8 / partition_count(&self.base.inputs[0]));
        let write = async move {
            let reservation =
                MemoryConsumer::new("ParquetPartsExec").register(context.memory_pool());
            let mut writers: BTreeMap<usize, PartWriter> = BTreeMap::new();
            let mut written = Written::default();
            while let Some(batch) = input.try_next().await? {
                let _timer = metrics.elapsed_compute().timer();
                for (table, facts) in Envelope::open(&batch, &mut written.report)? {
                    metrics.record_output(facts.num_rows());
                    let writer = || {
                        PartWriter::new(
                            context.runtime_env(),
                            staging.clone(),
                            table,
                            facts.schema(),
                        )
                    };
                    writers
                        .entry(table)
                        .or_insert_with(writer)
                        .write(facts)
                        .await?;
                }
                reservation.resize(shrink(&mut writers, budget).await?);
            }
            if written.report.failure.is_empty() {
                let _timer = metrics.elapsed_compute().timer();
                written.parts = stream::iter(writers)
                    .map(finish)
                    .buffered(8)
                    .try_collect()
                    .await?;
            }
            bytes_written.add(
                written
                    .parts
                    .values()
                    .flatten()
                    .map(|part| part.bytes as usize)
                    .sum(),
            );
            Ok(RecordBatch::try_new(
                Written::schema(),
                vec![to_json(&written)?],
            )?)
        };
        Ok(self.base.stream(stream::once(write)))
    }
}

async fn finish((table, writer): (usize, PartWriter)) -> Result<(usize, Vec<StagedPart>)> {
    Ok((table, writer.finish().await?))
}

/// Ends the largest row groups until the rest fit in `budget`, and returns the bytes still held.
async fn shrink(writers: &mut BTreeMap<usize, PartWriter>, budget: usize) -> Result<usize> {
    while writers.values().map(PartWriter::unwritten).sum::<usize>() > budget {
        let crowded = writers.values().filter(|writer| writer.is_open()).count() >= OPEN_FILES;
        match writers.values_mut().max_by_key(|writer| writer.unwritten()) {
            Some(writer) if crowded => writer.close_part().await?,
            Some(writer) => writer.end_row_group().await?,
            None => break,
        }
    }
    Ok(writers.values().map(PartWriter::memory).sum())
}
