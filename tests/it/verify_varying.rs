//! `VERIFY` of mappings that give other values each time they run.

use std::fs;

use serde_json::Value;

use crate::support::{Sandbox, error, rows, session};

const TABLES: &str = "
    CREATE TABLE s (k INT, v VARCHAR) AS VALUES (1, 'a'), (2, 'b');
    CREATE TARGET TABLE t (k INT PRIMARY KEY, v VARCHAR, extra VARCHAR);";

const STAMPED: &str = "
    CREATE MAPPING head AS FOR EACH s INSERT INTO t VALUES (k, v, now());
    CREATE MAPPING body AS INSERT INTO t SELECT k + 10, v, now() FROM s WHERE now() > '2000-01-01';";

#[tokio::test]
async fn now_is_the_time_of_the_chase() {
    let session = session();
    let report = rows(&session, &format!("{TABLES} {STAMPED} CHASE; VERIFY")).await;
    assert!(report.iter().all(|row| row.contains("|ok|")), "{report:?}");
    rows(&session, "EXPLAIN ROW FROM t WHERE k = 1").await;

    let later = "CREATE OR REPLACE MAPPING head AS
                 FOR EACH s INSERT INTO t VALUES (k, v, now() + INTERVAL '1 second'); VERIFY";
    let failure = error(&session, later).await.to_string();
    assert!(failure.contains("mapping head: 2 violations"), "{failure}");
}

#[test]
fn an_attached_result_knows_its_time_or_leaves_the_clock_unchecked() {
    let sandbox = Sandbox::new();
    sandbox
        .sql(&format!("{TABLES} {STAMPED} CHASE INTO 'out'"))
        .success();
    let verify = format!("{TABLES} {STAMPED} ATTACH RESULT 'out'; VERIFY");
    let report = sandbox.sql(&verify).success();
    assert!(
        report.contains("head,ok,0") && report.contains("body,ok,0"),
        "{report}"
    );

    let path = sandbox.path("out/_manifest.json");
    let mut manifest: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    manifest.as_object_mut().unwrap().remove("started").unwrap();
    fs::write(path, manifest.to_string()).unwrap();
    let report = sandbox.sql(&verify).success();
    assert!(
        report.contains("head,undecided,0") && report.contains("body,undecided,0"),
        "{report}"
    );
}

#[tokio::test]
async fn only_the_random_values_go_unchecked() {
    for mapping in [
        "FOR EACH s INSERT INTO t VALUES (k, v, uuid())",
        "FOR EACH s EXISTS f INSERT INTO t VALUES (k, v, f(random()))",
        "INSERT INTO t SELECT k, v, upper(id) FROM (SELECT *, uuid() AS id FROM s) r JOIN s USING (k, v)",
    ] {
        let session = session();
        let report = rows(
            &session,
            &format!("{TABLES} CREATE MAPPING m AS {mapping}; CHASE; VERIFY"),
        )
        .await;
        assert!(
            report[1].starts_with("mapping|m|undecided|0|"),
            "{report:?}"
        );
        let failure = error(&session, "INSERT INTO s VALUES (3, 'c'); VERIFY").await;
        assert!(
            failure
                .to_string()
                .contains("1 violation: nothing matches t('3', 'c', "),
            "{failure}"
        );
    }
}

#[tokio::test]
async fn a_random_sample_is_undecided() {
    let sample =
        "CREATE MAPPING m AS INSERT INTO t (k) SELECT value FROM range(200) WHERE random() < 0.5";
    let report = rows(&session(), &format!("{TABLES} {sample}; CHASE; VERIFY")).await;
    assert!(
        report[1].contains("undecided|0|its body can give other rows"),
        "{report:?}"
    );
}

#[tokio::test]
async fn what_depends_on_the_order_of_rows_is_excused_only_if_it_differs() {
    let session = session();
    let first = "CREATE MAPPING m AS INSERT INTO t (k, v) SELECT 1, first_value(v) FROM s";
    let report = rows(&session, &format!("{TABLES} {first}; CHASE; VERIFY")).await;
    assert!(report[1].starts_with("mapping|m|ok|"), "{report:?}");
    let reordered =
        "CREATE OR REPLACE TABLE s (k INT, v VARCHAR) AS VALUES (2, 'b'), (1, 'a'); VERIFY";
    let report = rows(&session, reordered).await;
    assert!(report[1].starts_with("mapping|m|undecided|"), "{report:?}");

    let sorted = first
        .replace("(v)", "(v ORDER BY k DESC)")
        .replace("CREATE", "CREATE OR REPLACE");
    let failure = error(&session, &format!("{sorted}; VERIFY")).await;
    assert!(failure.to_string().contains("1 violation"), "{failure}");
}
