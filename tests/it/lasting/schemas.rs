//! What lasts in schemas of several shapes, and when the definitions change.

use super::{Nights, STITCH, changes, id_of, links, warnings};
use crate::publishing::manifest;
use crate::sources::assert_mentions;
use crate::support::{error, repository, rows, session};

#[tokio::test]
async fn only_merges_and_splits_change_an_id() {
    let nights = Nights::new();
    let plain = session();
    let first = links("a-b b-c d-e f-g g-h h-i x-y", 1) + STITCH;
    rows(&plain, &format!("{first} CHASE")).await;
    let one = nights.run(&first).await;
    let all = "SELECT * FROM identity";
    assert_eq!(rows(&one, all).await, rows(&plain, all).await);
    assert_eq!(changes(&one).await, [""; 0]);
    assert_eq!(manifest(&nights.out())["generation"], 1);

    let (two, second) = (
        session(),
        links("a-b b-c c-d d-e f-g g-h i-j m-n", 2) + STITCH,
    );
    let summary = rows(&two, &(second.clone() + &nights.chase(""))).await;
    assert_eq!(summary, ["identity|12|12|0|2|1|1|1|1"]);
    let new = async |identifier| id_of(&two, identifier).await;
    // The first result is replaced, so its ids are those of the plain run.
    let old = async |identifier| id_of(&plain, identifier).await;
    assert_eq!(
        [new("e").await, new("f").await],
        [old("a").await, old("f").await]
    );
    let expected = [
        format!("added|NULL|{}", new("m").await),
        format!("merged|{}|{}", old("d").await, old("a").await),
        format!("removed|{}|NULL", old("x").await),
        format!("split|{}|{}", old("f").await, new("i").await),
    ];
    assert_eq!(changes(&two).await, expected);
    assert_eq!(warnings(&two), "");

    let ids = rows(&two, all).await;
    let again = nights.run_with(&second, "").await;
    assert_eq!(rows(&again, all).await, ids);
    assert_eq!(changes(&again).await, [""; 0]);
    let retired = format!("{}|{}|2", old("d").await, old("a").await);
    assert_eq!(rows(&again, "SELECT * FROM _retired_ids").await, [retired]);
    assert_eq!(manifest(&nights.out())["generation"], 3);
}

/// Runs `definitions` over rows that keep their keys and change their labels.
async fn assert_lasts(definitions: &str, options: &str, query: &str) {
    let (nights, mut results) = (Nights::new(), Vec::new());
    for note in 0..3 {
        let script = links("a-b b-c d-e f-g", note) + definitions;
        let session = (nights.run_with(&script, &format!(", keep_ids true{options}"))).await;
        assert_eq!(changes(&session).await, [""; 0], "{definitions}");
        assert_eq!(warnings(&session), "");
        results.push(rows(&session, query).await);
        rows(&session, "VERIFY").await;
    }
    assert!(results[0].len() >= 3);
    assert_eq!(
        [&results[1], &results[2]],
        [&results[0]; 2],
        "{definitions}"
    );
}

#[tokio::test]
async fn ids_behind_other_ids_last() {
    let tiers = "
        CREATE TARGET TABLE region (site SURROGATE, year INT, id SURROGATE, PRIMARY KEY (year, site));
        CREATE TARGET TABLE site (id SURROGATE, person SURROGATE UNIQUE);
        CREATE TARGET TABLE person (name VARCHAR PRIMARY KEY, id SURROGATE);
        CREATE MAPPING m AS FOR EACH link EXISTS p, s, r
          INSERT INTO person VALUES (a, p) INSERT INTO site VALUES (s, p)
          INSERT INTO region VALUES (s, 2026, r);";
    assert_lasts(tiers, "", "SELECT * FROM region").await;
    for person in ["p", "p(a)"] {
        let one_kind = format!(
            "CREATE TARGET TABLE staff (id SURROGATE PRIMARY KEY, name VARCHAR UNIQUE, boss SURROGATE);
             CREATE MAPPING m AS FOR EACH link EXISTS p, boss, top
               INSERT INTO staff VALUES ({person}, a, boss) INSERT INTO staff (id, boss) VALUES (boss, top);"
        );
        assert_lasts(&one_kind, "", "SELECT * FROM staff").await;
    }
    let cycle = "
        CREATE TARGET TABLE pair (card SURROGATE PRIMARY KEY, person SURROGATE UNIQUE);
        CREATE TARGET TABLE person (name VARCHAR PRIMARY KEY, id SURROGATE);
        CREATE MAPPING m AS FOR EACH link EXISTS p, c
          INSERT INTO person VALUES (a, p) INSERT INTO pair VALUES (c, p);";
    assert_lasts(cycle, "", "SELECT * FROM pair").await;
    let skolem = "
        CREATE TARGET TABLE firm (id SURROGATE PRIMARY KEY, office SURROGATE);
        CREATE MAPPING m AS FOR EACH link EXISTS f, o INSERT INTO firm VALUES (f(a), o);";
    assert_lasts(skolem, "", "SELECT * FROM firm").await;
}

