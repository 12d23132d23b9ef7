//! `CHASE INTO … OPTIONS (format 'delta')`, and what other writers do between runs.

use std::fs;

use serde_json::{Value, json};

use super::{DELTA, Table, field, metadata, protocol, table};
use crate::crashes::{chase, published};
use crate::publishing::{OVERWRITE, manifest, named_files};
use crate::s3_server::files_under;
use crate::sources::Lake;
use crate::support::sql_blocks;

impl Lake {
    /// Publishes the result `n` at `out`.
    async fn publish(&self, n: usize, options: &str) {
        self.rows(&self.script(n, options)).await;
    }

    fn script(&self, n: usize, options: &str) -> String {
        chase(n, self.path("out").to_str().unwrap(), options)
    }

    fn delta(&self, name: &str) -> Table {
        table(&self.path("out"), name)
    }
}

/// Does what `OPTIMIZE` and `VACUUM` do to a table whose newest commit added all its files.
/// With `changes_rows`, it is an `UPDATE` that happens to change nothing.
pub async fn rewrite_and_vacuum(table: &Table, changes_rows: bool) {
    let version = table.versions();
    let (setup, name) = (
        table.declaration(""),
        format!("optimized-{version}.parquet"),
    );
    let mut add = table.add_after(&setup, &name, "SELECT * FROM t").await;
    add["add"]["dataChange"] = json!(changes_rows);
    let mut actions = vec![add];
    for mut old in table.actions(version - 1, "add") {
        fs::remove_file(table.0.join(old["path"].as_str().unwrap())).unwrap();
        old["dataChange"] = json!(changes_rows);
        actions.push(json!({ "remove": old }));
    }
    table.commit(actions);
}

#[test]
fn the_example_in_the_docs_runs() {
    let printed = Lake::new().sandbox.sql(&sql_blocks("docs/delta.md")[0]);
    assert!(printed.success().ends_with("name\nBob\n"));
}

#[tokio::test]
async fn each_run_is_a_version_and_checkpoints_keep_the_log_short() {
    let lake = Lake::new();
    lake.publish(0, "OPTIONS (format 'delta')").await;
    for n in 1..=11 {
        lake.publish(n, OVERWRITE).await;
    }
    assert_eq!(lake.session.take_warnings(), [""; 0]);
    let (a, manifest) = (lake.delta("a"), manifest(&lake.path("out")));
    assert_eq!(manifest["format"], "delta");
    assert_eq!(manifest["tables"][0]["version"], 11);
    assert_eq!(a.rows("OPTIONS (version 4)").await, ["4"]);
    assert_eq!(published(&lake.path("out")).await, 11);
    for version in 0..=10 {
        fs::remove_file(a.commit_file(version)).unwrap();
    }
    assert_eq!(a.rows("").await, ["11"]);
    lake.refuses(&a.declaration("OPTIONS (version 4)"), &["no version 4"])
        .await;
    lake.refuses(&lake.script(1, ""), &["already holds a result"])
        .await;
}

