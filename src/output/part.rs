//! Writes one table's rows as Parquet files in the staging folder.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, IntervalUnit, SchemaRef};
use datafusion::execution::runtime_env::RuntimeEnv;
use parquet::errors::ParquetError;
use serde::{Deserialize, Serialize};
use url::Url;

use super::encode::{FileEncoder, SAMPLE_ROWS};
use super::storage::{Storage, convert};
use super::{StagedPart, Upload};
use crate::error::{Error, Result};

/// Publishing to S3 copies each file in one request, which must stay well under 5 GB.
const FILE_BYTES: u64 = 1 << 30;

/// Where and how a run's files are written.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Staging {
    pub url: String,
    pub storage: Storage,
}

pub struct PartWriter {
    runtime: Arc<RuntimeEnv>,
    staging: Staging,
    table: usize,
    schema: SchemaRef,
    /// The first rows of a file wait until there are enough to choose its encodings by.
    sample: Vec<RecordBatch>,
    encoder: Option<FileEncoder>,
    upload: Option<(Upload, StagedPart)>,
    finished: Vec<StagedPart>,
    /// The bytes of the row group under construction.
    unwritten: usize,
}

impl PartWriter {
    /// `table` is the table's index in the scenario, and `schema` that of its rows.
    pub fn new(
        runtime: Arc<RuntimeEnv>,
        staging: Staging,
        table: usize,
        schema: SchemaRef,
    ) -> Self {
        Self {
            runtime,
            schema: staging.storage.schema(table, &schema),
            staging,
            table,
            sample: Vec::new(),
            encoder: None,
            upload: None,
            finished: Vec::new(),
            unwritten: 0,
        }
    }

    /// Fails for a column that Parquet cannot hold: its intervals stop at milliseconds.
    pub fn check(schemas: &[SchemaRef]) -> Result<()> {
        let mut fields = schemas.iter().flat_map(|schema| schema.fields());
        match fields
            .find(|field| *field.data_type() == DataType::Interval(IntervalUnit::MonthDayNano))
        {
            Some(field) => Err(Error::new(format!(
                "Parquet cannot hold the INTERVAL column {}",
                field.name()
            ))
            .hint("declare it with another type, such as VARCHAR, or run CHASE without INTO")),
            None => Ok(()),
        }
    }

    pub fn unwritten(&self) -> usize {
        self.unwritten
    }

    pub fn memory(&self) -> usize {
        self.unwritten
            + self
                .upload
                .as_ref()
                .map_or(0, |(upload, _)| upload.buffered())
    }

    pub fn is_open(&self) -> bool {
        self.upload.is_some()
    }

    pub async fn write(&mut self, batch: RecordBatch) -> Result<()> {
        let columns = batch.columns().iter().zip(self.schema.fields());
        let columns = columns.map(|(column, field)| convert(column, field));
        let batch =
            RecordBatch::try_new(Arc::clone(&self.schema), columns.collect::<Result<_>>()?)?;
        self.unwritten += batch.get_array_memory_size();
        self.sample.push(batch);
        if self.encoder.is_none()
            && self.sample.iter().map(RecordBatch::num_rows).sum::<usize>() < SAMPLE_ROWS
        {
            return Ok(());
        }
        self.unwritten = self.encode()?.memory();
        self.send().await
    }

    pub async fn end_row_group(&mut self) -> Result<()> {
        self.encode()?.end_row_group().map_err(failed)?;
        self.unwritten = 0;
        self.send().await
    }

    /// Ends the current file. Later rows go to a new one.
    pub async fn close_part(&mut self) -> Result<()> {
        let rows = self.encode()?.finish().map_err(failed)?;
        self.upload_encoded().await?;
        (self.encoder, self.unwritten) = (None, 0);
        if let Some((upload, part)) = self.upload.take() {
            upload.finish().await?;
            self.finished.push(StagedPart { rows, ..part });
        }
        Ok(())
    }

    /// Returns at least one file.
    pub async fn finish(mut self) -> Result<Vec<StagedPart>> {
        if self.encoder.is_some() || !self.sample.is_empty() || self.finished.is_empty() {
            self.close_part().await?;
        }
        Ok(self.finished)
    }

    /// Hands the waiting rows to the encoder.
    fn encode(&mut self) -> Result<&mut FileEncoder> {
        let encoder = match &mut self.encoder {
            Some(encoder) => encoder,
            none => {
                let storage = &self.staging.storage;
                let properties = storage.properties(self.table, &self.schema, &self.sample)?;
                none.insert(FileEncoder::new(&self.schema, properties).map_err(failed)?)
            }
        };
        self.sample
            .drain(..)
            .try_for_each(|batch| encoder.write(&batch))
            .map_err(failed)?;
        Ok(encoder)
    }

    async fn send(&mut self) -> Result<()> {
        self.upload_encoded().await?;
        if self
            .upload
            .as_ref()
            .is_some_and(|(_, part)| part.bytes >= FILE_BYTES)
        {
            self.close_part().await?;
        }
        Ok(())
    }

    async fn upload_encoded(&mut self) -> Result<()> {
        let pieces = self
            .encoder
            .as_mut()
            .map(FileEncoder::take_encoded)
            .unwrap_or_default();
        if pieces.is_empty() {
            return Ok(());
        }
        let (upload, part) = match &mut self.upload {
            Some(open) => open,
            none => {
                // A task may run twice, so no two attempts may share a name.
                let name = format!("part-{}.parquet", uuid::Uuid::new_v4().simple());
                let url =
                    Url::parse(&self.staging.url).map_err(|error| Error::new(error.to_string()))?;
                none.insert((
                    Upload::new(&self.runtime, &url, &name)?,
                    StagedPart {
                        name,
                        rows: 0,
                        bytes: 0,
                    },
                ))
            }
        };
        for piece in pieces {
            part.bytes += piece.len() as u64;
            upload.write(piece).await?;
        }
        Ok(())
    }
}

fn failed(error: ParquetError) -> Error {
    Error::new(format!("cannot encode the result as Parquet: {error}"))
}
