//! Joins, results and spill files under a memory limit.

use crate::support::{Sandbox, Setup, rows};

/// Each side is 50 MB. Under a limit of 20 MB, not even half of one makes a hash table.
const LARGE_JOIN: &str = "
    CREATE VIEW s AS SELECT value AS k, repeat('x', 120) || value AS v FROM range(360000);
    CREATE TARGET TABLE t (k BIGINT PRIMARY KEY, same BOOLEAN);
    CREATE MAPPING m AS INSERT INTO t SELECT a.k, a.v = b.v FROM s a JOIN s b USING (k);
    EXPLAIN ANALYZE CHASE; SELECT count(*) FROM t WHERE same";

#[test]
fn spill_files_are_removed_after_success_and_failure() {
    let sandbox = Sandbox::new();
    for (value, status) in [("value % 30000", 0), ("value", 3)] {
        let script = format!(
            "CREATE TARGET TABLE t (k BIGINT PRIMARY KEY, v VARCHAR);
             CREATE MAPPING m AS INSERT INTO t SELECT value % 30000, repeat('x', 40) || ({value}) FROM range(60000);
             EXPLAIN ANALYZE CHASE INTO 'out{status}'"
        );
        let run = sandbox.run(&["-m", "2m", "-c", &script]);
        assert_eq!(run.status, Some(status), "{}", run.stderr);
        let mut chases = run
            .stdout
            .lines()
            .filter(|line| line.contains("SaturationChaseExec"));
        assert_eq!(
            chases.any(|line| !line.contains("spill_count=0")),
            status == 0,
            "{}",
            run.stdout
        );
        assert_eq!(std::fs::read_dir(sandbox.tmp()).unwrap().count(), 0);
    }
}

#[test]
fn a_disk_that_cannot_take_a_spill_is_a_clear_error() {
    let script = "SET datafusion.runtime.max_temp_directory_size = '100K';
        CREATE TARGET TABLE t (k BIGINT PRIMARY KEY, v VARCHAR);
        CREATE MAPPING m AS INSERT INTO t SELECT value, repeat('x', 40) FROM range(60000);
        CHASE INTO 'out'";
    let sandbox = Sandbox::new();
    let message = sandbox
        .run(&["-m", "2m", "--threads", "1", "-c", script])
        .failure(1);
    assert!(
        message.contains("cannot spill") && message.contains("TMPDIR"),
        "{message}"
    );
    assert!(!sandbox.path("out/_manifest.json").exists());
}

#[test]
fn a_join_that_outgrows_the_pool_is_tried_again_with_one_that_spills() {
    let script = format!("SET datafusion.optimizer.prefer_hash_join = true; {LARGE_JOIN}");
    let output = Sandbox::new()
        .run(&["-m", "20m", "--threads", "2", "-c", &script])
        .success();
    assert!(
        output.contains("SortMergeJoin") && output.contains("| 360000 "),
        "{output}"
    );
}

#[tokio::test]
async fn long_rows_are_joined_in_short_batches() {
    let session = Setup {
        memory_limit: Some(8 << 20),
        ..Setup::default()
    }
    .session();
    let script = LARGE_JOIN.replace("120", "12000").replace("360000", "3000");
    assert_eq!(rows(&session, &script).await, ["3000"]);
}

#[test]
fn strings_from_large_pages_are_joined() {
    let sandbox = Sandbox::new();
    sandbox.sql(
        "COPY (SELECT repeat('x', 100) || value AS k FROM range(60000)) TO 's.parquet'
         OPTIONS (dictionary_enabled false, data_pagesize_limit 10000000, data_page_row_count_limit 100000)",
    );
    let run = |body: &str| {
        let script = format!(
            "CREATE TARGET TABLE t (k VARCHAR PRIMARY KEY);
             CREATE MAPPING m AS INSERT INTO t {body}; CHASE; SELECT count(*) FROM t"
        );
        sandbox.run(&["-m", "6m", "--threads", "2", "-c", &script])
    };
    let joined = run("SELECT a.k FROM 's.parquet' a JOIN 's.parquet' b USING (k)").success();
    assert!(joined.contains("| 60000 "), "{joined}");
    let message = run(
        "SELECT k FROM 's.parquet' WHERE k || 'y' NOT IN (SELECT nullif(k, '') FROM 's.parquet')",
    )
    .failure(1);
    assert!(message.contains("write NOT EXISTS"), "{message}");
}

#[test]
fn a_result_larger_than_the_pool_is_verified() {
    let script = "CREATE TARGET TABLE t (k BIGINT PRIMARY KEY, v VARCHAR);
        CREATE MAPPING m AS INSERT INTO t SELECT value, repeat('x', 200) || value FROM range(150000);
        SET datafusion.execution.batch_size = 512; CHASE; VERIFY";
    let output = Sandbox::new()
        .run(&["-m", "24m", "--threads", "2", "-c", script])
        .success();
    assert_eq!(output.matches("| ok ").count(), 2, "{output}");
}

#[tokio::test]
async fn a_result_without_into_is_counted_and_spills_what_does_not_fit() {
    let limit = 4 << 20;
    let session = Setup {
        memory_limit: Some(limit),
        batch_size: 512,
        ..Setup::default()
    }
    .session();
    let reserved = || session.context().runtime_env().memory_pool.reserved();
    let chase = |count: usize| {
        format!(
            "CREATE OR REPLACE MAPPING m AS INSERT INTO t SELECT value, repeat('x', 100) || value FROM range({count});
             CHASE; SELECT count(*), sum(k) FROM t WHERE v = repeat('x', 100) || k"
        )
    };
    rows(
        &session,
        "CREATE TARGET TABLE t (k BIGINT PRIMARY KEY, v VARCHAR)",
    )
    .await;
    assert_eq!(rows(&session, &chase(2000)).await, ["2000|1999000"]);
    assert!((200_000..400_000).contains(&reserved()), "{}", reserved());
    assert_eq!(rows(&session, &chase(100_000)).await, ["100000|4999950000"]);
    assert!(reserved() <= limit / 4, "{}", reserved());
    assert_eq!(rows(&session, "SELECT count(*) FROM t").await, ["100000"]);
    rows(&session, "DROP MAPPING m; DROP TARGET TABLE t").await;
    assert_eq!(reserved(), 0);
}
