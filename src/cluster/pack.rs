//! `PackExec`: turns one mapping's assignments into rows that all mappings have in common.

use std::fmt;
use std::sync::Arc;

use arrow::array::{RecordBatch, UInt64Array};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::metrics::MetricBuilder;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::sets::PAIRS;
use crate::analysis::Route;
use crate::error::Result;
use crate::exec::operator::{Base, memory_limit, operator_methods, partition_count};
use crate::shuffle::{Packed, Packer, for_each_link, one_link, parcel};

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub enum Cargo {
    /// Parcels of whole assignments.
    Assignments,
    /// Pairs of link-key hashes that occur in one assignment.
    Links,
}

#[derive(Debug)]
pub struct PackExec {
    base: Base,
    pub cargo: Cargo,
    pub routes: Vec<Route>,
}

impl PackExec {
    pub fn new(cargo: Cargo, routes: Vec<Route>, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Self {
        let schema = match cargo {
            Cargo::Assignments => Arc::clone(&parcel::SCHEMA),
            Cargo::Links => Arc::clone(&PAIRS),
        };
        let partitions = partition_count(&inputs[0]);
        Self {
            base: Base::new(inputs, schema, partitions, EmissionType::Incremental),
            cargo,
            routes,
        }
    }

    fn with_inputs(&self, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Self {
        Self::new(self.cargo, self.routes.clone(), inputs)
    }
}

impl DisplayAs for PackExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self.cargo {
            Cargo::Assignments => "PackExec: assignments",
            Cargo::Links => "PackExec: link-key hashes",
        })
    }
}

impl ExecutionPlan for PackExec {
    operator_methods!();

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> datafusion::error::Result<SendableRecordBatchStream> {
        let budget = memory_limit(&context) / 8 / self.routes.len().max(1);
        let mut packers = Vec::from_iter(self.routes.iter().map(|it| Packer::new(it, budget)));
        let reservation = MemoryConsumer::new("PackExec").register(context.memory_pool());
        let bytes = MetricBuilder::new(&self.base.metrics).counter("packed_bytes", partition);
        let (cargo, routes) = (self.cargo, self.routes.clone());
        let input = self.base.inputs[0].execute(partition, context)?;
        let chunks = input
            .map(Some)
            .chain(stream::iter([None]))
            .map(move |batch| {
                let chunks: Vec<Vec<Packed>> = match batch.transpose()? {
                    Some(batch) => packers
                        .iter_mut()
                        .map(|it| it.push(batch.columns()))
                        .collect::<Result<_>>()?,
                    None => packers.drain(..).map(Packer::finish).collect(),
                };
                reservation.resize(packers.iter().map(Packer::memory).sum());
                let numbered = chunks.into_iter().enumerate();
                let chunks = numbered.flat_map(|(route, own)| {
                    own.into_iter().map(move |it| Result::<_>::Ok((route, it)))
                });
                Result::<_>::Ok(stream::iter(Vec::from_iter(chunks)))
            });
        Ok(self.base.stream(
            chunks
                .try_flatten()
                .map(move |chunk: Result<(usize, Packed)>| {
                    let (route, packed) = chunk?;
                    let batch = match (cargo, &packed) {
                        (Cargo::Links, Packed::Loose(chunk)) => pairs(&routes[route], chunk)?,
                        _ => parcel::encode(routes[route].id, &packed)?,
                    };
                    for column in batch.columns() {
                        bytes.add(column.to_data().get_slice_memory_size()?);
                    }
                    Ok(batch)
                }),
        ))
    }
}

fn pairs(route: &Route, chunk: &crate::rows::Chunk) -> Result<RecordBatch> {
    let own = one_link(route, chunk);
    let (mut left, mut right) = (Vec::new(), Vec::new());
    for_each_link(route, chunk, |row, hash| {
        if hash != own[row] {
            left.push(own[row]);
            right.push(hash);
        }
    });
    Ok(RecordBatch::try_new(
        Arc::clone(&PAIRS),
        vec![
            Arc::new(UInt64Array::from(left)),
            Arc::new(UInt64Array::from(right)),
        ],
    )?)
}
