//! `RouteExec`: gives the assignments that have several link keys the bucket of their set.

use std::fmt;
use std::sync::Arc;

use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, Distribution, ExecutionPlan, InputDistributionRequirements,
};
use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::HashMap;
use tokio::sync::OnceCell;

use super::sets::{pairs_in, reserve};
use crate::analysis::Route;
use crate::error::Result;
use crate::exec::operator::{Base, operator_methods, partition_count};
use crate::shuffle::{Packed, Sorted, mix, one_link, parcel};

/// The inputs are the sets, which every task reads whole, and the parcels.
#[derive(Debug)]
pub struct RouteExec {
    base: Base,
    pub routes: Vec<Route>,
    sets: Arc<OnceCell<Result<Arc<SetOfKey>>>>,
}

#[derive(Debug)]
struct SetOfKey {
    /// A key that is not here names its own set.
    sets: HashMap<u64, u64>,
    _reservation: MemoryReservation,
}

impl RouteExec {
    pub fn new(routes: Vec<Route>, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Self {
        let partitions = partition_count(&inputs[1]);
        let base = Base::new(
            inputs,
            Arc::clone(&parcel::SCHEMA),
            partitions,
            EmissionType::Incremental,
        );
        Self {
            base,
            routes,
            sets: Arc::default(),
        }
    }

    fn with_inputs(&self, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Self {
        Self::new(self.routes.clone(), inputs)
    }
}

impl DisplayAs for RouteExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("RouteExec")
    }
}

impl ExecutionPlan for RouteExec {
    operator_methods!();

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        InputDistributionRequirements::new(vec![
            Distribution::SinglePartition,
            Distribution::UnspecifiedDistribution,
        ])
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false; 2]
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> datafusion::error::Result<SendableRecordBatchStream> {
        let parcels = self.base.inputs[1].execute(partition, Arc::clone(&context))?;
        let (input, cell, routes) = (
            Arc::clone(&self.base.inputs[0]),
            Arc::clone(&self.sets),
            self.routes.clone(),
        );
        let routed = async move {
            let sets = cell
                .get_or_init(|| read_sets(input, context))
                .await
                .clone()?;
            let batches = parcels.map(move |batch| {
                let batch = batch?;
                if batch.column(0).null_count() == 0 {
                    return Ok(stream::iter(vec![Ok(batch)]));
                }
                let mut routed = Vec::new();
                for (id, packed) in parcel::decode(&batch)? {
                    match (packed, routes.iter().find(|route| route.id == id)) {
                        (Packed::Loose(chunk), Some(route)) => {
                            let set = |key| mix(sets.sets.get(&key).copied().unwrap_or(key));
                            let hashes = one_link(route, &chunk).into_iter().map(set);
                            let sorted = Sorted::by_hash(&chunk, hashes).into_iter();
                            routed.extend(
                                sorted.map(|sorted| parcel::encode(id, &Packed::Routed(sorted))),
                            );
                        }
                        (packed, _) => routed.push(parcel::encode(id, &packed)),
                    }
                }
                Result::<_>::Ok(stream::iter(routed))
            });
            Result::<_>::Ok(batches.try_flatten())
        };
        Ok(self.base.stream(stream::once(routed).try_flatten()))
    }
}

async fn read_sets(
    input: Arc<dyn ExecutionPlan>,
    context: Arc<TaskContext>,
) -> Result<Arc<SetOfKey>> {
    let reservation = MemoryConsumer::new("RouteExec").register(context.memory_pool());
    let (mut batches, mut sets) = (input.execute(0, context)?, HashMap::new());
    while let Some(batch) = batches.try_next().await? {
        sets.extend(pairs_in(&batch));
        reserve(&reservation, sets.len(), sets.allocation_size())?;
    }
    Ok(Arc::new(SetOfKey {
        sets,
        _reservation: reservation,
    }))
}
