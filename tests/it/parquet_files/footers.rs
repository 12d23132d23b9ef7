//! Statistics, sort orders and row counts.

use arrow::array::{Float64Array, Int64Array, RecordBatch, StringArray};
use datafusion::common::stats::Precision;
use datafusion::physical_plan::{StatisticsArgs, StatisticsContext};
use parquet::file::metadata::SortingColumn;
use parquet::file::statistics::Statistics;

use super::{
    PARQUET, array, batch, encode, footer_start, groups_of, keep, set_statistics, with_footer,
};
use crate::sources::{Lake, assert_mentions};

fn numbers(values: &[Option<i64>]) -> RecordBatch {
    batch([("n", array(Int64Array::from(values.to_vec())))])
}

#[tokio::test]
async fn nan_survives_a_source_a_result_and_attach() {
    let lake = Lake::new();
    let rows = batch([
        ("id", array(Int64Array::from(vec![1, 2]))),
        ("v", array(Float64Array::from(vec![2.5, f64::NAN]))),
    ]);
    lake.write("a.parquet", encode(&rows, groups_of(9)));
    let expected = ["1|2.5", "2|NaN"];
    assert_eq!(lake.rows(&lake.table(PARQUET, "a.parquet")).await, expected);
    let chase = format!(
        "CREATE TARGET TABLE r (id BIGINT PRIMARY KEY, v DOUBLE);
         CREATE MAPPING m AS INSERT INTO r SELECT * FROM t;
         CHASE INTO {}; SELECT * FROM r",
        lake.at("out")
    );
    assert_eq!(lake.rows(&chase).await, expected);
    let attached = "ATTACH RESULT 'out';
         SELECT r.id, p.v FROM r, 'out/r/' p WHERE r.v > 100 AND p.v <> 2.5";
    assert_eq!(
        lake.sandbox.sql(attached).success().lines().last(),
        Some("2,NaN")
    );
}

#[tokio::test]
async fn a_row_group_without_bounds_keeps_its_values() {
    let lake = Lake::new();
    let rows = batch([("s", array(StringArray::from(vec!["a", "a", "x", "y"])))]);
    let file = with_footer(encode(&rows, groups_of(2)), |_, groups| {
        keep(&mut groups[1].columns_mut()[0], false, true);
    });
    lake.write("a.parquet", file);
    let all = lake.rows(&lake.table(PARQUET, "a.parquet")).await;
    assert_eq!(all, ["a", "a", "x", "y"]);
    assert_eq!(lake.rows("SELECT s FROM t WHERE s > 'x'").await, ["y"]);
}

#[tokio::test]
async fn counts_are_exact_where_footers_give_them() {
    let lake = Lake::new();
    let file = encode(&numbers(&[Some(1), None, Some(3), None]), groups_of(2));
    let uncounted = with_footer(file.clone(), |_, groups| {
        keep(&mut groups[1].columns_mut()[0], true, false);
    });
    for (file, nulls) in [(file, Precision::Exact(2)), (uncounted, Precision::Absent)] {
        lake.write("a.parquet", file);
        let scan = lake.session.sql(&lake.table(PARQUET, "a.parquet")).await;
        let scan = scan.unwrap().create_physical_plan().await.unwrap();
        let statistics = StatisticsContext::new().compute(&*scan, &StatisticsArgs::new());
        let statistics = statistics.unwrap();
        assert_eq!(statistics.num_rows, Precision::Exact(4));
        assert_eq!(statistics.column_statistics[0].null_count, nulls);
        assert_eq!(lake.rows("SELECT * FROM t WHERE n IS NULL").await.len(), 2);
    }
}

#[tokio::test]
async fn rows_with_an_uncounted_null_key_stay_apart() {
    let lake = Lake::new();
    let rows = batch([
        ("k", array(Int64Array::from(vec![None, None, Some(1)]))),
        ("unused", array(Int64Array::from(vec![1, 2, 3]))),
    ]);
    let file = with_footer(encode(&rows, groups_of(9)), |_, groups| {
        keep(&mut groups[0].columns_mut()[0], true, false);
    });
    lake.write("a.parquet", file);
    lake.rows(&lake.table(PARQUET, "a.parquet")).await;
    let chase = "CREATE TARGET TABLE r (k BIGINT PRIMARY KEY);
         CREATE MAPPING m AS FOR EACH t INSERT INTO r VALUES (k); CHASE; SELECT k FROM r";
    assert_eq!(lake.rows(chase).await, ["1", "NULL", "NULL"]);
}

#[tokio::test]
async fn an_old_pyarrows_count_of_text_nulls_is_not_believed() {
    let lake = Lake::new();
    let rows = batch([("s", array(StringArray::from(vec![Some("a"), None])))]);
    let old = groups_of(9).set_created_by("parquet-cpp-arrow version 5.0.0".into());
    let file = with_footer(encode(&rows, old), |_, groups| {
        let bound = || Some("a".into());
        let wrong = Statistics::byte_array(bound(), bound(), None, Some(0), false);
        set_statistics(&mut groups[0].columns_mut()[0], Some(wrong));
    });
    lake.write("a.parquet", file);
    let query = lake.table(PARQUET, "a.parquet") + " WHERE s IS NULL";
    assert_eq!(lake.rows(&query).await, ["NULL"]);
}

