//! Values that the `parquet` crate alone would misread, and files that no longer fit their table.

use std::sync::Arc;

use arrow::array::{Date32Array, Int64Array, ListArray, RecordBatch, TimestampMicrosecondArray};
use arrow::datatypes::Date32Type;
use parquet::data_type::FixedLenByteArrayType;
use parquet::file::metadata::KeyValue;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use super::{PARQUET, array, batch, encode, groups_of};
use crate::sources::Lake;

/// A file with these months, days and milliseconds, both in a column and inside a struct.
fn intervals(values: &[[u32; 3]]) -> Vec<u8> {
    let schema = "message m {
        required fixed_len_byte_array(12) i (INTERVAL);
        required group s { required fixed_len_byte_array(12) j (INTERVAL); } }";
    let schema = Arc::new(parse_message_type(schema).unwrap());
    let mut writer = SerializedFileWriter::new(Vec::new(), schema, Arc::default()).unwrap();
    let bytes = |parts: &[u32; 3]| parts.map(u32::to_le_bytes).concat().into();
    let values: Vec<_> = values.iter().map(bytes).collect();
    let mut group = writer.next_row_group().unwrap();
    while let Some(mut column) = group.next_column().unwrap() {
        let typed = column.typed::<FixedLenByteArrayType>();
        typed.write_batch(&values, None, None).unwrap();
        column.close().unwrap();
    }
    group.close().unwrap();
    writer.into_inner().unwrap()
}

#[tokio::test]
async fn an_interval_keeps_its_months() {
    let lake = Lake::new();
    lake.write(
        "a.parquet",
        intervals(&[[14, 2, 3000], [0, 0, 3_600_000_000]]),
    );
    let table = lake.table(PARQUET, "a.parquet");
    assert_eq!(
        lake.rows(&table.replace('*', "i, s.j = i")).await,
        ["1000 hours|true", "14 mons 2 days 3.000000000 secs|true"]
    );
    let filter = "SELECT count(*) FROM t WHERE i = INTERVAL '14 months 2 days 3 seconds'";
    assert_eq!(lake.rows(filter).await, ["1"]);
}

#[tokio::test]
async fn a_users_own_table_refuses_months_that_it_cannot_hold() {
    let lake = Lake::new();
    lake.write("in/a.parquet", intervals(&[[0, 2, 0]]));
    let (context, folder) = (lake.session.context(), lake.path("in/"));
    let own = context.register_parquet("own", folder.to_str().unwrap(), Default::default());
    own.await.unwrap();
    assert_eq!(lake.rows("SELECT i FROM own").await, ["2 days"]);
    lake.write("in/b.parquet", intervals(&[[1, 0, 0]]));
    lake.refuses("SELECT i FROM own", &["b.parquet", "interval"])
        .await;
}

fn from_spark(rows: &RecordBatch, properties: &[(&str, &str)]) -> Vec<u8> {
    let property = |&(key, value): &(&str, &str)| {
        KeyValue::new(format!("org.apache.spark.{key}"), value.to_owned())
    };
    let properties = properties.iter().map(property).collect();
    encode(rows, groups_of(1).set_key_value_metadata(Some(properties)))
}

#[tokio::test]
async fn dates_in_sparks_legacy_calendar_are_converted() {
    let lake = Lake::new();
    let days = [-719_164, -354_280, -354_221, -141_428, -141_427].map(Some);
    let lists = ListArray::from_iter_primitive::<Date32Type, _, _>(days.map(|day| Some([day])));
    let rows = batch([
        ("l", array(lists)),
        ("d", array(Date32Array::from(days.to_vec()))),
    ]);
    let dates = [
        "0001-01-01",
        "1000-01-01",
        "1000-03-01",
        "1582-10-04",
        "1582-10-15",
    ];
    for properties in [
        &[("version", "2.4.8")][..],
        &[("version", "3.5.1"), ("legacyDateTime", "")],
    ] {
        lake.write("a.parquet", from_spark(&rows, properties));
        let read = lake.rows(&lake.table(PARQUET, "a.parquet")).await;
        assert_eq!(read, dates.map(|date| format!("[{date}]|{date}")));
        let first = lake
            .rows("SELECT d FROM t WHERE d = DATE '0001-01-01'")
            .await;
        assert_eq!(first, ["0001-01-01"]);
    }
    lake.write("a.parquet", from_spark(&rows, &[("version", "3.5.1")]));
    assert_eq!(lake.rows("SELECT min(d) FROM t").await, ["0000-12-30"]);
}

#[tokio::test]
async fn early_legacy_timestamps_are_converted_in_utc_and_otherwise_refused() {
    let lake = Lake::new();
    let file = |day: i64, zone| {
        let at = TimestampMicrosecondArray::from(vec![day * 86_400_000_000 + 1]);
        let rows = batch([
            ("id", array(Int64Array::from(vec![1]))),
            ("at", array(at.with_timezone("UTC"))),
        ]);
        from_spark(
            &rows,
            &[
                ("version", "3.5.1"),
                ("legacyDateTime", ""),
                ("timeZone", zone),
            ],
        )
    };
    lake.write("a.parquet", file(-719_164, "UTC"));
    lake.write("b.parquet", file(0, "Asia/Tokyo"));
    let rows = lake.rows(&lake.table(PARQUET, "*.parquet")).await;
    assert_eq!(
        rows,
        [
            "1|0001-01-01T00:00:00.000001Z",
            "1|1970-01-01T00:00:00.000001Z"
        ]
    );
    lake.write("c.parquet", file(-30_000, "Asia/Tokyo"));
    lake.refuses("SELECT * FROM t", &["c.parquet", "\"at\"", "calendar"])
        .await;
    assert_eq!(lake.rows("SELECT sum(id) FROM t").await, ["3"]);
}

#[tokio::test]
async fn a_later_file_that_would_lose_values_is_refused() {
    for (first, later, both) in [
        ("NULL", "'a'", ["NULL", "a"]),
        ("{x: NULL}", "{x: 'a'}", ["{x: NULL}", "{x: a}"]),
        ("[1::INT]", "[1.5]", ["[1.0]", "[1.5]"]),
        ("1", "NULL::BIGINT", ["1", "NULL"]),
    ] {
        let lake = Lake::new();
        lake.parquet("in/a.parquet", &format!("SELECT {first} c"))
            .await;
        lake.rows(&lake.table(PARQUET, "in")).await;
        lake.parquet("in/b.parquet", &format!("SELECT {later} c"))
            .await;
        let words = ["b.parquet", "\"c\"", "create the table again"];
        lake.refuses("SELECT * FROM t", &words).await;
        assert_eq!(lake.rows(&lake.table(PARQUET, "in")).await, both);
    }
}
