//! Our own readers of CSV and JSON, which take the place of DataFusion's in a scan.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::catalog::Session;
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::csv::CsvFormat;
use datafusion::datasource::file_format::json::JsonFormat;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileOpenFuture, FileOpener, FileSource};
use datafusion::datasource::projection::{ProjectionOpener, SplitProjection};
use datafusion::physical_expr::projection::ProjectionExprs;
use futures::{FutureExt, TryFutureExt};
use object_store::{ObjectMeta, ObjectStore};
use serde::{Deserialize, Serialize};

use super::text::{Scan, Typing, Warner};
use super::{csv, json};
use crate::error::{Error, Result};

/// How a table's files are read. It travels with the scan to the executors of a cluster.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Reader {
    dialect: Dialect,
    pub typing: Typing,
    #[serde(skip)]
    warner: Warner,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
enum Dialect {
    Csv(Arc<csv::Dialect>),
    Json(Arc<json::Dialect>),
}

type Format = Arc<dyn FileFormat>;

impl Reader {
    /// DataFusion's format for `kind`, which `stock` makes from the options that are not ours, and
    /// our reader if that format is its CSV or JSON.
    pub fn create(
        state: &dyn Session,
        kind: &str,
        mut options: HashMap<String, String>,
        inferred: bool,
        stock: impl FnOnce(&HashMap<String, String>) -> Result<Format>,
    ) -> Result<(Format, Option<Self>)> {
        let csv = (kind == "csv").then(|| csv::Dialect::take(&mut options));
        let json = (kind == "json").then(|| json::Dialect::take(&mut options));
        let (csv, json, format) = (csv.transpose()?, json.transpose()?, stock(&options)?);
        let dialect = if let Some((csv, stock)) = csv.zip(format.downcast_ref::<CsvFormat>()) {
            let session = &state.config_options().catalog;
            Dialect::Csv(Arc::new(csv.complete(stock.options(), session)?))
        } else if let Some((json, stock)) = json.zip(format.downcast_ref::<JsonFormat>()) {
            Dialect::Json(Arc::new(json.complete(stock.options())))
        } else {
            return Ok((format, None));
        };
        let reader = Self {
            dialect,
            typing: Typing {
                inferred,
                ..Typing::default()
            },
            warner: Warner::default(),
        };
        Ok((format, Some(reader)))
    }

    pub async fn infer_schema(
        &self,
        state: &dyn Session,
        store: &Arc<dyn ObjectStore>,
        files: &[ObjectMeta],
    ) -> Result<Schema> {
        match &self.dialect {
            Dialect::Csv(csv) => csv::infer_schema(state.config(), store, files, csv).await,
            Dialect::Json(json) => json::infer_schema(state.config(), store, files, json).await,
        }
    }

    /// Readies a copy of the table's reader for one scan of `files`.
    pub async fn prepare(
        &mut self,
        state: &dyn Session,
        store: &Arc<dyn ObjectStore>,
        files: &[PartitionedFile],
        schema: &Schema,
    ) -> Result<()> {
        self.warner = Warner::of_session(state.config());
        match &mut self.dialect {
            Dialect::Csv(csv) if !self.typing.inferred => {
                csv::learn_header(store, files, schema, csv).await
            }
            _ => Ok(()),
        }
    }

    /// Refuses an `INSERT` whose file would be read back as other rows.
    pub fn check_writable(&self) -> Result<()> {
        let option = match &self.dialect {
            Dialect::Csv(csv) => csv.reading_only(),
            Dialect::Json(json) => json.reading_only(),
        };
        option.map_or(Ok(()), |option| {
            let what = format!("INSERT cannot write a file that suits the table's option {option}");
            Err(Error::new(what).hint("write the rows to another location with COPY"))
        })
    }

    /// What opens the files in the place of `stock`'s own opener.
    pub fn opener(
        &self,
        store: Arc<dyn ObjectStore>,
        stock: &dyn FileSource,
        projection: &ProjectionExprs,
        batch_size: usize,
    ) -> datafusion::error::Result<Arc<dyn FileOpener>> {
        let schema = stock.table_schema().file_schema();
        let projection = SplitProjection::new(schema, projection);
        let scan = Scan {
            store,
            schema: Arc::clone(schema),
            projection: projection.file_indices.clone(),
            batch_size,
            typing: self.typing.clone(),
            warner: self.warner.clone().with_metrics(stock.metrics()),
        };
        let opener = Opener(scan, self.dialect.clone());
        ProjectionOpener::try_new(projection, Arc::new(opener), schema)
    }
}

struct Opener(Scan, Dialect);

impl FileOpener for Opener {
    fn open(&self, part: PartitionedFile) -> datafusion::error::Result<FileOpenFuture> {
        let scan = self.0.clone();
        Ok(match self.1.clone() {
            Dialect::Csv(dialect) => csv::scan(scan, dialect, part).err_into().boxed(),
            Dialect::Json(dialect) => json::scan(scan, dialect, part).err_into().boxed(),
        })
    }
}