#[tokio::test]
async fn row_groups_are_skipped_where_bounds_hold() {
    let lake = Lake::new();
    let rows = batch([
        ("n", array(Int64Array::from_iter_values(0..6))),
        (
            "f",
            array(Float64Array::from_iter_values((0..6).map(f64::from))),
        ),
        (
            "s",
            array(StringArray::from(vec!["a", "b", "c", "d", "e", "f"])),
        ),
    ]);
    let file = with_footer(encode(&rows, groups_of(2)), |_, groups| {
        keep(&mut groups[0].columns_mut()[0], true, false);
    });
    lake.write("a.parquet", file);
    lake.rows(&lake.table(PARQUET, "a.parquet")).await;
    for (condition, matched) in [
        ("n > 3", 1),
        ("CAST(n AS DOUBLE) > 3.5", 1),
        ("s = 'c'", 1),
        ("f = 2.0", 1),
        ("f BETWEEN 2.0 AND 9.0", 2),
        ("f IS NULL OR n = 0", 1),
        ("f > 3.0", 3),
    ] {
        let explain = format!("EXPLAIN ANALYZE SELECT * FROM t WHERE {condition}");
        let skipped = format!("row_groups_pruned_statistics=3 total → {matched} matched");
        assert_mentions(&lake.rows(&explain).await.concat(), &[&skipped]);
    }
}

#[tokio::test]
async fn sorted_row_groups_are_not_a_sorted_file() {
    let lake = Lake::new();
    let order = SortingColumn {
        column_idx: 0,
        descending: false,
        nulls_first: false,
    };
    let sorted = groups_of(2).set_sorting_columns(Some(vec![order]));
    lake.write(
        "a.parquet",
        encode(&numbers(&[5, 6, 4, 5].map(Some)), sorted),
    );
    lake.rows(&lake.table(PARQUET, "a.parquet")).await;
    assert_eq!(lake.rows("SELECT * FROM t ORDER BY n LIMIT 1").await, ["4"]);
}

#[tokio::test]
async fn sorted_files_with_nulls_are_not_one_sorted_run() {
    let lake = Lake::new();
    lake.write(
        "in/a.parquet",
        encode(&numbers(&[Some(1), Some(2), None]), groups_of(9)),
    );
    lake.write(
        "in/b.parquet",
        encode(&numbers(&[Some(3), Some(4)]), groups_of(9)),
    );
    lake.rows("SET datafusion.execution.target_partitions = 1")
        .await;
    let query = lake.table("STORED AS PARQUET WITH ORDER (n) @", "in") + " ORDER BY n LIMIT 3";
    assert_eq!(lake.rows(&query).await, ["1", "2", "3"]);
}

#[tokio::test]
async fn row_groups_count_the_rows() {
    let lake = Lake::new();
    let mut file = encode(&numbers(&[1, 2, 3].map(Some)), groups_of(2));
    // In Thrift: the next field is a number, 3, and the one after it a list of two row groups.
    let start = footer_start(&file);
    let count = (file[start..].windows(4)).position(|bytes| bytes == [0x16, 6, 0x19, 0x2c]);
    file[start + count.unwrap() + 1] = 0;
    lake.write("a.parquet", &file);
    assert_eq!(
        lake.rows(&lake.table(PARQUET, "a.parquet")).await,
        ["1", "2", "3"]
    );
    assert_eq!(lake.rows("SELECT count(*) FROM t").await, ["3"]);

    let file = with_footer(file, |_, groups| {
        groups[0] = (groups[0].clone().into_builder().set_num_rows(1).build()).unwrap();
    });
    lake.write("b.parquet", file);
    let words = ["b.parquet", "row group 0 counts 1 rows"];
    lake.refuses(&lake.table(PARQUET, "b.parquet"), &words)
        .await;
}

#[tokio::test]
async fn a_join_filters_its_other_side_only_by_keys_that_are_not_floats() {
    let lake = Lake::new();
    let keys = |floats: Vec<f64>| {
        let numbers = Int64Array::from_iter_values(0..floats.len() as i64);
        let rows = batch([
            ("f", array(Float64Array::from(floats))),
            ("n", array(numbers)),
        ]);
        encode(&rows, groups_of(1))
    };
    lake.write("a.parquet", keys(vec![-0.0, f64::NAN]));
    lake.write("b.parquet", keys(vec![0.0, f64::NAN, 1.0]));
    let script = format!(
        "SET datafusion.execution.parquet.pushdown_filters = true;
         CREATE EXTERNAL TABLE a STORED AS PARQUET LOCATION {};
         CREATE EXTERNAL TABLE b STORED AS PARQUET LOCATION {};
         SELECT b.n FROM a JOIN b ON a.f = b.f",
        lake.at("a.parquet"),
        lake.at("b.parquet")
    );
    assert_eq!(lake.rows(&script).await, ["0", "1"]);
    let plan = lake
        .rows("EXPLAIN SELECT b.f FROM a JOIN b ON a.n = b.n")
        .await;
    assert_mentions(&plan.concat(), &["DynamicFilter"]);
}
