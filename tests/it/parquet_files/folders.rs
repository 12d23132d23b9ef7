//! Folders that belong to a table format, and partitions that are written.

use std::sync::Arc;

use object_store::ObjectStoreExt;
use object_store::memory::InMemory;

use super::PARQUET;
use crate::sources::{Lake, assert_mentions};

const TABLES: &[(&str, &str, &str)] = &[
    (
        "delta/_delta_log/0.json",
        "delta/day=1/a.parquet",
        "STORED AS DELTA",
    ),
    (
        "mapped/_delta_log/0.json",
        "mapped/Xy/a.parquet",
        "STORED AS DELTA",
    ),
    (
        "ice/metadata/v1.metadata.json",
        "ice/data/day=1/a.parquet",
        "Iceberg",
    ),
    ("hudi/.hoodie/hoodie.properties", "hudi/a.parquet", "Hudi"),
];

#[tokio::test]
async fn a_table_formats_folder_is_not_read_as_plain_files() {
    let lake = Lake::new();
    let store = Arc::new(InMemory::new());
    let context = lake.session.context();
    context.register_object_store(&"memory://lake".parse().unwrap(), store.clone());
    lake.parquet("plain/data/a.parquet", "SELECT 1 n").await;
    let rows = std::fs::read(lake.path("plain/data/a.parquet")).unwrap();
    let files = TABLES.iter().flat_map(|&(log, data, _)| [log, data]);
    for file in files.chain(["plain/data/a.parquet", "plain/metadata/notes.json"]) {
        lake.write(&format!("all/{file}"), &rows);
        let path = format!("all/{file}").into();
        store.put(&path, rows.clone().into()).await.unwrap();
    }
    for top in [lake.path("all").to_str().unwrap(), "memory://lake/all"] {
        let table = |columns: &str, location: &str| {
            format!(
                "CREATE OR REPLACE EXTERNAL TABLE t {columns} STORED AS PARQUET
                 LOCATION '{top}/{location}'; SELECT * FROM t"
            )
        };
        for (_, data, word) in TABLES {
            let (root, folder) = (
                data.split_once('/').unwrap().0,
                data.rsplit_once('/').unwrap().0,
            );
            let globs = [
                format!("{folder}/*.parquet"),
                format!("{root}*/**/*.parquet"),
            ];
            for location in [root, folder, &globs[0], &globs[1]] {
                lake.refuses(&table("", location), &[word, root]).await;
                lake.refuses(&table("(n INT)", location), &[word]).await;
            }
            assert_eq!(lake.rows(&table("", data)).await, ["1"]);
        }
        assert_eq!(lake.rows(&table("", "plain/data/")).await, ["1"]);
    }
    let by_path = lake
        .sandbox
        .sql("SELECT * FROM 'all/delta/day=1/'")
        .failure(1);
    assert_mentions(&by_path, &["STORED AS DELTA"]);
}

const ROWS: &str = "SELECT * FROM (VALUES
    (1, NULL, 0, DATE '2024-02-29'), (2, '', NULL, NULL), (3, 'a/b %41=', 0, NULL)) v (id, s, n, d)";

#[tokio::test]
async fn written_partitions_keep_null_apart() {
    let expected = ["1|NULL|0|2024-02-29", "2||NULL|NULL", "3|a/b %41=|0|NULL"];
    for format in ["PARQUET", "CSV", "JSON"] {
        let lake = Lake::new();
        let (out, clauses) = (
            lake.at("out/"),
            format!("STORED AS {format} PARTITIONED BY (s, n, d)"),
        );
        assert_eq!(
            lake.rows(&format!("COPY ({ROWS}) TO {out} {clauses}"))
                .await,
            ["3"]
        );
        assert!(
            lake.path("out/s=__HIVE_DEFAULT_PARTITION__/n=0/d=2024-02-29")
                .is_dir()
        );
        let inferred = format!("STORED AS {format} @");
        assert_eq!(lake.rows(&lake.table(&inferred, "out/")).await, expected);

        let declared = format!("(id BIGINT, s VARCHAR, n BIGINT, d DATE) {clauses} @");
        lake.rows(&lake.table(&declared, "out/")).await;
        let twice = lake
            .rows(&format!("INSERT INTO t {ROWS}; SELECT * FROM t"))
            .await;
        assert_eq!(twice, expected.map(|row| [row, row]).concat());
    }
}

#[tokio::test]
async fn partitions_that_would_read_back_otherwise_are_refused() {
    let lake = Lake::new();
    for (columns, format, word) in [
        (
            "1 id, '__HIVE_DEFAULT_PARTITION__' s",
            "PARQUET",
            "read back as NULL",
        ),
        ("1 id, NULL::VARCHAR s", "ARROW", "has a NULL"),
        ("1 id, [1] s", "PARQUET", "cannot name a folder"),
        ("1 s", "PARQUET", "every column"),
    ] {
        let out = lake.at("out/");
        let copy =
            format!("COPY (SELECT {columns}) TO {out} STORED AS {format} PARTITIONED BY (s)");
        lake.refuses(&copy, &[word]).await;
    }
    let keep = format!(
        "SET datafusion.execution.keep_partition_by_columns = true;
         COPY (SELECT NULL::INT s) TO {} STORED AS PARQUET PARTITIONED BY (s)",
        lake.at("kept/")
    );
    lake.rows(&keep).await;
    let file = lake.table(PARQUET, "kept/s=__HIVE_DEFAULT_PARTITION__/");
    assert_eq!(lake.rows(&file).await, ["NULL"]);
}
