//! `core true`: its report, its files, its limits, and the statements that use its result.

use datafusion_chase::ErrorKind;
use tempfile::TempDir;

use crate::support::{Sandbox, Setup, code_blocks, error, rows, session, sql_blocks};

/// Every second person is in both sources, and `home` says less for one of them.
pub fn homes(people: usize) -> String {
    format!(
        "CREATE TARGET TABLE lives (name BIGINT, home SURROGATE);
         CREATE TARGET TABLE home (id SURROGATE PRIMARY KEY, city VARCHAR);
         CREATE TARGET TABLE seen (name BIGINT, city VARCHAR);
         CREATE MAPPING counted AS FOR EACH (SELECT value FROM range({people})) EXISTS h
           INSERT INTO lives VALUES (value, h) INSERT INTO home VALUES (h, 'c' || (value % 7))
           INSERT INTO seen VALUES (value, 'c' || (value % 7));
         CREATE MAPPING mailed AS FOR EACH (SELECT value FROM range(0, {people}, 2)) EXISTS h
           INSERT INTO lives VALUES (value, h) INSERT INTO home (id) VALUES (h)
           INSERT INTO seen (name) VALUES (value);"
    )
}

fn limited(bytes: usize) -> Setup {
    Setup {
        memory_limit: Some(bytes),
        batch_size: 1024,
        ..Setup::default()
    }
}