#[tokio::test]
async fn types_are_widened_and_come_back_as_declared() {
    let lake = Lake::new();
    let columns = [
        ("TINYINT UNSIGNED", "255", "short"),
        ("SMALLINT UNSIGNED", "65535", "integer"),
        ("INT UNSIGNED", "4294967295", "long"),
        ("BIGINT UNSIGNED", "18446744073709551615", "decimal(20,0)"),
        ("DECIMAL(38, 2)", "'-0.05'", "decimal(38,2)"),
        ("DOUBLE", "'NaN'", "double"),
        ("VARCHAR", "'é\"'", "string"),
        ("DATE", "'2024-02-29'", "date"),
        ("TIMESTAMP(0)", "'2024-01-01 10:00:00'", "timestamp_ntz"),
        ("TIMESTAMP", "'2024-01-01 10:00:00.000001'", "timestamp_ntz"),
        (
            "TIMESTAMP(3) WITH TIME ZONE",
            "'2024-01-01 10:00:00+01:00'",
            "timestamp",
        ),
    ];
    let declared = columns.iter().enumerate();
    let declared = String::from_iter(declared.map(|(n, it)| format!(", c{n} {}", it.0)));
    let values = String::from_iter(columns.map(|it| format!(", {}", it.1)));
    let script = format!(
        "SET datafusion.execution.time_zone = '+01:00'; CREATE TARGET TABLE a (id SURROGATE {declared});
         CREATE MAPPING m AS FOR EACH (SELECT 1) EXISTS p INSERT INTO a VALUES (p {values}); CHASE; SELECT * FROM a"
    );
    let expected = lake.rows(&script).await;
    let out = lake.at("out");
    let query = "SELECT * FROM a WHERE c3 > 5 AND c8 = '2024-01-01 10:00:00'";
    assert_eq!(
        lake.rows(&format!("CHASE INTO {out} {DELTA}; {query}"))
            .await,
        expected
    );
    assert_eq!(lake.session.take_warnings(), [""; 0]);

    let a = lake.delta("a");
    let parse = |text: &Value| text.as_str().unwrap().parse::<Value>().unwrap();
    let schema = parse(&a.actions(0, "metaData")[0]["schemaString"]);
    let types = schema["fields"].as_array().unwrap().iter();
    let types: Vec<_> = types.map(|it| it["type"].as_str().unwrap()).collect();
    assert_eq!(
        (types[0], &types[1..]),
        ("binary", &columns.map(|it| it.2)[..])
    );
    let statistics = parse(&a.actions(0, "add")[0]["stats"]);
    assert_eq!(statistics["minValues"]["c9"], "2024-01-01T10:00:00.000");
    assert_eq!(statistics["nullCount"]["id"], 0);
    assert_eq!(
        statistics["maxValues"],
        json!({
            "c0": 255, "c1": 65535, "c2": 4294967295u64, "c3": u64::MAX, "c4": -0.05, "c6": "é\"",
            "c7": "2024-02-29", "c8": "2024-01-01T10:00:00.000", "c9": "2024-01-01T10:00:00.001",
            "c10": "2024-01-01T09:00:00.000Z",
        })
    );
    rewrite_and_vacuum(&a, false).await;
    assert_eq!(
        lake.rows(&format!("ATTACH RESULT {out}; {query}")).await,
        expected
    );
    lake.rows("VERIFY").await;
}

#[tokio::test]
async fn a_column_that_delta_cannot_hold_is_named() {
    let lake = Lake::new();
    for (column, value, words) in [
        ("c TIME(6)", "NULL", ["a.c", "VARCHAR"]),
        ("c TIMESTAMP(9)", "NULL", ["a.c", "TIMESTAMP(6)"]),
        ("c DECIMAL(50, 0)", "1", ["a.c", "DECIMAL(38"]),
        ("c INT, \"C\" INT", "1", ["\"c\" and \"C\"", "rename"]),
        (
            "c TIMESTAMP",
            "'2024-01-01 10:00:00.000000001'",
            ["column c", "TIMESTAMP(6)"],
        ),
    ] {
        let script = format!(
            "DROP MAPPING IF EXISTS m; CREATE OR REPLACE TARGET TABLE a ({column});
             CREATE MAPPING m AS INSERT INTO a (c) SELECT {value}; CHASE INTO {} {DELTA}",
            lake.at("out")
        );
        lake.refuses(&script, &words).await;
        assert_eq!(files_under(&lake.path("out")), [""; 0]);
    }
}

