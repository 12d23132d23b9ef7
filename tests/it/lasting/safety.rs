//! Ids cannot be computed again, so no failure may lose them or start afresh.

use std::fs;

use super::{Nights, STITCH, id_of, links, warnings};
use crate::crashes::{S3, kill, start, start_held};
use crate::publishing::{assert_tidy, manifest, named_files};
use crate::s3_server::{Fault, S3Server, files_under};
use crate::sources::assert_mentions;
use crate::support::{Run, Sandbox, error, rows, session};

fn night(note: usize, location: &str, options: &str) -> String {
    let sources = links("a-b c-d", note);
    format!("{sources} {STITCH} CHASE INTO '{location}' OPTIONS (overwrite true, {options});")
}

fn ids(sandbox: &Sandbox, location: &str) -> String {
    let query = format!("ATTACH RESULT '{location}'; SELECT * FROM identity ORDER BY 1");
    sandbox.sql(&query).success()
}

#[tokio::test]
async fn an_unreadable_result_is_never_a_fresh_start() {
    let script = links("a-b c-d", 0) + STITCH;
    for (file, contents) in [
        ("_manifest.json", None),
        ("_manifest.json", Some("{")),
        ("identity/", None),
        ("identity/", Some("not Parquet")),
        ("_retired_ids/", Some("not Parquet")),
    ] {
        let nights = Nights::new();
        nights.run(&script).await;
        let out = nights.out();
        let mut names = named_files(&out).into_iter();
        let name = names.find(|name| name.starts_with(file));
        let path = out.join(name.as_deref().unwrap_or(file));
        match contents {
            Some(contents) => fs::write(path, contents).unwrap(),
            None => fs::remove_file(path).unwrap(),
        }
        let before = files_under(&out);
        for options in ["", ", keep_ids true"] {
            let message = error(&session(), &(script.clone() + &nights.chase(options))).await;
            let cause = if contents == Some("{") {
                "damaged"
            } else {
                "cannot keep the ids"
            };
            assert_mentions(&message.to_string(), &[cause]);
            assert_eq!(files_under(&out), before);
        }
    }
}

#[tokio::test]
async fn options_that_cannot_keep_ids_are_refused() {
    let (nights, session) = (Nights::new(), session());
    rows(&session, &(links("a-b", 0) + STITCH)).await;
    let from = format!(", ids_from '{}'", nights.out().join("None").display());
    for (chase, words) in [
        (
            "CHASE OPTIONS (keep_ids true)".to_owned(),
            "needs a location",
        ),
        (nights.chase(&from), "/None'"),
        (
            nights.chase(&format!("{from}, keep_ids false")),
            "keep_ids is false",
        ),
    ] {
        assert_mentions(&error(&session, &chase).await.to_string(), &[words]);
    }
}

#[tokio::test]
async fn giving_up_kept_ids_warns() {
    let nights = Nights::new();
    let id = id_of(&nights.run(&(links("a-b", 0) + STITCH)).await, "a").await;
    let script = links("a-b", 1) + STITCH;
    let session = nights.run_with(&script, ", keep_ids false").await;
    assert_mentions(&warnings(&session), &["keep_ids false discards"]);
    assert_ne!(id_of(&session, "a").await, id);
    assert!(manifest(&nights.out()).get("generation").is_none());
    assert_tidy(&nights.out(), &[]);
    assert_eq!(
        warnings(&nights.run_with(&script, ", keep_ids false").await),
        ""
    );
}

#[test]
fn going_back_to_an_old_generation_warns_and_can_be_gated() {
    let sandbox = Sandbox::new();
    sandbox.sql(&night(0, "copy", "keep_ids true")).success();
    for options in ["ids_from 'copy'", "ids_from 'copy'", "keep_ids true"] {
        let run = sandbox.sql(&night(1, "out", options));
        assert_eq!(run.stderr, "");
    }
    for options in ["ids_from 'copy'", "keep_ids false"] {
        let gated = night(2, "out", &format!("{options}, fail_on 'lost_ids'"));
        assert_mentions(&sandbox.sql(&gated).failure(1), &["generation 3"]);
        assert_eq!(manifest(&sandbox.path("out"))["generation"], 3);
    }
}

#[test]
fn a_killed_run_on_s3_leaves_the_ids_whole() {
    for generations in [0, 1] {
        let server = S3Server::start();
        let (sandbox, out) = (server.sandbox(), server.path("out"));
        sandbox.sql(&night(0, "local", "keep_ids true")).success();
        if generations == 1 {
            sandbox.sql(&night(0, S3, "keep_ids true")).success();
        }
        let killed = night(9, S3, "keep_ids true");
        kill(start_held(&server, &sandbox, &killed));
        let next = night(generations, S3, "keep_ids true");
        sandbox.sql(&next).success();
        assert_eq!(ids(&sandbox, S3), ids(&sandbox, "local"));
        assert_eq!(manifest(&out)["generation"], generations + 1);
        assert_tidy(&out, &[]);
    }
}

#[test]
fn an_outraced_run_on_s3_publishes_nothing() {
    let server = S3Server::start();
    let (sandbox, out) = (server.sandbox(), server.path("out"));
    sandbox.sql(&night(0, S3, "keep_ids true")).success();
    let first = ids(&sandbox, S3);
    let slow = start_held(&server, &sandbox, &night(2, S3, "keep_ids true"));
    sandbox.sql(&night(3, S3, "keep_ids true")).success();
    server.release();
    let message = Run::from(slow.wait_with_output().unwrap()).failure(1);
    assert_mentions(&message, &["another run published a result"]);
    assert_eq!(ids(&sandbox, S3), first);
    assert_eq!(manifest(&out)["generation"], 2);
    assert_tidy(&out, &[]);
}

#[test]
fn without_conditional_writes_a_run_never_passes_one_that_is_held_up() {
    let server = S3Server::start();
    server.ignore_conditions();
    let (sandbox, out) = (server.sandbox(), server.path("out"));
    sandbox.sql(&night(0, S3, "keep_ids true")).success();
    let slow = start_held(&server, &sandbox, &night(1, S3, "keep_ids true"));
    let message = sandbox.sql(&night(2, S3, "keep_ids true")).failure(1);
    assert_mentions(&message, &["could still replace the ids", "/_publishing"]);
    assert_eq!(manifest(&out)["generation"], 1);
    server.release();
    Run::from(slow.wait_with_output().unwrap()).success();
    assert_eq!(manifest(&out)["generation"], 2);
    assert_tidy(&out, &[]);
}

#[test]
fn a_run_fails_if_the_result_that_gave_its_ids_is_replaced() {
    let server = S3Server::start();
    let sandbox = server.sandbox();
    sandbox.sql(&night(0, "earlier", "keep_ids true")).success();
    let is_staging = |request: &str| request.starts_with("PUT") && request.contains("/part-");
    server.inject(move |request| is_staging(request).then_some(Fault::Hold));
    let slow = start(&sandbox, &night(1, S3, "ids_from 'earlier'"));
    server.wait_until_held();
    server.heal();
    sandbox.sql(&night(2, "earlier", "keep_ids true")).success();
    server.release();
    let message = Run::from(slow.wait_with_output().unwrap()).failure(1);
    assert_mentions(&message, &["another run replaced the result at 'earlier'"]);
    assert_eq!(files_under(&server.path("out")), [""; 0]);
    sandbox.sql(&night(1, S3, "ids_from 'earlier'")).success();
    assert_eq!(ids(&sandbox, S3), ids(&sandbox, "earlier"));
    assert_eq!(manifest(&server.path("out"))["generation"], 3);
}