#[test]
fn the_page_on_cores_runs() {
    let page = "docs/cores.md";
    let output = Sandbox::new().sql(&sql_blocks(page).concat()).success();
    assert!(output.ends_with(&code_blocks(page, "text")[0]), "{output}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_core_is_published_verified_and_explained() {
    let (session, folder) = (session(), TempDir::new().unwrap());
    let out = folder.path().display();
    let script = format!("{} CHASE INTO '{out}' OPTIONS (core true)", homes(100));
    let counts = ["home|100|100|0|50", "lives|100|100|0|50", "seen|100|0|0|50"];
    assert_eq!(rows(&session, &script).await, counts);
    let script = format!(
        "ATTACH RESULT '{out}'; VERIFY; SELECT count(*), count(city) FROM lives JOIN home ON home = id"
    );
    assert_eq!(rows(&session, &script).await, ["100|100"]);
    let steps = rows(&session, "EXPLAIN ROW FROM lives WHERE name = 4").await;
    assert!(steps.concat().contains("source|counted"), "{steps:?}");
    let plan = rows(&session, "EXPLAIN CHASE OPTIONS (core true)").await;
    assert!(
        plan.concat()
            .contains("core: looks for redundant rows in lives, home, seen")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_leave_only_rows_with_unknown_keys_to_remove() {
    let (session, folder) = (session(), TempDir::new().unwrap());
    let script = format!(
        "CREATE TABLE crm (email VARCHAR, name VARCHAR) AS VALUES ('a@x', 'Ada'), ('b@x', NULL), (NULL, 'Ada');
         CREATE TARGET TABLE identity (email VARCHAR PRIMARY KEY, customer SURROGATE);
         CREATE TARGET TABLE customer (id SURROGATE PRIMARY KEY, name VARCHAR);
         CREATE MAPPING m AS crm(?e, ?n) -> identity(?e, ?C), customer(?C, ?n);
         CHASE INTO '{}' OPTIONS (core true)",
        folder.path().display()
    );
    let counts = ["customer|2|3|0|1", "identity|2|2|0|1"];
    assert_eq!(rows(&session, &script).await, counts);
    assert_eq!(session.take_warnings(), [""; 0]);
    let plan = rows(&session, "VERIFY; EXPLAIN CHASE OPTIONS (core true)").await;
    assert!(plan.concat().contains("core: keys leave no redundant rows"));
}

#[tokio::test(flavor = "multi_thread")]
async fn labels_that_are_not_written_still_hold_rows_together() {
    let (session, folder) = (session(), TempDir::new().unwrap());
    let script = format!(
        "CREATE TARGET TABLE works (name VARCHAR, firm VARCHAR);
         CREATE MAPPING m AS -> works(bo, ?A), works(cy, ?A), works(bo, acme), works(di, ?B), works(di, acme);
         CHASE INTO '{0}' OPTIONS (core true, labels 'none'); ATTACH RESULT '{0}'; SELECT * FROM works",
        folder.path().display()
    );
    let left = ["bo|NULL", "bo|acme", "cy|NULL", "di|acme"];
    assert_eq!(rows(&session, &script).await, left);
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_with_nulls_in_many_patterns_need_no_more_than_the_limit() {
    let cells =
        (0..8).map(|bit| format!("CASE WHEN (value >> {bit}) % 2 = 0 THEN value / 256 END"));
    let columns = (0..8).map(|it| format!("c{it} BIGINT"));
    let script = format!(
        "CREATE TARGET TABLE t ({});
         CREATE MAPPING m AS INSERT INTO t SELECT {} FROM range(256 * 200) WHERE value % 256 IN (1, 2, 3, 7, 255) OR value < 512;
         CREATE MAPPING n AS INSERT INTO t (c0) SELECT value FROM range(100, 150000);
         CHASE OPTIONS (core true); SELECT count(*) FROM t",
        Vec::from_iter(columns).join(", "),
        Vec::from_iter(cells).join(", ")
    );
    let setup = limited(24 << 20);
    // Two whole rows, two for each of the other 198 values, and the single cells beyond those.
    let expected = 2 + 2 * 198 + (150_000 - 200);
    assert_eq!(
        rows(&setup.session(), &script).await,
        [expected.to_string()]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn blocks_are_searched_a_few_at_a_time_unless_any_could_be_any_other() {
    let setup = limited(16 << 20);
    let script = format!("{} CHASE OPTIONS (core true)", homes(80_000));
    let counts = [
        "home|80000|80000|0|40000",
        "lives|80000|80000|0|40000",
        "seen|80000|0|0|40000",
    ];
    assert_eq!(rows(&setup.session(), &script).await, counts);
    let script = "CREATE TARGET TABLE link (a SURROGATE, b SURROGATE);
         CREATE MAPPING m AS FOR EACH (SELECT value FROM range(60000)) EXISTS a, b
           INSERT INTO link VALUES (a, b) INSERT INTO link VALUES (b, a);
         CHASE OPTIONS (core true)";
    let failure = error(&setup.session(), script).await;
    assert_eq!(failure.kind(), ErrorKind::OutOfMemory);
    assert!(
        failure.to_string().contains("the search for the core"),
        "{failure}"
    );
}

/// The labels of these two vague firms share the 42 bits of a link's hash.
#[tokio::test]
async fn blocks_with_alike_labels_are_both_removed() {
    let script = "
        CREATE VIEW v AS SELECT * FROM (VALUES (211309), (55534)) v(n);
        CREATE TARGET TABLE works (name BIGINT, firm SURROGATE);
        CREATE TARGET TABLE firm (id SURROGATE, title BIGINT);
        CREATE MAPPING vague AS FOR EACH v EXISTS f INSERT INTO works VALUES (n, f) INSERT INTO firm (id) VALUES (f);
        CREATE MAPPING exact AS FOR EACH v EXISTS g INSERT INTO works VALUES (n, g) INSERT INTO firm VALUES (g, n);
        CHASE OPTIONS (core true)";
    let counts = ["firm|2|2|0|2", "works|2|2|0|2"];
    assert_eq!(rows(&session(), script).await, counts);
}

/// Thirteen unknowns that all differ cannot be twelve constants, which takes long to find out.
#[tokio::test(flavor = "multi_thread")]
async fn a_search_that_runs_out_of_its_budget_leaves_a_solution_and_a_warning() {
    let session = session();
    let pairs = |count| {
        format!(
            "(SELECT a.value AS a, b.value AS b FROM range({count}) a, range({count}) b WHERE a.value <> b.value)"
        )
    };
    let script = format!(
        "CREATE TARGET TABLE differs (a BIGINT, b BIGINT);
         CREATE MAPPING known AS INSERT INTO differs {};
         CREATE MAPPING unknown AS FOR EACH {} EXISTS f INSERT INTO differs VALUES (f(a), f(b));
         CREATE MAPPING redundant AS -> differs(0, ?X);
         CHASE OPTIONS (core true)",
        pairs(12),
        pairs(13)
    );
    assert_eq!(rows(&session, &script).await, ["differs|288|312|0|1"]);
    let warnings = session.take_warnings();
    assert!(
        warnings[0].contains("gave up on a block of rows in differs"),
        "{warnings:?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_null_in_an_optional_surrogate_gives_way_to_an_id() {
    let script = "
        CREATE TABLE s (n INT, plane VARCHAR) AS VALUES (1, 'p'), (1, NULL), (2, NULL);
        CREATE TARGET TABLE plane (id SURROGATE PRIMARY KEY, name VARCHAR);
        CREATE TARGET TABLE flight (n INT, plane SURROGATE OPTIONAL);
        CREATE MAPPING known AS FOR EACH (SELECT * FROM s WHERE plane IS NOT NULL) EXISTS p
          INSERT INTO plane VALUES (p, plane) INSERT INTO flight VALUES (n, p);
        CREATE MAPPING listed AS FOR EACH s INSERT INTO flight (n) VALUES (n);
        CHASE OPTIONS (core true); VERIFY; SELECT n, plane IS NULL FROM flight";
    assert_eq!(rows(&session(), script).await, ["1|false", "2|true"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_id_that_nothing_else_has_can_become_an_optional_null() {
    for plane in ["p", "p(name)"] {
        let script = format!(
            "CREATE TABLE s (name VARCHAR) AS VALUES ('Ada');
             CREATE TARGET TABLE t (name VARCHAR, city VARCHAR, plane SURROGATE OPTIONAL);
             CREATE MAPPING a AS FOR EACH s EXISTS p INSERT INTO t VALUES (name, NULL, {plane});
             CREATE MAPPING b AS FOR EACH s INSERT INTO t VALUES (name, 'Oslo', NULL);
             CHASE OPTIONS (core true); VERIFY; SELECT * FROM t"
        );
        assert_eq!(rows(&session(), &script).await, ["Ada|Oslo|NULL"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_row_with_an_id_stays_before_its_twin_whatever_labels_are_written() {
    for labels in ["none", "linked", "all"] {
        let script = format!(
            "CREATE TABLE s AS SELECT value AS n FROM range(100);
             CREATE TARGET TABLE flight (n BIGINT, gate VARCHAR, plane SURROGATE OPTIONAL);
             CREATE MAPPING a AS FOR EACH s EXISTS p INSERT INTO flight VALUES (n, NULL, p);
             CREATE MAPPING b AS FOR EACH s EXISTS g INSERT INTO flight VALUES (n, g, NULL);
             CHASE OPTIONS (core true, labels '{labels}'); SELECT count(*), count(plane) FROM flight"
        );
        assert_eq!(rows(&session(), &script).await, ["100|100"]);
    }
}

/// A column's first NULL changes how all rows are compared.
#[tokio::test(flavor = "multi_thread")]
async fn an_unrelated_row_does_not_change_which_twin_stays() {
    let script = "
        CREATE TABLE s (n BIGINT, source BIGINT, note VARCHAR);
        INSERT INTO s SELECT value / 2, value, 'x' FROM range(400);
        CREATE TARGET TABLE works (n BIGINT, note VARCHAR, f SURROGATE);
        CREATE TARGET TABLE firm (id SURROGATE, note VARCHAR);
        CREATE MAPPING m AS FOR EACH s EXISTS f
          INSERT INTO works VALUES (n, note, f) INSERT INTO firm VALUES (f, note);
        CHASE OPTIONS (core true); CREATE TABLE earlier AS SELECT * FROM works;
        INSERT INTO s VALUES (-1, -1, NULL); CHASE OPTIONS (core true);
        SELECT count(*) FROM earlier JOIN works USING (n, f)";
    assert_eq!(rows(&session(), script).await, ["200"]);
}

/// In the first case each row has a name. In the second only the city leads to a vote.
#[tokio::test(flavor = "multi_thread")]
async fn unknowns_become_constants_in_small_parts() {
    let setup = limited(16 << 20);
    for (known, vague, city) in [("n", "n", "'Oslo'"), ("-n", "NULL", "'c' || value")] {
        let script = format!(
            "CREATE TARGET TABLE lives (name BIGINT, city VARCHAR);
             CREATE TARGET TABLE votes (name BIGINT, city VARCHAR);
             CREATE MAPPING vague AS FOR EACH (SELECT value AS n FROM range(30000)) EXISTS c
               INSERT INTO lives VALUES (n, c) INSERT INTO votes VALUES ({vague}, c);
             CREATE MAPPING known AS FOR EACH (SELECT value AS n, {city} AS city FROM range(30000))
               INSERT INTO lives VALUES (n, city) INSERT INTO votes VALUES ({known}, city);
             CHASE OPTIONS (core true)"
        );
        let counts = ["lives|30000|0|0|30000", "votes|30000|0|0|30000"];
        assert_eq!(rows(&setup.session(), &script).await, counts);
    }
}

/// The names and the departments would chain all blocks together, if each row joined its own group.
#[tokio::test(flavor = "multi_thread")]
async fn a_common_constant_leaves_other_blocks_apart() {
    let setup = limited(16 << 20);
    let script = "
        CREATE TARGET TABLE lives (name BIGINT, city VARCHAR);
        CREATE TARGET TABLE home (city VARCHAR, department BIGINT);
        CREATE MAPPING vague AS FOR EACH (SELECT value / 2 AS n, value % 999 AS d FROM range(40000)) EXISTS c
          INSERT INTO lives VALUES (n, c) INSERT INTO home VALUES (c, d);
        CREATE MAPPING known AS INSERT INTO lives SELECT -1 - value, 'Oslo' FROM range(4500);
        CHASE OPTIONS (core true)";
    let counts = ["home|40000|40000|0|0", "lives|44500|40000|0|0"];
    assert_eq!(rows(&setup.session(), script).await, counts);
}
