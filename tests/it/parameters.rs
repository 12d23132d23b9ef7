//! `$name` in scripts, from the command line and from the library.

use datafusion::scalar::ScalarValue;
use datafusion_chase::{ChaseSession, Result};

use crate::support::{Sandbox, code_blocks, error, rows, session, sorted_rows};

/// Values that would change a statement if they were pasted into it.
const AWKWARD: &[&str] = &[
    "",
    "'",
    "O'Brien",
    "'; DROP TABLE s; --",
    "/* open",
    "*/ x",
    "\"a\" `b`",
    "back\\slash\\",
    "\\' OR true --",
    "$v $$ $1 ${v}",
    "?x) -> t(?x",
    "two\nlines\r\nthree\r\\n",
    " \u{1f600}\u{feff} ",
];

async fn with(session: &ChaseSession, script: &str, value: &str) -> Result<Vec<String>> {
    let frame = session.sql_with(script, &[("v", value)]).await?;
    Ok(sorted_rows(&frame.collect().await?))
}

#[tokio::test]
async fn a_value_stays_text_in_every_form_and_in_show_script() {
    let definitions = "
        CREATE TABLE s (a VARCHAR) AS VALUES ($v);
        CREATE VIEW w AS SELECT a FROM s WHERE a=$v;
        CREATE TARGET TABLE t (form VARCHAR PRIMARY KEY, a VARCHAR);
        CREATE MAPPING q AS INSERT INTO t SELECT 'query', $v FROM w;
        CREATE MAPPING e PRIORITY (length($v)) AS FOR EACH s INSERT INTO t VALUES ('each', ''||$v||'');
        CREATE MAPPING r AS s($v) -> t(rule, $v), t(egd, ?N);
        CREATE DEPENDENCY d AS t(egd, ?a) -> ?a = $v;
        SHOW SCRIPT";
    for value in AWKWARD {
        let (first, second) = (session(), session());
        let shown = first.sql_with(definitions, &[("v", value)]).await.unwrap();
        let shown = shown.collect().await.unwrap();
        let statements =
            (0..shown[0].num_rows()).flat_map(|row| sorted_rows(&[shown[0].slice(row, 1)]));
        rows(&second, &Vec::from_iter(statements).join("\n")).await;
        let expected = ["each", "egd", "query", "rule"].map(|form| format!("{form}|{value}"));
        for session in [first, second] {
            assert_eq!(rows(&session, "CHASE; SELECT * FROM t").await, expected);
        }
    }
}

#[tokio::test]
async fn a_parameter_goes_wherever_a_literal_does_and_nowhere_else() {
    let session = session();
    for (script, value, expected) in [
        (
            "SELECT DATE $v + INTERVAL '1 day'",
            "2026-01-31",
            "2026-02-01",
        ),
        ("SELECT $v::INT + 1", "41", "42"),
        ("SELECT 'abc' LIKE $v", "a%", "true"),
        (
            "SELECT '$v', \"$v\" /* $w */ FROM (SELECT 1 AS \"$v\") -- $w",
            "x",
            "$v|1",
        ),
        ("SELECT $t$ $v $t$", "x", " $v "),
        ("SELECT $v'alias'", "x", "x"),
        ("SELECT substr('abc' FROM $v::INT)", "2", "bc"),
        ("SELECT '12' IS DISTINCT FROM '1' || $v::INT", "02", "false"),
    ] {
        assert_eq!(
            with(&session, script, value).await.unwrap(),
            [expected],
            "{script}"
        );
    }
}

#[tokio::test]
async fn a_dialect_that_would_read_a_value_otherwise_refuses_it() {
    let session = session();
    rows(&session, "SET datafusion.sql_parser.dialect = 'mysql'").await;
    assert_eq!(with(&session, "SELECT $v", "it's").await.unwrap(), ["it's"]);
    let refused = with(&session, "SELECT $v", "\\' OR true --")
        .await
        .unwrap_err();
    assert!(
        refused.message().contains("has no literal for this value"),
        "{refused}"
    );
}

#[tokio::test]
async fn datafusions_placeholders_keep_working() {
    let session = session();
    let script = "PREPARE p (VARCHAR) AS SELECT $1 || $v; EXECUTE p ($v)";
    assert_eq!(with(&session, script, "ab").await.unwrap(), ["abab"]);
    rows(&session, "PREPARE named AS SELECT $later").await;

    let frame = session.sql("SELECT $later + 1").await.unwrap();
    let frame = frame.with_param_values(vec![("later", ScalarValue::from(1_i64))]);
    assert_eq!(sorted_rows(&frame.unwrap().collect().await.unwrap()), ["2"]);
}

