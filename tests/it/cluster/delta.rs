//! Executors read Delta tables, and write the files of Delta results.

use serde_json::json;

use super::servers::Servers;
use crate::delta::{DELTA, Table, field, metadata, protocol, table, with};
use crate::support::Sandbox;

#[tokio::test]
async fn executors_apply_deletions_and_mapped_columns() {
    let sandbox = Sandbox::new();
    let source = Table(sandbox.path("in"));
    let mut fields = [field("city", "string"), field("n", "long")];
    for (id, field) in fields.iter_mut().enumerate() {
        let physical = format!("col-{id}");
        field["metadata"] =
            json!({"delta.columnMapping.id": id + 1, "delta.columnMapping.physicalName": physical});
    }
    let add = (source.add("x=a%2Fb/1", "SELECT value \"col-1\" FROM range(4)")).await;
    let add = with(add, "partitionValues", json!({"col-0": "Oslo"}));
    let properties = json!({"delta.columnMapping.mode": "name"});
    source.commit([
        protocol(&["deletionVectors", "columnMapping"]),
        metadata(json!(fields), &["city"], properties),
        with(add, "deletionVector", source.vector([2])),
    ]);
    let servers = Servers::start(sandbox, 1);
    let script = format!(
        "{} CREATE TARGET TABLE a (n INT UNSIGNED PRIMARY KEY, city VARCHAR);
         CREATE MAPPING m AS INSERT INTO a SELECT n, city FROM t WHERE n > 0;
         EXPLAIN CHASE; CHASE INTO 'out' {DELTA}",
        source.declaration("")
    );
    let run = (servers.sandbox).run(&["-q", "--cluster", &servers.address, "-c", &script]);
    let plan = run.success();
    assert!(
        plan.contains("DataSourceExec") && !plan.contains("ClientExec"),
        "{plan}"
    );
    let written = table(&servers.sandbox.path("out"), "a");
    assert_eq!(written.rows("").await, ["1|Oslo", "3|Oslo"]);
}
