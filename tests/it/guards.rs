//! Guards at a size that spills, the order of firings, and what `VERIFY` and `EXPLAIN ROW` make of them.

use datafusion_chase::ErrorKind;
use xxhash_rust::xxh3::xxh3_128;

use crate::support::{Sandbox, Setup, error, rows, session};

const TARGETS: &str = "
    CREATE TARGET TABLE customer (id SURROGATE PRIMARY KEY, account VARCHAR ON CONFLICT REJECT);
    CREATE TARGET TABLE identity (identifier VARCHAR PRIMARY KEY, customer_id SURROGATE REFERENCES customer);
    CREATE MAPPING accounts AS FOR EACH crm EXISTS c
      INSERT INTO identity VALUES (email, c) INSERT INTO customer VALUES (c, account);
    CREATE MAPPING devices PRIORITY (trust) AS FOR EACH logins EXISTS c
      INSERT INTO identity VALUES (device, c) INSERT INTO identity VALUES (email, c);";

const KIOSK: &str = "
    CREATE TABLE crm (email VARCHAR, account VARCHAR) AS VALUES ('ada', 'A1'), ('bo', 'B7'), ('cy', 'C3');
    CREATE TABLE logins (device VARCHAR, email VARCHAR, trust INT) AS VALUES
      ('kiosk', 'ada', 2), ('kiosk', 'bo', 1), ('phone', 'cy', 1);";

#[tokio::test(flavor = "multi_thread")]
async fn many_rejections_do_not_depend_on_threads_or_memory() {
    // Of the people without an account, a kiosk can join only as many as the limit allows.
    let script = format!(
        "CREATE VIEW crm AS SELECT 'e' || value AS email, 'A' || value AS account FROM range(0, 12000, 2);
         CREATE VIEW logins AS SELECT 'd' || value AS device, 'e' || value AS email, 2 AS trust FROM range(12000)
           UNION ALL SELECT 'kiosk' || (value % 4), 'e' || value, 1 FROM range(1200);
         {TARGETS}
         CREATE DEPENDENCY plausible ON identity (customer_id) ALLOWS 9 (identifier) ON CONFLICT REJECT;
         CHASE; SELECT dependency, count(*) FROM _rejected GROUP BY dependency"
    );
    let all =
        "SELECT identifier, customer_id FROM identity UNION ALL SELECT account, id FROM customer
               UNION ALL SELECT source_row || reason, NULL FROM _rejected";
    let mut results = Vec::new();
    for (partitions, memory_limit) in [(1, None), (3, Some(12 << 20))] {
        let setup = Setup {
            partitions,
            memory_limit,
            batch_size: 512,
        };
        let session = setup.session();
        assert_eq!(
            rows(&session, &script).await,
            ["customer_pkey|598", "plausible|592"]
        );
        results.push(rows(&session, all).await);
    }
    assert!(results[0] == results[1]);
}

#[tokio::test]
async fn firings_of_one_priority_are_taken_in_the_order_of_their_hashes() {
    // As docs/meaning.md specifies it.
    let hash = |value: &i64| {
        let names = [
            &7_u32.to_le_bytes()[..],
            b"mapping",
            &1_u32.to_le_bytes(),
            b"m",
        ]
        .concat();
        xxh3_128(&[&names[..], b"i", &value.to_le_bytes()].concat())
    };
    let script = "
        CREATE TARGET TABLE t (k INT PRIMARY KEY, v BIGINT ON CONFLICT REJECT);
        CREATE MAPPING m AS FOR EACH (SELECT * FROM range(50)) INSERT INTO t VALUES (1, value);
        CHASE; SELECT v FROM t";
    let first = (0..50).min_by_key(hash).unwrap();
    assert_eq!(rows(&session(), script).await, [first.to_string()]);
}

#[test]
fn rejections_are_published_unless_they_are_a_gate() {
    let sandbox = Sandbox::new();
    let chase = |options| {
        sandbox.sql(&format!(
            "{KIOSK} {TARGETS} CHASE INTO 'out' OPTIONS ({options})"
        ))
    };
    let reason = "customer.account would be both 'A1' and 'B7'";
    let stopped = chase("fail_on 'rejected'").failure(1);
    assert!(stopped.contains(reason), "{stopped}");
    assert!(!sandbox.path("out/_manifest.json").exists());
    let warned = chase("fail_on 'shrink'").failure(0);
    assert!(
        warned.starts_with("warning: 1 firing was rejected; see _rejected [rejected]"),
        "{warned}"
    );
    let listed = sandbox
        .sql("ATTACH RESULT 'out'; SELECT * FROM _rejected")
        .success();
    let row = r#""{""device"":""kiosk"",""email"":""bo"",""trust"":1}""#;
    assert_eq!(
        listed,
        format!("mapping,source_row,dependency,reason\ndevices,{row},customer_pkey,{reason}\n")
    );
}

