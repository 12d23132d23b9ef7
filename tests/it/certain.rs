//! `CERTAIN`, in SQL and in rule notation.

use datafusion_chase::ChaseSession;

use crate::support::{Sandbox, error, rows, session};

/// Ann and Bob share an unknown department, whose city only Ann's row gives. Cy's desk is unknown.
const STAFF: &str = "
    CREATE TABLE hired (name VARCHAR, team VARCHAR, city VARCHAR, desk INT) AS VALUES
      ('Ann', 'red', 'Oslo', 1), ('Bob', 'red', NULL, 2), ('Cy', 'blue', NULL, NULL),
      ('Di', 'green', 'Rome', NULL);
    CREATE TARGET TABLE works (name VARCHAR, dept VARCHAR, desk INT);
    CREATE TARGET TABLE dept (id VARCHAR PRIMARY KEY, city VARCHAR);
    CREATE TARGET TABLE \"Badge\" (id SURROGATE, name VARCHAR);
    CREATE MAPPING m AS hired(?n, ?t, ?c, ?d) -> works(?n, f(?t), ?d), dept(f(?t), ?c), Badge(?B, ?n);";

async fn staff(labels: &str) -> ChaseSession {
    let session = session();
    rows(
        &session,
        &format!("{STAFF} CHASE OPTIONS (labels '{labels}')"),
    )
    .await;
    session
}

const ANSWERS: &[(&str, &[&str])] = &[
    (
        "q(?n, ?c) <- works(?n, ?x, ?d), dept(?x, ?c) .",
        &["Ann|Oslo", "Bob|Oslo", "Di|Rome"],
    ),
    (
        "SELECT name, city FROM works JOIN dept ON dept = id",
        &["Ann|Oslo", "Bob|Oslo", "Di|Rome"],
    ),
    (
        "SELECT name FROM works w, dept d WHERE w.dept = d.id AND city = 'Oslo'",
        &["Ann", "Bob"],
    ),
    (
        "q(?n) <- works(?n, ?x, ?d), dept(?x, Oslo)",
        &["Ann", "Bob"],
    ),
    ("q(?n, ?n, hi) <- works(?n, ?x, 2)", &["Bob|Bob|hi"]),
    ("q(?n) <- badge(?b, ?n), works(?n, ?x, 1)", &["Ann"]),
    ("q(?b) <- Badge(?b, ?n)", &[]),
    ("q(?x) <- works(?n, ?x, ?d), dept(?x, ?c)", &[]),
    ("q() <- dept(?x, Rome)", &["true"]),
    ("q() <- dept(?x, Paris)", &[]),
    ("SELECT * FROM works", &[]),
    ("SELECT id FROM \"Badge\"", &[]),
    (
        "SELECT city FROM dept UNION ALL SELECT name FROM works WHERE desk > 1",
        &["Bob", "Oslo", "Rome"],
    ),
    (
        "SELECT name FROM works WHERE desk = 1 OR dept = dept AND name LIKE 'C%'",
        &["Ann", "Cy"],
    ),
    (
        "SELECT name FROM works WHERE dept IN (SELECT id FROM dept WHERE city = 'Rome')",
        &["Di"],
    ),
    (
        "SELECT name FROM works WHERE EXISTS (SELECT 1 FROM dept WHERE id = works.dept AND city < 'P')",
        &["Ann", "Bob"],
    ),
    (
        "SELECT name FROM works INTERSECT SELECT name FROM \"Badge\" WHERE name > 'C'",
        &["Cy", "Di"],
    ),
    (
        "WITH ids AS (SELECT id AS x, city FROM dept UNION SELECT dept, name FROM works)
         SELECT city FROM ids JOIN works ON x = dept WHERE name = 'Di'",
        &["Di", "Rome"],
    ),
    (
        "SELECT coalesce(city, 'nowhere') FROM dept",
        &["Oslo", "Rome"],
    ),
    (
        "SELECT name FROM works WHERE coalesce(desk, 9) > 1",
        &["Bob"],
    ),
    (
        "SELECT city FROM works JOIN dept ON dept = id ORDER BY city LIMIT 2",
        &["Oslo", "Rome"],
    ),
    (
        "SELECT name AS n FROM works ORDER BY n DESC LIMIT 1",
        &["Di"],
    ),
    // An unknown desk is the same as itself, and as no other.
    (
        "q(?a, ?b) <- works(?a, ?x, ?d), works(?b, ?y, ?d)",
        &["Ann|Ann", "Bob|Bob", "Cy|Cy", "Di|Di"],
    ),
    (
        "SELECT a.name, b.name FROM works a JOIN works b USING (desk)",
        &["Ann|Ann", "Bob|Bob", "Cy|Cy", "Di|Di"],
    ),
    (
        "SELECT a.name FROM \"Badge\" a JOIN \"Badge\" b ON a.id = b.id WHERE b.name = 'Cy'",
        &["Cy"],
    ),
];

