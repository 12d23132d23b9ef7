//! How a run stores its tables: the codec, the encodings, and the type of each column in the files.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::compute::{CastOptions, cast, cast_with_options};
use arrow::datatypes::{DataType, Field, Int64Type, Schema, SchemaRef, TimeUnit};
use parking_lot::Mutex;
use parquet::file::properties::WriterProperties;
use serde::{Deserialize, Serialize};

use super::encode::writer_properties;
use super::{precision, widening};
use crate::analysis::Position;
use crate::error::{Error, Result};
use crate::label;
use crate::model::{ChaseOptions, Encoding, Format, IdFormat, LABEL_TYPE, Table};
use crate::program::Program;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Storage {
    /// A codec as DataFusion's `COPY` spells it.
    pub compression: String,
    encoding: Encoding,
    format: Format,
    pub id_format: IdFormat,
    /// Columns that are chased in nanoseconds and stored in microseconds, which every reader takes.
    microseconds: BTreeSet<Position>,
    /// The names of those that would be, if they could not get finer values.
    nanoseconds: Vec<String>,
    /// By table, for all writers in this process.
    #[serde(skip)]
    chosen: Arc<Mutex<HashMap<usize, WriterProperties>>>,
}

impl Storage {
    pub fn new(program: &Program, options: &ChaseOptions) -> Result<Self> {
        let finer = precision::finer_than_microseconds(program)?;
        let (mut microseconds, mut nanoseconds) = (BTreeSet::new(), Vec::new());
        for (index, table) in program.scenario.tables.iter().enumerate() {
            let columns = table.columns.iter().enumerate();
            for (number, column) in columns.filter(|(_, column)| column.precision_omitted) {
                if finer.contains(&(index, number)) {
                    nanoseconds.push(format!("{}.{}", table.name, column.name));
                } else {
                    microseconds.insert((index, number));
                }
            }
        }
        Ok(Self {
            compression: options.compression.as_deref().unwrap_or("snappy").into(),
            encoding: options.encoding,
            format: Format::Parquet,
            id_format: options.id_format.unwrap_or_default(),
            microseconds,
            nanoseconds,
            chosen: Arc::default(),
        })
    }

    /// Stores `tables`, whose rows have these `schemas`, in the types of `format`.
    pub fn use_format(
        &mut self,
        format: Format,
        tables: &[Table],
        schemas: &[SchemaRef],
    ) -> Result<()> {
        if format == Format::Delta {
            // Delta has no nanoseconds to fall back on, so the values decide, in `convert`.
            self.nanoseconds.clear();
            for (index, (table, schema)) in tables.iter().zip(schemas).enumerate() {
                let columns = table.columns.iter().enumerate();
                let omitted = columns.filter(|(_, column)| column.precision_omitted);
                (self.microseconds).extend(omitted.map(|(number, _)| (index, number)));
                widening::check(&table.name, &self.schema(index, schema))?;
            }
        }
        self.format = format;
        Ok(())
    }

    /// What a run that writes files should tell its user about them.
    pub fn warning(&self) -> Option<String> {
        (!self.nanoseconds.is_empty()).then(|| {
            format!(
                "Spark cannot read nanoseconds, in which the result stores {}: going by types, the \
                 values may be finer than a microsecond. Declare TIMESTAMP(6) or TIME(6) to drop \
                 such digits, or TIMESTAMP(9) or TIME(9) to keep them without this warning",
                self.nanoseconds.join(", ")
            )
        })
    }

    /// The encodings of a table's files. The first sample decides for all of them, because
    /// fastparquet loses text that has a dictionary in one file and none in the next.
    pub(super) fn properties(
        &self,
        table: usize,
        schema: &Schema,
        sample: &[RecordBatch],
    ) -> Result<WriterProperties> {
        if let Some(chosen) = self.chosen.lock().get(&table) {
            return Ok(chosen.clone());
        }
        let own = writer_properties(schema, sample, &self.compression, self.encoding)?;
        Ok(self.chosen.lock().entry(table).or_insert(own).clone())
    }

