//! Folders, globs, partitions and Parquet and JSON files as lakes really hold them.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::datasource::empty::EmptyTable;
use datafusion::logical_expr::CreateExternalTable;
use datafusion::prelude::SessionContext;
use datafusion_chase::ChaseSession;
use object_store::ObjectStoreExt;
use object_store::memory::InMemory;
use parquet::data_type::{Int96, Int96Type};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::parser::parse_message_type;

use crate::support::{self, Sandbox};

/// A folder of files, and a session that reads them.
pub struct Lake {
    pub sandbox: Sandbox,
    pub session: ChaseSession,
}

impl Lake {
    pub fn new() -> Self {
        Self {
            sandbox: Sandbox::new(),
            session: support::session(),
        }
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.sandbox.path(relative)
    }

    /// The path as an SQL string.
    pub fn at(&self, relative: &str) -> String {
        format!("'{}'", self.path(relative).display())
    }

    pub fn write(&self, relative: &str, contents: impl AsRef<[u8]>) {
        self.sandbox.write(relative, contents);
    }

    pub async fn parquet(&self, relative: &str, query: &str) {
        let copy = format!("COPY ({query}) TO {}", self.at("draft.parquet"));
        self.rows(&copy).await;
        self.write(relative, fs::read(self.path("draft.parquet")).unwrap());
    }

    pub async fn rows(&self, script: &str) -> Vec<String> {
        support::rows(&self.session, script).await
    }

    pub async fn refuses(&self, script: &str, words: &[&str]) {
        let error = support::error(&self.session, script).await.to_string();
        // The script's own line, which an error quotes, does not count.
        let said = error.lines().filter(|line| !line.contains(" | "));
        assert_mentions(&said.collect::<Vec<_>>().join("\n"), words);
    }

    /// Makes `t` from `definition`, in which `@` stands for `location`, and selects its rows.
    pub fn table(&self, definition: &str, location: &str) -> String {
        let definition = definition.replace('@', &format!("LOCATION {}", self.at(location)));
        format!("CREATE OR REPLACE EXTERNAL TABLE t {definition};\nSELECT * FROM t")
    }
}

#[track_caller]
pub fn assert_mentions(message: &str, words: &[&str]) {
    for word in words {
        assert!(message.contains(word), "no {word:?} in:\n{message}");
    }
}

const PARQUET: &str = "STORED AS PARQUET @";

#[tokio::test]
async fn files_that_are_not_data_are_ignored() {
    let lake = Lake::new();
    lake.parquet("in/day=1/part-0.snappy.parquet", "SELECT 1 a")
        .await;
    lake.parquet("in/day=2/000000_0", "SELECT 2 a").await;
    lake.parquet("in/_temporary/day=3/part-1.parquet", "SELECT 3 a")
        .await;
    for name in [
        "_SUCCESS",
        "day=1/.part-0.parquet.crc",
        "day=1/._x.parquet",
        "README",
        "a.md",
    ] {
        lake.write(&format!("in/{name}"), "not data");
    }
    lake.write("in/day=1/empty.parquet", "");
    let declared = "(a INT, day INT) STORED AS PARQUET PARTITIONED BY (day) @";
    for definition in [PARQUET, declared] {
        for location in ["in", "in/", "in/*/*", "in/**"] {
            assert_eq!(
                lake.rows(&lake.table(definition, location)).await,
                ["1|1", "2|2"]
            );
        }
    }
}

