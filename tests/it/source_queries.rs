//! The queries that a conflict suggests find its source rows, for every form of mapping.

use crate::support::{error, rows, session};

const TABLES: &str = r#"
    CREATE TABLE s (id INT, "From" VARCHAR, day DATE) AS VALUES (1, 'a', '2020-01-01'), (1, 'b', '2020-01-01');
    CREATE TARGET TABLE t (k INT PRIMARY KEY, v VARCHAR);"#;

#[tokio::test]
async fn a_suggested_query_runs_and_uses_the_names_of_the_source() {
    for (mapping, expected) in [
        (
            "s(?a, ?b, ?c) -> t(?a, ?b)",
            r#"FROM s WHERE id = 1 AND "From" = 'a'"#,
        ),
        (
            "s(?a, ?b, 2020-01-01), public.s(?a, b, ?d) -> t(7, ?b)",
            r#""From" = 'a'"#,
        ),
        (
            r#"FOR EACH s INSERT INTO t VALUES (id + 1, upper("From"))"#,
            r#"upper("From")"#,
        ),
        (
            r#"FOR EACH (SELECT * FROM s x JOIN s y USING (day)) INSERT INTO t VALUES (x.id, y."From")"#,
            "x.id = 1",
        ),
        (
            r#"INSERT INTO t SELECT id, "From" -- remark
            FROM s"#,
            "id = 1",
        ),
        (
            r#"INSERT INTO t SELECT id + id, lower("From") FROM s"#,
            "k = 2 AND v = 'a'",
        ),
        (r#"INSERT INTO t SELECT 1, 1 UNION SELECT 1, 2"#, "k = 1"),
        ("INSERT INTO t VALUES (1, 'a'), (1, 'b')", "= 'a'"),
    ] {
        let session = session();
        let script = format!("{TABLES} CREATE MAPPING m AS {mapping}; CHASE");
        let message = error(&session, &script).await.to_string();
        let mut lines = message.lines().map(str::trim);
        let query = lines
            .find(|line| line.starts_with("SELECT * FROM"))
            .expect(&message);
        assert!(query.contains(expected), "{query}");
        assert!(!rows(&session, query).await.is_empty(), "{query}");
    }
}
