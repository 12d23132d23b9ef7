//! The one operator of ours in a scan: a thin cover over DataFusion's file sources.
//!
//! Planning is the stock source's. The cover names the file in errors, mends Parquet footers, skips
//! the deleted rows of a Delta table, and reads CSV and JSON itself.

use std::fmt;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::config::ConfigOptions;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{
    FileGroup, FileOpener, FileScanConfig, FileSource, ParquetSource,
};
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_expr::{
    EquivalenceProperties, LexOrdering, PhysicalExpr, PhysicalSortExpr,
};
use datafusion::physical_plan::filter_pushdown::FilterPushdownPropagation;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion::physical_plan::{DisplayFormatType, ExecutionPlan, SortOrderPushdownResult};
use datafusion_datasource::TableSchema;
use datafusion_datasource::morsel::Morselizer;
use object_store::ObjectStore;
use serde::{Deserialize, Serialize};

use super::delta::Deletions;
use super::morsels::{Naming, Opening};
use super::parquet::{self, Renames};
use super::reader::Reader;
use super::time_units::ExactComparisons;

/// What a scan has beyond DataFusion's own operators. It holds no credentials.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Cover {
    pub(super) reader: Option<Reader>,
    pub(super) renames: Option<Arc<Renames>>,
    pub(super) deletions: Option<Arc<Deletions>>,
}

#[cfg_attr(not(feature = "cluster"), allow(dead_code))]
impl Cover {
    /// Splits one of our scans into its cover and a stock scan, both of which can be serialised;
    /// `None` for any other operator. Without its cover, a scan may read other rows.
    pub fn remove(plan: &dyn ExecutionPlan) -> Option<(Self, Arc<dyn ExecutionPlan>)> {
        let config = file_scan(plan)?;
        let covered = config.file_source.downcast_ref::<Covered>()?;
        let mut stock = config.clone();
        stock.file_source = Arc::clone(&covered.stock);
        Some((
            covered.cover.clone(),
            DataSourceExec::from_data_source(stock),
        ))
    }

    /// The reverse of [`Self::remove`].
    pub fn apply(self, stock: Arc<dyn ExecutionPlan>) -> Arc<dyn ExecutionPlan> {
        let Some(config) = file_scan(&*stock) else {
            return stock;
        };
        let covered = Covered {
            stock: Arc::clone(&config.file_source),
            cover: self,
            batch_size: 1,
        };
        let mut config = config.clone();
        config.expr_adapter_factory = Some(Arc::new(ExactComparisons));
        config.file_source = Arc::new(covered);
        DataSourceExec::from_data_source(config)
    }
}

pub(super) fn file_scan(plan: &dyn ExecutionPlan) -> Option<&FileScanConfig> {
    let scan = plan.downcast_ref::<DataSourceExec>()?;
    scan.data_source().downcast_ref()
}

/// A partition that is done takes files that the others have not opened. Cutting large ones into
/// slices leaves it some, so that all end together.
fn slice_files(group: &mut FileGroup) {
    const SLICE_BYTES: u64 = 8 << 20;
    const MOST_SLICES: u64 = 16;
    let slices = |file: &PartitionedFile| {
        let (file, (start, end)) = (file.clone(), file.range());
        let count = ((end - start) / SLICE_BYTES / group.len() as u64).clamp(1, MOST_SLICES);
        let cut = move |slice: u64| (start + (end - start) * slice / count) as i64;
        (0..count).map(move |slice| file.clone().with_range(cut(slice), cut(slice + 1)))
    };
    *group = FileGroup::new(group.iter().flat_map(slices).collect());
}

struct Covered {
    stock: Arc<dyn FileSource>,
    cover: Cover,
    /// Set just before the scan runs.
    batch_size: usize,
}

impl Covered {
    fn over(&self, stock: Arc<dyn FileSource>) -> Arc<dyn FileSource> {
        Arc::new(Self {
            stock,
            cover: self.cover.clone(),
            batch_size: self.batch_size,
        })
    }
}

impl FileSource for Covered {
    fn create_file_opener(
        &self,
        store: Arc<dyn ObjectStore>,
        config: &FileScanConfig,
        partition: usize,
    ) -> Result<Arc<dyn FileOpener>> {
        match self.cover.reader.as_ref().zip(self.stock.projection()) {
            Some((reader, columns)) => reader.opener(store, &*self.stock, columns, self.batch_size),
            None => self.stock.create_file_opener(store, config, partition),
        }
    }

    fn create_morselizer(
        &self,
        store: Arc<dyn ObjectStore>,
        config: &FileScanConfig,
        partition: usize,
    ) -> Result<Box<dyn Morselizer>> {
        if self.cover.reader.is_some() {
            return Ok(Box::new(Opening(
                self.create_file_opener(store, config, partition)?,
            )));
        }
        let renames = self.cover.renames.clone();
        let mut inner = match self.stock.downcast_ref::<ParquetSource>() {
            Some(stock) => {
                parquet::morselizer(stock, Arc::clone(&store), config, partition, renames)?
            }
            None => (self.stock).create_morselizer(Arc::clone(&store), config, partition)?,
        };
        if let Some(deletions) = self.cover.deletions.clone() {
            inner = deletions.apply(inner, Arc::clone(&store));
        }
        Ok(Box::new(Naming { inner, store }))
    }