#[tokio::test]
async fn globs_and_subfolders() {
    let lake = Lake::new();
    for (n, name) in ["x/a", "x/b", "x/old/c", "y[1]/2024/d", "y[1]/2025/e"]
        .iter()
        .enumerate()
    {
        lake.write(&format!("{name}.csv"), format!("n\n{n}\n"));
    }
    for (location, expected) in [
        ("x", "01"),
        ("x/b*.csv", "1"),
        ("x/**/*.csv", "012"),
        ("*/*/[cd].csv", "23"),
        ("y[1]/202?/", "34"),
        ("y[1]/2024/../2025/e.csv", "4"),
    ] {
        let rows = lake.rows(&lake.table("STORED AS CSV @", location)).await;
        assert_eq!(rows.concat(), expected, "{location}");
    }
    let declared = "(n INT) STORED AS CSV @";
    lake.refuses(&lake.table(declared, "y[1]"), &["subfolders", "/**/*.csv"])
        .await;
    lake.refuses(&lake.table(declared, "x/z*.csv"), &["no file matches"])
        .await;
    lake.refuses(
        &lake.table(declared, "z.csv"),
        &["no file or folder", "z.csv"],
    )
    .await;
    lake.rows("SET datafusion.execution.listing_table_ignore_subdirectory = false")
        .await;
    assert_eq!(lake.rows(&lake.table(declared, "x")).await, ["0", "1", "2"]);
}

#[tokio::test]
async fn hive_partitions_are_columns_and_are_pruned() {
    let lake = Lake::new();
    lake.parquet("in/city=San%20Jos%C3%A9/a.parquet", "SELECT 1 n")
        .await;
    lake.parquet("in/city=__HIVE_DEFAULT_PARTITION__/a.parquet", "SELECT 2 n")
        .await;
    lake.parquet("in/city=Oslo/a.parquet", "SELECT 3 n, 'Oslo' city")
        .await;
    let rows = lake.rows(&lake.table(PARQUET, "in")).await;
    assert_eq!(rows, ["1|San José", "2|NULL", "3|Oslo"]);
    lake.write("in/city=Rome/broken.parquet", "never opened");
    assert_eq!(
        lake.rows("SELECT n FROM t WHERE city IS NULL OR city = 'Oslo'")
            .await,
        ["2", "3"]
    );
    lake.parquet("in/stray.parquet", "SELECT 4 n").await;
    lake.refuses(
        "SELECT n FROM t WHERE city = 'Oslo'",
        &["stray.parquet", "city="],
    )
    .await;
    lake.refuses(
        &lake.table(PARQUET, "in"),
        &["stray.parquet", "partitioned"],
    )
    .await;
}

#[tokio::test]
async fn parquet_files_are_matched_by_name_and_widened() {
    let lake = Lake::new();
    let first = "SELECT 1::INT id, arrow_cast('a', 'Dictionary(Int32, Utf8)') s,
                 arrow_cast(1000, 'Timestamp(ms)') at, {x: 1::INT} nested";
    let second = "SELECT {x: 2, y: 'z'} nested, true extra, arrow_cast(2, 'Timestamp(ns)') at,
                  arrow_cast('b', 'LargeUtf8') s, 5000000000 id";
    lake.parquet("in/1.parquet", first).await;
    lake.parquet("in/2.parquet", second).await;
    assert_eq!(
        lake.rows(&lake.table(PARQUET, "in")).await,
        [
            "1|a|1970-01-01T00:00:01|{x: 1, y: NULL}|NULL",
            "5000000000|b|1970-01-01T00:00:00.000000002|{x: 2, y: z}|true"
        ]
    );
    let bounds = lake.rows("SELECT min(id), max(at) FROM t").await;
    assert_eq!(bounds, ["1|1970-01-01T00:00:01"]);
    assert_eq!(
        lake.rows("SELECT s FROM t WHERE nested.x = 1 AND id < 2")
            .await,
        ["a"]
    );

    lake.parquet("in/3.parquet", "SELECT 1.5 id").await;
    lake.refuses("SELECT * FROM t", &["3.parquet", "\"id\"", "Float64"])
        .await;
    lake.parquet("in/3.parquet", "SELECT 'x' id").await;
    lake.refuses(
        &lake.table(PARQUET, "in"),
        &["1.parquet", "3.parquet", "\"id\""],
    )
    .await;
    lake.parquet("in/3.parquet", "SELECT 3 \"ID\"").await;
    lake.refuses(
        &lake.table(PARQUET, "in"),
        &["1.parquet", "3.parquet", "\"ID\""],
    )
    .await;
}

