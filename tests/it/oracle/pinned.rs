//! Rows and labels never change, since users store the labels. Each script in `tests/fixtures/pinned`
//! starts with the digest of its result, as the first release wrote it.
//!
//! To check the digests against another build, set `DFCHASE_REFERENCE` to its binary.

use std::{env, fs};

use datafusion_chase::ChaseSession;
use xxhash_rust::xxh3::xxh3_128;

use crate::support::{Sandbox, batches, repository, rows, session, sorted_rows};

/// Of the names, columns and rows of the result's tables, in any order of the rows.
async fn digest(session: &ChaseSession) -> String {
    let mut lines = Vec::new();
    let tables = "SELECT table_name FROM information_schema.tables WHERE table_name ~ '^(t[0-9]+|_conflicts)$'";
    for table in rows(session, tables).await {
        let frame = session.context().table(&table).await.unwrap();
        let columns = frame
            .schema()
            .fields()
            .iter()
            .map(|field| field.name().as_str());
        lines.push(format!("{table}({})", Vec::from_iter(columns).join(", ")));
        lines.extend(sorted_rows(&frame.collect().await.unwrap()));
    }
    format!("{:032x}", xxh3_128(lines.join("\n").as_bytes()))
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_and_labels_are_those_of_the_first_release() {
    let (mut count, mut changed) = (0, Vec::new());
    for entry in fs::read_dir(repository().join("tests/fixtures/pinned")).unwrap() {
        let (path, sandbox, session) = (entry.unwrap().path(), Sandbox::new(), session());
        let text = fs::read_to_string(&path).unwrap();
        let mut script = text.replace("CHASE INTO 'out'", "CHASE");
        if let Ok(binary) = env::var("DFCHASE_REFERENCE") {
            sandbox.write("script.sql", &text);
            sandbox
                .shell(&format!("'{binary}' -q -f script.sql"))
                .success();
            script = format!("ATTACH RESULT '{}'", sandbox.path("out").display());
        }
        let found = match batches(&session, &script).await {
            Ok(_) => digest(&session).await,
            Err(error) => error.to_string(),
        };
        if !text.starts_with(&format!("-- digest: {found}\n")) {
            changed.push(format!("{}: {found}", path.display()));
        }
        count += 1;
    }
    assert!(
        changed.is_empty(),
        "these results changed:\n{}",
        changed.join("\n")
    );
    assert!(count >= 36);
}
