//! `CREATE EXTERNAL TABLE`: from a statement to a [`FileTable`] or a Delta table.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Schema};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::execution::SessionState;
use datafusion::logical_expr::CreateExternalTable;
use datafusion_datasource::TableSchema;
use datafusion_datasource::file_scan_config::wrap_partition_type_in_dict;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::ObjectMeta;

use super::files::{Files, partition_folders};
use super::listing::list;
use super::location::{Location, file_name, split_extension};
use super::reader::Reader;
use super::table::FileTable;
use super::{delta, s3, schemas};
use crate::error::{Error, Result};

#[derive(Debug)]
pub struct Factory {
    /// DataFusion's own, for unbounded tables.
    pub stock: Arc<dyn TableProviderFactory>,
}

#[async_trait]
impl TableProviderFactory for Factory {
    async fn create(
        &self,
        session: &dyn Session,
        statement: &CreateExternalTable,
    ) -> datafusion::error::Result<Arc<dyn TableProvider>> {
        let unbounded = |(key, value): (&String, &String)| {
            key.ends_with("unbounded") && value.eq_ignore_ascii_case("true")
        };
        match session.as_any().downcast_ref::<SessionState>() {
            Some(state) if !statement.unbounded && !statement.options.iter().any(unbounded) => {
                Ok(Arc::new(create(state, statement).await?))
            }
            _ => self.stock.create(session, statement).await,
        }
    }
}

/// `STORED AS DELTA`.
#[derive(Debug)]
pub struct DeltaFactory;

#[async_trait]
impl TableProviderFactory for DeltaFactory {
    async fn create(
        &self,
        session: &dyn Session,
        statement: &CreateExternalTable,
    ) -> datafusion::error::Result<Arc<dyn TableProvider>> {
        let state = (session.as_any().downcast_ref::<SessionState>())
            .ok_or_else(|| Error::new("this session cannot read Delta tables"))?;
        Ok(delta::create(state, statement).await?)
    }
}

pub async fn create(state: &SessionState, statement: &CreateExternalTable) -> Result<FileTable> {
    let locations = locations(&statement.locations)?;
    let mut options = statement.options.clone();
    let registry = &*state.runtime_env().object_store_registry;
    s3::configure(registry, locations[0].url(), &mut options).await?;
    super::store(state.runtime_env(), locations[0].url())?;
    let declared = statement.schema.as_arrow();
    let inferred = declared.fields().is_empty();
    let kind = statement.file_type.to_lowercase().replace("ndjson", "json");
    let mut files = Vec::new();
    if inferred {
        for location in &locations {
            let found = list(state, location, &kind).await?;
            files.extend(found.into_iter().map(|file| (location, file)));
        }
    }
    // Reading goes by a file's first bytes. `INSERT` goes by this.
    let sample_name = files.first().map(|(_, file)| file.location.as_ref());
    if let (_, Some(codec)) = split_extension(sample_name.unwrap_or(&statement.locations[0]))
        && kind == "json"
    {
        (options.entry("format.compression".to_owned())).or_insert_with(|| codec.to_owned());
    }
    let stock = |options: &_| format(state, &kind, options);
    let (format, reader) = Reader::create(state, &kind, options, inferred, stock)?;
    let listed = Files::Listed(locations.clone());
    let mut table = FileTable::new(listed, format, Arc::new(Schema::empty()).into());
    (table.cover.reader, table.inferred) = (reader, inferred);
    table.schema = if inferred {
        let partitions = partitions(state, &statement.table_partition_cols, &files)?;
        let files: Vec<_> = files.into_iter().map(|(_, file)| file).collect();
        let schema = infer(state, &table, &files).await?;
        if schema.fields().is_empty() {
            let location = &locations[0];
            return Err(Error::new(format!(
                "there is no data at {location} to take columns from"
            ))
            .hint("check the location, or declare the table's columns"));
        }
        split(&schema, partitions)
    } else {
        let partition = |name: &String| Ok(declared.field_with_name(name)?.clone());
        let partitions = statement.table_partition_cols.iter().map(partition);
        split(declared, partitions.collect::<Result<_>>()?)
    };
    let sorted = statement.order_exprs.iter().flatten();
    for column in sorted.flat_map(|sort| sort.expr.column_refs()) {
        table.schema.table_schema().field_with_name(&column.name)?;
    }
    table.order = statement.order_exprs.clone();
    table.constraints = statement.constraints.clone();
    table.defaults = statement.column_defaults.clone();
    table.definition = statement.definition.clone();
    Ok(table)
}

