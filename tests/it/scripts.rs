//! Scripts as people save them, scripts at and beyond the limits, and text that is no script.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::support::{Run, Sandbox, batches, code_blocks, error, rows, session, sql_blocks};

const SCRIPT: &str =
    "-- caf\u{e9}\nCREATE TARGET TABLE t (a INT);\nSELECT '\u{e9}\n\u{1f600}' AS text\n";

const TABLES: &str = "CREATE TABLE s (a INT, b INT) AS VALUES (1, 1);
                      CREATE TARGET TABLE t (a INT PRIMARY KEY, b VARCHAR);";

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

fn run_file(bytes: &[u8]) -> Run {
    let sandbox = Sandbox::new();
    sandbox.write("script.sql", bytes);
    sandbox.run(&["-q", "--format", "csv", "-f", "script.sql"])
}

#[test]
fn the_examples_of_the_language_reference_run() {
    let page = "docs/language.md";
    let output = Sandbox::new().sql(&sql_blocks(page).concat()).success();
    assert!(output.ends_with(&code_blocks(page, "text")[0]), "{output}");
}

#[test]
fn encodings_and_line_ends_do_not_matter() {
    let marked = format!("\u{feff}{SCRIPT}");
    for bytes in [
        SCRIPT.into(),
        marked.clone().into_bytes(),
        marked.replace("SELECT", "\u{feff}SELECT").into_bytes(),
        SCRIPT.replace('\n', "\r\n").into_bytes(),
        SCRIPT.replace('\n', "\r").into_bytes(),
        SCRIPT.replacen('\n', "\r", 2).into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(SCRIPT, u16::to_le_bytes),
        utf16(SCRIPT, u16::to_be_bytes),
    ] {
        assert_eq!(run_file(&bytes).success(), "text\n\"\u{e9}\n\u{1f600}\"\n");
    }
}

#[test]
fn bytes_that_are_not_text_are_refused_by_line() {
    for bytes in [
        &b"SELECT 1;\nSELECT 'caf\xe9';"[..],
        b"SELECT 1;\nSELECT 2\0;",
    ] {
        let message = run_file(bytes).failure(1);
        assert!(
            message.contains("line 2 of script.sql is not UTF-8"),
            "{message}"
        );
    }
}

#[test]
fn a_file_without_statements_gets_a_warning() {
    let run = run_file(b"-- nothing yet");
    assert_eq!(run.failure(0), "warning: script.sql has no statements\n");
}

#[test]
fn errors_cite_file_line_and_column() {
    let message = run_file(b"SELECT 1;\r\n\r\n\tSELECT nothing FROM (SELECT 1 AS a);").failure(1);
    assert!(message.contains("--> script.sql:3:9\n"), "{message}");
}

#[tokio::test]
async fn a_long_line_is_cut_around_the_pointer() {
    let padding = "'\u{6f22}\u{5b57}', ".repeat(2000);
    let script = format!("SELECT concat({padding}nothing, {padding}'')");
    let message = error(&session(), &script).await.to_string();
    let lines: Vec<_> = message.lines().collect();
    let (before, after) = lines[2].split_once("nothing").unwrap();
    assert!(before.starts_with("1 | ...") && after.ends_with("...") && message.len() < 600);
    let width = before
        .chars()
        .map(|c| if c.is_ascii() { 1 } else { 2 })
        .sum();
    assert_eq!(lines[3].find("^^^^^^^"), Some(width));
}

