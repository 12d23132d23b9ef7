//! Conditions and denials: what a chase says about them, and functions of the user's own.

use std::sync::Arc;

use arrow::array::{AsArray, StringArray};
use arrow::datatypes::DataType::Utf8;
use datafusion::logical_expr::{ColumnarValue, ScalarUDF, Volatility};
use datafusion::prelude::{SessionContext, create_udf};
use datafusion_chase::{ChaseSession, ErrorKind};

use crate::support::{Sandbox, Setup, code_blocks, error, rows, session, sql_blocks};

pub const PEOPLE: &str = "
    CREATE TABLE s (id INT, name VARCHAR, zip INT) AS VALUES
      (1, 'jonathan', 1), (2, 'jonathon', 1), (3, 'jo', 2), (4, NULL, 1), (5, 'mary', 1);
    CREATE TARGET TABLE record (id INT PRIMARY KEY, name VARCHAR, zip INT, person SURROGATE);
    CREATE MAPPING m AS s(?id, ?name, ?zip) -> record(?id, ?name, ?zip, ?P);";

const SIMILAR: &str = "
    CREATE DEPENDENCY same AS record(?a, ?n, ?zip, ?p), record(?b, ?m, ?zip, ?q)
      WHERE jaro_winkler_similarity(?n, ?m) > 0.9 -> ?p = ?q;";

/// A function that gives the first letter, under this name.
pub fn initial(name: &str) -> ScalarUDF {
    let initial = Arc::new(|arguments: &[ColumnarValue]| {
        let names = &ColumnarValue::values_to_arrays(arguments)?[0];
        let initials: StringArray = (names.as_string::<i32>().iter())
            .map(|name| name?.get(..1))
            .collect();
        Ok(ColumnarValue::Array(Arc::new(initials)))
    });
    create_udf(name, vec![Utf8], Utf8, Volatility::Immutable, initial)
}

pub const BY_SOUND: &str = "
    CREATE DEPENDENCY same AS record(?a, ?n, ?y, ?p), record(?b, ?m, ?z, ?q)
      WHERE soundex(?n) = soundex(?m) -> ?p = ?q;
    CHASE; VERIFY; SELECT count(DISTINCT person) FROM record";

#[test]
fn the_page_on_matching_runs() {
    let page = "docs/matching.md";
    let output = Sandbox::new().sql(&sql_blocks(page).concat()).success();
    for shown in code_blocks(page, "text") {
        assert!(output.contains(&shown), "{output}");
    }
}

#[tokio::test]
async fn a_function_of_the_user_keeps_its_name_and_works_in_a_condition() {
    let context = SessionContext::new();
    context.register_udf(initial("soundex"));
    let script = format!("{PEOPLE} {BY_SOUND}");
    assert_eq!(rows(&ChaseSession::new(context), &script).await, ["3"]);
    assert_eq!(rows(&session(), &script).await, ["4"]);
}

#[tokio::test]
async fn merged_authors_merge_their_papers_and_those_further_authors() {
    let script = "
        CREATE TABLE s (n INT, author VARCHAR, zip INT, title VARCHAR, coauthor VARCHAR) AS VALUES
          (1, 'jonathan', 7, 'the chase', 'm. lee'), (2, 'jonathon', 7, 'the chaze', 'm lee'),
          (3, 'maria', 7, 'the chase', 'm lee');
        CREATE TARGET TABLE author (n INT, name VARCHAR, zip INT, id SURROGATE);
        CREATE TARGET TABLE paper (title VARCHAR, author SURROGATE, id SURROGATE);
        CREATE TARGET TABLE coauthor (name VARCHAR, paper SURROGATE, id SURROGATE);
        CREATE MAPPING m AS s(?n, ?a, ?z, ?t, ?c) -> author(?n, ?a, ?z, ?A), paper(?t, ?A, ?P), coauthor(?c, ?P, ?C);
        CREATE DEPENDENCY c AS author(?n, ?a, ?z, ?x), author(?m, ?b, ?z, ?y) WHERE damerau_levenshtein(?a, ?b) < 2 -> ?x = ?y;
        CREATE DEPENDENCY b AS paper(?a, ?z, ?x), paper(?b, ?z, ?y) WHERE damerau_levenshtein(?a, ?b) < 2 -> ?x = ?y;
        CREATE DEPENDENCY a AS coauthor(?a, ?z, ?x), coauthor(?b, ?z, ?y) WHERE damerau_levenshtein(?a, ?b) < 2 -> ?x = ?y;";
    for strategy in ["batched", "interleaved"] {
        let script = format!(
            "{script} CHASE OPTIONS (strategy '{strategy}'); VERIFY;
             SELECT count(DISTINCT paper), count(DISTINCT id) FROM coauthor"
        );
        assert_eq!(rows(&session(), &script).await, ["2|2"]);
    }
}