#[tokio::test]
async fn an_id_replaces_its_label_in_companions_and_under_fds() {
    let definitions = "
        CREATE TARGET TABLE seen (name VARCHAR, other VARCHAR, id SURROGATE);
        CREATE DEPENDENCY one_id ON seen (name) DETERMINES (id);
        CREATE TARGET TABLE note (owner VARCHAR PRIMARY KEY, id SURROGATE);
        CREATE MAPPING m AS FOR EACH link EXISTS p, n
          INSERT INTO seen VALUES (a, b, p) INSERT INTO seen VALUES (a, a, p)
          INSERT INTO note VALUES (p, n);";
    let query = "SELECT * FROM seen JOIN note ON seen.id = owner__label";
    assert_lasts(definitions, "", query).await;
    assert_lasts(definitions, ", id_format 'hex'", query).await;
}

#[tokio::test]
async fn ids_are_settled_on_the_core() {
    let definitions = "
        CREATE TARGET TABLE person (name VARCHAR PRIMARY KEY, id SURROGATE);
        CREATE TARGET TABLE knows (person SURROGATE, other SURROGATE);
        CREATE MAPPING someone AS link(?a, ?b, ?n) -> person(?a, ?P), knows(?P, ?Q);
        CREATE MAPPING named AS link(?a, ?b, ?n) -> person(?a, ?P), person(?b, ?Q), knows(?P, ?Q);";
    assert_lasts(definitions, ", core true", "SELECT * FROM knows").await;
    let (nights, attached) = (Nights::new(), session());
    for note in 0..2 {
        let script = links("a-b", note) + definitions;
        nights.run_with(&script, ", keep_ids true, core true").await;
    }
    let explain = format!(
        "{} {definitions} ATTACH RESULT '{}'; EXPLAIN ROW FROM knows WHERE true",
        links("a-b", 1),
        nights.out().display()
    );
    let lines = rows(&attached, &explain).await;
    assert_mentions(&lines.concat(), &["source|named|"]);
}

#[tokio::test]
async fn conflicts_and_explanations_show_the_ids_of_the_tables() {
    let definitions = "
        CREATE TARGET TABLE identity (identifier VARCHAR PRIMARY KEY, customer_id SURROGATE);
        CREATE TARGET TABLE customer (id SURROGATE PRIMARY KEY, name VARCHAR);
        CREATE MAPPING m PRIORITY (a) AS FOR EACH link EXISTS c
          INSERT INTO identity VALUES (a, c) INSERT INTO identity VALUES (b, c)
          INSERT INTO customer VALUES (c, a);";
    let (nights, mut ids) = (Nights::new(), Vec::new());
    for (note, format) in ["binary", "binary", "hex"].into_iter().enumerate() {
        let script = links("a-b b-c x-y", note) + definitions;
        let options = format!(", keep_ids true, on_conflict 'resolve', id_format '{format}'");
        let chased = nights.run_with(&script, &options).await;
        let attached = session();
        let attach = format!("{script} ATTACH RESULT '{}'", nights.out().display());
        rows(&attached, &attach).await;
        for session in [chased, attached] {
            let id = id_of(&session, "a").await;
            assert_eq!(
                rows(&session, "SELECT DISTINCT key FROM _conflicts").await,
                [&*id]
            );
            let explain = format!("EXPLAIN ROW FROM customer WHERE id = '{id}'");
            let lines = rows(&session, &explain).await.join("\n");
            assert_mentions(&lines, &[&format!("same id = {id}"), "won a conflict"]);
            let certain =
                "CERTAIN SELECT identifier FROM identity JOIN customer ON id = customer_id";
            assert_eq!(rows(&session, certain).await.len(), 5);
            rows(&session, "VERIFY").await;
            ids.push(id);
        }
    }
    assert!(ids.iter().all(|id| *id == ids[0]));
}

