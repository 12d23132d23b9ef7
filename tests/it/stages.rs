//! Schemas that are chased in several stages. The interleaved strategy chases whole Saturation Sets
//! instead, so the two must agree on every row and label.

use datafusion_chase::ErrorKind;

use crate::support::{Setup, error, rows, session};

/// Repeated rows, NULL keys, and orders whose lines name different customers of whom one is unknown.
const SALES: &str = "
    CREATE VIEW line AS SELECT value % 2900 AS n FROM range(3000);
    CREATE VIEW sales AS SELECT nullif(n / 3, 17) AS no, n % 3 AS line,
      CASE WHEN n % 50 <> 0 THEN 'c' || (n / 3 % 211) END AS email,
      CASE WHEN n % 7 = 0 THEN 'name' || (n / 3 % 211) END AS name, 'p' || (n * 31 % 97) AS sku FROM line;";

const LOGINS: &str = "
    CREATE VIEW login AS SELECT 'd' || (value * 7 % 900) AS device, nullif('e' || (value * 13 % 1100), 'e5') AS email FROM range(800);
    CREATE VIEW crm AS SELECT 'e' || (value % 700) AS email, 'city' || (value % 3) AS city, value % 5 AS seen FROM range(900);";

/// Chases in small memory and in large, and returns what EXPLAIN says.
async fn agrees(definitions: &str, options: &str, tables: &[&str]) -> String {
    let tight = Setup {
        partitions: 3,
        batch_size: 100,
        memory_limit: Some(1 << 20),
    };
    let mut results = Vec::new();
    for (setup, strategy) in [
        (Setup::default(), "interleaved"),
        (Setup::default(), "batched"),
        (tight, "batched"),
    ] {
        let session = setup.session();
        let chase = format!("{definitions}; CHASE OPTIONS (strategy '{strategy}', {options})");
        let mut result = vec![rows(&session, &chase).await];
        for table in tables {
            result.push(rows(&session, &format!("SELECT * FROM {table}")).await);
            assert!(!result.last().unwrap().is_empty(), "{table}");
        }
        if setup.memory_limit.is_none() {
            rows(&session, "VERIFY").await;
        }
        results.push(result);
    }
    assert!(results[0] == results[1], "the strategies differ");
    assert!(results[1] == results[2], "the memory limit matters");
    rows(
        &session(),
        &format!("{definitions}; EXPLAIN CHASE OPTIONS ({options})"),
    )
    .await
    .join("\n")
}

fn star(key: &str, customer: &str, product: &str) -> String {
    format!(
        "{SALES}
        CREATE TARGET TABLE customer (id SURROGATE PRIMARY KEY, email VARCHAR {key}, name VARCHAR);
        CREATE TARGET TABLE product (id SURROGATE PRIMARY KEY, sku VARCHAR {key});
        CREATE TARGET TABLE orders (no BIGINT PRIMARY KEY, customer SURROGATE REFERENCES customer);
        CREATE TARGET TABLE item (no BIGINT, line BIGINT, product SURROGATE REFERENCES product, PRIMARY KEY (no, line));
        CREATE MAPPING split AS FOR EACH sales EXISTS c, p
          INSERT INTO customer VALUES ({customer}, email, name) INSERT INTO product VALUES ({product}, sku)
          INSERT INTO orders VALUES (no, {customer}) INSERT INTO item VALUES (no, line, {product})"
    )
}

#[tokio::test]
async fn a_star_schema_is_chased_table_by_table() {
    for options in ["labels 'linked'", "labels 'all'", "on_conflict 'resolve'"] {
        let plan = agrees(
            &star("UNIQUE", "c", "p"),
            options,
            &["customer", "product", "orders", "item"],
        )
        .await;
        for line in [
            "in wave 1: tables orders\n",
            "in wave 2: tables customer\n",
            "for the final ids of: item.product",
            "holds in memory: one bucket for each thread",
            "ExchangeExec",
        ] {
            assert!(plan.contains(line), "{plan}");
        }
    }
}

#[tokio::test]
async fn skolem_terms_name_the_dimensions_of_a_star() {
    let plan = agrees(
        &star("", "c(email)", "p(sku)"),
        "labels 'linked'",
        &["customer", "product", "orders", "item"],
    )
    .await;
    assert!(!plan.contains("connected components of the link"), "{plan}");
}