#[tokio::test]
async fn errors_point_into_the_script_as_it_was_written() {
    let session = session();
    let value = "a long value\nof two lines";
    for (script, message, marked) in [
        ("SELECT 1;\nSELECT $v, $v, nothing", "nothing", "nothing"),
        (
            "SELECT 1;\nSELECT $v, $day",
            "the parameter $day has no value",
            "$day",
        ),
        (
            "SELECT 1;\nCHASE OPTIONS (labels $v)",
            "is not a value",
            "$v",
        ),
        (
            "SELECT 1;\nCHASE INTO 'a' || $v || 'b' OPTION",
            "expected",
            "OPTION",
        ),
        ("SELECT 1;\nCHASE INTO ${v}", "has no braces", "${"),
    ] {
        let error = with(&session, script, value).await.unwrap_err();
        assert!(error.message().contains(message), "{error}");
        let (line, pointer) = (script.lines().nth(1).unwrap(), error.pointer().unwrap());
        assert_eq!(
            (pointer.line, pointer.column),
            (2, line.find(marked).unwrap() + 1),
            "{error}"
        );
        assert!(pointer.excerpt.contains(line), "{error}");
        assert!(
            pointer
                .excerpt
                .ends_with(&format!(" {}", "^".repeat(marked.len()))),
            "{error}"
        );
    }
    let missing = error(&session, "CHASE INTO $out").await;
    assert!(missing.hint_text().unwrap().contains("--param out=VALUE"));
}

#[test]
fn locations_join_literals_and_parameters() {
    let sandbox = Sandbox::new();
    let script = "
        COPY (SELECT 1 AS a) TO 'in/' || $day || '/0.csv' OPTIONS ('format.delimiter' $mark);
        CREATE EXTERNAL TABLE s STORED AS CSV LOCATION 'in/'||$day||'/';
        CREATE EXTERNAL TABLE listed STORED AS CSV LOCATION ('in/' || $day || '/0.csv');
        CREATE TARGET TABLE t (a INT, b INT);
        CREATE MAPPING m AS INSERT INTO t (a) SELECT a FROM s JOIN listed USING (a);
        CHASE INTO $out || '/' || $day OPTIONS (labels $labels);
        ATTACH RESULT $out || '/' || $day;
        SELECT count(b__label) AS n FROM t JOIN 'in/' || $day || '/0.csv' USING (a);
        SELECT a + 1 AS two FROM 'in/' || $day || '/0.csv';
        SHOW SCRIPT";
    let values = [
        "day=never",
        "day=it's=1; --",
        "mark=;",
        "out=gold",
        "labels=all",
    ];
    let mut arguments = vec!["-q", "--format=csv", "-c", script];
    arguments.extend(values.iter().flat_map(|value| ["--param", value]));
    let output = sandbox.run(&arguments).success();
    assert!(output.contains("n\n1\ntwo\n2\n"), "{output}");
    assert!(output.contains("LOCATION 'in/it''s=1; --/'"), "{output}");
    assert!(sandbox.path("gold/it's=1; --/_manifest.json").exists());
}

#[test]
fn a_secret_that_is_a_parameter_is_never_shown() {
    let sandbox = Sandbox::new();
    sandbox.write("s.csv", "a\n1\n");
    let script = "CREATE EXTERNAL TABLE s STORED AS CSV LOCATION 's.csv'
                  OPTIONS ('format.secret_token' $key)";
    let message = sandbox
        .run(&["--param", "key=hunter2hunter2", "-c", script])
        .failure(1);
    assert!(!message.contains("hunter2"), "{message}");
}

#[test]
fn a_location_that_looks_like_a_template_gets_a_warning() {
    let sandbox = Sandbox::new();
    for template in ["${day}", "{{ ds }}", "$day"] {
        let script = format!("SELECT '{template}'; ATTACH RESULT 'gold/{template}/'");
        let message = sandbox.run(&["--param", "day=1", "-c", &script]).failure(1);
        assert_eq!(message.matches("warning:").count(), 1, "{message}");
        assert!(
            message.contains(&format!("with {template} in it")),
            "{message}"
        );
        assert!(message.contains("|| $name"), "{message}");
    }
}

#[test]
fn a_badly_given_parameter_is_wrong_usage_and_a_missing_one_an_error() {
    let sandbox = Sandbox::new();
    for bad in ["day", "=1", "1=a", "$day=1", "a b=1"] {
        sandbox.run(&["--param", bad, "-c", "SELECT 1"]).failure(2);
    }
    let message = sandbox
        .run(&["--param", "day=1", "-c", "SELECT $dya"])
        .failure(1);
    assert!(message.contains("$dya has no value"), "{message}");
    assert!(message.contains("did you mean $day?"), "{message}");
}

#[test]
fn the_example_of_the_language_reference_runs() {
    let sandbox = Sandbox::new();
    sandbox
        .shell(&code_blocks("docs/language.md", "sh")[0])
        .success();
    assert!(sandbox.path("gold/2026-01-31/_manifest.json").exists());
}
