//! `EXPLAIN ROW` through target rules.

use crate::support::{rows, session};

async fn assert_explains(script: &str, lines: &[&str]) -> String {
    let text = rows(&session(), script).await.join("\n");
    lines
        .iter()
        .for_each(|line| assert!(text.contains(line), "{line} is not in\n{text}"));
    text
}

#[tokio::test]
async fn a_merge_by_an_egd_shows_all_the_rows_that_matched() {
    let script = "
        CREATE TARGET TABLE record (no INT PRIMARY KEY, person SURROGATE);
        CREATE TARGET TABLE twin (a INT, b INT);
        CREATE MAPPING records AS INSERT INTO record (no) VALUES (1), (2), (3);
        CREATE MAPPING twins AS INSERT INTO twin VALUES (1, 2);
        CREATE DEPENDENCY same AS record(?a, ?p), twin(?a, ?b), record(?b, ?q) -> ?p = ?q;
        CHASE; EXPLAIN ROW FROM record WHERE no < 3";
    let lines = [
        "merge|same|these rows matched",
        "match|record|no=1, ",
        "match|twin|a=1, b=2",
        "match|record|no=2, ",
    ];
    let text = assert_explains(script, &lines).await;
    assert!(
        !text.contains("same no") && !text.contains("no=3"),
        "{text}"
    );
}

#[tokio::test]
async fn a_row_from_a_recursive_tgd_is_traced_to_its_sources() {
    let script = "
        CREATE TABLE s (a VARCHAR, b VARCHAR) AS VALUES ('bolt', 'wheel'), ('wheel', 'bike'), ('bike', 'fleet'), ('x', 'y');
        CREATE TARGET TABLE part (name VARCHAR PRIMARY KEY, whole VARCHAR);
        CREATE TARGET TABLE inside (name VARCHAR, whole VARCHAR);
        CREATE MAPPING m AS s(?a, ?b) -> part(?a, ?b), inside(?a, ?b);
        CREATE DEPENDENCY up AS inside(?a, ?b), part(?b, ?c) -> inside(?a, ?c);
        CHASE; EXPLAIN ROW FROM inside WHERE name = 'bolt' AND whole = 'fleet'";
    let lines = [
        "1|rule|up|added it",
        "1|  match|inside|name=bolt, whole=bike",
        "1|    rule|up|added it",
        "source|m|a=bolt, b=wheel",
        "source|m|a=bike, b=fleet",
        "'fleet' comes from up",
    ];
    assert!(!assert_explains(script, &lines).await.contains("a=x"));
}

#[tokio::test]
async fn a_parent_that_a_foreign_key_added_says_so() {
    let script = "
        CREATE TARGET TABLE city (name VARCHAR PRIMARY KEY, size INT);
        CREATE TARGET TABLE person (name VARCHAR PRIMARY KEY, city VARCHAR REFERENCES city);
        CREATE MAPPING people AS INSERT INTO person VALUES ('Ada', 'Oslo'), ('Bo', 'Lima');
        CREATE MAPPING cities AS INSERT INTO city VALUES ('Lima', 9);";
    for options in ["on_conflict 'fail'", "on_conflict 'resolve'"] {
        let explain = |city| {
            format!(
                "{script} CHASE OPTIONS ({options}); EXPLAIN ROW FROM city WHERE name = '{city}'"
            )
        };
        assert_explains(
            &explain("Oslo"),
            &["rule|person_city_fkey|added it", "source|people|"],
        )
        .await;
        let given = assert_explains(&explain("Lima"), &["source|cities|"]).await;
        assert!(!given.contains("people"), "{given}");
    }
}