const GOLDEN: &str = "
    CREATE TARGET TABLE customer (id SURROGATE PRIMARY KEY, city VARCHAR);
    CREATE TARGET TABLE identity (identifier VARCHAR PRIMARY KEY, customer SURROGATE REFERENCES customer);
    CREATE MAPPING logins AS FOR EACH login EXISTS c INSERT INTO identity VALUES (device, c) INSERT INTO identity VALUES (email, c);
    CREATE MAPPING people PRIORITY (seen) AS FOR EACH crm EXISTS c INSERT INTO identity VALUES (email, c) INSERT INTO customer VALUES (c, city)";

#[tokio::test]
async fn a_foreign_key_to_an_id_needs_no_rule_under_resolve() {
    let plan = agrees(
        &format!("{LOGINS} {GOLDEN}"),
        "on_conflict 'resolve'",
        &["customer", "identity", "_conflicts"],
    )
    .await;
    assert!(!plan.contains("one Saturation Set"), "{plan}");
}

#[tokio::test]
async fn a_conflict_behind_an_id_names_the_key_of_its_source_rows() {
    let error = error(&session(), &format!("{LOGINS} {GOLDEN}; CHASE")).await;
    assert_eq!(error.kind(), ErrorKind::NoSolution);
    assert!(
        error
            .to_string()
            .contains("SELECT * FROM crm WHERE email = 'e"),
        "{error}"
    );
}

#[tokio::test]
async fn only_the_value_that_wins_gets_a_parent() {
    let definitions = format!(
        "{LOGINS}
        CREATE TARGET TABLE region (name VARCHAR PRIMARY KEY, size INT);
        CREATE TARGET TABLE city (name VARCHAR PRIMARY KEY REFERENCES region, mayor VARCHAR);
        CREATE TARGET TABLE person (email VARCHAR PRIMARY KEY, city VARCHAR REFERENCES city);
        CREATE MAPPING people PRIORITY (seen) AS FOR EACH crm INSERT INTO person VALUES (email, city || seen || email);
        CREATE MAPPING known AS INSERT INTO city VALUES ('city00e0', 'Ada')"
    );
    let plan = agrees(
        &definitions,
        "on_conflict 'resolve'",
        &["region", "city", "person", "_conflicts"],
    )
    .await;
    assert!(plan.contains("in wave 3: tables region"), "{plan}");
}

#[tokio::test]
async fn an_egd_on_two_late_columns_is_partitioned() {
    // With gaps, a row gets its name and its postcode from two source rows.
    for (name, zip) in [
        ("value % 600 % 40", "value % 600 % 9"),
        (
            "CASE WHEN value < 600 THEN value % 40 END",
            "CASE WHEN value >= 600 THEN value % 600 % 9 END",
        ),
    ] {
        let definitions = format!(
            "CREATE VIEW s AS SELECT value % 600 AS no, {name} AS name, {zip} AS zip FROM range(1100);
            CREATE TARGET TABLE a (no BIGINT PRIMARY KEY, name BIGINT, zip BIGINT, person SURROGATE);
            CREATE TARGET TABLE b (no BIGINT PRIMARY KEY, name BIGINT, zip BIGINT, person SURROGATE);
            CREATE TARGET TABLE person (id SURROGATE PRIMARY KEY, name BIGINT);
            CREATE MAPPING m AS FOR EACH s EXISTS p INSERT INTO a VALUES (no, name, zip, p) INSERT INTO person VALUES (p, name);
            CREATE MAPPING n AS INSERT INTO b (no, name, zip) SELECT * FROM s WHERE no % 3 = 0;
            CREATE DEPENDENCY same AS a(?x, ?n, ?z, ?p), b(?y, ?n, ?z, ?q) -> ?p = ?q"
        );
        let plan = agrees(&definitions, "labels 'linked'", &["a", "b", "person"]).await;
        assert!(!plan.contains("one Saturation Set"), "{plan}");
    }
}

#[tokio::test]
async fn one_id_for_all_rows_needs_memory_only_for_ids() {
    let session = Setup {
        memory_limit: Some(4 << 20),
        batch_size: 512,
        ..Setup::default()
    }
    .session();
    let script = "
        CREATE TARGET TABLE identity (identifier VARCHAR PRIMARY KEY, person SURROGATE);
        CREATE MAPPING chain AS FOR EACH (SELECT value * 7919 % 30000 AS n FROM range(30000)) EXISTS p
          INSERT INTO identity VALUES (repeat('x', 100) || n, p) INSERT INTO identity VALUES (repeat('x', 100) || (n + 1), p);
        CHASE; SELECT count(*), min(person) = max(person) FROM identity";
    assert_eq!(rows(&session, script).await, ["30001|true"]);
}

