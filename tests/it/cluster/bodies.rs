//! Bodies of every kind give the same rows on a cluster, and run where they should.

use std::sync::Arc;

use arrow::datatypes::DataType::Utf8;
use datafusion::logical_expr::{ColumnarValue, Volatility};
use datafusion::prelude::{ParquetReadOptions, create_udf};
use datafusion_chase::ChaseSession;
use object_store::memory::InMemory;

use super::servers::Servers;
use crate::support::{Sandbox, error, rows, session};

const FILES: &str = "
    COPY (SELECT value AS id, value % 7 AS g, 'N' || (value * 37 % 200) AS name,
                 CASE WHEN value % 3 > 0 THEN value % 50 END AS ref, 'p' || (value % 4) AS part FROM range(200))
      TO 'a/' STORED AS PARQUET PARTITIONED BY (part);
    COPY (SELECT value * 2 AS id, 'b' || value AS tag, 'q' || (value % 3) AS part FROM range(40))
      TO 'b/' STORED AS PARQUET PARTITIONED BY (part);
    COPY (SELECT value AS id, value % 5 AS g FROM range(30) ORDER BY id) TO 'sorted.parquet';
    COPY (SELECT value AS id, 'c;' || value AS text FROM range(30)) TO 'c.csv.gz' STORED AS CSV OPTIONS ('format.compression' 'gzip');
    COPY (SELECT value AS id, 'j' || value AS text FROM range(30)) TO 'j.json';
    COPY (SELECT value AS id, 'z' || value AS text FROM range(30)) TO 'j.json.gz' STORED AS JSON OPTIONS ('format.compression' 'gzip');
    COPY (SELECT value AS id FROM range(30)) TO 'd.arrow'";

const SOURCES: &str = "
    CREATE EXTERNAL TABLE a STORED AS PARQUET LOCATION '{}a/';
    CREATE EXTERNAL TABLE b STORED AS PARQUET LOCATION '{}b/';
    CREATE EXTERNAL TABLE sorted STORED AS PARQUET LOCATION '{}sorted.parquet';
    CREATE EXTERNAL TABLE c STORED AS CSV LOCATION '{}c.csv.gz';
    CREATE EXTERNAL TABLE j STORED AS JSON LOCATION '{}j.json';
    CREATE EXTERNAL TABLE zipped STORED AS JSON LOCATION '{}j.json.gz';
    CREATE EXTERNAL TABLE d STORED AS ARROW LOCATION '{}d.arrow';
    CREATE EXTERNAL TABLE nothing (id BIGINT) STORED AS PARQUET LOCATION '{}nothing/';
    CREATE TABLE m (id BIGINT, word VARCHAR) AS VALUES (1, 'x'), (2, 'y'), (4, NULL);
    COPY (SELECT 5 AS id) TO 'memory://own/t.parquet';
    CREATE EXTERNAL TABLE own STORED AS PARQUET LOCATION 'memory://own/t.parquet';
    CREATE TARGET TABLE t (mapping INT, v VARCHAR)";

