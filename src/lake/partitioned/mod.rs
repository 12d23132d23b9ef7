//! Writes Hive partitions for `COPY` and `INSERT`. DataFusion files a NULL under `''` or `0`, so the
//! rows are dealt to folders here, and its sinks only write the files.

mod copy;

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fmt;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use arrow::compute::take_record_batch;
use arrow::datatypes::{DataType, SchemaRef};
use arrow::row::{RowConverter, SortField};
use async_trait::async_trait;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{Result, ScalarValue, exec_datafusion_err};
use datafusion::datasource::file_format::csv::CsvSink;
use datafusion::datasource::file_format::json::JsonSink;
use datafusion::datasource::file_format::parquet::ParquetSink;
use datafusion::datasource::physical_plan::{FileSink, FileSinkConfig};
use datafusion::datasource::sink::{DataSink, DataSinkExec};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use tokio::sync::mpsc;

use super::files::NULL_PARTITION;
use crate::error::Error;
pub use copy::cover_copy;

/// `plan` writes files that are partitioned by `columns`.
pub fn cover(plan: Arc<dyn ExecutionPlan>, columns: Vec<String>) -> Arc<dyn ExecutionPlan> {
    match plan.downcast_ref::<DataSinkExec>() {
        Some(stock) if !columns.is_empty() => {
            let (input, order) = (Arc::clone(stock.input()), stock.sort_order().clone());
            let stock = stock.clone();
            let sink = Arc::new(PartitionedSink { stock, columns });
            Arc::new(DataSinkExec::new(input, sink, order))
        }
        _ => plan,
    }
}

#[derive(Debug)]
struct PartitionedSink {
    stock: DataSinkExec,
    columns: Vec<String>,
}

impl DisplayAs for PartitionedSink {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.stock.sink().fmt_as(format, f)
    }
}

#[async_trait]
impl DataSink for PartitionedSink {
    fn metrics(&self) -> Option<MetricsSet> {
        self.stock.sink().metrics()
    }

    fn schema(&self) -> &SchemaRef {
        self.stock.sink().schema()
    }

    async fn write_all(
        &self,
        rows: SendableRecordBatchStream,
        context: &Arc<TaskContext>,
    ) -> Result<u64> {
        let Some(sink) = file_sink(self.stock.sink()) else {
            let rows = refusing_nulls(rows, self.columns.clone());
            return self.stock.sink().write_all(rows, context).await;
        };
        let config = sink.config().clone();
        let store = (context.runtime_env()).object_store(&config.object_store_url)?;
        let options = &context.session_config().options().execution;
        let buffered = options.max_buffered_batches_per_output_file.get();
        let (announce, files) = mpsc::unbounded_channel();
        let dealer = SpawnedTask::spawn(deal(rows, config, buffered, announce));
        (sink.spawn_writer_tasks_and_join(context, dealer, files, store)).await
    }
}

fn file_sink(sink: &dyn DataSink) -> Option<&dyn FileSink> {
    (sink.downcast_ref::<ParquetSink>().map(|it| it as _))
        .or_else(|| sink.downcast_ref::<CsvSink>().map(|it| it as _))
        .or_else(|| sink.downcast_ref::<JsonSink>().map(|it| it as _))
}

/// For a sink that can only deal its rows itself.
fn refusing_nulls(
    rows: SendableRecordBatchStream,
    columns: Vec<String>,
) -> SendableRecordBatchStream {
    let schema = rows.schema();
    let check = move |batch: Result<RecordBatch>| {
        let batch = batch?;
        let has_null = |name: &&String| {
            (batch.column_by_name(name)).is_some_and(|values| values.logical_null_count() > 0)
        };
        match columns.iter().find(has_null) {
            Some(name) => Err(Error::new(format!(
                "the partition column \"{name}\" has a NULL, which this format cannot be given"
            ))
            .hint("write Parquet, CSV or JSON, or replace the NULLs with coalesce")
            .into()),
            None => Ok(batch),
        }
    };
    Box::pin(RecordBatchStreamAdapter::new(schema, rows.map(check)))
}

/// Announces a file for each partition as it appears, and sends it its rows.
async fn deal(
    mut rows: SendableRecordBatchStream,
    config: FileSinkConfig,
    buffered: usize,
    announce: mpsc::UnboundedSender<(Path, mpsc::Receiver<RecordBatch>)>,
) -> Result<()> {
    let schema = rows.schema();
    let names = config.table_partition_cols.iter().map(|(name, _)| name);
    let keys = names.clone().map(|name| schema.index_of(name));
    let keys = keys.collect::<Result<Vec<_>, _>>()?;
    let is_written = |index: &usize| config.keep_partition_by_columns || !keys.contains(index);
    let written: Vec<_> = (0..schema.fields().len()).filter(is_written).collect();
    if written.is_empty() {
        return Err(Error::new("every column is a partition column")
            .hint("leave at least one for the files")
            .into());
    }
    let field = |&index: &usize| SortField::new(schema.field(index).data_type().clone());
    let converter = RowConverter::new(keys.iter().map(field).collect())?;
    let file = format!(
        "{}.{}",
        uuid::Uuid::new_v4().simple(),
        config.file_extension
    );
    let stopped = || exec_datafusion_err!("the writer of a partition has stopped");
    let mut writers = HashMap::new();
    while let Some(batch) = rows.try_next().await? {
        let key_batch = batch.project(&keys)?;
        let key_rows = converter.convert_columns(key_batch.columns())?;
        let mut partitions = HashMap::<_, Vec<u32>>::new();
        for (row, key) in key_rows.iter().enumerate() {
            partitions.entry(key).or_default().push(row as u32);
        }
        let batch = batch.project(&written)?;
        for members in partitions.into_values() {
            let mut path = config.table_paths[0].prefix().clone();
            for (name, values) in names.clone().zip(key_batch.columns()) {
                path = path.join(folder(name, values, members[0] as usize)?);
            }
            let writer = match writers.entry(path.join(file.as_str())) {
                Entry::Occupied(writer) => writer.into_mut(),
                Entry::Vacant(place) => {
                    let (writer, batches) = mpsc::channel(buffered);
                    (announce.send((place.key().clone(), batches))).map_err(|_| stopped())?;
                    place.insert(writer)
                }
            };
            let part = take_record_batch(&batch, &UInt32Array::from(members))?;
            writer.send(part).await.map_err(|_| stopped())?;
        }
    }
    Ok(())
}

fn folder(column: &str, values: &ArrayRef, row: usize) -> Result<String> {
    let value = match ScalarValue::try_from_array(values, row)? {
        ScalarValue::Dictionary(_, value) => *value,
        value => value,
    };
    let data_type = value.data_type();
    let is_plain = data_type.is_string()
        || data_type.is_integer()
        || data_type.is_floating()
        || matches!(
            data_type,
            DataType::Null | DataType::Boolean | DataType::Date32 | DataType::Date64
        );
    let refuse = |what: String, hint| {
        Err((Error::new(format!("the partition column \"{column}\" {what}")).hint(hint)).into())
    };
    match value.to_string() {
        _ if !is_plain => refuse(
            format!("has the type {data_type}, which cannot name a folder"),
            "cast it to text, an integer or a date",
        ),
        _ if value.is_null() => Ok(format!("{column}={NULL_PARTITION}")),
        text if text == NULL_PARTITION => refuse(
            format!("has the text '{NULL_PARTITION}', which would be read back as NULL"),
            "replace that text, with nullif if it does stand for NULL",
        ),
        text => Ok(format!("{column}={text}")),
    }
}
