//! `STORED AS DELTA`.

use std::fs;
use std::sync::Arc;

use arrow::array::{Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use parquet::arrow::{ArrowWriter, PARQUET_FIELD_ID_META_KEY};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::{Value, json};

use super::{Table, field, metadata, protocol, remove, with};
use crate::publishing::manifest;
use crate::s3_server::S3Server;
use crate::sources::{Lake, assert_mentions};

fn numbers(lake: &Lake, features: &[&str]) -> Table {
    Table::create(lake.path("in"), features, json!([field("n", "long")]))
}

#[tokio::test]
async fn each_statement_reads_the_newest_version_or_the_one_given() {
    let lake = Lake::new();
    let table = Table::create(lake.path("a b#%41"), &[], json!([field("n", "long")]));
    assert_eq!(
        lake.rows(&(table.declaration("") + "SELECT * FROM t"))
            .await,
        [""; 0]
    );
    lake.rows("CREATE VIEW v AS SELECT * FROM t").await;
    let mut last = None;
    for n in 1..=12 {
        let add = table
            .add(&format!("{n}.parquet"), &format!("SELECT {n} n"))
            .await;
        let removed = last.replace(remove(&add));
        table.commit(removed.into_iter().chain([add]));
        assert_eq!(lake.rows("SELECT * FROM v").await, [n.to_string()]);
    }
    assert_eq!(table.rows("OPTIONS (version 3)").await, ["3"]);
    let by_path = lake.sandbox.sql("SELECT * FROM 'a b#%41/'").success();
    assert_eq!(by_path, "n\n12\n");
    fs::remove_file(table.0.join("3.parquet")).unwrap();
    let vacuumed = table.declaration("OPTIONS (version 3)") + "SELECT * FROM t";
    assert_mentions(
        &lake.sandbox.sql(&vacuumed).failure(1),
        &["3.parquet", "VACUUM"],
    );
}

#[tokio::test]
async fn a_chase_reads_one_version_and_records_it() {
    let lake = Lake::new();
    let table = numbers(&lake, &[]);
    table.commit([table.add("1.parquet", "SELECT 1 n").await]);
    let later = table.add("2.parquet", "SELECT 2 n").await;
    // A constant call is folded as the second mapping is planned, after the first has been.
    let writer = Table(table.0.clone());
    let commit = Arc::new(move |arguments: &[ColumnarValue]| {
        writer.commit([later.clone()]);
        Ok(arguments[0].clone())
    });
    let (long, fixed) = (DataType::Int64, Volatility::Immutable);
    let function = create_udf("commit_now", vec![long.clone()], long, fixed, commit);
    lake.session.context().register_udf(function);
    let script = format!(
        "{} CREATE VIEW v AS SELECT * FROM t; CREATE TARGET TABLE a (m VARCHAR, n BIGINT);
         CREATE MAPPING one AS INSERT INTO a SELECT 'one', n FROM t;
         CREATE MAPPING two AS INSERT INTO a SELECT 'two', n + commit_now(0) FROM v",
        table.declaration("")
    );
    lake.rows(&script).await;
    assert_eq!(table.versions(), 2);
    let chase = format!(
        "CHASE INTO {} OPTIONS (overwrite true); SELECT * FROM a",
        lake.at("out")
    );
    assert_eq!(lake.rows(&chase).await, ["one|1", "two|1"]);
    let url = format!("file://{}/", table.0.display());
    assert_eq!(
        manifest(&lake.path("out"))["sources"],
        json!([{"name": "t", "location": url, "version": 1}])
    );
    assert_eq!(
        lake.rows(&chase).await,
        ["one|1", "one|2", "two|1", "two|2"]
    );
    let inside = format!("CHASE INTO {}", lake.at("in/gold"));
    lake.refuses(&inside, &["overlaps the source t"]).await;
}

#[tokio::test]
async fn partitions_come_from_the_log_and_filters_prune_them() {
    let lake = Lake::new();
    let fields = json!([
        field("day", "date"),
        field("n", "long"),
        field("city", "string"),
        field("at", "timestamp"),
        field("price", "decimal(5,2)"),
    ]);
    let table = Table(lake.path("in"));
    let partitions = ["city", "day", "at", "price"];
    let full = json!({
        "city": "a/b c", "day": "2024-02-29", "at": "2024-01-01 10:00:00.5", "price": "1.50",
    });
    let nulls = json!({"city": "", "day": null, "at": null, "price": null});
    let first = table.add("city=a%2Fb c/1.parquet", "SELECT 1 n").await;
    let second = table.add("xy/2.parquet", "SELECT 2 n, 'stale' city").await;
    table.commit([
        protocol(&[]),
        metadata(fields, &partitions, json!({})),
        with(first, "partitionValues", full),
        with(second, "partitionValues", nulls),
    ]);
    assert_eq!(
        table.rows("").await,
        [
            "2024-02-29|1|a/b c|2024-01-01T10:00:00.500Z|1.50",
            "NULL|2|NULL|NULL|NULL"
        ]
    );
    lake.rows(&table.declaration("")).await;
    assert_eq!(lake.rows("SELECT n FROM t WHERE city IS NULL").await, ["2"]);
    fs::remove_file(table.0.join("xy/2.parquet")).unwrap();
    let pruned = "SELECT n FROM t WHERE day > '2024-01-01' AND n < 5";
    assert_eq!(lake.rows(pruned).await, ["1"]);
    let plan = lake.rows(&format!("EXPLAIN {pruned}")).await.concat();
    assert_mentions(&plan, &["pruning_predicate=", "n_min"]);
}

#[tokio::test]
async fn the_statistics_in_the_log_are_not_trusted() {
    let lake = Lake::new();
    let fields = json!([field("n", "long"), field("x", "double")]);
    let table = Table::create(lake.path("in"), &[], fields);
    let query = "SELECT * FROM (VALUES (1, 1.0), (9, 'NaN'::DOUBLE), (NULL, 1.0)) v (n, x)";
    let bounds = json!({"n": 1, "x": 1.0});
    let lies =
        json!({"numRecords": 1, "minValues": bounds, "maxValues": bounds, "nullCount": {"n": 0}});
    table.commit([with(
        table.add("a", query).await,
        "stats",
        json!(lies.to_string()),
    )]);
    lake.rows(&table.declaration("")).await;
    assert_eq!(lake.rows("SELECT count(*), max(n) FROM t").await, ["3|9"]);
    assert_eq!(lake.rows("SELECT * FROM t WHERE x > 2").await, ["9|NaN"]);
    assert_eq!(
        lake.rows("SELECT * FROM t WHERE n IS NULL").await,
        ["NULL|1.0"]
    );
}

#[tokio::test]
async fn a_table_follows_its_changing_columns() {
    let lake = Lake::new();
    let fields = json!([field("n", "integer"), field("Old", "string")]);
    let table = Table::create(lake.path("in"), &["typeWidening"], fields);
    table.commit([table.add("1", "SELECT 1::INT n, 'x' AS old").await]);
    assert_eq!(
        lake.rows(&(table.declaration("") + "SELECT * FROM t"))
            .await,
        ["1|x"]
    );
    lake.rows(
        "CREATE VIEW v AS SELECT * FROM t; CREATE TARGET TABLE a (n BIGINT);
         CREATE MAPPING m AS INSERT INTO a SELECT n FROM t",
    )
    .await;
    let wider = json!([
        field("new", "date"),
        field("n", "long"),
        field("Old", "string")
    ]);
    let add = table.add("2", "SELECT DATE '2024-01-01' AS new, 5000000000 n");
    table.commit([metadata(wider, &[], json!({})), add.await]);
    assert_eq!(
        lake.rows("CHASE; SELECT * FROM a").await,
        ["1", "5000000000"]
    );
    assert_eq!(
        lake.rows("SELECT * FROM t").await,
        ["2024-01-01|5000000000|NULL", "NULL|1|x"]
    );
    assert_eq!(lake.rows("SELECT \"Old\" FROM v").await, ["NULL", "x"]);
    lake.refuses(
        "SELECT * FROM v",
        &["no longer has the column \"n\" as Int32"],
    )
    .await;
}

fn mapped(name: &str, data_type: impl Into<Value>, id: u32, physical: &str) -> Value {
    let mut field = field(name, data_type);
    field["metadata"] =
        json!({"delta.columnMapping.id": id, "delta.columnMapping.physicalName": physical});
    field
}

fn mapping(fields: Value, partitions: &[&str], mode: &str) -> [Value; 2] {
    let properties =
        json!({"delta.columnMapping.mode": mode, "delta.columnMapping.maxColumnId": "20"});
    [
        protocol(&["columnMapping"]),
        metadata(fields, partitions, properties),
    ]
}

#[tokio::test]
async fn mapped_columns_may_be_swapped_dropped_and_nested() {
    let lake = Lake::new();
    let table = Table(lake.path("in"));
    let pair = |id| {
        let fields = [
            mapped("y", "long", id, "x"),
            mapped("x", "long", id + 1, "new"),
        ];
        json!({"type": "struct", "fields": fields})
    };
    let list = json!({"type": "array", "elementType": pair(10), "containsNull": true});
    let inner = json!({"type": "struct", "fields": [mapped("y", "long", 12, "x")]});
    let map =
        json!({"type": "map", "keyType": "string", "valueType": inner, "valueContainsNull": true});
    let fields = json!([
        mapped("a", "long", 1, "b"),
        mapped("b", "long", 2, "a"),
        mapped("c", "long", 3, "added again"),
        mapped("s", pair(8), 4, "col-4"),
        mapped("l", list, 5, "col-5"),
        mapped("m", map, 6, "col-6"),
        mapped("p", "string", 7, "col-7"),
    ]);
    table.commit(mapping(fields, &["p"], "name"));
    let query = "SELECT 1 a, 2 b, 3 c, {x: 4} \"col-4\", [{x: 5}] \"col-5\", map(['k'], [{x: 6}]) \"col-6\"";
    let add = table.add("1", query).await;
    table.commit([with(add, "partitionValues", json!({"col-7": "p"}))]);
    assert_eq!(
        lake.rows(&(table.declaration("") + "SELECT * FROM t"))
            .await,
        ["2|1|NULL|{y: 4, x: NULL}|[{y: 5, x: NULL}]|{k: {y: 6}}|p"]
    );
    let filtered = "SELECT b, s.x FROM t WHERE a = 2 AND c IS NULL AND s.y = 4 AND p = 'p'";
    assert_eq!(lake.rows(filtered).await, ["1|NULL"]);
}

#[tokio::test]
async fn columns_are_found_by_their_ids() {
    let lake = Lake::new();
    let table = Table(lake.path("in"));
    let fields = json!([mapped("a", "long", 1, "x"), mapped("b", "long", 2, "y")]);
    table.commit(mapping(fields, &[], "id"));
    let add = table.add("1", "SELECT 1 x").await;
    table.commit([add.clone()]);
    let all = table.declaration("") + "SELECT * FROM t";
    lake.refuses(&all, &["field ids"]).await;

    let id = [(PARQUET_FIELD_ID_META_KEY.to_owned(), "2".to_owned())];
    let schema = Schema::new(vec![
        Field::new("x", DataType::Int64, true).with_metadata(id.into()),
    ]);
    let batch = RecordBatch::try_new(Arc::new(schema), vec![Arc::new(Int64Array::from(vec![7]))]);
    let batch = batch.unwrap();
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), None).unwrap();
    writer.write(&batch).unwrap();
    let bytes = writer.into_inner().unwrap();
    lake.write("in/2", &bytes);
    let numbered = with(
        with(add.clone(), "path", json!("2")),
        "size",
        json!(bytes.len()),
    );
    table.commit([remove(&add), numbered]);
    assert_eq!(lake.rows(&all).await, ["NULL|7"]);
}