    fn with_batch_size(&self, batch_size: usize) -> Arc<dyn FileSource> {
        Arc::new(Self {
            stock: self.stock.with_batch_size(batch_size),
            cover: self.cover.clone(),
            batch_size,
        })
    }

    fn try_pushdown_filters(
        &self,
        filters: Vec<Arc<dyn PhysicalExpr>>,
        options: &ConfigOptions,
    ) -> Result<FilterPushdownPropagation<Arc<dyn FileSource>>> {
        let mut pushed = parquet::push_filters(&*self.stock, filters, options)?;
        pushed.updated_node = pushed.updated_node.map(|stock| self.over(stock));
        Ok(pushed)
    }

    fn try_pushdown_sort(
        &self,
        order: &[PhysicalSortExpr],
        properties: &EquivalenceProperties,
    ) -> Result<SortOrderPushdownResult<Arc<dyn FileSource>>> {
        let pushed = self.stock.try_pushdown_sort(order, properties)?;
        Ok(pushed.map(|stock| self.over(stock)))
    }

    fn try_pushdown_projection(
        &self,
        projection: &ProjectionExprs,
    ) -> Result<Option<Arc<dyn FileSource>>> {
        let pushed = self.stock.try_pushdown_projection(projection)?;
        Ok(pushed.map(|stock| self.over(stock)))
    }

    fn repartitioned(
        &self,
        partitions: usize,
        smallest: usize,
        ordering: Option<LexOrdering>,
        config: &FileScanConfig,
    ) -> Result<Option<FileScanConfig>> {
        let is_sliceable = ordering.is_none() && self.file_type() == "parquet";
        let mut shared = (self.stock).repartitioned(partitions, smallest, ordering, config)?;
        for config in shared.iter_mut().filter(|_| is_sliceable) {
            config.file_groups.iter_mut().for_each(slice_files);
        }
        Ok(shared)
    }

    fn supports_repartitioning(&self) -> bool {
        self.stock.supports_repartitioning()
    }

    fn reorder_files(&self, files: Vec<PartitionedFile>) -> Vec<PartitionedFile> {
        self.stock.reorder_files(files)
    }

    fn table_schema(&self) -> &TableSchema {
        self.stock.table_schema()
    }

    fn filter(&self) -> Option<Arc<dyn PhysicalExpr>> {
        self.stock.filter()
    }

    fn projection(&self) -> Option<&ProjectionExprs> {
        self.stock.projection()
    }

    fn metrics(&self) -> &ExecutionPlanMetricsSet {
        self.stock.metrics()
    }

    fn file_type(&self) -> &str {
        self.stock.file_type()
    }

    fn fmt_extra(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.stock.fmt_extra(format, f)
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.stock.apply_expressions(visit)
    }
}

#[cfg(all(test, feature = "cluster"))]
mod tests {
    use datafusion::assert_batches_sorted_eq;
    use datafusion::physical_plan::collect;
    use datafusion::prelude::{SessionConfig, SessionContext};
    use datafusion_proto::bytes::{physical_plan_from_bytes, physical_plan_to_bytes};

    use super::Cover;

    #[tokio::test]
    async fn a_scan_travels_as_its_cover_and_a_stock_scan() {
        let folder = tempfile::tempdir().unwrap();
        let folder = folder.path().display();
        let config = SessionConfig::new().with_target_partitions(1);
        let here = crate::lake::context(SessionContext::new_with_config(config).state());
        std::fs::create_dir(format!("{folder}/k=x")).unwrap();
        std::fs::write(format!("{folder}/k=x/a.csv"), "Title\nm;n\n1;2\n").unwrap();
        let copy = format!("COPY (SELECT * FROM '{folder}/*.csv') TO '{folder}/a.parquet'");
        here.sql(&copy).await.unwrap().collect().await.unwrap();
        for files in ["*.csv", "a.parquet"] {
            let query = format!("SELECT k, n + 1 AS n FROM '{folder}/{files}'");
            let scan = here.sql(&query).await.unwrap().create_physical_plan().await;
            let (cover, stock) = Cover::remove(&*scan.unwrap()).unwrap();
            let cover = serde_json::to_vec(&cover).unwrap();
            let stock = physical_plan_to_bytes(stock).unwrap();

            let there = SessionContext::new().task_ctx();
            let cover: Cover = serde_json::from_slice(&cover).unwrap();
            let scan = cover.apply(physical_plan_from_bytes(&stock, &there).unwrap());
            let rows = [
                "+---+---+",
                "| k | n |",
                "+---+---+",
                "| x | 3 |",
                "+---+---+",
            ];
            assert_batches_sorted_eq!(rows, &collect(scan, there).await.unwrap());
        }
    }
}
