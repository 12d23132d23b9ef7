//! The words that the REPL completes.

use super::tables;
use crate::session::ChaseSession;

/// The parser's own list has a thousand words, many of them common column names.
const KEYWORDS: &str = "\
    ALL ANALYZE AND AS ASC ATTACH BETWEEN BIGINT BOOLEAN BY CASE CAST CERTAIN CHASE CHASEBENCH \
    CONSTRAINT COPY CREATE CROSS CSV DATA DATE DECIMAL DELTA DEPENDENCIES DEPENDENCY DESC \
    DESCRIBE DETERMINES DISTINCT DOUBLE DROP EACH ELSE END EXCEPT EXISTS EXPLAIN EXTERNAL FALSE FLOAT FOR \
    FOREIGN FORMAT FROM FULL GRAPHVIZ GROUP HAVING IBENCH IF ILIKE IMPORT IN INNER INSERT INT \
    INTEGER INTERSECT INTERVAL INTO IS JOIN JSON KEY LEFT LIKE LIMIT LOCATION MAPPING MAPPINGS NOT \
    NULL OFFSET ON OPTIONS OR ORDER OUTER OVER PARQUET PARTITION PARTITIONED PRIMARY PRIORITY \
    REFERENCES REPLACE RESULT RIGHT ROW SCRIPT SELECT SET SHOW STORED SURROGATE TABLE TABLES \
    ALLOWS CONFLICT FAIL FREQUENT KEEP LONGEST MOST OPTIONAL REJECT \
    TARGET THEN TIMESTAMP TO TRUE UNION UNIQUE USING VALUES VARCHAR VERIFY VIEW WHEN WHERE WITH";

pub fn keywords<'a>() -> impl Iterator<Item = &'a str> {
    KEYWORDS.split(' ')
}

/// What a session has names for.
pub struct Names {
    pub tables: Vec<Columns>,
    pub functions: Vec<String>,
    pub parameters: Vec<String>,
    /// Those of mappings and dependencies, among others.
    defined: Vec<String>,
}

/// The columns of a table.
pub struct Columns {
    pub schema: String,
    pub name: String,
    pub columns: Vec<String>,
}

impl Names {
    pub async fn new(session: &ChaseSession, parameters: Vec<String>) -> Self {
        let state = session.context().state();
        let default_schema = &state.config_options().catalog.default_schema;
        let columns = |table: tables::Table| Columns {
            schema: table.schema.unwrap_or_else(|| default_schema.clone()),
            name: table.own_name,
            columns: table.columns.into_iter().map(|[name, _]| name).collect(),
        };
        let functions = (state.scalar_functions().keys())
            .chain(state.higher_order_functions().keys())
            .chain(state.aggregate_functions().keys())
            .chain(state.window_functions().keys())
            .chain(state.table_functions().keys());
        Self {
            tables: tables::all(session)
                .await
                .into_iter()
                .map(columns)
                .collect(),
            functions: functions.cloned().collect(),
            parameters,
            defined: session.defined_names(),
        }
    }

    /// Schemas, tables, columns, mappings and dependencies.
    pub fn all(&self) -> impl Iterator<Item = &str> {
        let of_tables = (self.tables.iter()).flat_map(|table| {
            [&table.schema, &table.name]
                .into_iter()
                .chain(&table.columns)
        });
        of_tables.chain(&self.defined).map(String::as_str)
    }
}
