//! The binary, seen from outside.

mod arguments;
mod formats;
mod repl;
mod signals;
mod terminal;

/// Two mappings that fill one row.
const PEOPLE: &str = "
    CREATE TABLE crm (email VARCHAR, name VARCHAR) AS VALUES ('a@x', 'Ada');
    CREATE TABLE shop (email VARCHAR, city VARCHAR) AS VALUES ('a@x', 'London');
    CREATE TARGET TABLE person (email VARCHAR PRIMARY KEY, id SURROGATE, name VARCHAR, city VARCHAR);
    CREATE MAPPING from_crm AS INSERT INTO person (email, name) SELECT * FROM crm;
    CREATE MAPPING from_shop AS INSERT INTO person (email, city) SELECT * FROM shop;";

/// Prints `ready`, and then takes minutes to plan a query that is within the limits.
fn slow_to_plan() -> String {
    let step = |i| format!(", v{} AS (SELECT x + 1 AS x FROM v{i} WHERE x > 0)", i + 1);
    let steps: String = (0..110).map(step).collect();
    format!(
        "SELECT 'rea' || 'dy' AS state;
         EXPLAIN WITH v0 AS (SELECT value AS x FROM range(9)){steps} SELECT * FROM v110;"
    )
}

/// A chase that reads for days.
const ENDLESS: &str = "
    CREATE TARGET TABLE endless (k BIGINT PRIMARY KEY, v BIGINT);
    CREATE MAPPING numbers AS
      INSERT INTO endless SELECT value, value % 7 AS v FROM generate_series(1, 1000000000000);";