#[tokio::test]
async fn a_mistake_is_blamed_on_its_own_word() {
    let session = session();
    rows(&session, TABLES).await;
    // The word at fault follows the `@`.
    for (script, hint) in [
        ("SELECT CASE WHEN a = 1 @THNE 2 END FROM s", "THEN"),
        ("SELECT CASE WHEN a = 1 THEN 2 @ESLE 3 END FROM s", "ELSE"),
        ("SELECT CASE WHEN a = 1 THEN 2 @EDN FROM s", "END"),
        ("SELECT CASE @WEHN a = 1 THEN 2 END FROM s", "WHEN"),
        ("SELECT @CSAE WHEN a = 1 THEN 2 END FROM s", "CASE"),
        ("SELECT CASE a + 1 WHEN 1 THEN 2 + @* 3 END FROM s", ""),
        ("SELECT CASE WHEN a = 1 THEN 2 @FROM s", ""),
        (
            "SELECT abs(CASE WHEN a > 0 THEN CASE b WHEN 1 @THN 2 END END) FROM s",
            "THEN",
        ),
        ("SELECT CASE WHEN a = 1 THEN @bb END FROM s", ""),
        ("SELECT CASE WHEN a = 1 THEN @lowr('x') END FROM s", ""),
        ("SELECT a FROM s WHERE NOT a = 1 + @)", ""),
        ("SELECT * FROM (SELECT a, b + @, 1 FROM s)", ""),
        ("SELECT a IN (SELECT a @FORM s) FROM s", "FROM"),
        ("SELECT a @FORM s", "FROM"),
        ("SELECT a FROM s @WEHRE a = 1", "WHERE"),
        ("SELECT a FROM s @GRUOP BY a", "GROUP"),
        (
            "SELECT a AS case, s.case FROM s WHERE a IS NOT NULL AND @)",
            "",
        ),
        (
            "CREATE MAPPING m AS FOR EACH s INSERT INTO t VALUES (a, CASE WHEN b > 0 @THAN 'x' END)",
            "THEN",
        ),
        (
            "CREATE MAPPING m AS INSERT INTO t SELECT a, CASE b WHEN 1 @THNE 'x' END FROM s",
            "THEN",
        ),
    ] {
        let column = script.find('@').unwrap() + 1;
        let message = error(&session, &script.replace('@', "")).await.to_string();
        assert!(
            message.contains(&format!("line 1, column {column}\n")),
            "{script}\n{message}"
        );
        assert!(
            hint.is_empty() || message.ends_with(&format!("did you mean {hint}?")),
            "{message}"
        );
    }
}

/// Runs `test` on a thread with the stack that Rust and tokio give theirs by default.
fn on_a_small_stack<F: Future<Output = ()>>(test: impl FnOnce() -> F + Send + 'static) {
    let run = || {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        runtime.unwrap().block_on(test());
    };
    let thread = std::thread::Builder::new().stack_size(2 << 20).spawn(run);
    thread.unwrap().join().unwrap();
}

fn chain_rule(atoms: usize) -> String {
    let body: Vec<_> = (0..atoms)
        .map(|i| format!("s(?x{i}, ?x{})", i + 1))
        .collect();
    format!(
        "CREATE OR REPLACE MAPPING m AS {} -> t(?x0, ?Y)",
        body.join(", ")
    )
}

#[test]
fn statements_beyond_the_limits_are_refused() {
    on_a_small_stack(|| async {
        let session = session();
        rows(&session, TABLES).await;
        let many = |text: &str| text.repeat(5000);
        let (chain, nested) = ("a chain of more than 1000", "nested more than");
        for (script, expected) in [
            (format!("SELECT 1{}", many(" + 1")), chain),
            (format!("SELECT true{}", many(" OR 1 <= 2")), chain),
            (format!("SELECT 1{}", many("::INT")), chain),
            (format!("SELECT 1{}", many("!")), chain),
            (format!("SELECT a{}", many("[1]")), chain),
            (format!("SELECT 1{}", many(" IS NULL")), chain),
            (format!("SELECT {}1", many("INTERVAL ")), chain),
            (format!("SELECT 1{}", many(" UNION SELECT 1, 2")), chain),
            (format!("SELECT 1 FROM s{}", many(", s")), chain),
            (format!("{}SELECT 1", many("EXPLAIN ")), chain),
            (format!("SELECT {}1", many("(")), nested),
            (format!("SELECT {}1", many("CASE WHEN true THEN ")), nested),
            (format!("SELECT {}1 x", "CAST(".repeat(40)), nested),
            (
                format!("CREATE MAPPING m AS -> t(1, {}", many("f(")),
                nested,
            ),
            (format!("SELECT {}1", "INTERVAL ".repeat(900)), "error"),
            (chain_rule(1001), "more than 1000 atoms"),
            (
                " ".repeat((64 << 20) + 1),
                "larger than the limit of 64 MiB",
            ),
        ] {
            let message = format!("error: {}", error(&session, &script).await);
            assert!(
                message.contains(expected) && message.len() < 1000,
                "{message}"
            );
        }
    });
}

#[test]
fn deep_statements_within_the_limits_are_accepted() {
    on_a_small_stack(|| async {
        let session = session();
        rows(&session, TABLES).await;
        rows(&session, &chain_rule(300)).await;
        let text = format!("b{}", "::VARCHAR".repeat(900));
        let script = format!("CREATE MAPPING n AS FOR EACH s INSERT INTO t VALUES (a, {text})");
        rows(&session, &script).await;
        let list = format!("SELECT count(*) FROM (VALUES {}(0))", "(-1), ".repeat(2000));
        assert_eq!(rows(&session, &list).await, ["2001"]);
    });
}

