//! Inputs, flags and exit statuses.

use super::PEOPLE;
use crate::support::{Sandbox, code_blocks};

#[test]
fn files_and_commands_run_in_the_order_given() {
    let sandbox = Sandbox::new();
    sandbox.write("b.sql", "SELECT 2 AS b");
    let arguments = [
        "-c",
        "SELECT 1 AS a",
        "-f",
        "b.sql",
        "-c",
        "-- c\nSELECT 3 AS c",
        "-f",
        "-",
    ];
    let run = sandbox.pipe(
        &[&arguments[..], &["--format", "csv"]].concat(),
        "SELECT 4 AS d",
    );
    assert_eq!(run.success(), "a\n1\nb\n2\nc\n3\nd\n4\n");
}

#[test]
fn the_first_error_stops_the_run_and_names_its_place() {
    let sandbox = Sandbox::new();
    sandbox.write("bad.sql", "SELECT 1 AS a;\nSELEC 2;\nSELECT 3;");
    let run = sandbox.run(&["--format=csv", "-f", "bad.sql", "-c", "SELECT 4"]);
    assert_eq!(run.stdout, "a\n1\n");
    let message = run.failure(1);
    assert!(
        message.contains("error: ") && message.contains("bad.sql:2"),
        "{message}"
    );
}

#[test]
fn a_missing_file_is_named() {
    let message = Sandbox::new().run(&["-f", "absent.sql"]).failure(1);
    assert!(
        message.starts_with("error: cannot read absent.sql"),
        "{message}"
    );
}

#[test]
fn piped_input_runs_as_a_script_in_any_usual_encoding() {
    let sandbox = Sandbox::new();
    let text = "\u{feff}SELECT 'é' AS a;\r\n-- the end";
    let utf16: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.as_bytes(), &utf16] {
        assert_eq!(sandbox.pipe(&["--format=csv"], bytes).success(), "a\né\n");
    }
    assert_eq!(sandbox.run(&[]).success(), "");
}

#[test]
fn wrong_usage_has_status_2() {
    let sandbox = Sandbox::new();
    for arguments in [
        "--nonsense",
        "script.sql",
        "-c",
        "--format xml",
        "--threads 0",
        "-m lots",
        "-m 0",
        "-m nan",
        "--cluster localhost",
        "executor",
        "scheduler --bind 50050",
    ] {
        let run = sandbox.run(&arguments.split(' ').collect::<Vec<_>>());
        assert_eq!(run.stdout, "");
        assert!(run.failure(2).starts_with("error: "), "{arguments}");
    }
}

#[test]
fn no_solution_has_status_3() {
    let script = format!("{PEOPLE} INSERT INTO crm VALUES ('a@x', 'Eve'); CHASE");
    let message = Sandbox::new().sql(&script).failure(3);
    assert!(
        message.contains("Ada") && message.contains("Eve"),
        "{message}"
    );
}

#[test]
fn quiet_drops_timings_and_keeps_warnings() {
    let sandbox = Sandbox::new();
    let script = format!("{PEOPLE} INSERT INTO crm VALUES (NULL, 'Eve'); CHASE");
    let (loud, quiet) = (
        sandbox.run(&["-c", &script]),
        sandbox.run(&["-qc", &script]),
    );
    assert!(loud.stderr.contains("1 row in "), "{}", loud.stderr);
    assert!(!loud.stderr.contains(['\r', '\u{1b}']), "{}", loud.stderr);
    assert!(quiet.stderr.starts_with("warning: "), "{}", quiet.stderr);
    assert!(!quiet.stderr.contains("1 row in "), "{}", quiet.stderr);
    assert_eq!(loud.success(), quiet.success());
}

fn setting(flags: &[&str], name: &str) -> String {
    let show = format!("SHOW datafusion.{name}");
    let run = Sandbox::new().pipe(&[flags, &["--format=csv"]].concat(), show);
    run.success().trim().rsplit(',').next().unwrap().to_owned()
}

#[test]
fn flags_set_partitions_memory_and_joins() {
    assert_eq!(
        setting(&["--threads", "3"], "execution.target_partitions"),
        "3"
    );
    assert_eq!(setting(&["-m", "0.25g"], "runtime.memory_limit"), "256M");
    assert_eq!(
        setting(&["--memory-limit", "512MB"], "runtime.memory_limit"),
        "512M"
    );
    assert_eq!(
        setting(&["-m", "1g"], "optimizer.prefer_hash_join"),
        "false"
    );
    assert_eq!(setting(&[], "optimizer.prefer_hash_join"), "true");
    assert_ne!(setting(&[], "runtime.memory_limit"), "unlimited");
    assert_ne!(setting(&[], "runtime.max_temp_directory_size"), "100G");
}

#[test]
fn running_out_of_memory_names_the_flag() {
    let query = "SELECT array_agg(value) FROM generate_series(1, 1000000)";
    let message = Sandbox::new().run(&["-m", "1m", "-c", query]).failure(1);
    assert!(message.contains("--memory-limit"), "{message}");
}

#[test]
#[cfg(not(feature = "cluster"))]
fn a_build_without_the_cluster_says_how_to_get_one() {
    let sandbox = Sandbox::new();
    for arguments in [
        "scheduler",
        "executor --scheduler 127.0.0.1:1",
        "--cluster 127.0.0.1:1",
    ] {
        let run = sandbox.run(&arguments.split(' ').collect::<Vec<_>>());
        assert!(run.failure(1).contains("--features cluster"));
    }
}

#[test]
fn the_examples_of_the_manual_run() {
    let sandbox = Sandbox::new().with_examples();
    for block in code_blocks("docs/command-line.md", "sh") {
        sandbox.shell(&block).success();
    }
    let graph = std::fs::read_to_string(sandbox.path("conflicts.dot")).unwrap();
    assert!(graph.contains("graph"), "{graph}");
}