#[tokio::test]
async fn explain_says_how_a_rule_is_partitioned_and_evaluated() {
    let session = session();
    let script = format!(
        "{PEOPLE}
         CREATE DEPENDENCY same AS record(?a, ?n, ?y, ?p), record(?b, ?m, ?z, ?q)
           WHERE ?y = ?z AND soundex(?n) = soundex(?m) AND abs(?a - ?b) < 2 -> ?p = ?q;
         CREATE DEPENDENCY positive AS record(?a, ?n, ?y, ?p) WHERE ?a < 0 -> FALSE;
         EXPLAIN CHASE"
    );
    let plan = rows(&session, &script).await.concat();
    for line in [
        "link keys of m: (id), (zip)",
        "denials: positive",
        "same tests soundex(?n) = soundex(?m) as a key of the join",
        "once for each pair that the join finds",
        "on the rows of one atom, before the join",
    ] {
        assert!(plan.contains(line), "{line}\n{plan}");
    }
    assert_eq!(session.take_warnings(), [""; 0]);
    let shown = rows(&session, "SHOW DEPENDENCIES").await.concat();
    assert!(shown.contains("positive|denial|AS record"), "{shown}");
    let steps = "CHASE; EXPLAIN ROW FROM record WHERE id < 3";
    let steps = rows(&session, steps).await.concat();
    assert!(
        steps.contains("these rows matched where ?y = ?z"),
        "{steps}"
    );
}

#[tokio::test]
async fn an_equality_of_expressions_partitions_the_rows() {
    let setup = Setup {
        batch_size: 4,
        ..Setup::default()
    };
    // The second mapping fills the codes that the first leaves out, and some are not numbers.
    let definitions = "
        CREATE TARGET TABLE t (id BIGINT PRIMARY KEY, code VARCHAR, person SURROGATE);
        CREATE MAPPING a AS INSERT INTO t (id) SELECT value FROM range(300);
        CREATE MAPPING b AS INSERT INTO t (id, code)
          SELECT value, CASE WHEN value < 290 THEN repeat('0', value % 3) || (value % 50) ELSE 'none' END FROM range(300);";
    let rule = |guard: &str| {
        format!(
            "CREATE OR REPLACE DEPENDENCY same AS t(?a, ?x, ?p), t(?b, ?y, ?q)
               WHERE {guard} CAST(?x AS INT) = CAST(?y AS INT) -> ?p = ?q;"
        )
    };
    let (session, guarded) = (setup.session(), rule("?x <> 'none' AND ?y <> 'none' AND"));
    let script = format!("{definitions} {guarded} CHASE; SELECT count(DISTINCT person) FROM t");
    assert_eq!(rows(&session, &script).await, ["60"]);
    let plan = rows(&session, "EXPLAIN CHASE").await.concat();
    assert!(plan.contains("link keys of b: (CAST(?x AS"), "{plan}");
    let failure = error(&session, &format!("{} CHASE", rule(""))).await;
    assert!(failure.to_string().contains("the condition of same"));
}

