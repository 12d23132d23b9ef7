//! `SaturationSetsExec`: the connected components of all link-key hashes, in a single task.

use std::fmt;
use std::sync::{Arc, LazyLock};

use arrow::array::{AsArray, RecordBatch, UInt64Array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt64Type};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation, human_readable_size};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, Distribution, ExecutionPlan, InputDistributionRequirements,
};
use futures::{TryStreamExt, stream};
use hashbrown::HashMap;

use crate::error::{Error, ErrorKind, Result};
use crate::exec::operator::{Base, operator_methods};
use crate::shuffle::Sets;

/// Two hashes in one set. In this operator's output the second stands for the whole set.
pub static PAIRS: LazyLock<SchemaRef> = LazyLock::new(|| {
    Arc::new(Schema::new(
        ["key", "linked"]
            .map(|name| Field::new(name, DataType::UInt64, false))
            .to_vec(),
    ))
});

pub fn pairs_in(batch: &RecordBatch) -> impl Iterator<Item = (u64, u64)> {
    let column = |index: usize| {
        batch
            .column(index)
            .as_primitive::<UInt64Type>()
            .values()
            .iter()
            .copied()
    };
    column(0).zip(column(1))
}

/// Reserves the memory for `keys` hashes.
pub fn reserve(reservation: &MemoryReservation, keys: usize, bytes: usize) -> Result<()> {
    if keys < u32::MAX as usize / 2 && reservation.try_resize(bytes).is_ok() {
        return Ok(());
    }
    let size = human_readable_size(bytes);
    Err(Error::new(format!("the hashes of {keys} link keys take {size}, which is more than one task may hold"))
        .with_kind(ErrorKind::OutOfMemory)
        .hint("a task has its executor's --memory-limit divided by its --threads; raise the one or lower the other"))
}

#[derive(Debug)]
pub struct SaturationSetsExec {
    base: Base,
}

impl SaturationSetsExec {
    pub fn new(inputs: Vec<Arc<dyn ExecutionPlan>>) -> Self {
        Self {
            base: Base::new(inputs, Arc::clone(&PAIRS), 1, EmissionType::Final),
        }
    }

    fn with_inputs(&self, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Self {
        Self::new(inputs)
    }
}

impl DisplayAs for SaturationSetsExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("SaturationSetsExec")
    }
}

impl ExecutionPlan for SaturationSetsExec {
    operator_methods!();

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        InputDistributionRequirements::new(vec![Distribution::SinglePartition])
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> datafusion::error::Result<SendableRecordBatchStream> {
        let reservation = MemoryConsumer::new("SaturationSetsExec").register(context.memory_pool());
        let mut input = self.base.inputs[0].execute(partition, context)?;
        let find = async move {
            let (mut numbers, mut keys, mut sets) =
                (HashMap::new(), Vec::new(), Sets::<u32>::new(0));
            while let Some(batch) = input.try_next().await? {
                let mut number = |key: u64| {
                    *numbers.entry(key).or_insert_with(|| {
                        keys.push(key);
                        sets.add()
                    })
                };
                let mut pairs: Vec<[u32; 2]> = pairs_in(&batch)
                    .map(|(a, b)| [number(a), number(b)])
                    .collect();
                sets.union_all(&mut pairs);
                reserve(
                    &reservation,
                    keys.len(),
                    numbers.allocation_size() + keys.capacity() * 12,
                )?;
            }
            // A task may run again and meet the keys in another order, and must name each set alike.
            let roots = sets.roots(0..keys.len() as u32);
            let mut names = keys.clone();
            roots
                .iter()
                .zip(&keys)
                .for_each(|(&root, &key)| names[root as usize] = names[root as usize].min(key));
            let batches = (0..keys.len()).step_by(1 << 16).map(move |start| {
                let _held = &reservation;
                let named = (start..keys.len().min(start + (1 << 16)))
                    .map(|key| (keys[key], names[roots[key] as usize]));
                let (keys, sets): (Vec<u64>, Vec<u64>) =
                    named.filter(|(key, set)| key != set).unzip();
                Ok(RecordBatch::try_new(
                    Arc::clone(&PAIRS),
                    vec![
                        Arc::new(UInt64Array::from(keys)),
                        Arc::new(UInt64Array::from(sets)),
                    ],
                )?)
            });
            Result::<_>::Ok(stream::iter(batches))
        };
        Ok(self.base.stream(stream::once(find).try_flatten()))
    }
}
