//! A table's CSV files as streams of batches.

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions, new_null_array};
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileOpenFuture, FileOpener};
use futures::{StreamExt, stream};
use object_store::{ObjectMeta, ObjectStore};

use super::file::CsvFile;
use super::header::{bind, column_names, positions};
use super::records::Cells;
use super::values::Values;
use super::{Dialect, Fault};
use crate::error::Result;

#[derive(Clone)]
pub struct Opener {
    pub store: Arc<dyn ObjectStore>,
    pub dialect: Arc<Dialect>,
    /// The table's columns, without those of partitions.
    pub schema: SchemaRef,
    pub projection: Vec<usize>,
    pub batch_size: usize,
}

impl FileOpener for Opener {
    fn open(&self, part: PartitionedFile) -> datafusion::error::Result<FileOpenFuture> {
        let opener = self.clone();
        Ok(Box::pin(async move {
            let Self {
                store,
                dialect,
                schema,
                projection,
                batch_size,
            } = opener;
            let ((start, end), columns) = (part.range(), names(&schema));
            let file =
                CsvFile::open(&store, &part.object_meta, start..end, &dialect, &columns).await?;
            let cells = bind(&file.layout, &schema, &columns, &dialect);
            let cells = cells.map_err(|fault| fault.in_file(&file.name()))?;
            let columns = Columns {
                schema: Arc::new(schema.project(&projection)?),
                cells: projection.iter().map(|column| cells[*column]).collect(),
                values: file.values()?,
            };
            let batches =
                stream::try_unfold((file, columns), move |(mut file, columns)| async move {
                    let batch = file.next(batch_size, |cells| columns.batch(cells)).await?;
                    Ok(batch.map(|batch| (batch, (file, columns))))
                });
            Ok(batches.boxed())
        }))
    }
}

/// The columns that a scan wants, and the cell that one file has for each.
struct Columns {
    schema: SchemaRef,
    cells: Vec<Option<usize>>,
    values: Values,
}

impl Columns {
    fn batch(&self, cells: Cells) -> Result<RecordBatch, Fault> {
        let rows = cells.lines.len();
        let arrays = self
            .schema
            .fields()
            .iter()
            .zip(&self.cells)
            .map(|(field, cell)| match cell {
                Some(index) => self.values.array(cells, *index, field),
                None => Ok(new_null_array(field.data_type(), rows)),
            });
        let arrays = arrays.collect::<Result<_, _>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        RecordBatch::try_new_with_options(Arc::clone(&self.schema), arrays, &options)
            .map_err(|error| Fault::new(error.to_string()))
    }
}

/// If declared columns rename those of the first of several files, the others must follow its
/// header, in whatever order they have it.
pub async fn learn_header(
    store: &Arc<dyn ObjectStore>,
    files: &[&ObjectMeta],
    schema: &Schema,
    dialect: &Arc<Dialect>,
) -> Result<Arc<Dialect>> {
    let mut dialect = Arc::clone(dialect);
    if let [first, _, ..] = files
        && dialect.has_header
        && !dialect.inferred
    {
        let columns = names(schema);
        let file = CsvFile::open(store, first, 0..first.size, &dialect, &columns).await?;
        let header = column_names(&file.layout);
        drop(file);
        if positions(&header, &columns).contains(&None) {
            Arc::make_mut(&mut dialect).renamed = header;
        }
    }
    Ok(dialect)
}

fn names(schema: &Schema) -> Vec<String> {
    (schema.fields().iter().map(|field| field.name().clone())).collect()
}
