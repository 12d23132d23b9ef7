//! `BlockingSession`, and the parts of an error, as a front end uses them.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, RecordBatchIterator};
use arrow::datatypes::DataType;
use datafusion::logical_expr::Volatility;
use datafusion::prelude::create_udf;
use datafusion_chase::{BlockingSession, Error, ErrorKind, Hold, Phase, Result};

use crate::support::sorted_rows;

fn sql(session: &BlockingSession, script: &str) -> Result<Vec<String>> {
    let rows = session.sql(script, &[], |_| Ok::<_, Error>(()))?;
    Ok(sorted_rows(&rows.batches))
}

fn register(session: &BlockingSession, name: &str, batches: i64, hold: Hold) -> Result<()> {
    let batch = |number: i64| {
        let values = Int64Array::from_iter_values(number * 10_000..(number + 1) * 10_000);
        RecordBatch::try_from_iter([("n", Arc::new(values) as ArrayRef)])
    };
    let rows = RecordBatchIterator::new((0..batches).map(batch), batch(0).unwrap().schema());
    session.register(name, rows, hold, |_| Ok(()))
}

#[test]
fn a_stream_larger_than_the_memory_limit_is_read_again_and_again() {
    let session = BlockingSession::new(Some(2), Some("2m")).unwrap();
    for hold in [Hold::Spilling, Hold::Shared] {
        register(&session, "s", 50, hold).unwrap();
        for _ in 0..2 {
            let sums = sql(&session, "SELECT count(*), sum(n) FROM s").unwrap();
            assert_eq!(sums, ["500000|124999750000"]);
        }
    }
}

#[test]
fn a_registered_table_replaces_a_source_but_no_target() {
    let session = BlockingSession::new(None, None).unwrap();
    sql(
        &session,
        "CREATE TABLE s (a INT); CREATE TARGET TABLE t (a INT)",
    )
    .unwrap();
    register(&session, "s", 1, Hold::Shared).unwrap();
    let script = sql(&session, "SHOW SCRIPT").unwrap();
    assert_eq!(script, ["CREATE TARGET TABLE t (a INT);"]);
    let refused = register(&session, "t", 1, Hold::Shared).unwrap_err();
    assert_eq!(refused.message(), "t already exists as a target table");
}

#[test]
fn the_session_outlives_a_cancellation_and_a_panic() {
    let session = BlockingSession::new(Some(1), Some("64m")).unwrap();
    let endless = "
        CREATE TARGET TABLE t (k BIGINT PRIMARY KEY);
        CREATE MAPPING m AS INSERT INTO t SELECT * FROM generate_series(1, 1000000000000);
        CHASE";
    let watch = |phase| match phase {
        Phase::Reading { rows: 1.. } => Err("enough".into()),
        _ => Ok::<_, Box<dyn std::error::Error>>(()),
    };
    assert_eq!(
        session.sql(endless, &[], watch).unwrap_err().to_string(),
        "enough"
    );

    let body = Arc::new(|_: &[_]| panic!("a broken function"));
    let broken = create_udf(
        "broken",
        vec![DataType::Int64],
        DataType::Int64,
        Volatility::Volatile,
        body,
    );
    session.session().context().register_udf(broken);
    let script = "CREATE OR REPLACE MAPPING m AS INSERT INTO t SELECT broken(1); CHASE";
    for script in ["SELECT broken(1)", script] {
        let error = sql(&session, script).unwrap_err();
        assert!(error.message().contains("a broken function"), "{error}");
    }
    assert_eq!(sql(&session, "SELECT 6 * 7").unwrap(), ["42"]);
}

#[test]
fn no_solution_carries_more_conflicts_than_its_message_shows() {
    let session = BlockingSession::new(Some(3), None).unwrap();
    let script = "
        CREATE TARGET TABLE t (k BIGINT PRIMARY KEY, v BIGINT);
        CREATE MAPPING m AS INSERT INTO t SELECT value / 2, value FROM range(60);
        CHASE";
    let error = sql(&session, script).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NoSolution);
    let resolved = "CHASE OPTIONS (on_conflict 'resolve'); SELECT * FROM _conflicts";
    let listed = sorted_rows(&[error.conflicts().unwrap().clone()]);
    assert_eq!(listed.len(), 60);
    assert_eq!(listed, sql(&session, resolved).unwrap());
}
