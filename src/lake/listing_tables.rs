//! Parquet tables that a library's user made with DataFusion's own calls, such as
//! `register_parquet`. They keep their files and their schema, and are read as ours are.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{Constraints, Result};
use datafusion::config::ConfigOptions;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfigBuilder};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::{Expr, LogicalPlan, TableProviderFilterPushDown, TableType};
use datafusion::optimizer::AnalyzerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::prelude::SessionContext;

use super::footers::{Footers, Reading};
use super::parquet::scan_statistics;
use super::source::{Cover, file_scan};

pub fn install(context: &SessionContext) {
    let state = context.state_ref();
    let mut state = state.write();
    let mut rules = state.analyzer().rules.iter();
    if !rules.any(|rule| rule.name() == CoverListingTables.name()) {
        state.add_analyzer_rule(Arc::new(CoverListingTables));
    }
}

#[derive(Debug)]
struct CoverListingTables;

impl AnalyzerRule for CoverListingTables {
    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let cover = |mut node| {
            if let LogicalPlan::TableScan(scan) = &mut node
                && let Ok(provider) = source_as_provider(&scan.source)
                && let Some(table) = provider.downcast_ref::<ListingTable>()
                && table.options().format.is::<ParquetFormat>()
            {
                scan.source = provider_as_source(Arc::new(CoveredListingTable(table.clone())));
                return Ok(Transformed::yes(node));
            }
            Ok(Transformed::no(node))
        };
        plan.transform_up_with_subqueries(cover).data()
    }

    fn name(&self) -> &str {
        "cover_listing_tables"
    }
}

#[derive(Debug)]
pub struct CoveredListingTable(pub ListingTable);

#[async_trait]
impl TableProvider for CoveredListingTable {
    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    fn table_type(&self) -> TableType {
        self.0.table_type()
    }

    fn constraints(&self) -> Option<&Constraints> {
        self.0.constraints()
    }

    fn supports_filters_pushdown(
        &self,
        filters: &[&Expr],
    ) -> Result<Vec<TableProviderFilterPushDown>> {
        self.0.supports_filters_pushdown(filters)
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        // Given the limit, it would list only some files, whose counts are not the table's.
        let stock = self.0.scan(state, projection, filters, None).await?;
        // With an adapter of their own, the user decides what a file's columns mean.
        let Some(config) = file_scan(&*stock).filter(|it| it.expr_adapter_factory.is_none()) else {
            return self.0.scan(state, projection, filters, limit).await;
        };
        let mut orderings = config.output_ordering.clone();
        if self.0.options().file_sort_order.is_empty() {
            orderings.clear();
        }
        let reading = Reading {
            format: &*self.0.options().format,
            store: &state.runtime_env().object_store(&config.object_store_url)?,
            schema: config.file_schema(),
            inferred: false,
            orderings: &orderings,
        };
        let files = config.file_groups.iter().flat_map(FileGroup::iter).cloned();
        let footers = Footers::default();
        let files = footers.describe(state, &reading, files.collect()).await?;
        let mut files = files.into_iter();
        let groups = config.file_groups.iter();
        let groups = groups.map(|group| files.by_ref().take(group.len()).collect());
        let collect = state.config().collect_statistics();
        let (groups, totals) = scan_statistics(groups.collect(), self.schema(), collect)?;
        let config = FileScanConfigBuilder::from(config.clone())
            .with_file_groups(groups)
            .with_statistics(totals)
            .with_limit(limit)
            .with_preserve_order(!orderings.is_empty())
            .with_output_ordering(orderings)
            .build();
        Ok(Cover::default().apply(DataSourceExec::from_data_source(config)))
    }
}
