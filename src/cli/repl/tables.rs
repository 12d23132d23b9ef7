//! The session's tables, for `\d` and for completion.

use std::collections::BTreeMap;

use arrow::array::RecordBatch;
use datafusion::datasource::TableType;
use datafusion::prelude::SessionContext;

use crate::catalog::text_batch;
use crate::error::Result;
use crate::model::{self, ColumnType};
use crate::session::ChaseSession;
use crate::sql::{Name, find_table};

pub struct Table {
    /// With its catalog and schema, unless they are the default ones.
    pub name: String,
    /// `None` for a target table, which is in the default one.
    pub schema: Option<String>,
    pub own_name: String,
    pub kind: &'static str,
    /// The name and type of each.
    pub columns: Vec<[String; 2]>,
}

/// The tables that a query can read.
async fn registered(context: &SessionContext) -> Vec<Table> {
    let config = context.copied_config();
    let defaults = &config.options().catalog;
    let default_path = format!("{}.{}.", defaults.default_catalog, defaults.default_schema);
    let mut schemas = Vec::new();
    for catalog_name in context.catalog_names() {
        if let Some(catalog) = context.catalog(&catalog_name) {
            let named = |name: String| {
                Some((
                    format!("{catalog_name}.{name}."),
                    catalog.schema(&name)?,
                    name,
                ))
            };
            schemas.extend(catalog.schema_names().into_iter().filter_map(named));
        }
    }
    let mut tables = Vec::new();
    for (path, schema, schema_name) in schemas {
        for name in schema.table_names() {
            let Ok(Some(provider)) = schema.table(&name).await else {
                continue;
            };
            let fields = provider.schema().fields().clone();
            let columns = fields
                .iter()
                .map(|f| [f.name().clone(), f.data_type().to_string()]);
            tables.push(Table {
                schema: Some(schema_name.clone()),
                own_name: name.clone(),
                name: if path == default_path {
                    name
                } else {
                    format!("{path}{name}")
                },
                kind: if provider.table_type() == TableType::View {
                    "view"
                } else {
                    "table"
                },
                columns: columns.collect(),
            });
        }
    }
    tables
}

/// The tables that a query can read and the target tables, by name.
pub async fn all(session: &ChaseSession) -> Vec<Table> {
    let targets = session.target_tables().await.into_iter().map(declared);
    let all = registered(session.context())
        .await
        .into_iter()
        .chain(targets);
    // A target table that has been chased is registered too, and its declaration says more.
    let by_name: BTreeMap<_, _> = all.map(|table| (table.name.clone(), table)).collect();
    by_name.into_values().collect()
}

/// A row per column of the table called `name`, or a row per table.
pub async fn describe(session: &ChaseSession, name: Option<&str>) -> Result<RecordBatch> {
    let tables = all(session).await;
    let Some(name) = name else {
        let rows = tables.into_iter().map(|table| {
            let columns: Vec<_> = table.columns.into_iter().map(|[name, _]| name).collect();
            [table.name, table.kind.to_owned(), columns.join(", ")]
        });
        return text_batch(["name", "kind", "columns"], rows);
    };
    let name = Name {
        text: name.trim_matches('"').to_owned(),
        span: 0..0,
    };
    let found = find_table(
        &name,
        tables.iter().map(|table| table.name.as_str()),
        "table",
    )?;
    text_batch(["column", "type"], tables[found].columns.iter().cloned())
}

fn declared(table: model::Table) -> Table {
    let columns = table.columns.into_iter().map(|column| match column.ty {
        _ if column.optional => [column.name, "SURROGATE OPTIONAL".to_owned()],
        ColumnType::Surrogate => [column.name, "SURROGATE".to_owned()],
        ColumnType::Scalar(data_type) => [column.name, data_type.to_string()],
    });
    Table {
        schema: None,
        own_name: table.name.clone(),
        name: table.name,
        kind: "target",
        columns: columns.collect(),
    }
}
