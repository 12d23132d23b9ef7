//! Conflicts, their resolution and their explanation, as docs/dirty-data.md tells it.

use crate::support::{Sandbox, code_blocks, error, rows, session, sql_blocks};

#[test]
fn the_page_shows_what_its_statements_print() {
    let sandbox = Sandbox::new().with_examples();
    let blocks = sql_blocks("docs/dirty-data.md");
    let failed = sandbox.sql(&(blocks[0].clone() + "CHASE")).failure(3);
    let run = sandbox.run(&["-q", "-c", &blocks.concat()]);
    assert_eq!(run.status, Some(0), "{}", run.stderr);
    let printed = failed + &run.stderr + &run.stdout;
    let shown = code_blocks("docs/dirty-data.md", "text");
    assert!(shown.len() >= 4);
    for line in shown.iter().flat_map(|block| block.lines()) {
        assert!(printed.contains(line), "{line:?} is not in:\n{printed}");
    }
}

#[test]
fn the_golden_record_example_runs() {
    let run = Sandbox::new()
        .with_examples()
        .run(&["-f", "sql/golden_record.sql"]);
    assert_eq!(run.stderr.matches("warning:").count(), 1, "{}", run.stderr);
    assert!(run.success().contains("'Turin' won a conflict"));
}

#[tokio::test]
async fn ten_conflicts_are_shown_and_their_queries_find_the_rows() {
    let session = session();
    let script = "
        CREATE VIEW s AS SELECT value % 12 AS k, 'it''s ' || value AS v, value * 1.5 AS f,
                                to_timestamp(value) AS at FROM range(24);
        CREATE TARGET TABLE t (k VARCHAR PRIMARY KEY, v VARCHAR, f REAL, at TIMESTAMP);
        CREATE MAPPING m AS FOR EACH s INSERT INTO t VALUES (k + 1, v, f, at);
        CHASE";
    let message = error(&session, script).await.to_string();
    assert!(
        message.starts_with("no solution: 36 conflicts"),
        "{message}"
    );
    assert_eq!(message.matches("t_pkey: ").count(), 10);
    let queries: Vec<&str> = message
        .lines()
        .filter(|line| line.contains("SELECT"))
        .collect();
    assert_eq!(queries.len(), 20);
    for query in queries {
        assert_eq!(rows(&session, query).await.len(), 1, "{query}");
    }
}

#[tokio::test]
async fn a_losing_value_merges_nothing() {
    let session = session();
    let script = "
        CREATE TABLE s (id INT, email VARCHAR, rank INT) AS VALUES (1, 'a', 1), (1, 'b', 2), (2, 'a', 1);
        CREATE TARGET TABLE t (id INT PRIMARY KEY, email VARCHAR UNIQUE);
        CREATE MAPPING m PRIORITY (rank) AS FOR EACH s INSERT INTO t VALUES (id, email);
        CHASE OPTIONS (on_conflict 'resolve'); SELECT id || email FROM t";
    assert_eq!(rows(&session, script).await, ["1b", "2a"]);
    let conflicts = "SELECT concat_ws(' ', dependency, table_name, column_name, key, value, mapping, kept) FROM _conflicts";
    assert_eq!(
        rows(&session, conflicts).await,
        ["t_pkey t email 1 a m false", "t_pkey t email 1 b m true"]
    );
}

#[tokio::test]
async fn priorities_of_different_kinds_are_refused_only_where_they_meet() {
    let session = session();
    let script = "
        CREATE TARGET TABLE t (k INT PRIMARY KEY, v INT); CREATE TARGET TABLE u (k INT PRIMARY KEY, v INT);
        CREATE MAPPING ranked PRIORITY (1) AS INSERT INTO t VALUES (1, 1);
        CREATE MAPPING halves PRIORITY (1.5) AS INSERT INTO t VALUES (1, 2);
        CREATE MAPPING dated PRIORITY (TIMESTAMP '2024-01-01') AS INSERT INTO u VALUES (1, 3);
        CHASE OPTIONS (on_conflict 'resolve'); SELECT v FROM t";
    assert_eq!(rows(&session, script).await, ["2"]);
    let script =
        "CREATE MAPPING late PRIORITY (TIMESTAMP '2024-01-01') AS INSERT INTO t VALUES (1, 3);
                  CHASE OPTIONS (on_conflict 'resolve')";
    let message = error(&session, script).await.to_string();
    assert!(
        message.contains("ranked")
            && message.contains("late")
            && message.contains("cannot be compared"),
        "{message}"
    );
}

