//! `STORED AS DELTA`: the table provider, whose scans are those of a Parquet table.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::stats::Precision;
use datafusion::common::{DFSchema, Statistics, project_schema};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::listing::helpers::{expr_applicable_for_cols, filter_partitioned_file};
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder};
use datafusion::execution::SessionState;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{CreateExternalTable, Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use futures::{StreamExt, TryStreamExt, stream};
use parquet::arrow::parquet_to_arrow_schema;

use super::Deletions;
use super::snapshot::{DataFile, Snapshot};
use super::statement::snapshot;
use crate::error::{Error, Result};
use crate::lake::footers::parquet_footer;
use crate::lake::morsels::unreadable;
use crate::lake::parquet::{file_statistics, scan_statistics};
use crate::lake::{self, Cover, Location, factory, s3};

#[derive(Debug, Clone)]
pub struct DeltaTable {
    location: Location,
    /// Without one, each statement reads the newest.
    version: Option<u64>,
    schema: SchemaRef,
    format: Arc<dyn FileFormat>,
    definition: Option<String>,
}

pub async fn create(
    state: &SessionState,
    statement: &CreateExternalTable,
) -> Result<Arc<dyn TableProvider>> {
    let [location] = &statement.locations[..] else {
        return Err(Error::new("a Delta table has one location")
            .hint("make a table of each, and a view of their UNION ALL"));
    };
    if !statement.schema.fields().is_empty()
        || !statement.constraints.is_empty()
        || !statement.table_partition_cols.is_empty()
        || !statement.order_exprs.is_empty()
        || statement.unbounded
    {
        return Err(
            Error::new("a Delta table takes its columns and partitions from its log")
                .hint("write only CREATE EXTERNAL TABLE name STORED AS DELTA LOCATION '…'"),
        );
    }
    let location = Location::folder(location)?;
    let mut options = statement.options.clone();
    let registry = &*state.runtime_env().object_store_registry;
    s3::configure(registry, location.url(), &mut options).await?;
    let version = version_option(options)?;
    let columns = &snapshot(state, &location, version).await?.columns;
    Ok(Arc::new(DeltaTable {
        location,
        version,
        schema: Arc::clone(&columns.declared),
        format: factory::format(state, "parquet", &HashMap::new())?,
        definition: statement.definition.clone(),
    }))
}

fn version_option(mut options: HashMap<String, String>) -> Result<Option<u64>> {
    let version = options.remove("format.version");
    if let Some(key) = options.keys().min() {
        let key = key.trim_start_matches("format.");
        return Err(Error::new(format!("a Delta table has no option {key}"))
            .hint("it takes version and, on S3, the aws.* options"));
    }
    let parse = |text: String| {
        text.parse::<u64>().map_err(|_| {
            Error::new(format!("'{text}' is not a value of the option version"))
                .hint("version takes a whole number, from 0")
        })
    };
    version.map(parse).transpose()
}

/// Where `table` is, if it is a Delta table.
pub fn location(table: &dyn TableProvider) -> Option<&Location> {
    (table.downcast_ref::<DeltaTable>()).map(|table| &table.location)
}

/// The version of `table` that the running statement reads, if it is a Delta table.
pub async fn version(state: &dyn Session, table: &dyn TableProvider) -> Result<Option<u64>> {
    match table.downcast_ref::<DeltaTable>() {
        Some(table) => Ok(Some(table.snapshot(state).await?.version())),
        None => Ok(None),
    }
}

impl DeltaTable {
    async fn snapshot(&self, state: &dyn Session) -> Result<Arc<Snapshot>> {
        snapshot(state, &self.location, self.version).await
    }

    /// `None` if the columns are still the same.
    pub async fn with_new_columns(&self, state: &dyn Session) -> Result<Option<Self>> {
        let schema = Arc::clone(&self.snapshot(state).await?.columns.declared);
        Ok((schema != self.schema).then(|| Self {
            schema,
            ..self.clone()
        }))
    }

    /// The places of the `wanted` columns among those that are scanned. A view holds on to the
    /// columns that the table had when the view was made.
    fn places(&self, wanted: &Schema, snapshot: &Snapshot) -> Result<Vec<usize>> {
        let scanned = snapshot.columns.scanned.table_schema().fields();
        let places = wanted.fields().iter().map(|field| {
            let place = scanned.iter().position(|other| other == field);
            place.ok_or_else(|| {
                Error::new(format!(
                    "version {} of the Delta table {} no longer has the column \"{}\" as {}",
                    snapshot.version(),
                    self.location,
                    field.name(),
                    field.data_type()
                ))
                .hint("create the table, or the view that reads it, again")
            })
        });
        places.collect()
    }

    /// The log has statistics too, but writers cut and round them in ways that it does not record.
    async fn read_statistics(
        &self,
        state: &dyn Session,
        snapshot: &Snapshot,
        file: &PartitionedFile,
    ) -> Result<Arc<Statistics>> {
        let store = lake::store(state.runtime_env(), self.location.url())?;
        let footer = parquet_footer(state, &*self.format, &store, &file.object_meta).await;
        let footer = footer.map_err(|error| {
            let version = snapshot.version();
            error.hint(format!(
                "version {version} of the Delta table {} needs this file; \
                 VACUUM deletes those of old versions",
                self.location
            ))
        })?;
        let footer = footer.ok_or_else(|| Error::new("a Delta table cannot be encrypted"))?;
        let statistics = || -> datafusion::error::Result<_> {
            let footer = snapshot.columns.renames.apply(footer)?;
            let about = footer.file_metadata();
            let own = parquet_to_arrow_schema(about.schema_descr(), about.key_value_metadata())?;
            file_statistics(&footer, &own, snapshot.columns.scanned.file_schema())
        };
        (statistics().map(Arc::new)).map_err(|error| unreadable(&store, file.path(), &error))
    }

    /// The files whose partitions pass `filters`, each with the statistics of its footer.
    async fn files<'s>(
        &self,
        state: &dyn Session,
        snapshot: &'s Snapshot,
        filters: &[Expr],
    ) -> Result<Vec<(&'s DataFile, Arc<Statistics>)>> {
        let partitions = Schema::new(snapshot.columns.scanned.table_partition_cols().clone());
        let names = Vec::from_iter(partitions.fields().iter().map(|it| it.name().as_str()));
        let mut filters = filters.to_vec();
        filters.retain(|filter| !names.is_empty() && expr_applicable_for_cols(&names, filter));
        let partitions = DFSchema::try_from(partitions)?;
        let mut reads = Vec::new();
        for data in snapshot.files().await? {
            if filter_partitioned_file(data.file.clone(), &filters, &partitions)?.is_some() {
                reads.push(async move {
                    let read = || self.read_statistics(state, snapshot, &data.file);
                    let statistics = data.statistics.get_or_try_init(read).await?;
                    Ok::<_, Error>((data, Arc::clone(statistics)))
                });
            }
        }
        let reads = stream::iter(reads).buffered(lake::concurrency(state));
        reads.try_collect().await
    }
}