#[tokio::test]
async fn unknowns_join_by_identity_and_are_never_answers() {
    for labels in ["linked", "all"] {
        let session = staff(labels).await;
        for (query, expected) in ANSWERS {
            let answers = rows(&session, &format!("CERTAIN {query}")).await;
            assert_eq!(answers, *expected, "{query}, with labels {labels}");
        }
    }
}

#[tokio::test]
async fn a_query_without_certain_answers_by_this_method_is_refused() {
    let session = staff("linked").await;
    for (query, reason) in [
        ("SELECT count(*) FROM works", "aggregates"),
        (
            "SELECT name, rank() OVER (ORDER BY desk) FROM works",
            "window",
        ),
        (
            "SELECT name FROM works LEFT JOIN dept ON dept = id",
            "outer joins",
        ),
        (
            "SELECT name FROM works EXCEPT SELECT city FROM dept",
            "negation",
        ),
        (
            "SELECT name FROM works WHERE NOT EXISTS (SELECT 1 FROM dept)",
            "negation",
        ),
        (
            "SELECT name FROM works WHERE name NOT IN (SELECT city FROM dept)",
            "negation",
        ),
        ("SELECT name FROM works WHERE NOT (desk = 1)", "negation"),
        ("SELECT name FROM works WHERE desk <> 1", "negation"),
        ("SELECT name FROM works WHERE desk IS NULL", "NULL"),
        (
            "SELECT name FROM works WHERE desk = (SELECT desk FROM works)",
            "subquery",
        ),
        ("SELECT * FROM (SELECT name FROM works LIMIT 1)", "LIMIT"),
        ("SELECT name FROM hired", "result's tables"),
        ("q(?n) <- work(?n, ?x, ?d)", "did you mean works"),
        ("q(?n) <- works(?n, ?x)", "has 3 columns"),
        ("q(?n) <- works(?n, ?x, one)", "'one' is not a value"),
        ("q(?n) <- works(?n, ?x, ?n)", "types do not match"),
    ] {
        let message = error(&session, &format!("CERTAIN {query}"))
            .await
            .to_string();
        assert!(message.contains(reason), "{query}: {message}");
    }
}

#[tokio::test]
async fn a_join_that_needs_missing_labels_is_refused() {
    let session = staff("none").await;
    for query in [
        "q(?n) <- works(?n, ?x, ?d), dept(?x, Oslo)",
        "SELECT name FROM works JOIN dept ON dept = id",
    ] {
        let message = error(&session, &format!("CERTAIN {query}"))
            .await
            .to_string();
        assert!(message.contains("have no labels"), "{message}");
    }
    let on_constants = "CERTAIN q(?d) <- works(?n, ?x, ?d), Badge(?b, ?n)";
    assert_eq!(rows(&session, on_constants).await, ["1", "2"]);
}

#[test]
fn an_attached_result_needs_no_definitions() {
    let sandbox = Sandbox::new();
    sandbox.sql(&format!("{STAFF} CHASE INTO 'out'")).success();
    let answers = sandbox.sql(
        "ATTACH RESULT 'out';
         CERTAIN q(?c) <- works(Bob, ?x, ?d), dept(?x, ?c) .;
         CERTAIN SELECT name FROM works JOIN dept ON dept = id WHERE city = 'Rome'",
    );
    assert_eq!(answers.success(), "c\nOslo\nname\nDi\n");
}
