//! Lasting ids in Delta tables that others look after.

use std::fs;

use super::writing::rewrite_and_vacuum;
use super::{Table, table};
use crate::crashes::{kill, start};
use crate::lasting::{Nights, STITCH, changes, id_of, links};
use crate::s3_server::{Fault, S3Server, files_under};

const KEPT: &str = "keep_ids true, format 'delta'";

#[tokio::test]
async fn ids_outlast_optimize_and_vacuum() {
    for format in ["binary", "hex"] {
        let nights = Nights::new();
        let options = format!(", {KEPT}, id_format '{format}'");
        let first = nights
            .run_with(&(links("a-b c-d", 0) + STITCH), &options)
            .await;
        let ids = [id_of(&first, "a").await, id_of(&first, "c").await];
        for note in 1..3 {
            for name in ["identity", "_retired_ids"] {
                rewrite_and_vacuum(&table(&nights.out(), name), false).await;
            }
            let session = nights.run(&(links("a-b b-c c-d", note) + STITCH)).await;
            assert_eq!(Some(&id_of(&session, "a").await), ids.iter().min());
            let logged = table(&nights.out(), "_id_changes").rows("").await;
            assert_eq!(
                (logged.len(), changes(&session).await.len()),
                (2 - note, 2 - note)
            );
            assert_eq!(table(&nights.out(), "_retired_ids").rows("").await.len(), 1);
        }
        assert!(!nights.out().join("_staging").exists());
    }
}

/// Deletes the data files that the newest commit did not add.
fn vacuum(table: &Table) {
    let added = table.actions(table.versions() - 1, "add");
    for name in files_under(&table.0) {
        if !name.starts_with('_') && !added.iter().any(|add| add["path"] == name.as_str()) {
            fs::remove_file(table.0.join(name)).unwrap();
        }
    }
}

#[test]
fn ids_outlast_a_vacuum_after_a_killed_run() {
    for before in [KEPT, "keep_ids true"] {
        let server = S3Server::start();
        let (sandbox, out) = (server.sandbox(), server.path("out"));
        let night = |note: usize, options: &str| {
            let chase = format!("CHASE INTO 's3://lake/out' OPTIONS (overwrite true, {options})");
            format!("{} {STITCH} {chase}", links("a-b", note))
        };
        let ids = || {
            let query = "ATTACH RESULT 's3://lake/out'; SELECT * FROM identity ORDER BY 1";
            sandbox.sql(query).success()
        };
        sandbox.sql(&night(0, before)).success();
        let first = ids();
        let manifest_write = "PUT /lake/out/_manifest.json";
        server.inject(move |request| (request == manifest_write).then_some(Fault::Hold));
        let killed = start(&sandbox, &night(1, KEPT));
        server.wait_until_held();
        server.heal();
        kill(killed);
        vacuum(&table(&out, "identity"));
        assert_eq!(ids(), first);
        sandbox.sql(&night(2, KEPT)).success();
        assert_eq!(ids(), first);
        assert_eq!(files_under(&out.join("_staging")), [""; 0]);
    }
}

#[test]
fn a_killed_first_run_is_no_lost_result() {
    let server = S3Server::start();
    let sandbox = server.sandbox();
    let chase = format!("CHASE INTO 's3://lake/out' OPTIONS (overwrite true, {KEPT})");
    let script = format!("{} {STITCH} {chase}", links("a-b", 0));
    server.inject(|request| (request == "PUT /lake/out/_manifest.json").then_some(Fault::Hold));
    let killed = start(&sandbox, &script);
    server.wait_until_held();
    server.heal();
    kill(killed);
    // Locally, a run sweeps before it looks for ids.
    let local = script.replace("s3://lake/out", server.path("out").to_str().unwrap());
    sandbox.sql(&local).success();
    fs::remove_file(server.path("out/_manifest.json")).unwrap();
    assert!(sandbox.sql(&local).failure(1).contains("no manifest"));
}