    /// The schema of the files of the table with this index, whose rows have the `declared` one.
    pub(super) fn schema(&self, table: usize, declared: &Schema) -> SchemaRef {
        use DataType::{Time32, Time64, Timestamp};
        use TimeUnit::{Microsecond, Millisecond, Second};
        let fields = declared.fields().iter().enumerate().map(|(column, field)| {
            let in_microseconds = self.microseconds.contains(&(table, column));
            let stored = match field.data_type() {
                Timestamp(_, zone) if in_microseconds => Timestamp(Microsecond, zone.clone()),
                Time64(_) if in_microseconds => Time64(Microsecond),
                // Parquet has no unit of seconds, and would store such times as plain integers.
                Timestamp(Second, zone) => Timestamp(Millisecond, zone.clone()),
                Time32(Second) => Time32(Millisecond),
                &LABEL_TYPE if self.id_format == IdFormat::Hex => DataType::Utf8,
                other => other.clone(),
            };
            let stored = match self.format {
                Format::Delta => widening::delta_type(&stored).unwrap_or(stored),
                Format::Parquet => stored,
            };
            Field::new(field.name(), stored, true)
        });
        Arc::new(Schema::new(fields.collect::<Vec<_>>()))
    }
}

/// `column` in the type that [`Storage::schema`] gave its `field`. No value changes.
pub(super) fn convert(column: &ArrayRef, field: &Field) -> Result<ArrayRef> {
    let stored = field.data_type();
    if (column.data_type(), stored) == (&LABEL_TYPE, &DataType::Utf8) {
        return Ok(label::to_hex(column));
    }
    if column.data_type() == stored || !precision::is_in_nanoseconds(column.data_type()) {
        let strict = CastOptions {
            safe: false,
            ..CastOptions::default()
        };
        let subject = || format!("cannot store the column {}", field.name());
        return cast_with_options(column, stored, &strict)
            .map_err(|error| Error::from(error).context(&subject()));
    }
    let nanoseconds = cast(column, &DataType::Int64)?;
    let microseconds = (nanoseconds.as_primitive::<Int64Type>())
        .try_unary::<_, Int64Type, _>(|ticks| (ticks % 1000 == 0).then_some(ticks / 1000).ok_or(()))
        .map_err(|()| {
            let name = field.name();
            Error::new(format!(
                "the column {name} got a value that is finer than the microseconds it is stored in"
            ))
            .hint("declare TIMESTAMP(6) to drop such digits; TIMESTAMP(9) keeps them, but not in Delta")
        })?;
    Ok(cast(&microseconds, stored)?)
}

#[cfg(test)]
mod tests {
    use arrow::array::{StringArray, TimestampNanosecondArray};

    use super::*;

    #[test]
    fn the_first_sample_of_a_table_decides_for_all_its_writers() {
        let program = Program {
            scenario: Default::default(),
            bodies: Vec::new(),
        };
        let storage = Storage::new(&program, &ChaseOptions::default()).unwrap();
        let has_dictionary = |table: usize, distinct: usize| {
            let texts = (0..100).map(|row| (row % distinct).to_string());
            let column: ArrayRef = Arc::new(StringArray::from_iter_values(texts));
            let sample = RecordBatch::try_from_iter([("c", column)]).unwrap();
            let properties = (storage.clone()).properties(table, &sample.schema(), &[sample]);
            properties.unwrap().dictionary_enabled(&"c".into())
        };
        assert!(has_dictionary(0, 3) && has_dictionary(0, 100));
        assert!(!has_dictionary(1, 100) && !has_dictionary(1, 3));
    }

    #[test]
    fn no_digit_is_dropped_on_the_way_to_microseconds() {
        let field = Field::new("at", DataType::Timestamp(TimeUnit::Microsecond, None), true);
        let stored = |ticks: i64| {
            let column: ArrayRef = Arc::new(TimestampNanosecondArray::from(vec![ticks]));
            let ticks = cast(&convert(&column, &field).ok()?, &DataType::Int64).unwrap();
            Some(ticks.as_primitive::<Int64Type>().value(0))
        };
        assert_eq!([-2000, -2001, 1].map(stored), [Some(-2), None, None]);
    }
}
