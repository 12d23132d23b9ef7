//! DataFusion's Parquet scan, with each footer mended before the scan sees it.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::Result;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::DefaultParquetFileReaderFactory;
use datafusion::datasource::physical_plan::{
    FileScanConfig, FileSource, ParquetFileReaderFactory, ParquetSource,
};
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion_datasource::morsel::{MorselPlanner, Morselizer};
use futures::FutureExt;
use futures::future::BoxFuture;
use object_store::ObjectStore;
use parquet::arrow::arrow_reader::ArrowReaderOptions;
use parquet::arrow::async_reader::AsyncFileReader;
use parquet::basic::{ConvertedType, Type as Physical};
use parquet::errors::{ParquetError, Result as ParquetResult};
use parquet::file::metadata::{FileMetaData, KeyValue, ParquetMetaData};
use parquet::schema::types::{SchemaDescriptor, Type, TypePtr};

use super::pruning::Pruning;
use super::recode::{NOTE_KEY, Note};
use super::recoding::{Recoding, recodings};
use super::renames::Renames;
use crate::lake::location::file_name;

/// The adapter of `config` must build on [`super::RecodeFactory`].
pub fn morselizer(
    source: &ParquetSource,
    store: Arc<dyn ObjectStore>,
    config: &FileScanConfig,
    partition: usize,
    renames: Option<Arc<Renames>>,
) -> Result<Box<dyn Morselizer>> {
    let table = source.table_schema().table_schema();
    let pruning = (source.filter()).map(|filter| Pruning::new(&filter, table, config.limit));
    let pruning = pruning.transpose()?.map(Arc::new);
    let uncached = || Arc::new(DefaultParquetFileReaderFactory::new(Arc::clone(&store))) as _;
    let readers = Readers {
        stock: (source.parquet_file_reader_factory().cloned()).unwrap_or_else(uncached),
        store: Arc::clone(&store),
        pruning: pruning.clone(),
        renames,
    };
    let source = (source.clone()).with_parquet_file_reader_factory(Arc::new(readers));
    let stock = source.create_morselizer(store, config, partition)?;
    Ok(Box::new(Files { stock, pruning }))
}

#[derive(Debug)]
struct Files {
    stock: Box<dyn Morselizer>,
    pruning: Option<Arc<Pruning>>,
}

impl Morselizer for Files {
    fn plan_file(&self, mut file: PartitionedFile) -> Result<Box<dyn MorselPlanner>> {
        if let Some((pruning, statistics)) = self.pruning.as_ref().zip(file.statistics.as_mut()) {
            pruning.restrict_file(statistics);
        }
        self.stock.plan_file(file)
    }
}

#[derive(Debug)]
struct Readers {
    stock: Arc<dyn ParquetFileReaderFactory>,
    store: Arc<dyn ObjectStore>,
    pruning: Option<Arc<Pruning>>,
    renames: Option<Arc<Renames>>,
}

impl ParquetFileReaderFactory for Readers {
    fn create_reader(
        &self,
        partition: usize,
        file: PartitionedFile,
        footer_size: Option<usize>,
        metrics: &ExecutionPlanMetricsSet,
    ) -> Result<Box<dyn AsyncFileReader + Send>> {
        Ok(Box::new(Reader {
            name: file_name(&self.store, file.path()),
            stock: (self.stock).create_reader(partition, file, footer_size, metrics)?,
            pruning: self.pruning.clone(),
            renames: self.renames.clone(),
        }))
    }
}

struct Reader {
    name: String,
    stock: Box<dyn AsyncFileReader + Send>,
    pruning: Option<Arc<Pruning>>,
    renames: Option<Arc<Renames>>,
}

impl AsyncFileReader for Reader {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, ParquetResult<Bytes>> {
        self.stock.get_bytes(range)
    }

    fn get_byte_ranges(
        &mut self,
        ranges: Vec<Range<u64>>,
    ) -> BoxFuture<'_, ParquetResult<Vec<Bytes>>> {
        self.stock.get_byte_ranges(ranges)
    }

    fn get_metadata<'a>(
        &'a mut self,
        options: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, ParquetResult<Arc<ParquetMetaData>>> {
        async move {
            let mut footer = self.stock.get_metadata(options).await?;
            if let Some(renames) = &self.renames {
                footer = renames.apply(footer)?;
            }
            let footer = mend(footer, &self.name)?;
            match &self.pruning {
                Some(pruning) => pruning.restrict_footer(footer),
                None => Ok(footer),
            }
        }
        .boxed()
    }
}

/// Gives the file the row count of its row groups, by which the decoder sizes its batches, and
/// prepares its recodings.
fn mend(footer: Arc<ParquetMetaData>, name: &str) -> ParquetResult<Arc<ParquetMetaData>> {
    let (file, groups) = (footer.file_metadata(), footer.row_groups());
    let rows = (groups.iter()).fold(0, |rows, group| group.num_rows().saturating_add(rows));
    let recodings = recodings(&footer);
    if rows == file.num_rows() && recodings.is_empty() {
        return Ok(footer);
    }
    let mut schema = file.schema_descr_ptr();
    if recodings.values().any(|&it| it == Recoding::Interval) {
        let root = intervals_as_bytes(&schema.root_schema_ptr())?;
        schema = Arc::new(SchemaDescriptor::new(root));
    }
    let note: Note = (name.to_owned(), recodings);
    let note = serde_json::to_string(&note).map_err(|e| ParquetError::External(e.into()))?;
    let mut properties = file.key_value_metadata().cloned().unwrap_or_default();
    properties.push(KeyValue::new(NOTE_KEY.to_owned(), note));
    let file = FileMetaData::new(
        file.version(),
        rows,
        file.created_by().map(str::to_owned),
        Some(properties),
        schema,
        file.column_orders().cloned(),
    );
    let mended = (ParquetMetaData::new(file, groups.to_vec()).into_builder())
        .set_column_index(footer.column_index().cloned())
        .set_offset_index(footer.offset_index().cloned());
    Ok(Arc::new(mended.build()))
}

fn intervals_as_bytes(node: &TypePtr) -> ParquetResult<TypePtr> {
    let info = node.get_basic_info();
    Ok(Arc::new(match &**node {
        Type::GroupType { basic_info, fields } => Type::GroupType {
            basic_info: basic_info.clone(),
            fields: (fields.iter().map(intervals_as_bytes)).collect::<ParquetResult<_>>()?,
        },
        _ if info.converted_type() == ConvertedType::INTERVAL => {
            Type::primitive_type_builder(node.name(), Physical::FIXED_LEN_BYTE_ARRAY)
                .with_repetition(info.repetition())
                .with_length(12)
                .build()?
        }
        _ => return Ok(Arc::clone(node)),
    }))
}
