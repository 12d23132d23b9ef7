//! What the engine promises at sizes and in plans that the SQL files do not reach.

use datafusion_chase::ErrorKind;

use crate::support::{Sandbox, Setup, error, rows, session};

const STITCH: &str = "
    CREATE TARGET TABLE identity (identifier VARCHAR PRIMARY KEY, person SURROGATE);
    CREATE MAPPING m AS FOR EACH login EXISTS p
      INSERT INTO identity VALUES (device, p) INSERT INTO identity VALUES (email, p);";

fn logins(query: &str) -> String {
    format!("CREATE VIEW login AS {query}; {STITCH}")
}

fn chain(links: usize) -> String {
    let shuffled = format!("SELECT value * 7919 % {links} AS n FROM range({links})");
    logins(&format!(
        "SELECT 'n' || n AS device, 'n' || (n + 1) AS email FROM ({shuffled})"
    ))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shuffled_chain_gets_one_id_and_no_warning() {
    let session = session();
    let script =
        chain(200_000) + "CHASE; SELECT count(*) * 10 + count(DISTINCT person) FROM identity";
    assert_eq!(rows(&session, &script).await, ["2000011"]);
    assert_eq!(session.take_warnings(), Vec::<String>::new());
}

/// Members are in clubs by tens and in teams by their remainder of 7001, which makes one large set.
#[tokio::test(flavor = "multi_thread")]
async fn a_large_set_gets_the_same_labels_on_any_number_of_threads() {
    let script = "
        CREATE VIEW s AS SELECT value * 7919 % 70000 AS n FROM range(70000);
        CREATE TARGET TABLE member (a INT, b VARCHAR, club SURROGATE, team SURROGATE, age INT, PRIMARY KEY (a, b));
        CREATE MAPPING clubs AS FOR EACH s EXISTS c
          INSERT INTO member (a, b, club, age) VALUES (n / 300, 'b' || (n % 300), c, n % 90)
          INSERT INTO member (a, b, club) VALUES (n / 300, 'b' || (n % 300 / 10 * 10), c);
        CREATE MAPPING teams AS FOR EACH s EXISTS t
          INSERT INTO member (a, b, team, age) VALUES (n / 300, 'b' || (n % 300), t, n % 90)
          INSERT INTO member (a, b, team) VALUES (n % 7001 / 300, 'b' || (n % 7001 % 300), t);
        CHASE;
        SELECT count(age), count(DISTINCT club), count(DISTINCT team), md5(string_agg(encode(club, 'hex') || encode(team, 'hex'), '' ORDER BY a, b)) FROM member";
    let on = |partitions| {
        Setup {
            partitions,
            ..Setup::default()
        }
        .session()
    };
    let alone = rows(&on(1), script).await;
    assert!(alone[0].starts_with("70000|7000|7001|"), "{alone:?}");
    assert_eq!(rows(&on(3), script).await, alone);
}

#[tokio::test]
async fn a_conflict_after_many_agreements_lists_every_mapping() {
    let script = "
        CREATE TARGET TABLE t (k INT PRIMARY KEY, v VARCHAR);
        CREATE MAPPING a AS INSERT INTO t SELECT value, 'same' FROM range(2000);
        CREATE MAPPING b AS INSERT INTO t SELECT value, 'same' FROM range(2000);
        CREATE MAPPING c AS INSERT INTO t VALUES (0, 'other');
        CHASE OPTIONS (on_conflict 'resolve');
        SELECT mapping || ' ' || value FROM _conflicts";
    assert_eq!(
        rows(&session(), script).await,
        ["a same", "b same", "c other"]
    );
}

#[tokio::test]
async fn keys_of_different_widths_can_share_an_existential() {
    let script = "
        CREATE TARGET TABLE numbers (k BIGINT PRIMARY KEY, v INT);
        CREATE TARGET TABLE words (k VARCHAR PRIMARY KEY, v INT);
        CREATE MAPPING linked AS FOR EACH (SELECT 0 AS v) EXISTS k
          INSERT INTO numbers VALUES (k, v) INSERT INTO words VALUES (k, v);
        CREATE MAPPING a AS INSERT INTO numbers SELECT value % 3000, 1 FROM range(9000);
        CREATE MAPPING b AS INSERT INTO words SELECT 'w' || (value % 2000), 1 FROM range(9000);
        CHASE;
        SELECT (SELECT sum(k) FROM numbers), (SELECT count(DISTINCT k) FROM words), (SELECT count(*) FROM words)";
    assert_eq!(rows(&session(), script).await, ["4498500|2000|2001"]);
}

#[tokio::test]
async fn rows_with_an_unknown_key_are_counted_in_a_warning() {
    let session = session();
    let script = "CREATE TARGET TABLE t (k INT PRIMARY KEY, v INT);
        CREATE MAPPING m AS INSERT INTO t VALUES (NULL, 1), (NULL, 2), (3, NULL); CHASE";
    rows(&session, script).await;
    let warning = "t: 2 rows have an unknown key; a NULL key matches no other row";
    assert_eq!(session.take_warnings(), [warning]);
}

#[tokio::test]
async fn merges_that_each_enable_the_next_are_followed_to_the_end() {
    let script = "
        CREATE VIEW n AS SELECT value AS i FROM range(20000);
        CREATE TARGET TABLE next (this SURROGATE PRIMARY KEY, that SURROGATE);
        CREATE TARGET TABLE head (k INT PRIMARY KEY, this SURROGATE);
        CREATE MAPPING lists AS FOR EACH n EXISTS f, g
          INSERT INTO next VALUES (f(i), f(i + 1)) INSERT INTO next VALUES (g(i), g(i + 1));
        CREATE MAPPING heads AS FOR EACH (SELECT 0 AS i) EXISTS f, g
          INSERT INTO head VALUES (1, f(i)) INSERT INTO head VALUES (1, g(i));
        CHASE; SELECT count(*) FROM next";
    assert_eq!(rows(&session(), script).await, ["20000"]);
}

#[tokio::test]
async fn a_placeholder_is_named_with_the_clause_that_leaves_it_out() {
    let session = session();
    let query = "SELECT CASE WHEN value % 2 = 0 THEN 'unknown' WHEN value % 50 = 1 THEN 'n/a' ELSE 'd' || value END AS device,
                        'e' || value AS email FROM range(20000)";
    rows(&session, &(logins(query) + "CHASE")).await;
    let warnings = session.take_warnings();
    assert_eq!(warnings.len(), 2, "{warnings:?}");
    assert!(
        warnings[0].contains("identifier = 'unknown' links 10000 rows"),
        "{warnings:?}"
    );
    assert!(
        warnings[0].contains("mapping m: WHERE device <> 'unknown'"),
        "{warnings:?}"
    );
    assert!(
        warnings[1].contains("identifier = 'n/a' links 400 rows"),
        "{warnings:?}"
    );
}

#[tokio::test]
async fn a_placeholder_that_takes_every_row_is_named_too() {
    let session = session();
    rows(
        &session,
        &(logins("SELECT 'unknown' AS device, 'e' || value AS email FROM range(500)") + "CHASE"),
    )
    .await;
    assert!(session.take_warnings()[0].contains("'unknown' links 500 rows"));
}

#[tokio::test]
async fn skewed_but_ordinary_data_gets_no_warning() {
    let session = session();
    let zipf = "SELECT 'd' || CAST(exp(value / 2500.0) AS INT) AS device, 'e' || value AS email FROM range(20000)";
    rows(&session, &(logins(zipf) + "CHASE")).await;
    assert_eq!(session.take_warnings(), Vec::<String>::new());
}

#[tokio::test]
async fn a_set_that_cannot_fit_says_how_large_it_is() {
    let session = Setup {
        memory_limit: Some(2 << 20),
        ..Setup::default()
    }
    .session();
    // The batched strategy would hold only the chain's ids.
    let script = chain(50_000) + "CHASE OPTIONS (strategy 'interleaved')";
    let error = error(&session, &script).await;
    assert_eq!(error.kind(), ErrorKind::OutOfMemory);
    let message = error.to_string();
    assert!(
        message.contains("50000 assignments") && message.contains("--memory-limit"),
        "{message}"
    );
    assert_eq!(session.context().runtime_env().memory_pool.reserved(), 0);
}

#[test]
fn columns_and_filters_reach_the_scan() {
    let sandbox = Sandbox::new().with_examples();
    let scan = |mapping: &str| {
        let output = sandbox.sql(&format!(
            "CREATE EXTERNAL TABLE crm STORED AS PARQUET LOCATION 'data/crm.parquet';
             CREATE TARGET TABLE t (k VARCHAR PRIMARY KEY, v VARCHAR);
             CREATE MAPPING m AS {mapping}; EXPLAIN CHASE"
        ));
        output
            .success()
            .lines()
            .find(|line| line.contains("DataSourceExec"))
            .unwrap()
            .to_owned()
    };
    let filtered = scan("INSERT INTO t SELECT email, city FROM crm WHERE city > 'H'");
    assert!(
        filtered.contains("predicate=city") && !filtered.contains("sector"),
        "{filtered}"
    );
    // Unused columns only tell firings apart, which matters where the key can be NULL.
    assert!(!scan("FOR EACH crm INSERT INTO t VALUES (lower(email), name)").contains("sector"));
    assert!(scan("FOR EACH crm INSERT INTO t VALUES (city, name)").contains("sector"));
}

#[tokio::test]
async fn a_foreign_key_that_the_mappings_satisfy_is_not_chased() {
    let session = session();
    let script = "
        CREATE TABLE s (o INT, c INT) AS VALUES (1, 7), (2, NULL);
        CREATE TARGET TABLE customer (id INT PRIMARY KEY);
        CREATE TARGET TABLE orders (id INT PRIMARY KEY, customer INT REFERENCES customer (id));
        CREATE MAPPING m AS s(?o, ?c) -> orders(?o, ?c), customer(?c);
        EXPLAIN CHASE";
    let implied = "satisfied by the mappings themselves: orders_customer_fkey";
    assert!(rows(&session, script).await.join("").contains(implied));
    // A mapping can add the missing parents too, unless their unknowns need labels.
    let orphans = "CREATE MAPPING orphan AS INSERT INTO orders SELECT o + 1, c + 2 FROM s;
                   CREATE MAPPING late AS INSERT INTO orders VALUES (4, 5)";
    rows(&session, orphans).await;
    for (labels, by_mappings) in [("linked", true), ("all", false)] {
        let chase = format!("CHASE OPTIONS (labels '{labels}')");
        let plan = rows(&session, &format!("EXPLAIN {chase}")).await.join("");
        assert_eq!(plan.contains(implied), by_mappings);
        let parents = format!("{chase}; SELECT coalesce(id, 0) FROM customer");
        assert_eq!(rows(&session, &parents).await, ["0", "5", "7", "9"]);
    }
}

#[test]
fn timestamps_in_seconds_are_timestamps_to_other_readers() {
    let script = "CREATE TARGET TABLE t (at TIMESTAMP(0));
        CREATE MAPPING m AS INSERT INTO t VALUES ('2024-05-06 07:08:09');
        CHASE INTO 'out'; ATTACH RESULT 'out'; SELECT at, arrow_typeof(at) FROM t";
    let sandbox = Sandbox::new();
    assert!(
        sandbox
            .sql(script)
            .success()
            .ends_with("2024-05-06T07:08:09,Timestamp(s)\n")
    );
    let part = std::fs::read_dir(sandbox.path("out/t"))
        .unwrap()
        .next()
        .unwrap()
        .unwrap();
    let file =
        parquet::file::reader::SerializedFileReader::new(std::fs::File::open(part.path()).unwrap())
            .unwrap();
    let column = parquet::file::reader::FileReader::metadata(&file)
        .file_metadata()
        .schema_descr()
        .column(0);
    assert!(format!("{:?}", column.logical_type_ref()).contains("Timestamp"));
}

#[test]
fn the_customer_example_fuses_splits_and_stitches() {
    let sandbox = Sandbox::new().with_examples();
    let output = sandbox
        .run(&["--format", "csv", "-f", "sql/customers.sql", "-c", "VERIFY"])
        .success();
    let stitched = r#"Canal Cycles,Ghent,Retail,yearly,"invoices@cycles.example, laptop-7, office@cycles.example""#;
    assert!(
        output.contains(stitched) && output.contains("Harbour Books,Bergen,"),
        "{output}"
    );
}

#[test]
fn the_sample_files_are_what_their_script_makes() {
    let (shipped, fresh) = (Sandbox::new().with_examples(), Sandbox::new());
    std::fs::create_dir(fresh.path("data")).unwrap();
    fresh
        .run(&["-f", shipped.path("data/generate.sql").to_str().unwrap()])
        .success();
    let files = std::fs::read_dir(fresh.path("data"))
        .unwrap()
        .map(|file| file.unwrap().file_name());
    let script: String = files
        .map(|file| format!("SELECT * FROM 'data/{}' ORDER BY 1, 2;", file.display()))
        .collect();
    assert_eq!(script.matches(';').count(), 9);
    assert_eq!(shipped.sql(&script).success(), fresh.sql(&script).success());
}

#[test]
fn the_readme_example_runs() {
    let script = crate::support::sql_blocks("README.md").concat();
    let output = Sandbox::new().with_examples().sql(&script).success();
    assert!(output.contains("Canal Cycles,3"), "{output}");
}
