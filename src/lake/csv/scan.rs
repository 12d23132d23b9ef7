//! A CSV file as a stream of batches.

use std::sync::Arc;

use arrow::array::{RecordBatch, new_null_array};
use arrow::datatypes::{DataType, Schema};
use datafusion::datasource::listing::PartitionedFile;
use object_store::{ObjectMeta, ObjectStore};

use super::Dialect;
use super::header::{bind, column_names, positions};
use super::layout::{Layout, detect};
use super::rows::Body;
use crate::error::Result;
use crate::lake::text::{Batches, Column, Fault, Scan, TextFile, Warner, Window, encoding};

pub async fn scan(scan: Scan, dialect: Arc<Dialect>, part: PartitionedFile) -> Result<Batches> {
    let columns = names(&scan.schema);
    let meta = &part.object_meta;
    let (mut file, layout) = open(&scan.store, meta, &dialect, &columns, &scan.warner).await?;
    let bound = file.next(|window| bind(&layout, &scan, &columns, &dialect, window).map(Some));
    let cells = bound.await?.unwrap_or_default();
    file.keep_range(part.range(), layout.lines_are_rows);
    let body = Body::new(layout, &dialect)?;
    Ok(file.batches(move |window| batch(&scan, &body, &cells, window)))
}

/// The file, read up to its first row. `columns` may be unknown.
pub(super) async fn open(
    store: &Arc<dyn ObjectStore>,
    meta: &ObjectMeta,
    dialect: &Dialect,
    columns: &[String],
    warner: &Warner,
) -> Result<(TextFile, Layout)> {
    let encoding = encoding(dialect.encoding.as_deref())?;
    let mut file = TextFile::open(store, meta, encoding, dialect.terminator, warner).await?;
    let layout = file.next(|window| detect(window, dialect, columns)).await?;
    Ok((file, layout.unwrap_or_default()))
}

/// `cells` says where this file has each of the table's columns.
fn batch(
    scan: &Scan,
    body: &Body,
    cells: &[Option<usize>],
    window: &mut Window,
) -> Result<Option<RecordBatch>, Fault> {
    let Some(rows) = body.rows(window, scan.batch_size)? else {
        return Ok(None);
    };
    let count = rows.offsets.len();
    let arrays = scan.projection.iter().map(|index| {
        let field = scan.schema.field(*index);
        let mut values = match cells[*index] {
            Some(cell) => body.column(&rows, cell, is_text(field.data_type())),
            None if field.is_nullable() => return Ok(new_null_array(field.data_type(), count)),
            None => vec![None; count],
        };
        if field.data_type().is_integer() && !scan.typing.inferred {
            // pandas writes integers so if one is missing. More zeros might be thousands.
            for value in values.iter_mut().flatten() {
                *value = value.strip_suffix(".0").unwrap_or(value);
            }
        }
        let column = Column {
            field,
            values: &values,
            offsets: &rows.offsets,
            decimal_comma: body.dialect.decimal_comma,
            hint,
        };
        scan.typing.array(&column, window)
    });
    scan.batch(arrays.collect::<Result<_, _>>()?, count)
        .map(Some)
}

fn is_text(data_type: &DataType) -> bool {
    data_type.is_string() || data_type.is_binary() || matches!(data_type, DataType::Dictionary(..))
}

fn hint(value: &str) -> &'static str {
    match value.contains(',') && value.replace(',', ".").parse::<f64>().is_ok() {
        true => "if the comma is a decimal mark, add OPTIONS (decimal_comma true)",
        false => {
            "declare the column as VARCHAR or, if this means no value, match it with the option \
             null_regex"
        }
    }
}

/// If declared columns rename those of the first of several files, the others must follow its
/// header, in whatever order they have it.
pub async fn learn_header(
    store: &Arc<dyn ObjectStore>,
    files: &[PartitionedFile],
    schema: &Schema,
    dialect: &mut Arc<Dialect>,
) -> Result<()> {
    if let [first, _, ..] = files
        && dialect.has_header
    {
        let (columns, quiet) = (names(schema), Warner::default());
        let (_, layout) = open(store, &first.object_meta, dialect, &columns, &quiet).await?;
        let header = column_names(&layout);
        if positions(&header, &columns).contains(&None) {
            Arc::make_mut(dialect).renamed = header;
        }
    }
    Ok(())
}

fn names(schema: &Schema) -> Vec<String> {
    (schema.fields().iter().map(|field| field.name().clone())).collect()
}