/// Its label is retired when its only employee leaves, and it has no anchor from then on.
#[tokio::test]
async fn a_value_without_anchors_keeps_the_hash_that_it_was_given() {
    let night = |jobs: &str| {
        links(jobs, 0)
            + "CREATE TARGET TABLE firm (id SURROGATE, name VARCHAR);
               CREATE TARGET TABLE job (person VARCHAR PRIMARY KEY, firm SURROGATE);
               CREATE MAPPING jobs AS FOR EACH link EXISTS f INSERT INTO job VALUES (a, f(b));
               CREATE MAPPING firms AS FOR EACH (VALUES ('acme'), ('zeta')) EXISTS f
                 INSERT INTO firm VALUES (f(column1), column1);"
    };
    let (nights, all) = (Nights::new(), "SELECT * FROM firm");
    let before = rows(&nights.run(&night("a-acme b-zeta c-zeta")).await, all).await;
    let after = rows(&nights.run(&night("a-zeta b-zeta c-zeta")).await, all).await;
    assert_ne!(before, after);
    for _ in 0..2 {
        let again = nights.run(&night("a-zeta b-zeta c-zeta")).await;
        assert_eq!(rows(&again, all).await, after);
    }
}

#[tokio::test]
async fn tables_and_columns_are_matched_by_name() {
    let nights = Nights::new();
    let id = id_of(&nights.run(&(links("a-b c-d", 0) + STITCH)).await, "a").await;
    let rewritten = "
        CREATE TARGET TABLE extra (n INT PRIMARY KEY, id SURROGATE);
        CREATE TARGET TABLE identity (customer_id SURROGATE, seen INT, identifier VARCHAR UNIQUE);
        CREATE MAPPING other AS link(?a, ?b, ?n) -> identity(?P, 1, ?a), identity(?P, 1, ?b), extra(1, ?E);";
    let session = nights.run(&(links("a-b c-d", 0) + rewritten)).await;
    assert_eq!(id_of(&session, "a").await, id);
    let kinds = "SELECT table_name, column_name, change FROM _id_changes";
    assert_eq!(rows(&session, kinds).await, ["extra|id|added"]);
    assert_eq!(warnings(&session), "");

    let renamed = links("a-b c-d", 0) + &STITCH.replace("identifier", "name");
    let session = nights.run(&renamed).await;
    assert_mentions(
        &warnings(&session),
        &[
            "identity.customer_id lost all their anchors",
            "extra.id lost all",
        ],
    );
    assert!((rows(&session, kinds).await).contains(&"extra|id|removed".to_owned()));
}

#[tokio::test]
async fn ids_without_an_anchor_or_a_skolem_term_get_a_warning() {
    let script = links("a-b", 0)
        + "CREATE TARGET TABLE t (id SURROGATE PRIMARY KEY, name VARCHAR, behind SURROGATE);
           CREATE MAPPING m AS INSERT INTO t (name) SELECT a FROM link;";
    let session = Nights::new().run(&script).await;
    assert_mentions(
        &warnings(&session),
        &["t.id cannot last", "t.behind cannot last"],
    );
    let plan = rows(
        &session,
        &format!("{STITCH} EXPLAIN CHASE OPTIONS (keep_ids true)"),
    )
    .await;
    let lines = [
        "t.id cannot last",
        "\nids of identity.customer_id last by: identity (identifier)",
    ];
    assert_mentions(&plan.concat(), &lines);
}

#[tokio::test]
async fn a_result_of_the_first_format_gives_its_ids() {
    let (session, earlier) = (session(), repository().join("tests/fixtures/result-v1"));
    let query = "SELECT email, person_id FROM account";
    let ids = rows(
        &session,
        &format!("ATTACH RESULT '{}'; {query}", earlier.display()),
    )
    .await;
    let script = format!(
        "CREATE TARGET TABLE account (email VARCHAR PRIMARY KEY, person_id SURROGATE);
         CREATE MAPPING m AS INSERT INTO account (email) VALUES ('ann@example.com'), ('bo@example.com');
         CHASE OPTIONS (ids_from '{}'); {query}",
        earlier.display()
    );
    assert_eq!(rows(&session, &script).await, ids);
    assert_eq!(changes(&session).await, [""; 0]);
}

#[tokio::test]
async fn the_names_of_the_side_tables_are_free_until_ids_are_kept() {
    let (nights, session) = (Nights::new(), session());
    let missing = error(&session, "SELECT * FROM _id_changes").await;
    assert_mentions(&missing.to_string(), &["keep_ids"]);
    let script = links("a-b", 0) + STITCH + "CREATE TARGET TABLE _retired_ids (n INT);";
    rows(&session, &(script + &nights.chase(""))).await;
    let chase = nights.chase(", keep_ids true");
    assert_mentions(
        &error(&session, &chase).await.to_string(),
        &["another name"],
    );
    let source = "DROP TARGET TABLE _retired_ids; CREATE TABLE _id_changes (n INT);";
    let message = error(&session, &format!("{source} {chase}")).await;
    assert_mentions(&message.to_string(), &["so do the sources"]);
}
