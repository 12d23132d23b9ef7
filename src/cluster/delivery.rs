//! `DeliveryExec`: gives an executor the rows that the client computed.
//!
//! Each partition's rows are one Arrow stream, cut into pieces. The operator's input is a table in
//! the plan that lists them. A piece is in that table itself, or an upload has left it on an executor.

use std::fmt;
use std::sync::{Arc, LazyLock};

use arrow::array::{Array, AsArray, BinaryArray, RecordBatch, StringArray};
use arrow::buffer::Buffer;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::ipc::reader::StreamDecoder;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::metrics::BaselineMetrics;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use futures::{StreamExt, TryStreamExt, stream};

use super::fetch::{JobOutput, unfetched};
use crate::error::{Error, Result};
use crate::exec::operator::{Base, operator_methods, partition_count};

static PIECES: LazyLock<SchemaRef> = LazyLock::new(|| {
    Arc::new(Schema::new(vec![
        Field::new("bytes", DataType::Binary, true),
        Field::new("upload", DataType::Utf8, true),
    ]))
});

pub enum Piece<'a> {
    Bytes(&'a [u8]),
    Uploaded(JobOutput),
}

/// A scan with one partition for each list of pieces.
pub fn scan(partitions: &[Vec<Piece>]) -> Result<Arc<dyn ExecutionPlan>> {
    let row = |piece: &Piece| {
        let (bytes, upload) = match piece {
            Piece::Bytes(bytes) => (Some(*bytes), None),
            Piece::Uploaded(output) => (None, serde_json::to_string(output).ok()),
        };
        let (bytes, upload) = (
            BinaryArray::from(vec![bytes]),
            StringArray::from(vec![upload]),
        );
        RecordBatch::try_new(Arc::clone(&PIECES), vec![Arc::new(bytes), Arc::new(upload)])
    };
    let batches = partitions
        .iter()
        .map(|pieces| pieces.iter().map(row).collect());
    let batches: Vec<Vec<RecordBatch>> = batches.collect::<Result<_, _>>()?;
    Ok(MemorySourceConfig::try_new_exec(
        &batches,
        Arc::clone(&PIECES),
        None,
    )?)
}

#[derive(Debug)]
pub struct DeliveryExec {
    base: Base,
}

impl DeliveryExec {
    pub fn new(schema: SchemaRef, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Self {
        let partitions = partition_count(&inputs[0]);
        Self {
            base: Base::new(inputs, schema, partitions, EmissionType::Incremental),
        }
    }

    pub fn of(schema: SchemaRef, partitions: &[Vec<Piece>]) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self::new(schema, vec![scan(partitions)?])))
    }

    pub fn of_nothing(schema: SchemaRef, partitions: usize) -> Result<Arc<dyn ExecutionPlan>> {
        let empty: Vec<_> = (0..partitions.max(1)).map(|_| Vec::new()).collect();
        Self::of(schema, &empty)
    }

    fn with_inputs(&self, inputs: Vec<Arc<dyn ExecutionPlan>>) -> Self {
        Self::new(self.schema(), inputs)
    }
}

impl DisplayAs for DeliveryExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("DeliveryExec: rows from the client")
    }
}

impl ExecutionPlan for DeliveryExec {
    operator_methods!();

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn execute(
        &self,
        partition: usize,
        context: Arc<TaskContext>,
    ) -> datafusion::error::Result<SendableRecordBatchStream> {
        let metrics = BaselineMetrics::new(&self.base.metrics, partition);
        let lists = self.base.inputs[0].execute(partition, context)?;
        let rows = |list: RecordBatch| (0..list.num_rows()).map(move |row| Ok(list.slice(row, 1)));
        let pieces = lists
            .err_into::<Error>()
            .map_ok(move |list| stream::iter(rows(list)));
        let mut decoder = StreamDecoder::new();
        let batches = pieces.try_flatten().and_then(bytes_of).map(move |bytes| {
            let (mut bytes, mut batches) = (bytes?, Vec::new());
            while !bytes.is_empty() {
                batches.extend(decoder.decode(&mut bytes)?);
            }
            metrics.record_output(batches.iter().map(RecordBatch::num_rows).sum());
            Result::<_>::Ok(stream::iter(batches).map(Ok))
        });
        Ok(self.base.stream(batches.try_flatten()))
    }
}

async fn bytes_of(mut piece: RecordBatch) -> Result<Buffer> {
    if piece.column(1).is_valid(0) {
        let output: JobOutput = serde_json::from_str(piece.column(1).as_string::<i32>().value(0))
            .map_err(|error| {
            Error::new(format!("cannot decode an upload's address: {error}"))
        })?;
        piece = match &output.fetch().await?[..] {
            [piece] if piece.num_rows() == 1 => piece.clone(),
            _ => return Err(unfetched(&"an upload is damaged")),
        };
    }
    Ok(piece.column(0).as_binary::<i32>().value(0).into())
}
