//! The columns of a table that declares none: every file's, by name, typed from their first rows.

use std::sync::Arc;

use arrow::csv::reader::Format;
use arrow::datatypes::{DataType, Field, Schema, TimeUnit};
use futures::{StreamExt, TryStreamExt, stream};
use object_store::{ObjectMeta, ObjectStore};

use super::Dialect;
use super::file::CsvFile;
use super::header::{column_names, positions};
use super::values::{Values, survives};
use crate::error::{Error, Result};

/// What each file adds to the sample once that is full.
const ROWS_PER_FILE: usize = 4;
const FILES_AT_A_TIME: usize = 16;

pub async fn infer_schema(
    store: &Arc<dyn ObjectStore>,
    files: &[ObjectMeta],
    dialect: &Arc<Dialect>,
) -> Result<Schema> {
    let opening = files
        .iter()
        .map(|file| CsvFile::open(store, file, 0..file.size, dialect, &[]));
    let mut opened = stream::iter(opening.collect::<Vec<_>>()).buffered(FILES_AT_A_TIME);
    let (mut names, mut samples) = (Vec::<String>::new(), Vec::<Vec<String>>::new());
    let (mut budget, mut first) = (dialect.sample_rows, None);
    while let Some(mut file) = opened.try_next().await? {
        let own = column_names(&file.layout);
        let known = positions(&names, &own);
        if own.is_empty() {
            continue;
        }
        let name = file.name();
        let other = first.get_or_insert_with(|| name.clone());
        if !names.is_empty() && known.iter().all(Option::is_none) {
            return Err(
                Error::new(format!("the files {other} and {name} share no column name"))
                    .hint("if their first rows are data, add OPTIONS (has_header false)"),
            );
        }
        let places = own.into_iter().zip(known).map(|(name, known)| {
            known.unwrap_or_else(|| {
                names.push(name);
                names.len() - 1
            })
        });
        let places: Vec<_> = places.collect();
        samples.resize_with(names.len(), Vec::new);
        let values = file.values()?;
        let sample = file.next(budget.max(ROWS_PER_FILE), |cells| {
            for (index, place) in places.iter().enumerate() {
                samples[*place].extend(cells.column(index).flat_map(|cell| spell(&values, cell)));
            }
            Ok(cells.lines.len())
        });
        // As in DataFusion, a sample of no rows makes every column text.
        if dialect.sample_rows > 0 {
            budget = budget.saturating_sub(sample.await?.unwrap_or(0));
        }
    }
    let fields = (names.into_iter().zip(samples))
        .map(|(name, sample)| Field::new(name, data_type(&sample).unwrap_or(DataType::Utf8), true));
    Ok(Schema::new(fields.collect::<Vec<_>>()))
}

/// The cell as Arrow's inference should see it.
fn spell(values: &Values, cell: &str) -> Option<String> {
    let value = values.trimmed(cell)?;
    Some(match values.with_decimal_point(value) {
        Some(number) => number.into_owned(),
        None if value.parse::<f64>().is_ok() => "text".to_owned(),
        None => value.to_owned(),
    })
}

/// The type that DataFusion would infer, if that loses nothing.
fn data_type(sample: &[String]) -> Option<DataType> {
    let mut column = csv::Writer::from_writer(Vec::new());
    (sample
        .iter()
        .try_for_each(|value| column.write_record([value])))
    .ok()?;
    let column = column.into_inner().ok()?;
    let (schema, _) = Format::default().infer_schema(&column[..], None).ok()?;
    let inferred = match schema.fields().first()?.data_type() {
        // Later rows may be more precise than the sample.
        DataType::Timestamp(unit, _) => DataType::Timestamp(TimeUnit::Microsecond.max(*unit), None),
        other => other.clone(),
    };
    let keeps_all = sample.iter().all(|value| survives(value, &inferred));
    (keeps_all && !inferred.is_null()).then_some(inferred)
}
