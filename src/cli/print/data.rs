//! The formats that programs read: CSV, TSV and JSON.

use std::mem;

use arrow::array::RecordBatch;
use arrow::json::{ArrayWriter, WriterBuilder, writer};

use super::Encoder;
use super::cells::{column_names, formatters};
use crate::error::{Error, Result};

/// Unlike Arrow's CSV writer, this takes lists and structs too.
pub struct Delimited {
    delimiter: u8,
    started: bool,
}

impl Delimited {
    pub fn new(delimiter: u8) -> Self {
        Self {
            delimiter,
            started: false,
        }
    }
}

impl Encoder for Delimited {
    fn push(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        let failed = |error: csv::Error| Error::new(format!("cannot print a row: {error}"));
        let mut writer = (csv::WriterBuilder::new().delimiter(self.delimiter)).from_writer(out);
        if !mem::replace(&mut self.started, true) {
            writer.write_record(column_names(batch)).map_err(failed)?;
        }
        let columns = formatters(batch, "")?;
        let mut record = vec![String::new(); columns.len()];
        for row in 0..batch.num_rows() {
            for (field, column) in record.iter_mut().zip(&columns) {
                field.clear();
                column.value(row).write(field)?;
            }
            writer.write_record(&record).map_err(failed)?;
        }
        writer.flush().map_err(|error| failed(error.into()))
    }
}

fn json() -> WriterBuilder {
    WriterBuilder::new().with_explicit_nulls(true)
}

pub struct JsonArray(ArrayWriter<Vec<u8>>);

impl JsonArray {
    pub fn new() -> Self {
        Self(json().build(Vec::new()))
    }
}

impl Encoder for JsonArray {
    fn push(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        self.0.write(batch)?;
        out.append(self.0.get_mut());
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<u8>) -> Result<()> {
        self.0.finish()?;
        out.append(self.0.get_mut());
        out.push(b'\n');
        Ok(())
    }
}

pub struct JsonLines;

impl Encoder for JsonLines {
    fn push(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        Ok(json().build::<_, writer::LineDelimited>(out).write(batch)?)
    }
}
