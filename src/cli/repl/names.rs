//! The words that the REPL completes.

use std::collections::BTreeSet;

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
    TARGET THEN TIMESTAMP TO TRUE UNION UNIQUE USING VALUES VARCHAR VERIFY VIEW WHEN WHERE WITH";

const CHASE_OPTIONS: [&str; 9] = [
    "compression",
    "encoding",
    "fail_on",
    "format",
    "labels",
    "max_rounds",
    "on_conflict",
    "overwrite",
    "strategy",
];

pub fn keywords<'a>() -> impl Iterator<Item = &'a str> {
    KEYWORDS.split(' ')
}

/// The names of the session's tables, columns, mappings and dependencies, of `CHASE` options and of
/// the matching functions.
pub async fn in_session(session: &ChaseSession) -> Vec<String> {
    let mut names: BTreeSet<_> = session.defined_names().into_iter().collect();
    names.extend(CHASE_OPTIONS.map(String::from));
    names.extend(crate::matching::functions().map(|function| function.name().to_owned()));
    for table in tables::registered(session.context()).await {
        names.extend(table.columns.into_iter().map(|[name, _]| name));
        names.insert(table.name);
    }
    names.into_iter().collect()
}
