//! `VERIFY` accepts what the chase wrote, and catches results that were changed or made otherwise.

use std::fs;

use crate::support::{Sandbox, Setup, batches, error, rows, session, sorted_rows};

/// The outcome of `VERIFY` on a result of the definitions `made`, after the statements `then`.
async fn verdict(made: &str, options: &str, then: &str) -> Result<Vec<String>, String> {
    let session = session();
    rows(
        &session,
        &format!("{made}; CHASE OPTIONS ({options}); {then}"),
    )
    .await;
    match batches(&session, "VERIFY").await {
        Ok(report) => Ok(sorted_rows(&report)),
        Err(error) => Err(error.to_string()),
    }
}

async fn assert_holds(definitions: &str) {
    for options in ["labels 'linked'", "labels 'all'"] {
        let report = verdict(definitions, options, "").await.unwrap();
        assert!(!report.is_empty());
        assert!(
            report.iter().all(|row| row.contains("|ok|0|")),
            "{report:#?}"
        );
    }
    verdict(definitions, "labels 'none'", "").await.unwrap();
}

async fn assert_violated(made: &str, then: &str, expected: &str) {
    assert_holds(made).await;
    for options in ["labels 'linked'", "labels 'all'"] {
        let failure = verdict(made, options, then).await.unwrap_err();
        assert!(failure.contains(expected), "{failure}");
    }
}

const PEOPLE: &str = "
    CREATE TABLE crm (email VARCHAR, name VARCHAR, city VARCHAR) AS VALUES
      ('a@x', 'Ann', NULL), ('a@x', NULL, 'Oslo'), ('b@x', 'O''Neil', 'Oslo'), (NULL, 'Cy', NULL);
    CREATE TARGET TABLE identity (email VARCHAR PRIMARY KEY, id SURROGATE);
    CREATE TARGET TABLE person (id SURROGATE PRIMARY KEY, name VARCHAR, city VARCHAR);
    CREATE MAPPING m AS crm(?e, ?n, ?c) -> identity(?e, ?P), person(?P, ?n, ?c)";

#[tokio::test]
async fn a_missing_row_is_counted_and_shown() {
    let added = "INSERT INTO crm VALUES ('d@x', 'Di', NULL), (NULL, 'Ed', 'Rome')";
    assert_violated(PEOPLE, added, "mapping m: 2 violations").await;
    let crossed = "INSERT INTO crm VALUES ('b@x', 'Ann', NULL)";
    let sample = "1 violation: nothing matches identity('b@x', ?P), person(?P, 'Ann', NULL)";
    assert_violated(PEOPLE, crossed, sample).await;
}

#[tokio::test]
async fn dependencies_that_were_not_chased_are_violated() {
    for (dependency, expected) in [
        (
            "ON person (city) DETERMINES (name)",
            "(city) = ('Oslo') has (name) = ('Ann') and ('O''Neil')",
        ),
        (
            "AS identity(?e, ?p), person(?p, ?n, Oslo) -> ?n = Ann",
            "?n is 'O''Neil' but must equal 'Ann'",
        ),
        (
            "AS identity(?e, ?p), person(?p, Cy, ?c) -> ?e = ?c",
            "dependency d: 1 violation",
        ),
        (
            "AS person(?p, ?n, Oslo) -> identity(?n, ?Q)",
            "dependency d: 2 violations",
        ),
        (
            "AS person(?p, Cy, ?c) -> identity(?c, ?p)",
            "dependency d: 1 violation",
        ),
    ] {
        assert_violated(
            PEOPLE,
            &format!("CREATE DEPENDENCY d {dependency}"),
            expected,
        )
        .await;
    }
}

