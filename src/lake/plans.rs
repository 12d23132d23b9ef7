//! The tables that plans read.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::LogicalPlan;
use serde::{Deserialize, Serialize};

use super::delta;
use crate::error::Result;

/// A Delta table, and the version of it that was read.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SourceVersion {
    name: String,
    location: String,
    version: u64,
}

/// The Delta tables in `plans`, as the running statement reads them.
pub async fn source_versions(
    state: &dyn Session,
    plans: &[&LogicalPlan],
) -> Result<Vec<SourceVersion>> {
    let mut sources = BTreeSet::new();
    for (name, table) in tables_read(plans)? {
        let version = delta::version(state, &*table).await?;
        if let Some((location, version)) = delta::location(&*table).zip(version) {
            let location = location.url().to_string();
            sources.insert(SourceVersion {
                name,
                location,
                version,
            });
        }
    }
    Ok(Vec::from_iter(sources))
}

/// The name and the table of each scan, also in subqueries and views.
pub fn tables_read(plans: &[&LogicalPlan]) -> Result<Vec<(String, Arc<dyn TableProvider>)>> {
    let (mut tables, mut views) = (Vec::new(), Vec::new());
    for plan in plans {
        plan.apply_with_subqueries(|node| {
            if let LogicalPlan::TableScan(scan) = node {
                views.extend(scan.source.get_logical_plan().map(|view| view.into_owned()));
                let table = source_as_provider(&scan.source).ok();
                tables.extend(table.map(|table| (scan.table_name.to_string(), table)));
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
    }
    for view in &views {
        tables.extend(tables_read(&[view])?);
    }
    Ok(tables)
}