/// Each body has one column, and comes with an operator that the executors must be given for it.
const ON_EXECUTORS: &[(&str, &str)] = &[
    (
        "FilterExec",
        "SELECT name || part FROM a WHERE g IN (1, 2, 3, 5) AND name LIKE 'N1%'",
    ),
    ("file_type=json", "SELECT text FROM j"),
    ("file_type=json", "SELECT text FROM zipped"),
    ("file_type=csv", "SELECT text FROM c"),
    ("file_type=parquet", "SELECT id FROM registered"),
    ("ProjectionExec", "SELECT upper(text) FROM c WHERE id > 3"),
    (
        "AggregateExec",
        "SELECT g || ':' || count(*) || ':' || sum(id) FILTER (WHERE ref > 9) FROM a GROUP BY g",
    ),
    (
        "AggregateExec",
        "SELECT count(DISTINCT name) + count(ref) + median(id) FROM a",
    ),
    (
        "AggregateExec",
        "SELECT concat(g, part, count(*)) FROM a GROUP BY ROLLUP (g, part)",
    ),
    (
        "AggregateExec",
        "SELECT string_agg(name, ',' ORDER BY id DESC) FROM a GROUP BY g",
    ),
    (
        "AggregateExec",
        "SELECT id + count(*) FROM sorted GROUP BY id",
    ),
    (
        "SortMergeJoin",
        "SELECT name || tag FROM a JOIN b ON a.ref = b.id AND a.id > b.id",
    ),
    (
        "SortMergeJoin",
        "SELECT concat(name, tag) FROM a FULL JOIN b ON a.ref = b.id",
    ),
    (
        "SortMergeJoin",
        "SELECT concat(g, tag) FROM sorted LEFT JOIN b USING (id)",
    ),
    (
        "SortMergeJoin",
        "SELECT id FROM a WHERE NOT EXISTS (SELECT 1 FROM b WHERE b.id = a.ref)",
    ),
    (
        "SortMergeJoin",
        "SELECT id FROM a WHERE g = 1 OR id IN (SELECT id FROM b)",
    ),
    ("SortMergeJoin", "SELECT ref FROM a EXCEPT SELECT id FROM b"),
    (
        "CrossJoinExec",
        "SELECT count(*) + sum(a.id * b.id) FROM a, b",
    ),
    (
        "CrossJoinExec",
        "SELECT count(DISTINCT r) FROM (SELECT random() AS r FROM sorted WHERE id < 2), (SELECT name FROM a) WHERE name > ''",
    ),
    (
        "NestedLoopJoinExec",
        "SELECT name || tag FROM a JOIN b ON a.id < b.id - 70",
    ),
    (
        "NestedLoopJoinExec",
        "SELECT concat(name, tag) FROM a LEFT JOIN b ON a.id < b.id - 70",
    ),
    (
        "UnionExec",
        "SELECT name FROM a UNION ALL SELECT tag FROM b UNION ALL SELECT max(text) FROM c",
    ),
    (
        "UnionExec",
        "SELECT count(*) FROM (SELECT g FROM a GROUP BY g UNION ALL SELECT id AS g FROM b GROUP BY id) GROUP BY g",
    ),
    ("limit=3", "SELECT id FROM c LIMIT 3"),
    ("GlobalLimitExec", "SELECT id FROM c LIMIT 3 OFFSET 4"),
    (
        "CoalescePartitionsExec: fetch",
        "SELECT count(DISTINCT name) FROM (SELECT name FROM a WHERE g > 0 LIMIT 11)",
    ),
    (
        "SortExec: TopK",
        "SELECT text FROM c ORDER BY id DESC LIMIT 4",
    ),
    ("TopK", "SELECT id FROM a ORDER BY name DESC LIMIT 5"),
    ("TopK", "SELECT id FROM a ORDER BY name LIMIT 5 OFFSET 9"),
    (
        "LocalLimitExec",
        "SELECT count(*) FROM (SELECT unnest([id, g]) FROM a LIMIT 9)",
    ),
    (
        "BoundedWindowAggExec",
        "SELECT id || ':' || row_number() OVER (PARTITION BY g ORDER BY name) FROM a",
    ),
    (
        "SortPreservingMergeExec",
        "SELECT id || ':' || sum(g) OVER (ORDER BY name ROWS 2 PRECEDING) FROM a",
    ),
    (
        " WindowAggExec",
        "SELECT id || ':' || max(name) OVER (PARTITION BY g) FROM a",
    ),
    (
        "UnnestExec",
        "SELECT unnest(string_to_array(text, ';')) FROM c",
    ),
    (
        "FilterExec",
        "SELECT id + (SELECT min(id) FROM b WHERE id > 9) FROM a WHERE id > (SELECT max(id) FROM b)",
    ),
    ("to_timestamp", "SELECT to_timestamp(id) FROM a"),
];

