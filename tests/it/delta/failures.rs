//! Failing stores, `kill -9` and racing runs leave every version of every table whole.

use std::path::Path;
use std::process::Child;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use object_store::local::LocalFileSystem;

use super::writing::rewrite_and_vacuum;
use super::{DELTA, table};
use crate::crashes::{Failing, Failure, S3, chase, kill, published, start};
use crate::s3_server::{Fault, S3Server, files_under};
use crate::sources::assert_mentions;
use crate::support::{Run, Sandbox, batches, rows, session};

/// What Delta readers see in the two tables.
async fn newest(out: &Path) -> [String; 2] {
    let mut seen = [String::new(), String::new()];
    for (name, seen) in ["a", "b"].into_iter().zip(&mut seen) {
        if table(out, name).versions() > 0 {
            *seen = table(out, name).rows("").await.join(",");
        }
    }
    seen
}

/// Checks that both tables hold the result `n`, that no version lacks a file, and that every file
/// is in some version.
async fn assert_right(out: &Path, n: usize, case: &str) {
    assert_eq!(newest(out).await, [n, n].map(|n| n.to_string()), "{case}");
    let mut logged = vec!["_manifest.json".to_owned()];
    for name in ["a", "b"] {
        let table = table(out, name);
        let adds = (0..table.versions()).flat_map(|version| table.actions(version, "add"));
        logged.extend(adds.map(|add| format!("{name}/{}", add["path"].as_str().unwrap())));
    }
    logged.sort();
    logged.dedup();
    let mut files = files_under(out);
    files.retain(|name| !name.contains("_delta_log"));
    assert_eq!(files, logged, "{case}");
}

