//! The table provider behind every file source and every published result.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Constraints, Result, Statistics, project_schema};
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::helpers::expr_applicable_for_cols;
use datafusion::datasource::listing::{
    ListingOptions, ListingTable, ListingTableConfig, PartitionedFile,
};
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig, FileScanConfigBuilder};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, SortExpr, TableProviderFilterPushDown, TableType};
use datafusion::physical_expr::{LexOrdering, create_lex_ordering};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion_datasource::TableSchema;
use datafusion_datasource::file_scan_config::output_partitioning_from_partition_fields;
use object_store::ObjectStore;

use super::Cover;
use super::files::Files;
use super::footers::{Footers, Reading};
use super::parquet::scan_statistics;
use super::partitioned;

/// DataFusion's `ListingTable`, but for how it finds, checks and names its files.
#[derive(Debug, Clone)]
pub struct FileTable {
    pub(super) files: Files,
    pub(super) format: Arc<dyn FileFormat>,
    pub(super) schema: TableSchema,
    pub(super) footers: Arc<Footers>,
    /// Whether the schema comes from the files.
    pub(super) inferred: bool,
    pub(super) cover: Cover,
    pub(super) order: Vec<Vec<SortExpr>>,
    pub(super) constraints: Constraints,
    pub(super) defaults: HashMap<String, Expr>,
    pub(super) definition: Option<String>,
}

impl FileTable {
    pub(super) fn new(files: Files, format: Arc<dyn FileFormat>, schema: TableSchema) -> Self {
        Self {
            files,
            format,
            schema,
            footers: Arc::default(),
            inferred: false,
            cover: Cover::default(),
            order: Vec::new(),
            constraints: Constraints::default(),
            defaults: HashMap::new(),
            definition: None,
        }
    }

    fn prunes_partitions(&self, filter: &Expr) -> bool {
        let columns = self.schema.table_partition_cols().iter();
        let names: Vec<_> = columns.map(|field| field.name().as_str()).collect();
        !names.is_empty() && expr_applicable_for_cols(&names, filter)
    }

    /// Adds what is known about each file without reading its rows.
    async fn describe(
        &self,
        state: &dyn Session,
        store: &Arc<dyn ObjectStore>,
        files: Vec<PartitionedFile>,
        orderings: &[LexOrdering],
    ) -> Result<Vec<PartitionedFile>> {
        if self.format.is::<ParquetFormat>() {
            let reading = Reading {
                format: &*self.format,
                store,
                schema: self.schema.file_schema(),
                inferred: self.inferred,
                orderings,
            };
            return Ok(self.footers.describe(state, &reading, files).await?);
        }
        let unknown = Arc::new(Statistics::new_unknown(self.schema.file_schema()));
        let files = files.into_iter();
        Ok(files
            .map(|file| file.with_statistics(Arc::clone(&unknown)))
            .collect())
    }

    /// One group of files per partition, and whether each Hive partition stayed in one group.
    fn group(
        &self,
        state: &dyn Session,
        files: FileGroup,
        ordering: Option<&LexOrdering>,
    ) -> (Vec<FileGroup>, bool) {
        let options = state.config_options();
        let count = state.config().target_partitions();
        let threshold = options.optimizer.preserve_file_partitions;
        if threshold > 0 && !self.schema.table_partition_cols().is_empty() {
            let groups = files.clone().group_by_partition_values(count);
            if groups.len() >= threshold {
                return (groups, true);
            }
        }
        let groups = files.split_files(count);
        let sorted = ordering
            .filter(|_| options.execution.split_file_groups_by_statistics)
            .and_then(|ordering| {
                let split = FileScanConfig::split_groups_by_statistics_with_target_partitions;
                split(&self.schema(), &groups, ordering, count).ok()
            })
            .filter(|sorted| sorted.len() <= count);
        (sorted.unwrap_or(groups), false)
    }
}

#[async_trait]
impl TableProvider for FileTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.schema.table_schema())
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn constraints(&self) -> Option<&Constraints> {
        Some(&self.constraints)
    }

    fn get_table_definition(&self) -> Option<&str> {
        self.definition.as_deref()
    }

    fn get_column_default(&self, column: &str) -> Option<&Expr> {
        self.defaults.get(column)
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        let support = |filter: &&Expr| match self.prunes_partitions(filter) {
            true => TableProviderFilterPushDown::Exact,
            false => TableProviderFilterPushDown::Inexact,
        };
        Ok(filters.iter().map(support).collect())
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let partition_columns = self.schema.table_partition_cols();
        let pruning = filters.iter().filter(|f| self.prunes_partitions(f));
        let pruning: Vec<_> = pruning.cloned().collect();
        let extension = self.format.get_ext();
        let partitions = Schema::new(partition_columns.clone());
        let files = (self.files.find(state, &extension, partitions, &pruning)).await?;
        if files.is_empty() {
            let schema = project_schema(&self.schema(), projection)?;
            return Ok(Arc::new(EmptyExec::new(schema)));
        }
        let store = state.runtime_env().object_store(self.files.store_url())?;
        let mut cover = self.cover.clone();
        if let Some(reader) = &mut cover.reader {
            (reader.prepare(state, &store, &files, self.schema.file_schema())).await?;
        }
        let orderings = create_lex_ordering(&self.schema(), &self.order, state.execution_props())?;
        let files = FileGroup::new(self.describe(state, &store, files, &orderings).await?);
        let (groups, by_partition) = self.group(state, files, orderings.first());
        let partitioning = by_partition.then(|| {
            output_partitioning_from_partition_fields(
                &self.schema(),
                partition_columns,
                groups.len(),
            )
        });
        let collect = state.config().collect_statistics();
        let (groups, totals) = scan_statistics(groups, self.schema(), collect)?;
        let source = self.format.file_source(self.schema.clone());
        let config = FileScanConfigBuilder::new(self.files.store_url(), source)
            .with_file_groups(groups)
            .with_statistics(totals)
            .with_constraints(self.constraints.clone())
            .with_projection_indices(projection.cloned())?
            .with_limit(limit)
            .with_output_ordering(orderings)
            .with_output_partitioning(partitioning.flatten())
            .build();
        Ok(cover.apply(self.format.create_physical_plan(state, config).await?))
    }

    async fn insert_into(
        &self,
        state: &dyn Session,
        input: Arc<dyn ExecutionPlan>,
        operation: InsertOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        (self.cover.reader.iter()).try_for_each(|reader| reader.check_writable())?;
        let partitions = self.schema.table_partition_cols().iter();
        let partitions = partitions.map(|field| (field.name().clone(), field.data_type().clone()));
        let options = ListingOptions::new(Arc::clone(&self.format))
            .with_table_partition_cols(partitions.collect())
            .with_file_sort_order(self.order.clone());
        let config = ListingTableConfig::new(self.files.writable()?.base().clone())
            .with_listing_options(options)
            .with_schema(Arc::clone(self.schema.file_schema()));
        let table = ListingTable::try_new(config)?;
        let stock = table.insert_into(state, input, operation).await?;
        let columns = self.schema.table_partition_cols().iter();
        let columns = columns.map(|field| field.name().clone());
        Ok(partitioned::cover(stock, columns.collect()))
    }
}
