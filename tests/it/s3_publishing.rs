//! Publishing to an S3 server that lies, loses answers, refuses to delete or ignores conditions.

use std::fs::File;
use std::process::Child;
use std::time::{Duration, SystemTime};

use crate::crashes::{S3, chase, kill, published, start, start_held};
use crate::publishing::{OVERWRITE, assert_tidy, named_files};
use crate::s3_server::{Fault, S3Server, files_under, wait_until};
use crate::sources::assert_mentions;
use crate::support::{Run, Sandbox};

const ERROR_IN_200: Fault =
    Fault::Lie("<?xml version=\"1.0\"?>\n<Error><Code>ServiceUnavailable</Code></Error>");
const MANIFEST_WRITE: &str = "PUT /lake/out/_manifest.json";

/// A server whose location holds the result 1.
fn with_result() -> (S3Server, Sandbox) {
    let server = S3Server::start();
    let sandbox = server.sandbox().env("AWS_MAX_ATTEMPTS", "2");
    sandbox.sql(&chase(1, S3, "")).success();
    (server, sandbox)
}

fn finish(child: Child) -> Run {
    child.wait_with_output().unwrap().into()
}

/// Gives each request of an overwrite in turn this `fault`, and returns those that it harmed:
/// their run failed or warned.
async fn requests_harmed_by(fault: Fault) -> Vec<String> {
    let (server, sandbox) = with_result();
    let (out, mut harmed) = (server.path("out"), Vec::new());
    for at in 0.. {
        let (old, new) = (published(&out).await, at + 2);
        server.take_requests();
        let mut numbers = 0..;
        server.inject(move |_| (numbers.next() == Some(at)).then_some(fault));
        let run = sandbox.sql(&chase(new, S3, OVERWRITE));
        let Some(request) = server.take_requests().into_iter().nth(at) else {
            assert!(at > 15, "only {at} requests were seen");
            break;
        };
        let expected = if run.status == Some(0) { new } else { old };
        assert_eq!(published(&out).await, expected, "{request}: {run:?}");
        if !run.stderr.is_empty() {
            harmed.push(request);
            server.heal();
            sandbox.sql(&chase(1, S3, OVERWRITE)).success();
        }
        assert_tidy(&out, &[]);
    }
    harmed
}

#[tokio::test]
async fn a_lost_answer_to_any_request_does_no_harm() {
    assert_eq!(requests_harmed_by(Fault::LoseAnswer).await, [""; 0]);
}

#[tokio::test]
async fn a_timeout_of_any_request_does_no_harm() {
    let harmed = requests_harmed_by(Fault::Refuse(400, "RequestTimeout")).await;
    assert_eq!(harmed, [""; 0]);
}

#[tokio::test]
async fn an_error_in_any_answer_of_200_leaves_one_whole_result() {
    let mut harmed = requests_harmed_by(ERROR_IN_200).await;
    // The body of a download is the file, whatever it says.
    harmed.retain(|request| request != "GET /lake/out/_manifest.json");
    assert_eq!(harmed, [""; 0]);
}

#[tokio::test]
async fn an_empty_answer_to_any_request_leaves_one_whole_result() {
    let harmed = requests_harmed_by(Fault::Lie("")).await;
    assert!(harmed.iter().any(|request| request == MANIFEST_WRITE));
    let is_copy = |request: &String| request.contains("/out/a/");
    assert!(!harmed.iter().any(is_copy), "{harmed:?}");
}

#[tokio::test]
async fn a_copy_that_is_never_made_fails_the_run() {
    let (server, sandbox) = with_result();
    for (fault, words) in [
        (ERROR_IN_200, "ServiceUnavailable"),
        (Fault::Lie(""), "has no such file"),
        (Fault::Lie("<CopyObjectResult/>"), "has no such file"),
    ] {
        server.inject(move |request| request.starts_with("PUT /lake/out/b/").then_some(fault));
        let message = sandbox.sql(&chase(2, S3, OVERWRITE)).failure(1);
        assert_mentions(&message, &[words]);
        assert_eq!(published(&server.path("out")).await, 1);
        assert_tidy(&server.path("out"), &[]);
    }
}