/// Valid statements that touch no file, to be cut up and mixed.
const STATEMENTS: &[&str] = &[
    "CREATE OR REPLACE TARGET TABLE u ( id SURROGATE PRIMARY KEY , \"b\" DECIMAL ( 5 , 2 ) UNIQUE , a INT , CONSTRAINT k FOREIGN KEY ( a ) REFERENCES t ( a ) )",
    "CREATE OR REPLACE DEPENDENCY d ON t ( b ) DETERMINES ( a )",
    "CREATE OR REPLACE DEPENDENCY e AS t ( ?a , ?b ) , t ( ?c , ?b ) -> ?a = ?c , ?b = x-1 .",
    "CREATE OR REPLACE DEPENDENCY w AS t ( ?a , ?b ) , t ( ?c , ?d ) WHERE ?a < ?c AND soundex ( ?b ) = soundex ( ?d ) AND ?b = ?d -> FALSE",
    "CREATE OR REPLACE MAPPING x AS s ( ?a , ?b ) WHERE ?a <> ?b OR ?b IS NULL -> t ( ?a , ?C )",
    "CREATE OR REPLACE DEPENDENCY g AS t ( ?a , 'x' ) -> t ( ?a , f ( ?a , -1.5 ) )",
    "CREATE OR REPLACE MAPPING m PRIORITY ( ?b + 1 ) AS s ( ?a , ?b ) , public . s ( ?b , 1 ) -> t ( ?a , \"\u{e9}\" )",
    "CREATE OR REPLACE MAPPING n AS FOR EACH ( SELECT * FROM s ) EXISTS p , q INSERT INTO t ( a , b ) VALUES ( a + 1 , p ( q , b ) )",
    "CREATE OR REPLACE MAPPING o PRIORITY ( a ) AS INSERT INTO t SELECT a , a FROM s",
    "EXPLAIN CHASE FORMAT graphviz OPTIONS ( labels 'all' , compression 'zstd(3)' , max_rounds 3 )",
    "EXPLAIN ROW FROM t WHERE a = 1",
    "CERTAIN q ( ?a ) <- t ( ?a , ?b ) .",
    "DROP MAPPING IF EXISTS m ; SHOW SCRIPT ; SHOW DEPENDENCIES",
    "SELECT 'aws.secret_access_key' 'x' , 'a://b:c@d?token=\u{e9}' /* OPTIONS ( token */",
];

const SCRAPS: &[&str] = &[
    "'",
    "\"",
    "`",
    "$$",
    "$a$",
    "E'\\",
    "--",
    "/*",
    "/*!",
    "*/",
    "\n",
    "\r",
    "?",
    "\u{feff}",
    "\u{1f600}",
    "\0",
    "",
    "''",
    "\"\"",
];

#[test]
fn no_text_makes_a_statement_panic() {
    let pieces = STATEMENTS.iter().flat_map(|statement| statement.split(' '));
    let piece = prop_oneof![
        prop::sample::select(pieces.collect::<Vec<_>>()).prop_map(str::to_owned),
        prop::sample::select(SCRAPS).prop_map(str::to_owned),
        any::<char>().prop_map(String::from),
    ];
    let edits = prop::collection::vec((any::<prop::sample::Index>(), 0..3usize, piece), 1..4);
    let inputs = (
        prop::sample::select(STATEMENTS),
        edits,
        any::<prop::sample::Index>(),
        0..8,
    );
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let session = session();
    runtime.block_on(rows(&session, TABLES));
    let mut runner = TestRunner::new(Config {
        cases: 3000,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..Config::default()
    });
    let outcome = runner.run(&inputs, |(statement, edits, cut, shape)| {
        let mut words: Vec<_> = statement.split(' ').map(str::to_owned).collect();
        for (at, removed, piece) in edits {
            let at = at.index(words.len());
            words.splice(at..words.len().min(at + removed), [piece]);
        }
        if shape == 0 {
            words.truncate(cut.index(words.len()));
        }
        let mut script = words.join(" ");
        if shape == 1 {
            script = script
                .replace(" (", "(")
                .replace("( ", "(")
                .replace(" ,", ",");
        }
        if let Err(error) = runtime.block_on(batches(&session, &script)) {
            let message = error.to_string();
            prop_assert!(!message.contains("Internal error"), "{script}\n{message}");
        }
        Ok(())
    });
    outcome.unwrap();
}