#[tokio::test]
async fn a_declared_name_in_the_wrong_case_is_not_read_as_null() {
    let lake = Lake::new();
    lake.parquet("a.parquet", "SELECT 1 \"userId\", 2 n").await;
    lake.write("a.json", "{\"userId\": 1, \"n\": 2}\n");
    for format in ["parquet", "json"] {
        let table = |name| {
            lake.table(
                &format!("({name} INT, n INT) STORED AS {format} @"),
                &format!("a.{format}"),
            )
        };
        lake.refuses(&table("userId"), &["\"userId\"", "double quotes"])
            .await;
        assert_eq!(lake.rows(&table("\"userId\"")).await, ["1|2"]);
    }
}

#[tokio::test]
async fn spark_timestamps_keep_dates_beyond_2262() {
    let lake = Lake::new();
    let schema = Arc::new(parse_message_type("message m { required int96 at; }").unwrap());
    let file = fs::File::create(lake.path("spark.parquet")).unwrap();
    let mut writer = SerializedFileWriter::new(file, schema, Arc::default()).unwrap();
    let mut group = writer.next_row_group().unwrap();
    let mut column = group.next_column().unwrap().unwrap();
    // Nanoseconds of the day, and a Julian day.
    let values = [
        Int96::from(vec![1000, 0, 2_440_588]),
        Int96::from(vec![0, 0, 5_373_484]),
    ];
    column
        .typed::<Int96Type>()
        .write_batch(&values, None, None)
        .unwrap();
    column.close().unwrap();
    group.close().unwrap();
    writer.close().unwrap();
    let rows = lake.rows(&lake.table(PARQUET, "spark.parquet")).await;
    assert_eq!(rows, ["1970-01-01T00:00:00.000001", "9999-12-31T00:00:00"]);
}

#[tokio::test]
async fn a_damaged_file_is_named() {
    let lake = Lake::new();
    lake.parquet("in/good.parquet", "SELECT value n FROM range(1000)")
        .await;
    let whole = fs::read(lake.path("in/good.parquet")).unwrap();
    let mut bad_page = whole.clone();
    bad_page[4..200].fill(0xff);
    for damaged in [&whole[..whole.len() / 2], &whole[..3], &bad_page] {
        lake.write("in/bad.parquet", damaged);
        for definition in [PARQUET, "(n BIGINT) STORED AS PARQUET @"] {
            lake.refuses(
                &lake.table(definition, "in"),
                &["cannot read", "bad.parquet"],
            )
            .await;
        }
    }
    lake.write("empty.parquet", "");
    lake.refuses(
        &lake.table("(n INT) STORED AS PARQUET @", "empty.parquet"),
        &["empty.parquet"],
    )
    .await;
    lake.write("json/good.json", "{\"n\": 1}\n");
    lake.write("json/bad.json", "{\"n\": 1}\n{\"n\": ");
    for definition in ["STORED AS JSON @", "(n INT) STORED AS JSON @"] {
        lake.refuses(
            &lake.table(definition, "json"),
            &["cannot read", "bad.json"],
        )
        .await;
    }
}

#[tokio::test]
async fn json_files_are_merged() {
    let lake = Lake::new();
    lake.write("in/a.json", "{\"n\": 1, \"who\": {\"name\": \"Ann\"}}\n");
    lake.write("in/b.jsonl", "{\"n\": 2.5, \"who\": null}\n");
    let script = lake
        .table("STORED AS JSON @", "in")
        .replace("SELECT *", "SELECT n, who.name");
    assert_eq!(lake.rows(&script).await, ["1.0|Ann", "2.5|NULL"]);
}