#[tokio::test]
async fn no_query_sees_a_deleted_row() {
    let lake = Lake::new();
    let table = numbers(&lake, &["deletionVectors"]);
    let mut add = table.add("1", "SELECT value n FROM range(500)").await;
    table.commit([add.clone(), table.add("2", "SELECT 250 n").await]);
    // Splits the file among the partitions.
    let small = "SET datafusion.optimizer.repartition_file_min_size = 1";
    lake.rows(&(table.declaration("") + small)).await;
    let mut random = StdRng::seed_from_u64(18);
    for share in [0.01, 0.5, 1.0] {
        let is_deleted = |n: &u64| random.random_bool(share) || *n == 0 || *n >= 400;
        let (deleted, kept): (Vec<u64>, Vec<u64>) = (0..500).partition(is_deleted);
        let removed = remove(&add);
        add = with(add, "deletionVector", table.vector(deleted));
        table.commit([removed, add.clone()]);
        let values = String::from_iter(kept.iter().map(|n| format!(", ({n})")));
        for query in [
            "SELECT * FROM @",
            "SELECT count(*), count(n), min(n), max(n) FROM @",
            "SELECT * FROM @ WHERE n BETWEEN 150 AND 320",
            "SELECT * FROM @ ORDER BY n DESC LIMIT 3",
            "SELECT * FROM @ ORDER BY n LIMIT 3",
            "SELECT count(*) FROM (SELECT * FROM @ LIMIT 120)",
        ] {
            let plain = query.replace('@', &format!("(VALUES (250){values}) v (n)"));
            let found = lake.rows(&query.replace('@', "t")).await;
            assert_eq!(found, lake.rows(&plain).await, "{query}");
        }
    }
    let beyond = with(add.clone(), "deletionVector", table.vector([500]));
    table.commit([remove(&add), beyond]);
    lake.refuses("SELECT * FROM t", &["deletion vector", "does not fit"])
        .await;
}