/// What still holds of a file's statistics when some of its rows are deleted.
fn after_deletions(whole: &Statistics) -> Arc<Statistics> {
    let mut rest = whole.clone().to_inexact();
    for (rest, whole) in (rest.column_statistics.iter_mut()).zip(&whole.column_statistics) {
        if whole.null_count == Precision::Exact(0) {
            rest.null_count = whole.null_count;
        }
    }
    Arc::new(rest)
}

#[async_trait]
impl TableProvider for DeltaTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn get_table_definition(&self) -> Option<&str> {
        self.definition.as_deref()
    }

    /// None is exact, since the version that is scanned may be partitioned by other columns.
    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> datafusion::error::Result<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> datafusion::error::Result<Arc<dyn ExecutionPlan>> {
        let snapshot = self.snapshot(state).await?;
        let wanted = project_schema(&self.schema, projection)?;
        let places = self.places(&wanted, &snapshot)?;
        let (mut files, mut vectors) = (Vec::new(), BTreeMap::new());
        for (data, mut statistics) in self.files(state, &snapshot, filters).await? {
            if let Some(vector) = &data.vector {
                let rows = statistics.num_rows.get_value().copied().unwrap_or(0);
                vectors.insert(data.file.path().to_string(), (vector.clone(), rows));
                statistics = after_deletions(&statistics);
            }
            files.push(data.file.clone().with_statistics(statistics));
        }
        if files.is_empty() {
            return Ok(Arc::new(EmptyExec::new(wanted)));
        }
        let (scanned, config) = (&snapshot.columns.scanned, state.config());
        let (groups, totals) = scan_statistics(
            FileGroup::new(files).split_files(config.target_partitions()),
            Arc::clone(scanned.table_schema()),
            config.collect_statistics(),
        )?;
        let source = self.format.file_source(scanned.clone());
        let config = FileScanConfigBuilder::new(self.location.base().object_store(), source)
            .with_file_groups(groups)
            .with_statistics(totals)
            .with_projection_indices(Some(places))?
            .with_limit(limit)
            .build();
        let deletions = Deletions {
            table: self.location.to_string(),
            files: vectors,
        };
        let cover = Cover {
            reader: None,
            renames: Some(Arc::clone(&snapshot.columns.renames)),
            deletions: (!deletions.files.is_empty()).then(|| Arc::new(deletions)),
        };
        Ok(cover.apply(self.format.create_physical_plan(state, config).await?))
    }

    async fn insert_into(
        &self,
        _: &dyn Session,
        _: Arc<dyn ExecutionPlan>,
        _: InsertOp,
    ) -> datafusion::error::Result<Arc<dyn ExecutionPlan>> {
        let refusal = Error::new("a Delta source cannot be changed")
            .hint("CHASE INTO '…' OPTIONS (format 'delta') writes Delta tables");
        Err(refusal.into())
    }
}