#[test]
fn a_stewards_pairs_are_checked_on_the_written_files() {
    let sandbox = Sandbox::new();
    for (pair, rejected) in [("'ada', 'cy'", 1), ("'cy', 'phone'", 2), ("'cy', NULL", 1)] {
        let script = format!(
            "{KIOSK} CREATE TARGET TABLE not_same (a VARCHAR, b VARCHAR);
             CREATE MAPPING steward AS INSERT INTO not_same VALUES ({pair}); {TARGETS}
             CREATE DEPENDENCY apart AS
               not_same(?a, ?b), identity(?a, ?p), identity(?b, ?p) -> FALSE ON CONFLICT REJECT;
             CHASE INTO 'out' OPTIONS (overwrite true); VERIFY; EXPLAIN CHASE;
             SELECT count(*) AS n FROM _rejected"
        );
        let printed = sandbox.sql(&script).success();
        assert!(printed.contains("finished rows: apart"), "{printed}");
        assert!(printed.ends_with(&format!("n\n{rejected}\n")), "{printed}");
    }
}

#[tokio::test]
async fn verify_excuses_the_listed_rows_and_no_others() {
    let session = session();
    rows(&session, &format!("{KIOSK} {TARGETS} CHASE; VERIFY")).await;
    // The same link once more, from a row that the chase has not seen.
    let unlisted = error(
        &session,
        "INSERT INTO logins VALUES ('kiosk', 'bo', 0); VERIFY",
    )
    .await;
    assert!(
        unlisted
            .to_string()
            .contains("mapping devices: 1 violation"),
        "{unlisted}"
    );
    let limit =
        "CHASE; CREATE DEPENDENCY one ON identity (customer_id) ALLOWS 1 (identifier); VERIFY";
    let exceeded = error(&session, limit).await.to_string();
    assert!(
        exceeded.contains("dependency one: 2 violations"),
        "{exceeded}"
    );
}

#[tokio::test]
async fn explain_row_shows_the_rejected_rows_near_a_row() {
    let session = session();
    rows(&session, &format!("{KIOSK} {TARGETS} CHASE")).await;
    for (account, is_touched) in [("A1", true), ("B7", true), ("C3", false)] {
        let explain = format!("EXPLAIN ROW FROM customer WHERE account = '{account}'");
        let text = rows(&session, &explain).await.join("\n");
        for line in [
            "|rejected|devices|device=kiosk, email=bo, trust=1",
            "reason|customer_pkey|customer.account would be both 'A1' and 'B7'",
        ] {
            assert_eq!(text.contains(line), is_touched, "{account}:\n{text}");
        }
    }
}

#[tokio::test]
async fn a_limit_that_is_exceeded_shows_the_values_however_it_is_chased() {
    let script = "
        CREATE VIEW logins AS SELECT 'kiosk' AS device, 'e' || value AS email FROM range(8);
        CREATE TARGET TABLE identity (identifier VARCHAR PRIMARY KEY, person SURROGATE);
        CREATE MAPPING m AS FOR EACH logins EXISTS p
          INSERT INTO identity VALUES (device, p) INSERT INTO identity VALUES (email, p);";
    for strategy in ["batched", "interleaved"] {
        let chase = |most| {
            format!(
                "{script} CREATE DEPENDENCY few ON identity (person) ALLOWS {most} (identifier);
                 CHASE OPTIONS (strategy '{strategy}'); VERIFY"
            )
        };
        rows(&session(), &chase(9)).await;
        let error = error(&session(), &chase(8)).await;
        assert_eq!(error.kind(), ErrorKind::NoSolution);
        for part in [
            "no solution: 1 value over the limit few",
            "few: identity has 9 values of identifier, not at most 8, where person = ",
            "'e0', 'e1', 'e2', 'e3', 'e4' and 4 more",
        ] {
            assert!(error.to_string().contains(part), "{error}");
        }
    }
}