#[tokio::test]
async fn conflicts_in_a_key_all_along_a_chain_take_one_step_each() {
    let script = "
        CREATE TABLE s AS SELECT side.value AS side, n.value AS n FROM range(2) side, range(4000) n;
        CREATE TARGET TABLE link (id SURROGATE PRIMARY KEY, next SURROGATE, code BIGINT UNIQUE);
        CREATE TARGET TABLE start (k INT PRIMARY KEY, id SURROGATE);
        CREATE MAPPING links PRIORITY (side) AS FOR EACH s EXISTS f INSERT INTO link VALUES (f(side, n), f(side, n + 1), n * 2 + side);
        CREATE MAPPING starts AS FOR EACH (SELECT * FROM s WHERE n = 0) EXISTS f INSERT INTO start VALUES (1, f(side, n));
        CHASE OPTIONS (on_conflict 'resolve'); SELECT count(*), sum(code % 2), (SELECT count(kept) FROM _conflicts) FROM link";
    let session = Setup {
        memory_limit: Some(32 << 20),
        ..Setup::default()
    }
    .session();
    assert_eq!(rows(&session, script).await, ["4000|4000|8000"]);
}

#[tokio::test]
async fn a_foreign_key_follows_a_value_that_comes_back_through_a_rule() {
    let script = "
        CREATE TARGET TABLE country (code VARCHAR PRIMARY KEY);
        CREATE TARGET TABLE shop (name VARCHAR PRIMARY KEY, country VARCHAR REFERENCES country);
        CREATE TARGET TABLE licence (shop VARCHAR PRIMARY KEY, country VARCHAR);
        CREATE DEPENDENCY licensed AS shop(?s, ?c) -> licence(?s, ?c);
        CREATE MAPPING shops AS INSERT INTO shop VALUES ('deli', NULL), ('kiosk', NULL);
        CREATE MAPPING licences AS INSERT INTO licence VALUES ('deli', 'PE');
        CHASE; VERIFY; SELECT code FROM country";
    assert_eq!(rows(&session(), script).await, ["PE"]);
}

#[tokio::test]
async fn a_cycle_through_a_filled_null_is_refused_and_one_that_ends_is_not() {
    let tables = "
        CREATE TARGET TABLE page (url VARCHAR PRIMARY KEY, next VARCHAR REFERENCES page);
        CREATE TARGET TABLE copy (url VARCHAR PRIMARY KEY, next VARCHAR);
        CREATE TARGET TABLE seen (next VARCHAR);
        CREATE MAPPING m AS INSERT INTO page VALUES ('home', NULL);
        CREATE DEPENDENCY copied AS page(?u, ?n) -> copy(?u, ?n);";
    let endless =
        format!("{tables} CREATE DEPENDENCY more AS page(?u, ?n) -> copy(?u, ?N), seen(?N); CHASE");
    let message = error(&session(), &endless).await.to_string();
    assert!(
        message.contains("not weakly acyclic") && message.contains("page.next"),
        "{message}"
    );
    let ending = format!(
        "{tables} CREATE MAPPING once AS -> copy('home', ?N); CHASE; VERIFY; SELECT count(*) FROM page"
    );
    assert_eq!(rows(&session(), &ending).await, ["2"]);
}

/// The second atom's rows meet no others, but their id is merged where the first atom's do.
#[tokio::test(flavor = "multi_thread")]
async fn an_id_that_a_stage_reads_and_merges_changes_in_all_its_rows() {
    let definitions = "
        CREATE TARGET TABLE t (name BIGINT, id SURROGATE, team BIGINT, other SURROGATE);
        CREATE DEPENDENCY one_id ON t (team) DETERMINES (id);
        CREATE MAPPING m AS FOR EACH (SELECT value FROM range(1, 500)) EXISTS p, f
          INSERT INTO t VALUES (NULL, p, 0, f(value)) INSERT INTO t VALUES (value, p, value, p);";
    agrees(definitions, "labels 'all'", &["t"]).await;
    let script = format!("{definitions} CHASE; VERIFY; SELECT count(DISTINCT id) FROM t");
    assert_eq!(rows(&session(), &script).await, ["1"]);
}