#[tokio::test]
async fn slow_conditions_and_those_that_never_hold_get_a_warning() {
    let pair = "record(?a, ?n, ?y, ?p), record(?b, ?m, ?z, ?q)";
    for (definition, expected) in [
        (
            format!("DEPENDENCY d AS {pair} WHERE jaro_similarity(?n, ?m) > 0.9 -> ?p = ?q"),
            "the dependency d compares all pairs",
        ),
        (
            "MAPPING d AS s(?a, ?n, ?y), s(?b, ?m, ?z) WHERE ?a < ?b -> record(?a, ?n, ?y, ?P)"
                .into(),
            "the mapping d compares all pairs",
        ),
        (
            format!("DEPENDENCY d AS {pair} WHERE ?y = ?z AND ?p <> ?q -> FALSE"),
            "never holds: ?p is in a SURROGATE column",
        ),
        (
            "DEPENDENCY d AS record(?a, ?n, ?y, ?p) WHERE ?n IS NULL -> FALSE".into(),
            "asks whether ?n IS NULL",
        ),
    ] {
        let session = session();
        let script = format!("{PEOPLE} CREATE {definition}; CHASE; VERIFY");
        rows(&session, &script).await;
        let warnings = session.take_warnings();
        assert!(
            matches!(&warnings[..], [only] if only.contains(expected)),
            "{warnings:?}"
        );
    }
}

#[tokio::test]
async fn a_denial_shows_its_rows_whatever_on_conflict_says() {
    let session = session();
    let apart = "
        CREATE TARGET TABLE not_same (a INT, b INT);
        CREATE MAPPING steward AS -> not_same(1, 2), not_same(1, 5);
        CHASE;
        CREATE DEPENDENCY apart AS not_same(?a, ?b), record(?a, ?n, ?y, ?p), record(?b, ?m, ?z, ?p) -> FALSE;";
    rows(&session, &format!("{PEOPLE} {SIMILAR} {apart}")).await;
    for mode in ["fail", "resolve"] {
        let failure = error(&session, &format!("CHASE OPTIONS (on_conflict '{mode}')")).await;
        assert_eq!(failure.kind(), ErrorKind::NoSolution);
        let expected = "no solution: 1 match of the denial apart

apart matches
  not_same(a = 1, b = 2)
  record(id = 1, name = 'jonathan', zip = 1, person = ?p)
  record(id = 2, name = 'jonathon', zip = 1, person = ?p)
";
        assert!(failure.to_string().starts_with(expected), "{failure}");
    }
    let verdict = error(&session, "VERIFY").await.to_string();
    let expected = "dependency apart: 1 violation: its body matches with ?a = '1', ?b = '2'";
    assert!(verdict.contains(expected), "{verdict}");
    let plan = rows(&session, "EXPLAIN CHASE").await.concat();
    assert!(!plan.contains("as one Saturation Set"), "{plan}");
    rows(&session, "DROP DEPENDENCY same; CHASE; VERIFY").await;
}

#[test]
fn ten_matches_are_shown_and_every_denial_has_a_share() {
    let script = "
        CREATE TARGET TABLE t (n BIGINT PRIMARY KEY);
        CREATE MAPPING m AS INSERT INTO t SELECT * FROM range(1000);
        CREATE DEPENDENCY large AS t(?n) WHERE ?n >= 100 -> FALSE;
        CREATE DEPENDENCY seven AS t(7) -> FALSE;";
    let sandbox = Sandbox::new();
    let message = sandbox
        .sql(&format!("{script} CHASE INTO 'out'"))
        .failure(3);
    let counts =
        "900 matches of the denial large, 1 match of the denial seven, of which these are 10";
    assert!(message.contains(counts), "{message}");
    assert_eq!(message.matches("\n  t(n = ").count(), 10);
    assert!(message.contains("t(n = 108)\n\nseven matches\n  t(n = 7)"));
    assert!(!sandbox.path("out/_manifest.json").exists());
    let pairs = format!("{script} CREATE DEPENDENCY pairs AS t(?a), t(?b) -> FALSE; CHASE");
    assert!(sandbox.sql(&pairs).failure(3).contains(", at least "));
}