#[tokio::test]
async fn an_unknown_without_a_label_equals_itself_and_nothing_else() {
    let made = "
        CREATE TABLE s (k INT, n INT) AS VALUES (1, 1), (1, 2), (2, 3);
        CREATE TARGET TABLE t (k INT, v INT);
        CREATE TARGET TABLE u (k INT);
        CREATE MAPPING m AS s(?k, ?n) -> t(?k, ?V), u(?k)";
    let same_cell = "CREATE DEPENDENCY d AS t(?k, ?v) -> t(?K, ?v);
                     CREATE DEPENDENCY e AS t(2, ?a), t(2, ?b), u(2) -> ?a = ?b";
    verdict(made, "labels 'linked'", same_cell).await.unwrap();
    for dependency in [
        "ON t (k) DETERMINES (v)",
        "AS t(?k, ?a), t(?k, ?b), u(?k) -> ?a = ?b",
    ] {
        assert_violated(
            made,
            &format!("CREATE DEPENDENCY d {dependency}"),
            "dependency d",
        )
        .await;
    }
}

#[tokio::test]
async fn a_foreign_key_asks_nothing_of_a_plain_null() {
    let made = "
        CREATE TABLE s (id INT, boss INT) AS VALUES (1, NULL), (2, 1), (3, 7);
        CREATE TARGET TABLE staff (id INT PRIMARY KEY, boss INT REFERENCES staff (id));
        CREATE MAPPING m AS INSERT INTO staff SELECT * FROM s";
    assert_holds(made).await;
    let unchased = made.replace(" REFERENCES staff (id)", "");
    let keyed = "DROP MAPPING m; CREATE OR REPLACE TARGET TABLE
                 staff (id INT PRIMARY KEY, boss INT REFERENCES staff (id))";
    assert_violated(
        &unchased,
        keyed,
        "1 violation: nothing matches staff('7', _)",
    )
    .await;
}

#[tokio::test]
async fn a_skolem_term_has_one_value_across_firings_and_mappings() {
    let tables = "
        CREATE TABLE s (name VARCHAR, firm INT) AS VALUES ('Ann', 1), ('Bob', 1), ('Cy', NULL), ('Di', NULL);
        CREATE TABLE r (firm BIGINT, city VARCHAR) AS VALUES (1, 'Oslo');
        CREATE TARGET TABLE works (name VARCHAR, firm VARCHAR);
        CREATE TARGET TABLE seat (firm VARCHAR, city VARCHAR);";
    let define = |worker: &str, seat: &str| {
        format!(
            "CREATE OR REPLACE MAPPING a AS s(?n, ?f) -> works(?n, {worker});
             CREATE OR REPLACE MAPPING b AS r(?f, ?c) -> seat({seat}, ?c)"
        )
    };
    let shared = define("f(?f)", "f(?f)");
    assert_holds(&format!("{tables} {shared}")).await;
    for made in [define("?F", "?F"), define("f(?f)", "g(?f)")] {
        let expected = "Skolem function f: 1 violation: no one value of f('1')";
        assert_violated(&format!("{tables} {made}"), &shared, expected).await;
    }
}

#[tokio::test]
async fn values_are_compared_as_the_column_holds_them() {
    assert_holds(
        "CREATE TABLE s AS SELECT * FROM (VALUES ('007', -0.0, 1.5), ('7', 0.0, 2.5), ('8', 'NaN'::DOUBLE, 1));
         CREATE TARGET TABLE t (k INT PRIMARY KEY, x REAL);
         CREATE TARGET TABLE u (d DECIMAL(6, 2), b BYTEA, ts TIMESTAMP, day DATE);
         CREATE MAPPING m AS s(?k, ?x, ?d) -> t(?k, ?x);
         CREATE MAPPING n AS INSERT INTO u SELECT column3, X'ff00', '2020-01-01T10:00:00', '2020-01-02' FROM s;
         CREATE MAPPING fixed AS -> t(9, ?X), u(?D, ?B, ?T, ?Day)",
    )
    .await;
}

