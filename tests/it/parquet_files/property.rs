//! Queries over files with awkward values and footers give what the same rows give from memory.

use std::sync::Arc;

use arrow::array::{
    BooleanArray, Float32Array, Float64Array, Int64Array, RecordBatch, StringArray,
    TimestampMicrosecondArray, UInt32Array,
};
use arrow::compute::{SortOptions, sort_to_indices, take_record_batch};
use datafusion::catalog::streaming::StreamingTable;
use datafusion::physical_plan::test::TestPartitionStream;
use parquet::data_type::ByteArray;
use parquet::file::metadata::{ColumnChunkMetaData, SortingColumn};
use parquet::file::properties::EnabledStatistics;
use parquet::file::statistics::Statistics;
use rand::prelude::*;

use super::{array, batch, encode, groups_of, keep, set_statistics, with_footer};
use crate::sources::Lake;
use crate::support::{self, Setup};

const HOUR: i64 = 3_600_000_000;
const TEXTS: &[&str] = &["", "10", "9", "a", "abcdefgh", "abcdefgz", "z", "é", "ééé€"];
const FLOATS: &[f64] = &[f64::NAN, -f64::NAN, 0.0, -0.0, 1.5, 7.0, f64::INFINITY];

/// Each column or expression, and what it is compared with.
const OPERANDS: &[(&str, &[&str])] = &[
    ("n", &["-1", "0", "9", "10"]),
    ("u", &["0", "1", "3000000000"]),
    ("f", &["0.0", "-0.0", "1.5", "7.0", "'NaN'::DOUBLE"]),
    ("g", &["0.0", "1.5", "1.25", "'NaN'::FLOAT"]),
    ("s", &["''", "'9'", "'a'", "'abcdefgh'", "'z'", "'é'"]),
    ("b", &["true", "false"]),
    ("CAST(n AS BOOLEAN)", &["true", "false"]),
    ("CAST(n AS VARCHAR)", &["'10'", "'9'"]),
    ("CAST(ts AS TIME)", &["TIME '02:00:00'", "TIME '12:00:00'"]),
    (
        "CAST(ts AS DATE)",
        &["DATE '1970-01-01'", "DATE '1970-01-02'"],
    ),
];

/// Draws from few values, so that bounds are often equal, or just leave a value out.
fn draw<T: Copy>(rng: &mut StdRng, values: &[T], rows: usize) -> Vec<Option<T>> {
    let pool: Vec<_> = (0..rng.random_range(1..=3))
        .map(|_| values.choose(rng).copied().filter(|_| rng.random_bool(0.8)))
        .collect();
    (0..rows).map(|_| *pool.choose(rng).unwrap()).collect()
}

/// Rows that are sorted by `n`.
fn rows(rng: &mut StdRng) -> RecordBatch {
    let count = rng.random_range(1..=6);
    let narrow = draw(rng, FLOATS, count).into_iter();
    let narrow = Float32Array::from_iter(narrow.map(|value| Some(value? as f32)));
    let times = draw(rng, &[HOUR, 20 * HOUR, 25 * HOUR, 47 * HOUR], count);
    let rows = batch([
        (
            "n",
            array(Int64Array::from(draw(rng, &[-1, 0, 9, 10], count))),
        ),
        (
            "u",
            array(UInt32Array::from(draw(rng, &[0, 1, 3_000_000_000], count))),
        ),
        ("f", array(Float64Array::from(draw(rng, FLOATS, count)))),
        ("g", array(narrow)),
        ("s", array(StringArray::from(draw(rng, TEXTS, count)))),
        (
            "b",
            array(BooleanArray::from(draw(rng, &[true, false], count))),
        ),
        ("ts", array(TimestampMicrosecondArray::from(times))),
    ]);
    sorted(&rows)
}

fn sorted(rows: &RecordBatch) -> RecordBatch {
    let options = SortOptions::new(false, false);
    let order = sort_to_indices(rows.column(0), Some(options), None).unwrap();
    take_record_batch(rows, &order).unwrap()
}