#[tokio::test]
async fn a_vector_may_be_in_the_log_or_in_another_table() {
    let lake = Lake::new();
    let table = numbers(&lake, &["deletionVectors"]);
    let add = table.add("1", "SELECT value n FROM range(30)").await;
    // The Delta kernel's example, which deletes the rows 3, 4, 7, 11, 18 and 29.
    let inline = json!({
        "storageType": "i",
        "pathOrInlineDv": "^Bg9^0rr910000000000iXQKl0rr91000f55c8Xg0@@D72lkbi5=-{L",
        "sizeInBytes": 44,
        "cardinality": 6,
    });
    table.commit([with(add.clone(), "deletionVector", inline)]);
    let totals = "SELECT count(*), sum(n) FROM t";
    assert_eq!(
        lake.rows(&(table.declaration("") + totals)).await,
        ["24|363"]
    );

    let clone = Table::create(
        lake.path("clone"),
        &["deletionVectors"],
        json!([field("n", "long")]),
    );
    let (mut vector, root) = (table.vector([29]), format!("file://{}", table.0.display()));
    vector["storageType"] = json!("p");
    vector["pathOrInlineDv"] = json!(format!(
        "{root}/v2/deletion_vector_{}.bin",
        uuid::Uuid::nil()
    ));
    let shared = with(add.clone(), "path", json!(format!("{root}/1")));
    clone.commit([with(shared, "deletionVector", vector)]);
    assert_eq!(
        lake.rows(&(clone.declaration("") + totals)).await,
        ["29|406"]
    );
    clone.commit([with(add, "path", json!("hdfs://elsewhere/1"))]);
    lake.refuses(totals, &["another store"]).await;
}