fn locations(texts: &[String]) -> Result<Vec<Location>> {
    let locations = texts.iter().map(|text| Location::parse(text));
    let locations = locations.collect::<Result<Vec<_>>>()?;
    let (first, others) = locations
        .split_first()
        .ok_or_else(|| Error::new("a table needs a location"))?;
    let elsewhere = |other: &&Location| other.base().object_store() != first.base().object_store();
    match others.iter().find(elsewhere) {
        Some(other) => Err(
            Error::new(format!("{first} and {other} are in different stores"))
                .hint("make a table of each, and a view of their UNION ALL"),
        ),
        None => Ok(locations),
    }
}

pub fn format(
    state: &SessionState,
    kind: &str,
    options: &HashMap<String, String>,
) -> Result<Arc<dyn FileFormat>> {
    let factory = (state.get_file_format_factory(kind))
        .ok_or_else(|| Error::new(format!("this session cannot read {kind} files")))?;
    let format = factory.create(state, options)?;
    if let Some(parquet) = format.downcast_ref::<ParquetFormat>() {
        // Spark writes microseconds, and dates such as 9999-12-31 overflow nanoseconds.
        let mut options = parquet.options().clone();
        options
            .global
            .coerce_int96
            .get_or_insert_with(|| "us".to_owned());
        return Ok(Arc::new(ParquetFormat::new().with_options(options)));
    }
    Ok(format)
}

/// The stated partition columns or else, if the session infers them, those of the files' folders.
fn partitions(
    state: &SessionState,
    stated: &[String],
    files: &[(&Location, ObjectMeta)],
) -> Result<Vec<Field>> {
    let columns = |(location, file): &(&Location, ObjectMeta)| {
        let folders = partition_folders(location, &file.location).into_iter();
        Vec::from_iter(folders.flat_map(|folder| folder.split('=').next().map(str::to_owned)))
    };
    let mut names = stated.to_vec();
    let infer = state
        .config_options()
        .execution
        .listing_table_factory_infer_partitions;
    if let Some(first) = files.first().filter(|_| infer && names.is_empty()) {
        names = columns(first);
        if let Some((location, other)) = files.iter().find(|file| columns(file) != names) {
            return Err(Error::new(format!(
                "the files '{}' and '{}' of {location} are not partitioned by the same columns",
                first.1.location, other.location
            ))
            .hint("move the stray file, or name the columns that all share in PARTITIONED BY"));
        }
    }
    let text = wrap_partition_type_in_dict(DataType::Utf8);
    Ok(names
        .iter()
        .map(|name| Field::new(name, text.clone(), true))
        .collect())
}

async fn infer(state: &SessionState, table: &FileTable, files: &[ObjectMeta]) -> Result<Schema> {
    let store = &state.runtime_env().object_store(table.files.store_url())?;
    if let Some(reader) = &table.cover.reader {
        return reader.infer_schema(state, store, files).await;
    }
    let reads = (files.iter()).map(|file| table.footers.schema(state, &*table.format, store, file));
    let reads = stream::iter(reads.collect::<Vec<_>>()).buffered(super::concurrency(state));
    let schemas: Vec<_> = reads.try_collect().await?;
    schemas::merge(&schemas, |i| file_name(store, &files[i].location))
}

/// Some writers repeat a partition's column in its files. The folder's name counts.
fn split(schema: &Schema, partitions: Vec<Field>) -> TableSchema {
    let in_files = |field: &&FieldRef| partitions.iter().all(|other| other.name() != field.name());
    let fields: Vec<_> = schema.fields().iter().filter(in_files).cloned().collect();
    let files = Schema::new_with_metadata(fields, schema.metadata().clone());
    let partitions = partitions
        .into_iter()
        .map(|field| field.with_nullable(true));
    TableSchema::builder(Arc::new(files))
        .with_table_partition_cols(partitions.collect::<Vec<_>>())
        .build()
}
