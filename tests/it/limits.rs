//! Short scripts that ask for endless plans, and input that never ends.

use std::io::Write;
use std::process::Stdio;

use crate::support::{Run, Sandbox, error, rows, session};

const FIRST: &str = "CREATE TABLE v0 AS SELECT nullif(value, 9) AS x FROM range(1, 2);
                     CREATE TARGET TABLE t (x BIGINT);";

/// `name AS (step)` for `v1` to `v{count}`, where `{}` in `step` is the one before.
fn steps(step: &str, count: usize) -> Vec<String> {
    let define = |i| format!("v{i} AS ({})", step.replace("{}", &format!("v{}", i - 1)));
    (1..=count).map(define).collect()
}

fn views(step: &str, count: usize) -> String {
    format!("CREATE VIEW {};", steps(step, count).join("; CREATE VIEW "))
}

fn with(step: &str, count: usize) -> String {
    format!(
        "WITH {} SELECT x FROM v{count}",
        steps(step, count).join(", ")
    )
}

#[tokio::test]
async fn plans_that_grow_out_of_bounds_are_refused() {
    let (steps, terms) = ("more than 50000 steps", "expressions here grow too large");
    let twice = "SELECT x FROM {} UNION ALL SELECT x FROM {}";
    let (doubled, ten) = ("SELECT x + x AS x FROM {}", with(twice, 10));
    let coalesce = "coalesce(".repeat(30) + "x" + &", x)".repeat(30);
    for (script, expected) in [
        (with(twice, 60), steps),
        (with("SELECT a.x FROM {} a, {} b", 60), steps),
        (
            with("SELECT x FROM {} WHERE x IN (SELECT x FROM {})", 60),
            steps,
        ),
        (with(twice, 15), steps),
        (
            format!("CREATE MAPPING m AS INSERT INTO t {}", with(twice, 15)),
            steps,
        ),
        (
            format!(
                "CREATE VIEW w AS {ten}; SELECT 1 FROM w{}",
                " UNION ALL SELECT 1 FROM w".repeat(20)
            ),
            steps,
        ),
        (
            format!(
                "CREATE VIEW w AS {ten}; CREATE MAPPING m AS {} -> t(?x)",
                ["w(?x)"; 20].join(", ")
            ),
            steps,
        ),
        (views(doubled, 70) + "SELECT * FROM v70 WHERE x > 0", terms),
        (with("SELECT x + 1 AS x FROM {} WHERE x > 0", 400), terms),
        (format!("SELECT {coalesce} FROM v0"), terms),
    ] {
        let message = error(&session(), &format!("{FIRST} {script}"))
            .await
            .to_string();
        assert!(
            message.contains(expected) && message.contains("CREATE TABLE name"),
            "{message}"
        );
    }
}

#[tokio::test]
async fn a_chain_of_views_ends_at_its_limit() {
    let session = session();
    let long = with("SELECT * FROM {}", 498);
    let script = format!(
        "{FIRST} CREATE VIEW a AS {long}; CREATE VIEW b AS SELECT * FROM a;
         CREATE TABLE last AS SELECT * FROM b; SELECT * FROM last"
    );
    assert_eq!(rows(&session, &script).await, ["1"]);
    let message = error(&session, "CREATE VIEW c AS SELECT * FROM b")
        .await
        .to_string();
    assert!(
        message.contains("a chain of more than 500 views"),
        "{message}"
    );
}

#[tokio::test]
async fn plans_that_only_look_large_run() {
    let coalesce = "coalesce(x, ".repeat(20) + "x" + &")".repeat(20);
    let shadowing = "(WITH v0 AS (SELECT a.x FROM v0 a, v0 b) SELECT x FROM v0)";
    for (script, expected) in [
        (with("SELECT x + x AS x FROM {}", 20), "1048576"),
        (format!("SELECT {coalesce} FROM v0"), "1"),
        (
            format!(
                "SELECT sum(x) FROM ({})",
                [shadowing; 20].join(" UNION ALL ")
            ),
            "20",
        ),
    ] {
        assert_eq!(
            rows(&session(), &format!("{FIRST} {script}")).await,
            [expected]
        );
    }
}

#[test]
fn an_endless_script_is_refused() {
    let sandbox = Sandbox::new();
    let mut command = sandbox.command();
    command.stdin(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    let (mut input, megabyte) = (child.stdin.take().unwrap(), " ".repeat(1 << 20));
    let taken = (0..200)
        .take_while(|_| input.write_all(megabyte.as_bytes()).is_ok())
        .count();
    drop(input);
    let message = Run::from(child.wait_with_output().unwrap()).failure(1);
    assert!(
        message.contains("larger than the limit of 64 MiB") && taken < 70,
        "{taken} {message}"
    );

    let message = sandbox.run(&["-f", "/dev/zero"]).failure(1);
    assert!(
        message.contains("/dev/zero is larger than the limit"),
        "{message}"
    );
}