#[tokio::test]
async fn what_cannot_be_read_is_refused_by_name() {
    let lake = Lake::new();
    let table = numbers(&lake, &["variantType", "vacuumProtocolCheck"]);
    lake.rows(&table.declaration("")).await;
    for (definition, words) in [
        (
            "STORED AS DELTA @ OPTIONS (version 1)",
            "newest version is 0",
        ),
        ("STORED AS DELTA @ OPTIONS (version 'x')", "whole number"),
        (
            "STORED AS DELTA @ OPTIONS (delimiter ';')",
            "no option delimiter",
        ),
        ("(n INT) STORED AS DELTA @", "from its log"),
    ] {
        lake.refuses(&lake.table(definition, "in"), &[words]).await;
    }
    let missing = lake.table("STORED AS DELTA @", "none");
    lake.refuses(&missing, &["there is no Delta table", "none"])
        .await;
    lake.refuses("INSERT INTO t VALUES (1)", &["cannot be changed"])
        .await;
    table.commit([metadata(json!([field("v", "variant")]), &[], json!({}))]);
    lake.refuses("SELECT * FROM t", &["variant column \"v\""])
        .await;
    table.commit([protocol(&["variantType", "futureFeature"])]);
    lake.refuses("SELECT * FROM t", &["futureFeature"]).await;
    lake.write("in/_delta_log/00000000000000000003.json", "{\"add\": ");
    lake.refuses("SELECT * FROM t", &["the Delta table"]).await;
    lake.rows("DROP TABLE t").await;
}

#[tokio::test]
async fn a_table_on_s3_takes_the_credentials_of_its_statement() {
    use crate::s3_server::{KEY_ID, SECRET};
    let server = S3Server::start();
    let fields = json!([field("n", "long")]);
    let table = Table::create(server.path("my table"), &["deletionVectors"], fields);
    let add = table.add("1", "SELECT value n FROM range(3)").await;
    table.commit([with(add, "deletionVector", table.vector([1]))]);
    let expected = "n\n0\n2\n";
    assert_eq!(
        server
            .sandbox()
            .sql("SELECT * FROM 's3://lake/my table/'")
            .success(),
        expected
    );
    let script = format!(
        "CREATE EXTERNAL TABLE t STORED AS DELTA LOCATION 's3://lake/my table' OPTIONS (version 1,
           'aws.access_key_id' '{KEY_ID}', 'aws.secret_access_key' '{SECRET}', 'aws.endpoint' '{}'); SELECT * FROM t",
        server.endpoint()
    );
    assert_eq!(Lake::new().sandbox.sql(&script).success(), expected);
}
