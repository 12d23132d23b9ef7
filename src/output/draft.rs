//! A finished result that is not published yet, so that a pass can still read and rewrite its tables.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::cast;
use arrow::datatypes::SchemaRef;
use datafusion::catalog::TableProvider;
use datafusion::execution::SessionState;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit};
use futures::{StreamExt, TryStreamExt};

use super::result::stored;
use super::streams::{self, Rows, at_most, in_parallel};
use super::{Holder, PartWriter, ResultTable, StagedPart, StagedTable, Staging};
use crate::error::Result;
use crate::lake::Location;
use crate::model::{SideTable, Table};

/// What one writer may hold of a row group under construction.
const BUFFER_BYTES: usize = 128 << 20;
/// Fewer rows than this are not worth a file of their own.
const PART_ROWS: u64 = 1 << 16;

/// The target tables in the order of their declaration, and then the side tables. Each is either
/// held, in memory or a spill file, or staged as Parquet. A pass need not know which: it reads
/// with [`streams::read`] or by a query on the provider, and always sees labels as bytes.
pub struct Draft {
    state: SessionState,
    /// Where the tables go, if they are to be published.
    staging: Option<Staging>,
    tables: Vec<ResultTable>,
    /// For each table, its files if it is staged.
    parts: Vec<Option<Vec<StagedPart>>>,
}

impl Draft {
    pub fn new(state: SessionState, staging: Option<Staging>) -> Self {
        Self {
            state,
            staging,
            tables: Vec::new(),
            parts: Vec::new(),
        }
    }

    /// Adds the tables whose rows `holder` has.
    pub fn add_held(&mut self, tables: Vec<Table>, holder: Holder) -> Result<()> {
        for (table, (rows, provider)) in tables.into_iter().zip(holder.finish()?) {
            self.tables.push(ResultTable::new(table, rows, provider));
            self.parts.push(None);
        }
        Ok(())
    }

    /// Adds a table whose files are in the staging folder. It gets an empty one if it has none.
    pub async fn add_staged(
        &mut self,
        table: Table,
        schema: &SchemaRef,
        parts: Vec<StagedPart>,
        staging: &Staging,
    ) -> Result<()> {
        let index = self.tables.len();
        let (table, parts) = self.staged(index, table, schema, parts, staging).await?;
        self.tables.push(table);
        self.parts.push(parts);
        Ok(())
    }

    pub fn state(&self) -> &SessionState {
        &self.state
    }

    pub fn tables(&self) -> &[ResultTable] {
        &self.tables
    }

    /// The size of the memory pool, or a number too large to matter.
    pub fn memory_limit(&self) -> usize {
        match self.state.runtime_env().memory_pool.memory_limit() {
            MemoryLimit::Finite(bytes) => bytes,
            _ => usize::MAX / 1024,
        }
    }

    /// Gives the table at `index` other rows, which may be read from those it has. The streams run
    /// side by side, and their columns are cast to the table's types.
    pub async fn replace(&mut self, index: usize, rows: Vec<Rows>) -> Result<()> {
        let old = &self.tables[index];
        let table = Table {
            name: old.name.clone(),
            columns: old.columns.clone(),
        };
        let rows = at_most(1 + (old.rows / PART_ROWS) as usize, rows);
        let written = self.write(index, table, old.provider.schema(), rows);
        (self.tables[index], self.parts[index]) = written.await?;
        Ok(())
    }

    /// As [`Self::replace`] for a table that may change again: its rows are held, with this `schema`.
    pub async fn revise(&mut self, index: usize, schema: SchemaRef, rows: Vec<Rows>) -> Result<()> {
        let held = self.hold(schema, rows).await?;
        let table = &mut self.tables[index];
        ((table.rows, table.provider), self.parts[index]) = (held, None);
        Ok(())
    }

    /// The rows of a table as they are held, or a held copy if it is staged.
    pub async fn held(&self, index: usize) -> Result<Arc<dyn TableProvider>> {
        let provider = &self.tables[index].provider;
        if self.parts[index].is_none() {
            return Ok(Arc::clone(provider));
        }
        let rows = streams::read(&self.state, &**provider, None).await?;
        Ok(self.hold(provider.schema(), rows).await?.1)
    }

    async fn hold(
        &self,
        schema: SchemaRef,
        rows: Vec<Rows>,
    ) -> Result<(u64, Arc<dyn TableProvider>)> {
        let room = self.memory_limit() / 8 / self.tables.len();
        let rows = Vec::from_iter(rows.into_iter().map(|rows| conform(rows, &schema)));
        streams::hold(&self.state, schema, rows, room).await
    }