#[tokio::test]
async fn every_scan_sees_the_files_of_now() {
    let lake = Lake::new();
    lake.parquet("in/a.parquet", "SELECT 1 n").await;
    assert_eq!(lake.rows(&lake.table(PARQUET, "in/")).await, ["1"]);
    let (context, folder) = (
        lake.session.context(),
        lake.path("in/").display().to_string(),
    );
    context
        .register_parquet("own", folder, Default::default())
        .await
        .unwrap();
    lake.parquet("in/a.parquet", "SELECT 2 n").await;
    lake.parquet("in/b.parquet", "SELECT 3 n").await;
    assert_eq!(
        lake.rows("INSERT INTO t VALUES (4); SELECT * FROM t").await,
        ["2", "3", "4"]
    );
    assert_eq!(lake.rows("SELECT min(n) FROM t").await, ["2"]);
    assert_eq!(lake.rows("SELECT * FROM own").await, ["2", "3", "4"]);
}

#[tokio::test]
async fn scans_keep_pushdown_ranges_and_order() {
    let lake = Lake::new();
    lake.parquet("a.parquet", "SELECT value n, value * 2 m FROM range(100)")
        .await;
    lake.rows(&lake.table("STORED AS PARQUET WITH ORDER (n) @", "a.parquet"))
        .await;
    lake.rows("SET datafusion.optimizer.repartition_file_min_size = 1")
        .await;
    let plan = lake
        .rows("EXPLAIN SELECT n FROM t WHERE n > 5 ORDER BY n")
        .await
        .concat();
    assert_mentions(
        &plan,
        &[
            "projection=[n]",
            "pruning_predicate",
            "2 groups",
            "output_ordering",
        ],
    );
    assert!(!plan.contains("SortExec"), "{plan}");
    let count = lake.rows("EXPLAIN SELECT count(*) FROM t").await.concat();
    assert!(!count.contains("DataSourceExec"), "{count}");
}

#[test]
fn the_binary_selects_from_paths() {
    let sandbox = Sandbox::new();
    sandbox.write("a.tsv", "n\tm\n1\t2\n");
    let run = sandbox.sql(
        "COPY (SELECT * FROM 'a.tsv') TO 'in/' STORED AS PARQUET PARTITIONED BY (m);
         COPY (SELECT 3 a, 4 b) TO 'b.json.gz' STORED AS JSON OPTIONS (compression gzip);
         SELECT * FROM 'in/' a, 'in/*/*.parquet' b, 'b.json.gz' c",
    );
    assert!(run.success().ends_with("\n1,2,1,2,3,4\n"));
    let missing = sandbox.sql("SELECT * FROM 'nothing.csv'").failure(1);
    assert_mentions(&missing, &["no file or folder at 'nothing.csv'"]);
    let unknown = sandbox.sql("SELECT * FROM 'gs://bucket/a.csv'").failure(1);
    assert_mentions(&unknown, &["gs:// are not supported"]);
}

#[derive(Debug)]
struct OwnFactory;

#[async_trait]
impl TableProviderFactory for OwnFactory {
    async fn create(
        &self,
        _: &dyn Session,
        statement: &CreateExternalTable,
    ) -> datafusion::error::Result<Arc<dyn TableProvider>> {
        Ok(Arc::new(EmptyTable::new(statement.schema.inner().clone())))
    }
}

#[tokio::test]
async fn a_users_own_stores_and_factories_stay() {
    let (context, store) = (SessionContext::new(), Arc::new(InMemory::new()));
    store
        .put(&"a.csv".into(), "n;m\n1;2\n".into())
        .await
        .unwrap();
    context.register_object_store(&"s3://own".parse().unwrap(), store);
    let state = context.state_ref();
    (state.write().table_factories_mut()).insert("JSON".into(), Arc::new(OwnFactory));
    let script = "CREATE EXTERNAL TABLE a STORED AS CSV LOCATION 's3://own/a.csv';
                  CREATE EXTERNAL TABLE b (k INT) STORED AS JSON LOCATION 'nowhere.json';
                  SELECT * FROM a LEFT JOIN b ON n = k";
    assert_eq!(
        support::rows(&ChaseSession::new(context), script).await,
        ["1|2|NULL"]
    );
}