#[tokio::test]
async fn a_value_from_another_row_is_traced_to_it() {
    let session = session();
    let script = "
        CREATE TABLE s (id INT, zip INT, city VARCHAR) AS VALUES (1, 69001, 'Lyon'), (2, 69001, NULL), (3, 9000, 'Ghent');
        CREATE TARGET TABLE t (id INT PRIMARY KEY, zip INT, city VARCHAR);
        CREATE DEPENDENCY zip_city ON t (zip) DETERMINES (city);
        CREATE MAPPING m AS INSERT INTO t SELECT * FROM s;
        CHASE; EXPLAIN ROW FROM t WHERE id = 2";
    let text = rows(&session, script).await.join("\n");
    for line in [
        "'Lyon' comes from another row",
        "t: same zip = 69001",
        "id=1, zip=69001, city=Lyon",
    ] {
        assert!(text.contains(line), "{text}");
    }
    assert!(!text.contains("Ghent"), "{text}");
    let changed = error(&session, "INSERT INTO s VALUES (2, 1, NULL); DROP MAPPING m;
        CREATE MAPPING m AS INSERT INTO t SELECT * FROM s WHERE zip < 10; EXPLAIN ROW FROM t WHERE id = 2").await;
    assert!(changed.to_string().contains("run CHASE again"), "{changed}");
}

#[tokio::test]
async fn a_conflict_through_a_skolem_term_shows_its_values() {
    let script = "
        CREATE TABLE s (k INT, v INT) AS VALUES (1, 10), (2, 20);
        CREATE TARGET TABLE t (k INT PRIMARY KEY, v INT);
        CREATE MAPPING given AS s(?k, ?v) -> t(?k, ?v);
        CREATE MAPPING shared AS s(?k, ?v) -> t(?k, f('all'));
        CHASE";
    let message = error(&session(), script).await.to_string();
    assert!(
        message.contains("10 from mapping given") && message.contains("20 from mapping given"),
        "{message}"
    );
}

#[tokio::test]
async fn an_egd_prolongs_a_foreign_key_only_with_invented_values() {
    let session = session();
    let script = "
        CREATE TARGET TABLE t (id VARCHAR PRIMARY KEY, boss VARCHAR REFERENCES t (id));
        CREATE DEPENDENCY own_boss AS t('b', ?boss) -> ?boss = 'c';
        CREATE MAPPING m AS INSERT INTO t VALUES ('a', 'b');
        CHASE; SELECT id FROM t";
    assert_eq!(rows(&session, script).await, ["a", "b", "c"]);
    let script = "
        CREATE TARGET TABLE buddy (id VARCHAR, other VARCHAR);
        CREATE DEPENDENCY has_buddy AS t(?id, ?boss) -> buddy(?id, ?Other);
        CREATE DEPENDENCY is_boss AS t(?id, ?boss), buddy(?id, ?other) -> ?boss = ?other;
        CHASE";
    assert!(
        error(&session, script)
            .await
            .to_string()
            .contains("not weakly acyclic")
    );
}

#[tokio::test]
async fn a_key_that_nothing_determines_is_never_overruled() {
    let script = "
        CREATE TABLE s (a VARCHAR, b VARCHAR, c VARCHAR) AS VALUES ('x', 'y', 'y'), ('y', 'x', 'x'), ('y', 'z', 'x'), ('z', 'x', 'z');
        CREATE TARGET TABLE t (k VARCHAR PRIMARY KEY, v VARCHAR, w VARCHAR);
        CREATE MAPPING m AS s(?a, ?b, ?c) -> t(?a, ?a, ?b), t(?c, ?b, ?E), t(?E, ?E, ?E);
        CHASE OPTIONS (on_conflict 'resolve'); SELECT k FROM t WHERE k IS NOT NULL";
    assert_eq!(rows(&session(), script).await, ["x", "y", "z"]);
}

#[tokio::test]
async fn rows_that_are_equal_only_until_a_rule_overrules_a_value_stay_apart() {
    let script = "
        CREATE TABLE s (a VARCHAR) AS VALUES ('x');
        CREATE TARGET TABLE t (k VARCHAR, v VARCHAR);
        CREATE DEPENDENCY a_fill AS t(?k, ?v) -> ?v = ?k;
        CREATE TARGET TABLE u (k VARCHAR, v VARCHAR, w VARCHAR);
        CREATE DEPENDENCY b_overrule AS t(?k, ?v) -> ?v = 'y';
        CREATE MAPPING m AS s(?a) -> t(?a, ?E), u(?a, ?a, ?E), u(?a, ?a, ?a);
        CHASE OPTIONS (on_conflict 'resolve'); SELECT w FROM u";
    assert_eq!(rows(&session(), script).await, ["x", "y"]);
}

#[tokio::test]
async fn a_key_that_a_conflict_took_away_merges_nothing_later() {
    let source = ["('v4', 'v7', 8)", "('', '', 8)", "('v9', '', 4)"];
    let mut results = Vec::new();
    for order in [
        [0, 1, 2],
        [0, 2, 1],
        [1, 0, 2],
        [1, 2, 0],
        [2, 0, 1],
        [2, 1, 0],
    ] {
        let script = format!(
            "CREATE TABLE s (a VARCHAR, b VARCHAR, n BIGINT) AS VALUES {};
             CREATE TARGET TABLE t (id SURROGATE, k VARCHAR, v VARCHAR, PRIMARY KEY (id, k));
             CREATE DEPENDENCY d0 ON t (k, v) DETERMINES (id);
             CREATE DEPENDENCY d1 AS t(?id, ?k, ?v) -> ?k = ?v;
             CREATE MAPPING m AS s(?a, ?b, ?n) -> t(?E, ?b, f(?n)), t(?E, ?a, ?b);
             CHASE OPTIONS (labels 'all', on_conflict 'resolve'); SELECT * FROM t",
            order.map(|row| source[row]).join(", ")
        );
        results.push(rows(&session(), &script).await);
    }
    assert!(
        results.iter().all(|result| *result == results[0]),
        "{results:#?}"
    );
}