/// The client runs a part, and the executors join or unite its rows with those of files.
const ON_BOTH: &[&str] = &[
    "SELECT concat(name, word) FROM a JOIN m USING (id)",
    "SELECT name FROM a JOIN range(3, 9) ON value = id",
    "SELECT concat(name, word) FROM a, m",
    "SELECT id FROM nothing UNION ALL SELECT id FROM b UNION ALL SELECT 77",
    "SELECT concat(name, n) FROM a JOIN (SELECT id, count(*) AS n FROM m GROUP BY id) USING (id)",
    "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i * 2 FROM n WHERE i < 50) SELECT name FROM n JOIN a ON i = id",
];

const ON_CLIENT: &[&str] = &[
    "SELECT 77",
    "SELECT id FROM nothing",
    "SELECT count(*) FROM a",
    "SELECT id FROM m LIMIT 1",
    "SELECT 1 FROM m",
    "SELECT value FROM range(9) ORDER BY value DESC LIMIT 2",
    "SELECT id FROM own",
    "SELECT id FROM d",
    "SELECT first_of(name) FROM a",
    // The session has a function of its own under this name.
    "SELECT reverse(name) FROM a",
    "SELECT id FROM a ORDER BY name OFFSET 190",
    "SELECT id FROM a WHERE id NOT IN (SELECT ref FROM a WHERE ref > 0)",
    "SELECT concat(name, tag) FROM a FULL JOIN b ON a.id < b.id - 70",
    "SELECT concat(id, ':', lag(ref) IGNORE NULLS OVER (ORDER BY id)) FROM a",
    "SELECT concat(id, ':', sum(id) FILTER (WHERE g = 1) OVER (ORDER BY id)) FROM a",
    "SELECT concat(id, ':', lag(g) OVER (ORDER BY id DESC), lag(g) OVER (ORDER BY id)) FROM a",
];

/// A local session and one on a cluster, with the same sources.
async fn sessions() -> (Servers, [ChaseSession; 2]) {
    let servers = Servers::start(Sandbox::new(), 2);
    servers.sandbox.sql(FILES).success();
    servers.sandbox.write("nothing/_SUCCESS", "");
    let folder = servers.sandbox.path("").display().to_string();
    let sessions = [session(), servers.session().await];
    for session in &sessions {
        let context = session.context();
        context.register_object_store(&"memory://own".parse().unwrap(), Arc::new(InMemory::new()));
        let (file, options) = (format!("{folder}sorted.parquet"), ParquetReadOptions::new());
        context
            .register_parquet("registered", file, options)
            .await
            .unwrap();
        for name in ["first_of", "reverse"] {
            let first = Arc::new(|arguments: &[ColumnarValue]| Ok(arguments[0].clone()));
            context.register_udf(create_udf(
                name,
                vec![Utf8],
                Utf8,
                Volatility::Immutable,
                first,
            ));
        }
        rows(session, &SOURCES.replace("{}", &folder)).await;
    }
    (servers, sessions)
}

fn mapping(name: usize, body: &str) -> String {
    format!(
        "CREATE OR REPLACE MAPPING m{name} AS INSERT INTO t SELECT {name}, CAST(v AS VARCHAR) FROM ({body}) AS body (v);"
    )
}

/// Checks that the tables are the same, and returns the stages that ran on the cluster and the client.
async fn compare([local, remote]: &[ChaseSession; 2], mappings: &str) -> (String, String) {
    let expected = rows(local, &format!("{mappings} CHASE; SELECT * FROM t")).await;
    let plan = rows(remote, &format!("{mappings} EXPLAIN ANALYZE CHASE"))
        .await
        .concat();
    assert_eq!(
        rows(remote, "SELECT * FROM t").await,
        expected,
        "{mappings}\n{plan}"
    );
    assert_eq!(remote.take_warnings(), local.take_warnings(), "{mappings}");
    let (stages, client) = plan.split_once("On the client").unwrap_or((&plan, ""));
    (stages.to_owned(), client.to_owned())
}

