//! The tables of a chase without `INTO`: in memory while the pool allows, and else in a spill file.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use async_trait::async_trait;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::utils::memory::get_record_batch_memory_size;
use datafusion::datasource::{MemTable, TableType};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::prelude::Expr;
use futures::stream;

use crate::error::{Error, Result};
use crate::shuffle::{Page, PageWriter};

/// Takes in the rows of all tables.
pub struct Holder {
    tables: Vec<Rows>,
    runtime: Arc<RuntimeEnv>,
    /// The bytes that may still be kept in memory.
    room: usize,
    writer: Option<PageWriter>,
}

struct Rows {
    schema: SchemaRef,
    count: u64,
    batches: Vec<RecordBatch>,
    reservation: MemoryReservation,
    /// Each is one batch as an Arrow stream.
    pages: Vec<Page>,
}

impl Holder {
    pub fn new(runtime: Arc<RuntimeEnv>, schemas: &[SchemaRef], room: usize) -> Self {
        let reservation = MemoryConsumer::new("ChaseResult").register(&runtime.memory_pool);
        let rows = |schema: &SchemaRef| Rows {
            schema: Arc::clone(schema),
            count: 0,
            batches: Vec::new(),
            reservation: reservation.new_empty(),
            pages: Vec::new(),
        };
        Self {
            tables: schemas.iter().map(rows).collect(),
            runtime,
            room,
            writer: None,
        }
    }

    pub fn push(&mut self, table: usize, batch: RecordBatch) -> Result<()> {
        let (rows, bytes) = (
            &mut self.tables[table],
            get_record_batch_memory_size(&batch),
        );
        rows.count += batch.num_rows() as u64;
        if bytes <= self.room && rows.reservation.try_grow(bytes).is_ok() {
            self.room -= bytes;
            rows.batches.push(batch);
            return Ok(());
        }
        let writer = match &mut self.writer {
            Some(writer) => writer,
            none => none.insert(PageWriter::create(&self.runtime.disk_manager)?),
        };
        let mut encoder = StreamWriter::try_new(&mut writer.buffer, &rows.schema)?;
        encoder.write(&batch)?;
        encoder.finish()?;
        rows.pages.push(writer.end_page()?);
        Ok(())
    }

    /// The number of rows of each table, and the table.
    pub fn finish(self) -> Result<Vec<(u64, Arc<dyn TableProvider>)>> {
        if let Some(mut writer) = self.writer {
            writer.flush()?;
        }
        let table = |rows: Rows| (rows.count, Arc::new(HeldTable(Arc::new(rows))) as _);
        Ok(self.tables.into_iter().map(table).collect())
    }
}

#[derive(Clone)]
struct HeldTable(Arc<Rows>);

impl fmt::Debug for HeldTable {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "HeldTable({} rows)", self.0.count)
    }
}

#[async_trait]
impl TableProvider for HeldTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.0.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> datafusion::error::Result<Arc<dyn ExecutionPlan>> {
        let schema = Arc::clone(&self.0.schema);
        let table: Box<dyn TableProvider> = match self.0.pages.is_empty() {
            true => Box::new(MemTable::try_new(schema, vec![self.0.batches.clone()])?),
            false => Box::new(StreamingTable::try_new(
                schema,
                vec![Arc::new(self.clone())],
            )?),
        };
        table.scan(state, projection, filters, limit).await
    }
}

impl PartitionStream for HeldTable {
    fn schema(&self) -> &SchemaRef {
        &self.0.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let rows = Arc::clone(&self.0);
        let resident = rows.batches.clone().into_iter().map(Ok);
        let spilled = (0..rows.pages.len()).map(move |page| Ok(read(&rows.pages[page])?));
        Box::pin(RecordBatchStreamAdapter::new(
            Arc::clone(&self.0.schema),
            stream::iter(resident.chain(spilled)),
        ))
    }
}

fn read(page: &Page) -> Result<RecordBatch> {
    let mut bytes = Vec::new();
    page.read(&mut bytes)?;
    let batch = StreamReader::try_new(&bytes[..], None)?.next();
    Ok(batch.ok_or_else(|| Error::new("the spilled rows of a result are damaged"))??)
}