    /// Drops the companions of a table's columns.
    pub async fn drop_labels(&mut self, index: usize) -> Result<()> {
        let table = &self.tables[index];
        let (schema, declared) = (
            table.provider.schema(),
            Vec::from_iter(0..table.columns.len()),
        );
        if schema.fields().len() == declared.len() {
            return Ok(());
        }
        let rows = streams::read(&self.state, &*table.provider, Some(&declared)).await?;
        self.revise(index, Arc::new(schema.project(&declared)?), rows)
            .await
    }

    pub async fn add_side_table(&mut self, side: SideTable, rows: Rows) -> Result<()> {
        let written = self.write(self.tables.len(), side.table(), side.schema(), vec![rows]);
        let (table, parts) = written.await?;
        self.tables.push(table);
        self.parts.push(parts);
        Ok(())
    }

    /// The tables of a result that is not published.
    pub fn into_held(self) -> Vec<ResultTable> {
        self.tables
    }

    /// Stages the tables that are still held.
    pub async fn into_staged(mut self) -> Result<Vec<StagedTable>> {
        for index in 0..self.tables.len() {
            if self.parts[index].is_none() {
                let rows = streams::read(&self.state, &*self.tables[index].provider, None).await?;
                self.replace(index, rows).await?;
            }
        }
        let staged = |(table, parts): (ResultTable, Option<_>)| StagedTable {
            schema: table.provider.schema(),
            name: table.name,
            columns: table.columns,
            parts: parts.unwrap_or_default(),
        };
        Ok(std::iter::zip(self.tables, self.parts)
            .map(staged)
            .collect())
    }

    async fn write(
        &self,
        index: usize,
        table: Table,
        schema: SchemaRef,
        rows: Vec<Rows>,
    ) -> Result<(ResultTable, Option<Vec<StagedPart>>)> {
        let (runtime, share) = (self.state.runtime_env(), self.memory_limit() / 8);
        let rows = Vec::from_iter(rows.into_iter().map(|rows| conform(rows, &schema)));
        let Some(staging) = &self.staging else {
            let room = share / (self.tables.len() + 1);
            let (rows, provider) = streams::hold(&self.state, schema, rows, room).await?;
            return Ok((ResultTable::new(table, rows, provider), None));
        };
        let budget = BUFFER_BYTES.min(share / rows.len().max(1));
        let stage = |mut rows: Rows| {
            let reservation = MemoryConsumer::new("ResultParts").register(&runtime.memory_pool);
            let mut writer = self.writer(index, &schema, staging);
            async move {
                let mut is_empty = true;
                while let Some(batch) = rows.try_next().await? {
                    if batch.num_rows() == 0 {
                        continue;
                    }
                    is_empty = false;
                    writer.write(batch).await?;
                    if writer.unwritten() > budget {
                        writer.end_row_group().await?;
                    }
                    reservation.resize(writer.memory());
                }
                match is_empty {
                    true => Ok(Vec::new()),
                    false => writer.finish().await,
                }
            }
        };
        let writers = Vec::from_iter(rows.into_iter().map(stage));
        let parts = in_parallel(writers).await?.concat();
        self.staged(index, table, &schema, parts, staging).await
    }

    async fn staged(
        &self,
        index: usize,
        table: Table,
        schema: &SchemaRef,
        mut parts: Vec<StagedPart>,
        staging: &Staging,
    ) -> Result<(ResultTable, Option<Vec<StagedPart>>)> {
        if parts.is_empty() {
            parts = self.writer(index, schema, staging).finish().await?;
        }
        let folder = Location::folder(&staging.url)?;
        let paths = parts.iter().map(|part| part.name.as_str());
        let paths = paths.map(|name| folder.path().clone().join(name)).collect();
        let files = stored(
            &folder,
            paths,
            Arc::clone(schema),
            staging.storage.id_format,
        );
        let rows = parts.iter().map(|part| part.rows).sum();
        Ok((ResultTable::new(table, rows, files), Some(parts)))
    }

    fn writer(&self, index: usize, schema: &SchemaRef, staging: &Staging) -> PartWriter {
        let runtime = Arc::clone(self.state.runtime_env());
        PartWriter::new(runtime, staging.clone(), index, Arc::clone(schema))
    }
}

fn conform(rows: Rows, schema: &SchemaRef) -> Rows {
    let schema = Arc::clone(schema);
    rows.map(move |batch| cast_batch(&batch?, &schema)).boxed()
}

fn cast_batch(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let columns = batch.columns().iter().zip(schema.fields());
    let columns = columns.map(|(column, field)| cast(column, field.data_type()));
    let columns = columns.collect::<Result<_, _>>()?;
    Ok(RecordBatch::try_new(Arc::clone(schema), columns)?)
}
