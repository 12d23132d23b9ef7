//! Rows on their way to Python: as an Arrow C stream, or as text.

use arrow::array::{RecordBatch, RecordBatchIterator};
use arrow::ffi_stream::FFI_ArrowArrayStream;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use arrow::util::pretty::pretty_format_batches_with_options;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::failure::Failure;
use crate::stream::CAPSULE_NAME;

/// A statement's rows, in memory.
#[pyclass(frozen, module = "dfchase._native")]
pub struct Rows(pub datafusion_chase::Rows);

impl From<RecordBatch> for Rows {
    fn from(batch: RecordBatch) -> Self {
        Self(datafusion_chase::Rows {
            schema: batch.schema(),
            batches: vec![batch],
        })
    }
}

#[pymethods]
impl Rows {
    /// Reads what `to_bytes` wrote.
    #[new]
    fn new(bytes: &[u8]) -> Result<Self, Failure> {
        let reader = StreamReader::try_new(bytes, None)?;
        Ok(Self(datafusion_chase::Rows {
            schema: reader.schema(),
            batches: reader.collect::<Result<_, _>>()?,
        }))
    }

    fn to_bytes(&self) -> Result<Vec<u8>, Failure> {
        let mut writer = StreamWriter::try_new(Vec::new(), &self.0.schema)?;
        (self.0.batches.iter()).try_for_each(|batch| writer.write(batch))?;
        Ok(writer.into_inner()?)
    }

    fn count(&self) -> usize {
        self.0.batches.iter().map(RecordBatch::num_rows).sum()
    }

    fn columns(&self) -> Vec<String> {
        let fields = self.0.schema.fields().iter();
        fields.map(|field| field.name().clone()).collect()
    }

    /// A new stream over the same buffers.
    fn stream<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        let datafusion_chase::Rows { schema, batches } = self.0.clone();
        let reader = RecordBatchIterator::new(batches.into_iter().map(Ok), schema);
        PyCapsule::new_with_value(
            py,
            FFI_ArrowArrayStream::new(Box::new(reader)),
            CAPSULE_NAME,
        )
    }

    /// The first `limit` rows as text, with ids in hex and `None` for NULL.
    fn cells(&self, limit: usize) -> Result<Vec<Vec<Option<String>>>, Failure> {
        let (mut rows, options) = (Vec::new(), FormatOptions::new());
        for batch in self.first(limit) {
            let start = rows.len();
            rows.resize(start + batch.num_rows(), Vec::new());
            for column in batch.columns() {
                let formatter = ArrayFormatter::try_new(column, &options)?;
                let nulls = column.logical_nulls();
                for (row, cells) in rows[start..].iter_mut().enumerate() {
                    let is_known = nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
                    let text = is_known.then(|| formatter.value(row).try_to_string());
                    cells.push(text.transpose()?);
                }
            }
        }
        Ok(rows)
    }

    /// The first `limit` rows as a table of text.
    fn table(&self, limit: usize) -> Result<String, Failure> {
        let options = FormatOptions::new().with_null("NULL");
        Ok(pretty_format_batches_with_options(&self.first(limit), &options)?.to_string())
    }
}

impl Rows {
    /// There is always a batch, which has the names of the columns.
    fn first(&self, mut limit: usize) -> Vec<RecordBatch> {
        let mut first = vec![RecordBatch::new_empty(self.0.schema.clone())];
        for batch in &self.0.batches {
            let length = batch.num_rows().min(limit);
            first.extend((length > 0).then(|| batch.slice(0, length)));
            limit -= length;
        }
        first
    }
}
