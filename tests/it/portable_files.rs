//! Files that every reader takes: their encodings, and the units of their times.

use std::collections::BTreeSet;
use std::fs::File;

use arrow::datatypes::{DataType, TimeUnit};
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

use crate::publishing::OVERWRITE;
use crate::s3_server::files_under;
use crate::sources::{Lake, assert_mentions};
use crate::support::{rows, session};

const NOON: &str = "2024-02-29T12:00:00";

/// A source with one instant in several types. Only `fine` and `text` have a ninth digit.
const SOURCE: &str = "CREATE TABLE s AS SELECT 1 AS k,
    CAST(text AS TIMESTAMP(6)) AS micro, CAST(text AS TIMESTAMP(3)) AS milli,
    CAST(text AS TIMESTAMP) AS fine, CAST(CAST(text AS TIMESTAMP) AS DATE) AS day, text
  FROM (VALUES ('2024-02-29T12:00:00.123456789')) v (text);";

impl Lake {
    async fn chase_out(&self, definitions: &str) {
        let location = self.at("out");
        self.rows(&format!("{definitions}; CHASE INTO {location} {OVERWRITE}"))
            .await;
    }

    fn files_of(&self, table: &str) -> Vec<ParquetRecordBatchReaderBuilder<File>> {
        let folder = self.path("out").join(table);
        let open = |name| File::open(folder.join(name)).unwrap();
        let files = files_under(&folder).into_iter().map(open);
        let footers = files.map(|file| ParquetRecordBatchReaderBuilder::try_new(file).unwrap());
        footers.collect()
    }

    /// The unit in which the files of `table` store its column `at`.
    fn unit(&self, table: &str) -> TimeUnit {
        let files = self.files_of(table);
        match files[0].schema().field_with_name("at").unwrap().data_type() {
            DataType::Timestamp(unit, _) | DataType::Time32(unit) | DataType::Time64(unit) => *unit,
            other => panic!("stored as {other}"),
        }
    }
}

#[tokio::test]
async fn only_compact_files_have_delta_encodings() {
    let lake = Lake::new();
    let query = "SELECT value, value, value, 'v' || value, value % 3, value % 2 = 0, value,
                   arrow_cast(value, 'Timestamp(Microsecond, None)') FROM range(3000)";
    lake.rows(&format!(
        "CREATE TARGET TABLE t (a BIGINT, b SMALLINT, c INT UNSIGNED, d VARCHAR, e INT, f BOOLEAN,
                                g DECIMAL(30, 0), h TIMESTAMP);
         CREATE MAPPING m AS INSERT INTO t {query}; CHASE"
    ))
    .await;
    let expected = lake.rows("SELECT * FROM t").await;
    for codec in ["snappy", "uncompressed", "zstd(1)"] {
        for option in ["", ", encoding 'portable'", ", encoding 'compact'"] {
            let script = format!(
                "CHASE INTO {} OPTIONS (overwrite true, compression '{codec}'{option});
                 SELECT * FROM t",
                lake.at("out")
            );
            assert_eq!(lake.rows(&script).await, expected);
            let files = lake.files_of("t");
            let groups = files.iter().flat_map(|file| file.metadata().row_groups());
            let chunks = groups.flat_map(|group| group.columns());
            let mut encodings: BTreeSet<_> = chunks
                .flat_map(|chunk| chunk.encodings().map(|encoding| encoding.to_string()))
                .collect();
            if option.contains("compact") {
                assert!(encodings.contains("DELTA_BINARY_PACKED"), "{encodings:?}");
                encodings.retain(|name| !name.starts_with("DELTA_"));
            }
            assert_eq!(
                Vec::from_iter(encodings),
                ["PLAIN", "RLE", "RLE_DICTIONARY"]
            );
        }
    }
    lake.refuses(
        "CHASE OPTIONS (encoding 'plain')",
        &["'portable' or 'compact'"],
    )
    .await;
}