/// Bounds as writers took them before the format named an order.
fn signed_bounds(chunk: &ColumnChunkMetaData, rows: &RecordBatch) -> Option<Statistics> {
    use arrow::array::AsArray;
    let values = rows.column_by_name(chunk.column_descr().name())?;
    let nulls = Some(values.null_count() as u64);
    if let Some(texts) = values.as_string_opt::<i32>() {
        let signed = |text: &&str| Vec::from_iter(text.bytes().map(|byte| byte as i8));
        let least = texts
            .iter()
            .flatten()
            .min_by_key(signed)
            .map(ByteArray::from);
        let greatest = texts
            .iter()
            .flatten()
            .max_by_key(signed)
            .map(ByteArray::from);
        return Some(Statistics::byte_array(least, greatest, None, nulls, true));
    }
    let numbers = values.as_any().downcast_ref::<UInt32Array>()?;
    let signed = || numbers.iter().flatten().map(|number| number as i32);
    Some(Statistics::int32(
        signed().min(),
        signed().max(),
        None,
        nulls,
        true,
    ))
}

/// A file of these row groups' rows, each group with statistics of one of the kinds that occur.
fn file(rng: &mut StdRng, rows: &RecordBatch, group_rows: usize) -> Vec<u8> {
    let by_n = SortingColumn {
        column_idx: 0,
        descending: false,
        nulls_first: false,
    };
    let levels = [EnabledStatistics::Page, EnabledStatistics::Chunk];
    let cut = *[1, 3, 64].choose(rng).unwrap();
    let properties = groups_of(group_rows)
        .set_sorting_columns(Some(vec![by_n]))
        .set_statistics_enabled(*levels.choose(rng).unwrap())
        .set_statistics_truncate_length(Some(cut))
        .set_column_index_truncate_length(Some(cut))
        .set_write_batch_size(2)
        .set_data_page_row_count_limit(2)
        .set_bloom_filter_enabled(rng.random())
        .set_bloom_filter_max_ndv(16);
    with_footer(encode(rows, properties), |_, groups| {
        for (index, group) in groups.iter_mut().enumerate() {
            let rows = rows.slice(index * group_rows, group.num_rows() as usize);
            for chunk in group.columns_mut() {
                match rng.random_range(0..10) {
                    0 => set_statistics(chunk, None),
                    1 => keep(chunk, true, false),
                    2 => keep(chunk, false, true),
                    3 => keep(chunk, false, false),
                    4 => set_statistics(chunk, signed_bounds(chunk, &rows)),
                    _ => {}
                }
            }
        }
    })
}

fn condition(rng: &mut StdRng) -> String {
    let (operand, constants) = OPERANDS.choose(rng).unwrap();
    let (a, b) = (
        constants.choose(rng).unwrap(),
        constants.choose(rng).unwrap(),
    );
    let operators = ["=", "<>", "<", "<=", ">", ">=", "IS DISTINCT FROM"];
    match rng.random_range(0..10) {
        0 => format!("{operand} IS NULL"),
        1 => format!("{operand} IS NOT NULL"),
        2 => format!("{operand} BETWEEN {a} AND {b}"),
        3 => format!("{operand} IN ({a}, {b})"),
        4 => {
            let (left, right) = (condition(rng), condition(rng));
            format!(
                "(({left}) {} ({right}))",
                ["AND", "OR"].choose(rng).unwrap()
            )
        }
        _ => format!("{operand} {} {a}", operators.choose(rng).unwrap()),
    }
}