#[tokio::test(flavor = "multi_thread")]
async fn each_body_runs_where_it_should_and_gives_the_local_rows() {
    let (_servers, sessions) = sessions().await;
    let cases = (ON_EXECUTORS
        .iter()
        .map(|(operator, body)| (*body, *operator, false)))
    .chain(
        ON_BOTH
            .iter()
            .map(|body| (*body, "file_type=parquet", true)),
    )
    .chain(ON_CLIENT.iter().map(|body| (*body, "", true)));
    let mut misplaced = Vec::new();
    for (body, operator, on_client) in cases {
        let (stages, client) = compare(&sessions, &mapping(0, body)).await;
        if !stages.contains(operator)
            || stages.contains("file_type=") == operator.is_empty()
            || client.is_empty() == on_client
        {
            misplaced.push(format!(
                "{body}\n{}",
                rows(&sessions[1], "EXPLAIN CHASE").await[2]
            ));
        }
    }
    assert!(misplaced.is_empty(), "{}", misplaced.join("\n\n"));
}

/// Their jobs then run side by side.
#[tokio::test(flavor = "multi_thread")]
async fn all_bodies_in_one_chase_give_the_local_rows() {
    let (_servers, sessions) = sessions().await;
    let bodies = ON_EXECUTORS
        .iter()
        .map(|(_, body)| body)
        .chain(ON_BOTH)
        .chain(ON_CLIENT);
    let mappings: String = bodies
        .enumerate()
        .map(|(name, body)| mapping(name, body))
        .collect();
    compare(
        &sessions,
        &(mappings + "CREATE MAPPING bare AS -> t(99, 'bare');"),
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn plans_deeper_than_a_protobuf_message_are_sent() {
    let (_servers, sessions) = sessions().await;
    let regroup = |inner, _| format!("SELECT id + 1 AS id FROM ({inner}) GROUP BY id");
    let body = (0..14).fold("SELECT id FROM b".to_owned(), regroup);
    assert_eq!(compare(&sessions, &mapping(0, &body)).await.1, "");
    let sum = format!("SELECT {} FROM b", ["abs(id) * 2 - id"; 60].join(" + "));
    compare(
        &sessions,
        &mapping(
            0,
            &format!(
                "SELECT {} FROM b",
                "sqrt(".repeat(20) + "id" + &")".repeat(20)
            ),
        ),
    )
    .await;
    compare(&sessions, &mapping(0, &sum)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_body_fails_in_the_same_words() {
    let (_servers, [local, remote]) = sessions().await;
    for body in [
        "SELECT sum(100 / g) FROM a GROUP BY part",
        "SELECT CAST(word AS INT) FROM m",
        "SELECT id + (SELECT id FROM b) FROM a",
    ] {
        let script = mapping(0, body) + "CHASE";
        let expected = error(&local, &script).await.to_string();
        assert_eq!(error(&remote, &script).await.to_string(), expected);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_executors_warning_reaches_the_session() {
    let (servers, [_, remote]) = sessions().await;
    servers
        .sandbox
        .write("joined.csv", "id,text\n1,a\nid,text\n2,b\n");
    let source = format!(
        "CREATE EXTERNAL TABLE joined (id BIGINT, text VARCHAR) STORED AS CSV LOCATION '{}';",
        servers.sandbox.path("joined.csv").display()
    );
    rows(&remote, &(source + &mapping(0, "SELECT text FROM joined"))).await;
    remote.take_warnings();
    assert_eq!(rows(&remote, "CHASE; SELECT v FROM t").await, ["a", "b"]);
    let warnings = remote.take_warnings();
    assert!(
        matches!(&warnings[..], [one] if one.contains("repeats the header")),
        "{warnings:?}"
    );
}
