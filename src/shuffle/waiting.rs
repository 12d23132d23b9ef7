//! Holds finished rows until they can be written: in memory while there is room, and else on disk.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::DataType;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use parking_lot::Mutex;

use super::packer::append;
use super::spill::{Page, Pages};
use crate::error::Result;
use crate::rows::Chunk;

/// Batches of columns, each with a `T` that says what they are.
pub struct Waiting<T> {
    resident: Mutex<Vec<(T, Vec<ArrayRef>)>>,
    spilled: Mutex<Vec<(T, Vec<DataType>, Page)>>,
    reservation: MemoryReservation,
    pages: Arc<Pages>,
}

fn memory(arrays: &[ArrayRef]) -> usize {
    arrays.iter().map(|it| it.get_array_memory_size()).sum()
}

impl<T> Waiting<T> {
    pub fn new(context: &TaskContext, pages: Arc<Pages>) -> Self {
        // As a consumer that can spill, it would halve the share that a fair pool gives the buckets.
        let consumer = MemoryConsumer::new("SaturationChaseExec[waiting rows]");
        Self {
            resident: Mutex::default(),
            spilled: Mutex::default(),
            reservation: consumer.register(context.memory_pool()),
            pages,
        }
    }

    pub fn resident_bytes(&self) -> usize {
        self.reservation.size()
    }

    /// The batch is spilled if all in memory would then take more than `budget`.
    pub fn push(&self, what: T, arrays: Vec<ArrayRef>, budget: usize) -> Result<()> {
        let bytes = memory(&arrays);
        if self.resident_bytes() + bytes > budget || self.reservation.try_grow(bytes).is_err() {
            return self.spill(what, &arrays);
        }
        self.resident.lock().push((what, arrays));
        Ok(())
    }

    fn spill(&self, what: T, arrays: &[ArrayRef]) -> Result<()> {
        let mut chunk = Chunk::default();
        append(&mut chunk, arrays.iter().cloned())?;
        let page = self.pages.write(|writer| {
            chunk.encode(0..chunk.rows(), &mut writer.buffer);
            writer.end_page()
        })?;
        self.pages.metrics.spilled_rows.add(chunk.rows());
        let types = arrays.iter().map(|it| it.data_type().clone()).collect();
        self.spilled.lock().push((what, types, page));
        Ok(())
    }

    fn pop_resident(&self) -> Option<(T, Vec<ArrayRef>)> {
        let batch = self.resident.lock().pop()?;
        self.reservation.shrink(memory(&batch.1));
        Some(batch)
    }

    pub fn spill_all(&self) -> Result<()> {
        std::iter::from_fn(|| self.pop_resident())
            .try_for_each(|(what, arrays)| self.spill(what, &arrays))
    }

    /// Takes out any batch. Those in memory go first, which frees it.
    pub fn pop(&self) -> Result<Option<(T, Vec<ArrayRef>)>> {
        if let Some(batch) = self.pop_resident() {
            return Ok(Some(batch));
        }
        let Some((what, types, page)) = self.spilled.lock().pop() else {
            return Ok(None);
        };
        let (mut bytes, mut chunk) = (Vec::new(), Chunk::default());
        page.read(&mut bytes)?;
        chunk.decode(&bytes)?;
        let arrays = chunk
            .columns
            .iter()
            .zip(&types)
            .map(|(column, it)| column.to_array(it));
        Ok(Some((what, arrays.collect::<Result<_>>()?)))
    }
}