#[tokio::test]
async fn nulls_in_many_patterns_are_checked() {
    let bit = |n| format!("CASE WHEN (value >> {n}) % 2 = 1 THEN value % 3 END AS c{n}");
    let columns: Vec<_> = (0..7).map(bit).collect();
    let made = format!(
        "CREATE TABLE s AS SELECT {} FROM range(400);
         CREATE TARGET TABLE t (c0 INT, c1 INT, c2 INT, c3 INT, c4 INT, c5 INT, c6 INT);
         CREATE MAPPING m AS INSERT INTO t SELECT * FROM s",
        columns.join(", ")
    );
    let filled = "INSERT INTO s VALUES (1, NULL, 1, 1, 1, 1, 2)";
    assert_violated(&made, filled, "mapping m: 1 violation").await;
}

#[tokio::test]
async fn atoms_that_share_only_an_invented_value_are_checked_together() {
    let made = "
        CREATE TABLE s AS SELECT value % 20 AS a, value / 20 AS b FROM range(1, 400);
        CREATE TARGET TABLE t (a BIGINT, x SURROGATE);
        CREATE TARGET TABLE u (x SURROGATE, b BIGINT);
        CREATE MAPPING m AS s(?a, ?b) -> t(?a, ?X), u(?X, ?b)";
    assert_violated(
        made,
        "INSERT INTO s VALUES (0, 0)",
        "t('0', ?X), u(?X, '0')",
    )
    .await;
}

#[tokio::test]
async fn missing_labels_leave_a_check_undecided_but_not_blind() {
    let made = "
        CREATE TABLE s (a INT, b INT) AS VALUES (1, 2), (3, 4);
        CREATE TARGET TABLE t (a INT, x INT);
        CREATE TARGET TABLE u (x INT, b INT);
        CREATE MAPPING m AS s(?a, ?b) -> t(?a, ?X), u(?X, ?b);
        CHASE OPTIONS (labels 'none')";
    let session = session();
    let report = rows(&session, &format!("{made}; VERIFY")).await;
    assert!(
        report[0].starts_with("mapping|m|undecided|0|"),
        "{report:?}"
    );
    assert!(session.take_warnings().concat().contains("have no labels"));
    let failure = error(&session, "INSERT INTO s VALUES (1, 5); VERIFY").await;
    assert!(failure.to_string().contains("u(_, '5')"), "{failure}");
}

#[tokio::test]
async fn a_resolved_result_may_lack_only_the_values_that_it_lists() {
    let made = "
        CREATE TABLE good (k INT, v DECIMAL(5, 2)) AS VALUES (1, 1.5), (2, 2), (2, 3);
        CREATE TABLE poor (k INT, v DECIMAL(5, 2)) AS VALUES (1, 9), (3, 4);
        CREATE TARGET TABLE t (k INT PRIMARY KEY, id SURROGATE);
        CREATE TARGET TABLE u (id SURROGATE PRIMARY KEY, v DECIMAL(5, 2));
        CREATE MAPPING a PRIORITY (2) AS good(?k, ?v) -> t(?k, ?I), u(?I, ?v);
        CREATE MAPPING b PRIORITY (1) AS poor(?k, ?v) -> t(?k, ?I), u(?I, ?v)";
    let resolve = "on_conflict 'resolve'";
    let report = verdict(made, resolve, "").await.unwrap();
    assert!(report.iter().all(|row| row.contains("|ok|")), "{report:?}");
    for unlisted in [
        "poor VALUES (1, 8)",
        "good VALUES (1, 9)",
        "poor VALUES (9, 9)",
    ] {
        let failure = verdict(made, resolve, &format!("INSERT INTO {unlisted}")).await;
        assert!(failure.unwrap_err().contains("1 violation"), "{unlisted}");
    }
}