#[tokio::test]
async fn columns_and_tables_come_and_go() {
    let lake = Lake::new();
    lake.publish(1, "OPTIONS (format 'delta', on_conflict 'resolve')")
        .await;
    assert_eq!(lake.delta("_conflicts").rows("").await, [""; 0]);
    let backup = lake.delta("backup");
    for name in files_under(&lake.path("out/b")) {
        let contents = fs::read(lake.path("out/b").join(&name)).unwrap();
        lake.write(&format!("out/backup/{name}"), contents);
    }
    let script = format!(
        "CREATE TARGET TABLE a (at TIMESTAMP(6), n VARCHAR);
         CREATE MAPPING m AS INSERT INTO a VALUES (DATE '2024-01-01', 'x');
         CHASE INTO 'out' {OVERWRITE}; CHASE INTO 'out' {OVERWRITE}"
    );
    lake.sandbox.sql(&script).success();
    let (a, b) = (lake.delta("a"), lake.delta("b"));
    assert_eq!(a.rows("").await, ["2024-01-01T00:00:00|x"]);
    assert_eq!(a.rows("OPTIONS (version 0)").await, ["1"]);
    assert_eq!(
        a.actions(1, "protocol")[0]["readerFeatures"],
        json!(["timestampNtz"])
    );
    assert_eq!(
        a.actions(2, "metaData")[0]["id"],
        a.actions(0, "metaData")[0]["id"]
    );
    assert_eq!((b.rows("").await, b.versions()), (vec![], 2));
    assert_eq!(b.rows("OPTIONS (version 0)").await, ["1"]);
    assert_eq!(backup.rows("").await, ["1"]);
}

#[tokio::test]
async fn parquet_becomes_delta_but_not_the_reverse() {
    let lake = Lake::new();
    lake.publish(1, "").await;
    let plain = named_files(&lake.path("out"));
    lake.publish(2, DELTA).await;
    assert!(
        !plain
            .iter()
            .any(|name| lake.path("out").join(name).exists())
    );
    let back = lake.script(3, "OPTIONS (overwrite true, format 'parquet')");
    lake.refuses(&back, &["holds Delta tables"]).await;
    fs::remove_file(lake.path("out/_manifest.json")).unwrap();
    lake.refuses(&back, &["'a'", "is a Delta table"]).await;
    assert_eq!(lake.delta("a").rows("").await, ["2"]);
}

#[tokio::test]
async fn a_result_outlasts_optimize_and_vacuum_but_not_a_change_of_its_rows() {
    let lake = Lake::new();
    lake.publish(1, DELTA).await;
    let (a, out) = (lake.delta("a"), lake.path("out"));
    for _ in 0..2 {
        rewrite_and_vacuum(&a, false).await;
        assert_eq!(published(&out).await, 1);
    }
    lake.publish(2, OVERWRITE).await;
    assert_eq!(a.rows("").await, ["2"]);
    assert_eq!(manifest(&out)["tables"][0]["version"], 3);
    rewrite_and_vacuum(&a, false).await;
    a.commit([a.add("more.parquet", "SELECT 7 n").await]);
    assert_eq!(published(&out).await, 2);
    rewrite_and_vacuum(&lake.delta("b"), true).await;
    let attach = format!("ATTACH RESULT {}", lake.at("out"));
    lake.refuses(&attach, &["incomplete", "rows of b were changed"])
        .await;
}

#[tokio::test]
async fn another_writers_table_keeps_its_history_and_its_rules() {
    let lake = Lake::new();
    let mut column = field("n", "long");
    column["metadata"] = json!({"comment": "kept"});
    let b = Table::create(lake.path("out/b"), &["deletionVectors"], json!([column]));
    let add = b.add("1", "SELECT value n FROM range(2)").await;
    b.commit([super::with(add, "deletionVector", b.vector([0]))]);
    let unasked = lake.script(5, "OPTIONS (format 'delta')");
    lake.refuses(&unasked, &["is not empty"]).await;
    lake.publish(5, DELTA).await;
    assert_eq!(b.rows("").await, ["5"]);
    assert_eq!(b.rows("OPTIONS (version 1)").await, ["1"]);
    assert!(b.actions(2, "metaData")[0].to_string().contains("kept"));

    let with_property =
        |key: &str, value: &str| metadata(json!([column]), &[], json!({key: value}));
    let mut tracked = protocol(&[]);
    tracked["protocol"]["writerFeatures"] = json!(["rowTracking", "domainMetadata"]);
    for (action, feature) in [
        (with_property("delta.appendOnly", "true"), "appendOnly"),
        (
            with_property("delta.constraints.small", "n < 6"),
            "checkConstraints",
        ),
        (tracked, "rowTracking"),
    ] {
        b.commit([action]);
        lake.refuses(&lake.script(6, DELTA), &["'b'", feature])
            .await;
    }
    assert_eq!(lake.delta("a").versions(), 1);
}