#[tokio::test]
async fn a_conflict_on_the_first_manifest_is_tried_again() {
    let server = S3Server::start();
    let mut conflict = Some(Fault::Refuse(409, "ConditionalRequestConflict"));
    server.inject(move |request| conflict.take_if(|_| request == MANIFEST_WRITE));
    server.sandbox().sql(&chase(1, S3, "")).success();
    let requests = server.take_requests().into_iter();
    assert_eq!(requests.filter(|line| line == MANIFEST_WRITE).count(), 2);
    assert_tidy(&server.path("out"), &[]);
}

#[tokio::test]
async fn files_that_cannot_be_deleted_are_named_in_a_warning() {
    let (server, sandbox) = with_result();
    let out = server.path("out");
    let deleted = "<DeleteResult><Deleted><Key>k</Key></Deleted></DeleteResult>";
    for (fault, cause) in [
        (Fault::Refuse(403, "AccessDenied"), "permissions"),
        (Fault::Lie(deleted), "reported them deleted"),
    ] {
        let old = named_files(&out);
        server.inject(move |request| request.ends_with("?delete").then_some(fault));
        let run = sandbox.sql(&chase(2, S3, OVERWRITE));
        assert_mentions(&run.stderr, &["warning", cause, &old[0], &old[1]]);
        assert!(!run.stderr.contains(&named_files(&out)[0]));
        run.success();
        assert_eq!(published(&out).await, 2);
        server.heal();
        assert_eq!(sandbox.sql(&chase(1, S3, OVERWRITE)).stderr, "");
        assert_tidy(&out, &[]);
    }
}

#[tokio::test]
async fn of_two_runs_without_conditional_writes_one_wins() {
    for (setting, options) in [("disabled", ""), ("etag", ""), ("etag", OVERWRITE)] {
        let server = S3Server::start();
        server.ignore_conditions();
        let sandbox = server.sandbox().env("AWS_CONDITIONAL_PUT", setting);
        if options == OVERWRITE {
            sandbox.sql(&chase(0, S3, "")).success();
        }
        server.inject(|request| request.ends_with("/_publishing").then_some(Fault::Hold));
        let children = [1, 2].map(|n| start(&sandbox, &chase(n, S3, options)));
        wait_until(|| server.held() == 2);
        server.heal();
        server.release();
        let [first, second] = children.map(finish);
        let (winner, loser) = match published(&server.path("out")).await {
            1 => (first, second),
            _ => (second, first),
        };
        winner.success();
        assert_mentions(&loser.failure(1), &["another run published a result"]);
        assert_tidy(&server.path("out"), &[]);
    }
}

#[tokio::test]
async fn a_manifest_that_lands_late_and_unconditionally_names_a_whole_result() {
    let (server, sandbox) = with_result();
    server.ignore_conditions();
    let slow = start_held(&server, &sandbox, &chase(2, S3, OVERWRITE));
    let quick = sandbox.sql(&chase(3, S3, OVERWRITE));
    assert_mentions(&quick.stderr, &["warning", "killed or held up", "a/part-"]);
    quick.success();
    assert_eq!(published(&server.path("out")).await, 3);
    server.release();
    finish(slow).success();
    assert_eq!(published(&server.path("out")).await, 2);
    assert_tidy(&server.path("out"), &[]);
}

#[tokio::test]
async fn the_flag_of_a_killed_run_expires() {
    let (server, sandbox) = with_result();
    server.ignore_conditions();
    kill(start_held(&server, &sandbox, &chase(2, S3, OVERWRITE)));
    let out = server.path("out");
    let mut names = files_under(&out).into_iter();
    let flag = names.find(|name| name.ends_with("/_publishing")).unwrap();
    let long_ago = SystemTime::now() - Duration::from_secs(2 * 3600);
    let flag = File::options().write(true).open(out.join(flag));
    flag.unwrap().set_modified(long_ago).unwrap();
    assert_eq!(sandbox.sql(&chase(3, S3, OVERWRITE)).stderr, "");
    assert_eq!(published(&out).await, 3);
    assert_tidy(&out, &[]);
}