#[test]
fn a_published_file_that_was_changed_fails_with_status_1() {
    let sandbox = Sandbox::new();
    for (change, expected) in [
        ("SELECT * FROM person", None),
        (
            "SELECT * FROM person WHERE name <> 'Cy'",
            Some("mapping m: 1 violation"),
        ),
        (
            "SELECT id, upper(name) AS name, city FROM person",
            Some("mapping m: 3 violations"),
        ),
        (
            "SELECT * FROM person UNION ALL SELECT id, 'X', city FROM person",
            Some("person (id) = (_:"),
        ),
        (
            "SELECT * FROM person UNION ALL SELECT * FROM person",
            Some("occurs more than once"),
        ),
    ] {
        let chase = "CHASE INTO 'out' OPTIONS (overwrite true)";
        sandbox
            .sql(&format!(
                "{PEOPLE}; {chase}; COPY ({change}) TO 'changed.parquet';
            COPY (SELECT * FROM person LIMIT 0) TO 'empty.parquet'"
            ))
            .success();
        let parts = fs::read_dir(sandbox.path("out/person")).unwrap();
        for (index, part) in parts.enumerate() {
            let content = if index == 0 {
                "changed.parquet"
            } else {
                "empty.parquet"
            };
            fs::copy(sandbox.path(content), part.unwrap().path()).unwrap();
        }
        let run = sandbox.sql(&format!("{PEOPLE}; ATTACH RESULT 'out'; VERIFY"));
        match expected {
            None => assert!(run.success().contains("mapping,m,ok,0")),
            Some(expected) => {
                let failure = run.failure(1);
                assert!(failure.contains(expected), "{change}: {failure}");
            }
        }
    }
    let undefined = sandbox.sql("ATTACH RESULT 'out'; VERIFY").failure(1);
    assert!(undefined.contains("no definitions"), "{undefined}");
}

#[tokio::test]
async fn values_that_lost_are_recognised_in_every_type() {
    let made = "
        CREATE TABLE s AS SELECT value AS n FROM range(1, 3);
        CREATE TARGET TABLE t (k INT PRIMARY KEY, a BYTEA, b INTERVAL, c TIME, d DATE, e TIMESTAMP,
                               f REAL, g BOOLEAN, h BIGINT UNSIGNED);
        CREATE MAPPING m PRIORITY (n) AS FOR EACH s INSERT INTO t VALUES (1, n::VARCHAR,
          n || ' months 2 days 0.5 seconds', '10:00:0' || n, '2020-01-0' || n, '2020-01-01T00:00:00.00' || n,
          n / 10.0, n = 1, n)";
    let report = verdict(made, "on_conflict 'resolve'", "").await.unwrap();
    assert!(report.iter().all(|row| row.contains("|ok|")), "{report:?}");
}

/// Facts that refer to three dimensions, one of which they sometimes lack.
#[tokio::test]
async fn a_star_schema_is_checked_in_little_memory() {
    let setup = Setup {
        partitions: 2,
        batch_size: 512,
        memory_limit: Some(8 << 20),
    };
    for (key, unique) in [("UNIQUE", "UNIQUE"), ("", "")] {
        let session = setup.session();
        let made = format!(
            "CREATE TABLE trips AS SELECT value AS n, value % 7 AS firm, value % 90 AS stop,
               nullif(value % 500, 0) AS bus FROM range(6000);
             CREATE TARGET TABLE firm (id SURROGATE PRIMARY KEY, code INT {unique});
             CREATE TARGET TABLE stop (id SURROGATE PRIMARY KEY, code INT {unique});
             CREATE TARGET TABLE bus (id SURROGATE PRIMARY KEY, code INT {unique});
             CREATE TARGET TABLE trip (n BIGINT {key}, firm SURROGATE REFERENCES firm,
               stop SURROGATE REFERENCES stop, bus SURROGATE REFERENCES bus);
             CREATE MAPPING m AS trips(?n, ?f, ?s, ?b) ->
               firm(f(?f), ?f), stop(s(?s), ?s), bus(b(?b), ?b), trip(?n, f(?f), s(?s), b(?b))"
        );
        let report = rows(&session, &format!("{made}; CHASE; VERIFY")).await;
        assert!(report.iter().all(|row| row.contains("|ok|")), "{report:?}");
        let crossed = "INSERT INTO trips VALUES (1, 2, 1, 1), (500, 3, 51, NULL); VERIFY";
        let failure = error(&session, crossed).await.to_string();
        assert!(failure.contains("mapping m: 2 violations"), "{failure}");
    }
}
