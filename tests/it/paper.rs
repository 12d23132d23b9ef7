//! The worked examples of Bonifati, Ileana and Linardi.

use crate::support::{Sandbox, Setup, rows, session};

fn explain(script: &str, statement: &str) -> String {
    let arguments = ["-q", "-f", script, "-c", statement];
    Sandbox::new().with_examples().run(&arguments).success()
}

#[track_caller]
fn assert_has(text: &str, lines: &[&str]) {
    for line in lines {
        assert!(text.contains(line), "{line:?} is not in:\n{text}");
    }
}

#[test]
fn figure_1_has_the_papers_solution() {
    let groups = "
        SELECT string_agg(member, ' ' ORDER BY member) FROM (
          SELECT id_rewarding AS id, surname AS member FROM researcher
          UNION ALL SELECT id_researcher, CAST(year AS VARCHAR) FROM research_prize
          UNION ALL SELECT id_club, name FROM researcher)
        GROUP BY id ORDER BY 1";
    for strategy in ["batched", "interleaved"] {
        let script = format!("CHASE OPTIONS (strategy '{strategy}'); {groups}");
        let arguments = [
            "-q",
            "--format",
            "csv",
            "-f",
            "sql/paper.sql",
            "-c",
            &script,
        ];
        let output = Sandbox::new().with_examples().run(&arguments).success();
        let expected = "1932 Blue Brown\n1954 1972 Bold\n2014 Gray\nFredric Miriam\nJohn\nMarlon\n\
                        Matthew Ronald\nOrange\nRed\nWallace\nWhite\n";
        assert!(output.ends_with(expected), "{output}");
    }
}

#[test]
fn the_conflict_graph_is_the_papers() {
    assert_has(
        &explain("sql/paper.sql", "EXPLAIN CHASE"),
        &[
            "conflict areas: (name, surname) on e1 ",
            "conflict areas: (name, surname) on e1, (award, year) on e2 ",
            "conflict areas: (name1, surname1) on e1, (name2, surname2) on e1 ",
            "edges: m1 -- m2, m1 -- m3, m2 -- m3, m3 -- m3 ",
            "components: {m1, m2, m3} ",
            "SaturationChaseExec",
            "AssignmentExec: mapping=m3",
        ],
    );
    let dot = explain("sql/paper.sql", "EXPLAIN CHASE FORMAT graphviz");
    assert_has(
        &dot,
        &[
            "graph conflict_graph {",
            r#""m3" -- "m3""#,
            r#""m1" -- "m2""#,
        ],
    );
    assert_eq!(dot.matches(" -- ").count(), 4);
}

#[tokio::test]
async fn mutable_existentials_are_the_papers() {
    let mut script = String::from("CREATE TABLE a (x INT, y INT);");
    for table in ["r", "s", "t", "u", "w"] {
        script += &format!("CREATE TARGET TABLE {table} (k INT PRIMARY KEY, v INT);");
    }
    script += "CREATE MAPPING m AS a(?x, ?y) -> r(?x, ?C), s(?C, ?G), t(?y, ?D), u(?L, ?D), w(?V, ?M), w(?V, ?N);
               EXPLAIN CHASE";
    let text = rows(&session(), &script).await.join("\n");
    assert_has(&text, &["mutable existentials: C, G, D, M, N\n"]);
}

#[tokio::test]
async fn early_egds_give_sets_of_two_and_one() {
    let session = Setup {
        partitions: 1,
        ..Setup::default()
    }
    .session();
    let script = "
        CREATE TABLE a (x INT) AS VALUES (1);
        CREATE TABLE b (x INT) AS VALUES (2);
        CREATE TARGET TABLE r (k INT PRIMARY KEY, v INT);
        CREATE TARGET TABLE s (k INT PRIMARY KEY, v INT);
        CREATE MAPPING m1 AS a(?x) -> r(?x, ?y), s(?y, ?z);
        CREATE MAPPING m2 AS a(?x) -> r(?x, ?x);
        CREATE MAPPING m3 AS b(?x) -> s(?x, ?z);
        EXPLAIN ANALYZE CHASE OPTIONS (strategy 'interleaved')";
    let text = rows(&session, script).await.join("\n");
    assert_has(
        &text,
        &[
            "assignments=3",
            "merges=1",
            " sets=2",
            "largest_set=2",
            "elapsed_compute=",
        ],
    );
    assert_eq!(rows(&session, "SELECT k FROM s").await, ["1", "2"]);
}