#[tokio::test]
async fn a_time_is_stored_in_microseconds_unless_a_mapping_can_give_a_finer_one() {
    use TimeUnit::{Microsecond, Millisecond, Nanosecond};
    let lake = Lake::new();
    lake.rows(SOURCE).await;
    let case = "CASE WHEN k = 2 THEN micro ELSE fine END";
    for (declared, body, unit, digits) in [
        ("TIMESTAMP", "SELECT micro FROM s", Microsecond, ".123456"),
        ("TIMESTAMP", "SELECT milli FROM s", Microsecond, ".123"),
        ("TIMESTAMP", "SELECT day FROM s", Microsecond, "T00:00:00"),
        ("TIMESTAMP", "SELECT NULL", Microsecond, "NULL"),
        (
            "TIMESTAMP",
            "VALUES (DATE '2024-02-29'), (NULL)",
            Microsecond,
            "T00:00:00",
        ),
        (
            "TIMESTAMP",
            "VALUES (TIMESTAMP(6) '1960-01-01 00:00:00.5')",
            Microsecond,
            ".500",
        ),
        (
            "TIMESTAMP",
            "VALUES ('1960-01-01 00:00:00.000000001')",
            Nanosecond,
            ".000000001",
        ),
        ("TIMESTAMP", "SELECT fine FROM s", Nanosecond, ".123456789"),
        ("TIMESTAMP", "SELECT text FROM s", Nanosecond, ".123456789"),
        ("TIMESTAMP", "SELECT k FROM s", Nanosecond, ".000000001"),
        (
            "TIMESTAMP",
            &format!("SELECT {case} FROM s"),
            Nanosecond,
            ".123456789",
        ),
        (
            "TIMESTAMPTZ",
            "SELECT micro FROM s",
            Microsecond,
            ".123456Z",
        ),
        ("TIMESTAMP(9)", "SELECT micro FROM s", Nanosecond, ".123456"),
        ("TIMESTAMP(6)", "SELECT fine FROM s", Microsecond, ".123456"),
        ("TIME", "SELECT micro FROM s", Microsecond, ".123456"),
        ("TIME", "SELECT fine FROM s", Nanosecond, ".123456789"),
        ("TIME(9)", "SELECT micro FROM s", Nanosecond, ".123456"),
        ("TIME(6)", "SELECT fine FROM s", Microsecond, ".123456"),
        ("TIME(3)", "SELECT fine FROM s", Millisecond, ".123"),
        ("TIME(3)", "VALUES ('12:00:00.25')", Millisecond, ".250"),
        ("TIME(0)", "SELECT fine FROM s", Millisecond, "12:00:00"),
    ] {
        let what = format!("{declared} from {body}");
        let query = "SELECT at, arrow_typeof(at) FROM t";
        let in_memory = format!(
            "DROP MAPPING IF EXISTS m; CREATE OR REPLACE TARGET TABLE t (at {declared});
             CREATE MAPPING m AS INSERT INTO t {body}; CHASE; {query}"
        );
        let expected = lake.rows(&in_memory).await;
        assert_mentions(&expected[0], &[&format!("{digits}|")]);
        assert_eq!(lake.session.take_warnings(), [""; 0], "{what}");

        lake.chase_out("").await;
        assert_eq!(lake.unit("t"), unit, "{what}");
        let warnings = lake.session.take_warnings().concat();
        match unit == Nanosecond && !declared.contains('(') {
            true => assert_mentions(&warnings, &["Spark", "t.at", "TIMESTAMP(6)"]),
            false => assert_eq!(warnings, "", "{what}"),
        }
        assert_eq!(
            lake.rows(&format!("VERIFY; {query}")).await,
            expected,
            "{what}"
        );
        let attached = format!("ATTACH RESULT {}; {query}", lake.at("out"));
        assert_eq!(rows(&session(), &attached).await, expected, "{what}");
    }
}

