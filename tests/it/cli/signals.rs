//! Scripts that are ended from outside.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{ENDLESS, slow_to_plan};
use crate::support::{Run, Sandbox};

fn start(sandbox: &Sandbox, arguments: &[&str]) -> Child {
    let mut command = sandbox.command();
    command
        .args(arguments)
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command.spawn().unwrap()
}

fn holds_a_file(path: &Path) -> bool {
    let entries = fs::read_dir(path).into_iter().flatten().flatten();
    path.is_file() || entries.into_iter().any(|entry| holds_a_file(&entry.path()))
}

/// Sends `signal` once the script has spilled, and checks that it leaves no file.
fn end_while_spilling(script: &str, signal: Signal) -> Run {
    let sandbox = Sandbox::new();
    let mut child = start(&sandbox, &["-q", "--threads=2", "-m", "32m", "-c", script]);
    let deadline = Instant::now() + Duration::from_secs(120);
    while !holds_a_file(&sandbox.tmp()) && Instant::now() < deadline {
        if child.try_wait().unwrap().is_some() {
            return child.wait_with_output().unwrap().into();
        }
        thread::sleep(Duration::from_millis(10));
    }
    let spilled = holds_a_file(&sandbox.tmp());
    kill(Pid::from_raw(child.id() as i32), signal).unwrap();
    let run = child.wait_with_output().unwrap().into();
    assert!(spilled, "{run:?}");
    assert_eq!(fs::read_dir(sandbox.tmp()).unwrap().count(), 0);
    assert!(!holds_a_file(&sandbox.path("")));
    run
}

#[test]
fn an_interrupted_chase_leaves_no_spill_file_and_no_output() {
    let script = format!("{ENDLESS} CHASE INTO 'out'; SELECT 1");
    let run = end_while_spilling(&script, Signal::SIGINT);
    assert_eq!(run.stdout, "");
    assert_eq!(run.failure(130), "interrupted\n");
}

#[test]
fn a_terminated_query_leaves_no_spill_file() {
    let sort = "SELECT * FROM generate_series(1, 1000000000000) ORDER BY value % 2";
    assert_eq!(
        end_while_spilling(sort, Signal::SIGTERM).failure(143),
        "terminated\n"
    );
}

#[test]
fn a_signal_ends_planning_and_cleans_up() {
    let sandbox = Sandbox::new();
    // The sort leaves a folder for spill files, which lasts as long as the session.
    let sort = "CREATE TABLE few AS SELECT * FROM (SELECT value % 1000 AS v FROM range(2000000) ORDER BY 1 OFFSET 1999999)";
    let arguments = [
        "-q",
        "--format=csv",
        "--threads=1",
        "-m",
        "16m",
        "-c",
        sort,
        "-c",
        &slow_to_plan(),
    ];
    let mut child = start(&sandbox, &arguments);
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap() == "ready"));
    assert_eq!(fs::read_dir(sandbox.tmp()).unwrap().count(), 1);
    thread::sleep(Duration::from_millis(500));
    kill(Pid::from_raw(child.id() as i32), Signal::SIGTERM).unwrap();
    let run = Run::from(child.wait_with_output().unwrap());
    assert_eq!(run.failure(143), "terminated\n");
    assert_eq!(fs::read_dir(sandbox.tmp()).unwrap().count(), 0);
}

/// Runs `script` after an endless query, whose reader leaves after one line.
fn close_pipe(format: &str, script: &str) -> Run {
    let sandbox = Sandbox::new();
    let script = format!("SELECT * FROM generate_series(1, 1000000000000); {script}");
    let mut child = start(&sandbox, &["--format", format, "-c", &script]);
    let first_line = BufReader::new(child.stdout.take().unwrap()).lines().next();
    assert!(first_line.is_some());
    child.wait_with_output().unwrap().into()
}

#[test]
fn a_closed_pipe_ends_the_run_quietly() {
    for format in ["table", "csv", "nd-json"] {
        assert_eq!(close_pipe(format, "-- nothing more").failure(0), "");
    }
}

#[test]
fn a_closed_pipe_is_no_success_if_statements_were_left() {
    assert_eq!(close_pipe("csv", "SELECT 1").failure(141), "");
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_disk_is_an_error() {
    let message = Sandbox::new()
        .shell("dfchase -c 'SELECT 1' > /dev/full")
        .failure(1);
    assert!(
        message.starts_with("error: cannot write to standard output"),
        "{message}"
    );
}