/// A query of the table `$t`. Adding zero makes one value of 0.0 and -0.0, which may tie.
fn query(rng: &mut StdRng) -> String {
    let (operand, _) = OPERANDS.choose(rng).unwrap();
    let shown = |name: &str| match *operand {
        "f" | "g" => format!("{name} + 0.0"),
        _ => name.to_owned(),
    };
    let (x, condition) = (shown("x"), condition(rng));
    let from = format!("(SELECT {operand} AS x FROM $t)");
    let order = ["", "DESC", "NULLS FIRST", "DESC NULLS LAST"]
        .choose(rng)
        .unwrap();
    match rng.random_range(0..10) {
        0 => format!("SELECT count(*), count(x), count(DISTINCT {x}) FROM {from}"),
        // The least of floats with NaN among them depends on the order in which they meet.
        1 if x == "x" => format!("SELECT min(x), max(x), count(x) FROM {from}"),
        2 => format!("SELECT {x} FROM (SELECT x FROM {from} ORDER BY x {order} LIMIT 3)"),
        3 => format!("SELECT n, count(*) FROM $t WHERE {condition} GROUP BY n"),
        4 => format!(
            "SELECT count(*) FROM (SELECT {operand} AS y FROM $t WHERE {condition}) \
             JOIN {from} ON x = y"
        ),
        5 => format!(
            "SELECT count(b) + count(*) - count(b) FROM (SELECT b FROM $t WHERE {condition} LIMIT 4)"
        ),
        6 => "SELECT n, row_number() OVER (ORDER BY n) FROM $t".to_owned(),
        _ => format!("SELECT * FROM $t WHERE {condition}"),
    }
}

/// Describes each query whose outcome differs.
async fn differences(seed: u64) -> Vec<String> {
    let rng = &mut StdRng::seed_from_u64(seed);
    let mut lake = Lake::new();
    lake.session = Setup {
        partitions: rng.random_range(1..=3),
        batch_size: *[2, 8192].choose(rng).unwrap(),
        memory_limit: None,
    }
    .session();
    let is_sorted = rng.random_bool(0.3);
    let mut all = Vec::new();
    for number in 0..rng.random_range(1..=3) {
        let parts: Vec<_> = (0..rng.random_range(1..=3)).map(|_| rows(rng)).collect();
        let rows = arrow::compute::concat_batches(&parts[0].schema(), &parts).unwrap();
        let rows = if is_sorted { sorted(&rows) } else { rows };
        let group_rows = rng.random_range(2..=6);
        lake.write(
            &format!("in/{number}.parquet"),
            file(rng, &rows, group_rows),
        );
        all.push(rows);
    }
    // Unlike a table in memory, a stream has no statistics of its own.
    let (schema, context) = (all[0].schema(), lake.session.context());
    let stream = Arc::new(TestPartitionStream::new_with_batches(all));
    let plain = StreamingTable::try_new(schema, vec![stream]).unwrap();
    context.register_table("plain", Arc::new(plain)).unwrap();
    let folder = lake.path("in/").display().to_string();
    (context
        .register_parquet("own", folder, Default::default())
        .await)
        .unwrap();
    let order = if is_sorted { "WITH ORDER (n)" } else { "" };
    lake.rows(&format!(
        "SET datafusion.execution.parquet.pushdown_filters = {};
         SET datafusion.optimizer.repartition_file_min_size = {};
         CREATE EXTERNAL TABLE t STORED AS PARQUET {order} LOCATION {}",
        rng.random::<bool>(),
        [1, 1 << 20].choose(rng).unwrap(),
        lake.at("in/")
    ))
    .await;
    let mut differences = Vec::new();
    for _ in 0..12 {
        let query = query(rng);
        let expected = lake.rows(&query.replace("$t", "plain")).await;
        let query = query.replace("$t", ["t", "t", "own"].choose(rng).unwrap());
        let found = support::batches(&lake.session, &query).await;
        let found = found.map(|batches| support::sorted_rows(&batches));
        if found.as_ref().ok() != Some(&expected) {
            differences.push(format!("seed {seed}: {query}\n{found:?}, not {expected:?}"));
        }
    }
    differences
}

#[tokio::test]
async fn statistics_never_change_a_result() {
    let seeds = std::env::var("DFCHASE_PARQUET_SEEDS").map_or(16, |count| count.parse().unwrap());
    let mut all = Vec::new();
    for seed in 0..seeds {
        all.extend(differences(seed).await);
    }
    assert!(all.is_empty(), "{}", all.join("\n"));
}