#[tokio::test]
async fn a_finer_value_is_followed_through_rules_and_shared_unknowns() {
    let fine = "INSERT INTO a SELECT k, fine FROM s";
    let coarse = "INSERT INTO b SELECT k + 1, micro FROM s";
    for (definitions, is_fine) in [
        ("", false),
        ("DEPENDENCY d AS a(?k, ?t) -> b(?k, ?t)", true),
        ("DEPENDENCY d AS a(?k, ?t) -> b(?k, ?Other)", false),
        (
            "DEPENDENCY d AS b(?k, ?t) -> log(?t); CREATE DEPENDENCY e AS a(?k, ?t) -> log(?t)",
            false,
        ),
        (
            "DEPENDENCY d AS log(?t) -> b(7, ?t); CREATE DEPENDENCY e AS a(?k, ?t) -> log(?t)",
            true,
        ),
        (
            "DEPENDENCY d AS a(?k, ?t) -> b(?k, '2024-01-01 00:00:00.5')",
            false,
        ),
        (
            "DEPENDENCY d AS a(?k, ?t) -> b(?k, '2024-01-01 00:00:00.123456789')",
            true,
        ),
        (
            "MAPPING x AS FOR EACH s EXISTS t INSERT INTO a VALUES (k, t) INSERT INTO b VALUES (k, t)",
            true,
        ),
        (
            "MAPPING x AS FOR EACH s EXISTS f INSERT INTO a VALUES (k, f(k));
             CREATE MAPPING y AS FOR EACH s EXISTS f INSERT INTO b VALUES (k, f(k))",
            true,
        ),
        (
            "MAPPING x AS INSERT INTO b (k) SELECT k FROM s;
             CREATE DEPENDENCY d AS a(?k, ?t), b(?k, ?u) -> ?t = ?u",
            true,
        ),
    ] {
        let lake = Lake::new();
        let create = if definitions.is_empty() { "" } else { "CREATE" };
        lake.chase_out(&format!(
            "{SOURCE} CREATE TARGET TABLE a (k INT PRIMARY KEY, at TIMESTAMP);
             CREATE TARGET TABLE b (k INT, at TIMESTAMP); CREATE TARGET TABLE log (at TIMESTAMP);
             CREATE MAPPING m AS {fine}; CREATE MAPPING n AS {coarse}; {create} {definitions}"
        ))
        .await;
        assert_eq!(
            lake.unit("b") == TimeUnit::Nanosecond,
            is_fine,
            "{definitions}"
        );
        let values = lake.rows("SELECT at FROM b").await.concat();
        assert_eq!(values.contains(".123456789"), is_fine, "{definitions}");
    }
}

#[tokio::test]
async fn a_comparison_with_a_finer_literal_is_exact() {
    let lake = Lake::new();
    lake.chase_out(&format!(
        "CREATE TARGET TABLE t (at TIMESTAMP);
         CREATE MAPPING m AS INSERT INTO t SELECT TIMESTAMP(6) '{NOON}'"
    ))
    .await;
    assert_eq!(lake.unit("t"), TimeUnit::Microsecond);
    for (operator, at_noon, just_after) in [
        ("<", false, true),
        ("<=", true, true),
        ("=", true, false),
        ("<>", false, true),
        (">=", true, false),
        ("IS DISTINCT FROM", false, true),
    ] {
        for (digits, holds) in [("", at_noon), (".000000001", just_after)] {
            let condition = format!("at {operator} TIMESTAMP '{NOON}{digits}'");
            let selected = lake.rows(&format!("SELECT {condition} FROM t")).await;
            assert_eq!(selected, [holds.to_string()], "{condition}");
            let kept = lake
                .rows(&format!("SELECT * FROM t WHERE {condition}"))
                .await;
            assert_eq!(kept.len(), usize::from(holds), "{condition}");
        }
    }
    let bounds = lake.rows("SELECT min(at), max(at) FROM t").await;
    assert_eq!(bounds, [format!("{NOON}|{NOON}")]);
}

#[tokio::test]
async fn a_declared_time_zone_is_the_sessions_or_utc() {
    for (setting, shown) in [
        ("", "2024-02-29T10:00:00Z"),
        (
            "SET datafusion.execution.time_zone = '+05:00';",
            "2024-02-29T15:00:00+05:00",
        ),
    ] {
        let lake = Lake::new();
        lake.chase_out(&format!(
            "{setting} CREATE TARGET TABLE t (at TIMESTAMP(6) WITH TIME ZONE);
             CREATE MAPPING m AS INSERT INTO t VALUES ('{NOON}+02:00')"
        ))
        .await;
        let attached = format!("ATTACH RESULT {}; SELECT * FROM t", lake.at("out"));
        assert_eq!(rows(&session(), &attached).await, [shown]);
    }
}

#[tokio::test]
async fn times_of_two_precisions_are_one_key() {
    let script = "CREATE TARGET TABLE slot (at TIME(6) PRIMARY KEY, name VARCHAR);
         CREATE TARGET TABLE visit (at TIME(3) REFERENCES slot);
         CREATE MAPPING s AS INSERT INTO slot VALUES ('09:00:00.5', 'first');
         CREATE MAPPING v AS INSERT INTO visit VALUES ('09:00:00.5'), ('10:00:00');
         CHASE; VERIFY; SELECT at, name FROM slot";
    assert_eq!(
        rows(&session(), script).await,
        ["09:00:00.500|first", "10:00:00|NULL"]
    );
}