async fn fail_at_every_local_call(failure: Failure, before: Option<&str>) {
    for at in 0.. {
        let sandbox = Sandbox::new();
        let (out, case) = (sandbox.path("out"), format!("{failure:?} at {at}"));
        let (location, healthy) = (out.to_str().unwrap(), session());
        if let Some(options) = before {
            rows(&healthy, &chase(1, location, options)).await;
        }
        let (calls, failing) = (Arc::new(AtomicUsize::new(0)), session());
        let store = Failing {
            disk: LocalFileSystem::new(),
            calls: Arc::clone(&calls),
            at,
            failure,
        };
        (failing.context()).register_object_store(&"file://".parse().unwrap(), Arc::new(store));
        let succeeded = batches(&failing, &chase(2, location, DELTA)).await.is_ok();
        if succeeded || before.is_some() {
            assert_eq!(published(&out).await, 1 + usize::from(succeeded), "{case}");
        }
        let old = if before == Some(DELTA) { "1" } else { "" };
        for seen in newest(&out).await {
            let may_be_new = succeeded || failure == Failure::ForGood;
            assert!(
                seen == "2" && may_be_new || seen == old && !succeeded,
                "{case}: {seen}"
            );
        }
        let options = match out.join("_manifest.json").exists() {
            true => DELTA,
            false => "OPTIONS (format 'delta')",
        };
        rows(&healthy, &chase(3, location, options)).await;
        assert_right(&out, 3, &case).await;
        if calls.load(SeqCst) <= at {
            assert!(at > 20, "only {at} calls were seen");
            break;
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_failed_run_takes_its_commits_back() {
    fail_at_every_local_call(Failure::AfterEffect, Some(DELTA)).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_crash_at_any_call_is_put_right_by_the_next_run() {
    fail_at_every_local_call(Failure::ForGood, Some(DELTA)).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_failed_first_run_does_not_block_the_next() {
    fail_at_every_local_call(Failure::Once, None).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_parquet_result_outlasts_a_crash_on_the_way_to_delta() {
    fail_at_every_local_call(Failure::ForGood, Some("")).await;
}

fn with_result() -> (S3Server, Sandbox) {
    let server = S3Server::start();
    let sandbox = server.sandbox();
    sandbox.sql(&chase(1, S3, DELTA)).success();
    (server, sandbox)
}

/// Starts a run of the result 9, and returns when it is about to write a file below `name`.
fn start_held(server: &S3Server, sandbox: &Sandbox, name: &str) -> Child {
    let write = format!("PUT /lake/out/{name}");
    server.inject(move |request| request.starts_with(&write).then_some(Fault::Hold));
    let child = start(sandbox, &chase(9, S3, DELTA));
    server.wait_until_held();
    server.heal();
    child
}

#[tokio::test]
async fn a_kill_between_two_commits_leaves_the_old_result() {
    let (server, sandbox) = with_result();
    let out = server.path("out");
    rewrite_and_vacuum(&table(&out, "a"), false).await;
    kill(start_held(&server, &sandbox, "b/_delta_log"));
    assert_eq!(newest(&out).await, ["9", "1"]);
    assert_eq!(published(&out).await, 1);
    sandbox.sql(&chase(2, S3, DELTA)).success();
    assert_eq!(newest(&out).await, ["2", "2"]);
    assert_eq!(table(&out, "a").rows("OPTIONS (version 2)").await, ["9"]);
}

#[tokio::test]
async fn of_two_racing_runs_the_tables_show_the_winner() {
    let (server, sandbox) = with_result();
    let out = server.path("out");
    let moments = ["a/part", "a/_delta_log", "b/_delta_log", "_manifest.json"];
    for (winner, moment) in (2..).zip(moments) {
        let slow = start_held(&server, &sandbox, moment);
        sandbox.sql(&chase(winner, S3, DELTA)).success();
        server.release();
        let message = Run::from(slow.wait_with_output().unwrap()).failure(1);
        assert_mentions(&message, &["another run published a result"]);
        assert_eq!(published(&out).await, winner);
        assert_right(&out, winner, moment).await;
    }
}

/// The loser reads the logs after the winner has committed, and so commits on top of it.
#[tokio::test]
async fn a_run_that_commits_last_and_loses_restores_the_winners_rows() {
    let (server, sandbox) = with_result();
    let out = server.path("out");
    let winner = start_held(&server, &sandbox, "_manifest.json");
    let (reached, wait) = std::sync::mpsc::channel();
    // The loser keeps trying to commit until the winner is done.
    let manifest = out.join("_manifest.json");
    let before = std::fs::read(&manifest).unwrap();
    server.inject(move |request| {
        let waits = request.starts_with("PUT /lake/out/b/_delta_log")
            && std::fs::read(&manifest).unwrap() == before;
        waits.then(|| {
            reached.send(()).ok();
            Fault::Refuse(503, "SlowDown")
        })
    });
    let loser = start(&sandbox, &chase(5, S3, DELTA));
    wait.recv().unwrap();
    server.release();
    Run::from(winner.wait_with_output().unwrap()).success();
    Run::from(loser.wait_with_output().unwrap()).failure(1);
    assert_eq!(table(&out, "a").rows("OPTIONS (version 2)").await, ["5"]);
    assert_eq!(newest(&out).await, ["9", "9"]);
    rewrite_and_vacuum(&table(&out, "a"), false).await;
    assert_eq!(published(&out).await, 9);
}

#[tokio::test]
async fn a_commit_is_read_back_whatever_the_store_answers() {
    let (server, sandbox) = with_result();
    let out = server.path("out");
    for (fault, status) in [(Fault::LoseAnswer, 0), (Fault::Lie(""), 1)] {
        let mut once = Some(fault);
        server
            .inject(move |request| once.take_if(|_| request.starts_with("PUT /lake/out/b/_delta")));
        let run = sandbox.sql(&chase(2 + status, S3, DELTA));
        assert_eq!(run.status, Some(status as i32), "{run:?}");
        assert_eq!(newest(&out).await, ["2", "2"]);
    }
    server.ignore_conditions();
    sandbox.sql(&chase(4, S3, DELTA)).success();
    assert_right(&out, 4, "without conditions").await;
}
