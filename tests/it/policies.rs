//! `KEEP` against a plain ranking, and the messages about conflicts and over-merging.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};

use rand::prelude::*;

use crate::support::{Setup, error, rows, session};

const CRITERIA: [&str; 5] = ["PRIORITY", "MIN", "MAX", "LONGEST", "MOST FREQUENT"];

/// A person, a value, a priority, and a number that tells firings apart.
type Row = (u8, Option<&'static str>, Option<i8>, u8);

fn winner(firings: &BTreeSet<Row>, person: u8, criteria: &[&str]) -> &'static str {
    let mut given: BTreeMap<&str, (usize, Option<i8>)> = BTreeMap::new();
    for &(_, value, priority, _) in firings.iter().filter(|row| row.0 == person) {
        if let Some(value) = value {
            let (count, best) = given.entry(value).or_default();
            (*count, *best) = (*count + 1, priority.max(*best));
        }
    }
    let rank = |a: &str, b: &str| {
        let by = |criterion: &&str| match *criterion {
            "PRIORITY" => given[a].1.cmp(&given[b].1),
            "MIN" => b.cmp(a),
            "MAX" => a.cmp(b),
            "LONGEST" => a.chars().count().cmp(&b.chars().count()),
            _ => given[a].0.cmp(&given[b].0),
        };
        criteria
            .iter()
            .map(by)
            .fold(Ordering::Equal, Ordering::then)
    };
    let beats_all = |a: &&str| given.keys().all(|b| a == b || rank(a, b).is_gt());
    given.keys().copied().find(beats_all).unwrap_or("NULL")
}

#[tokio::test(flavor = "multi_thread")]
async fn each_policy_keeps_what_a_plain_ranking_keeps() {
    for seed in 0..40 {
        let mut rng = StdRng::seed_from_u64(seed);
        let count = rng.random_range(1..=3);
        let criteria = Vec::from_iter((0..count).map(|_| *CRITERIA.choose(&mut rng).unwrap()));
        let row = |_| -> Row {
            let values = [None, Some("a"), Some("b"), Some("é"), Some("ab"), Some("")];
            let priority = rng.random_bool(0.8).then(|| rng.random_range(-1..2));
            let value = *values.choose(&mut rng).unwrap();
            (
                rng.random_range(0..6),
                value,
                priority,
                rng.random_range(0..2),
            )
        };
        let source = Vec::from_iter((0..40).map(row));
        let sql = |(person, value, priority, n): &Row| {
            let value = value.map_or("NULL".to_owned(), |it| format!("'{it}'"));
            let priority = priority.map_or("NULL".to_owned(), |it| it.to_string());
            format!("({person}, {value}, {priority}, {n})")
        };
        let script = format!(
            "CREATE TABLE s (k INT, v VARCHAR, rank INT, n INT) AS VALUES {};
             CREATE TARGET TABLE direct (k INT PRIMARY KEY, v VARCHAR ON CONFLICT KEEP {policy});
             CREATE TARGET TABLE identity (k INT PRIMARY KEY, id SURROGATE);
             CREATE TARGET TABLE person (id SURROGATE PRIMARY KEY, v VARCHAR ON CONFLICT KEEP {policy});
             CREATE MAPPING m PRIORITY (rank) AS FOR EACH s EXISTS p INSERT INTO direct VALUES (k, v)
               INSERT INTO identity VALUES (k, p) INSERT INTO person VALUES (p, v);
             CHASE OPTIONS (strategy '{}', labels '{}'); VERIFY;
             SELECT k, direct.v, person.v FROM direct JOIN identity USING (k) JOIN person USING (id)",
            Vec::from_iter(source.iter().map(sql)).join(", "),
            ["batched", "interleaved"].choose(&mut rng).unwrap(),
            ["linked", "all"].choose(&mut rng).unwrap(),
            policy = criteria.join(" THEN "),
        );
        let firings = BTreeSet::from_iter(source);
        let people = BTreeSet::from_iter(firings.iter().map(|row| row.0));
        let expected = people.into_iter().map(|person| {
            let value = winner(&firings, person, &criteria);
            format!("{person}|{value}|{value}")
        });
        let setup = Setup {
            partitions: rng.random_range(1..4),
            batch_size: *[2, 8192].choose(&mut rng).unwrap(),
            memory_limit: None,
        };
        let found = rows(&setup.session(), &script).await;
        assert_eq!(found, Vec::from_iter(expected), "{script}");
    }
}

#[tokio::test]
async fn explain_row_says_which_criterion_decided() {
    let script = "
        CREATE TABLE s (n INT, name VARCHAR) AS VALUES (1, 'Ada'), (2, 'Ada'), (3, 'Adda'), (4, 'Al'), (5, 'Al');
        CREATE TARGET TABLE t (k INT PRIMARY KEY, name VARCHAR ON CONFLICT KEEP MOST FREQUENT THEN LONGEST,
                               tied VARCHAR ON CONFLICT KEEP MOST FREQUENT);
        CREATE MAPPING m AS FOR EACH s INSERT INTO t VALUES (1, name, name);
        CHASE; EXPLAIN ROW FROM t WHERE k = 1";
    let text = rows(&session(), script).await.join("\n");
    for line in [
        "policy|KEEP MOST FREQUENT THEN LONGEST|'Ada' beats 'Al' by LONGEST",
        "'Ada' (2 firings) beats 'Adda' (1 firing) by MOST FREQUENT",
        "policy|KEEP MOST FREQUENT|'Ada' ties with 'Al'",
    ] {
        assert!(text.contains(line), "{line} is not in\n{text}");
    }
}

#[tokio::test]
async fn no_solution_counts_and_shows_every_broken_dependency() {
    let script = "
        CREATE VIEW s AS SELECT value / 2 AS k, value AS v FROM range(40);
        CREATE TARGET TABLE a (k BIGINT PRIMARY KEY, v BIGINT);
        CREATE TARGET TABLE z (k BIGINT PRIMARY KEY, v BIGINT);
        CREATE MAPPING m AS FOR EACH s INSERT INTO a VALUES (k, v) INSERT INTO z VALUES (k % 2, v);
        CHASE";
    let message = error(&session(), script).await.to_string();
    let heading =
        "no solution: 22 conflicts (20 under a_pkey, 2 under z_pkey), of which these are 10";
    assert!(message.starts_with(heading), "{message}");
    let shown = ["a_pkey: ", "z_pkey: "].map(|name| message.matches(name).count());
    assert_eq!(shown, [8, 2]);
}

#[tokio::test]
async fn small_kiosks_do_not_hide_large_ones() {
    let script = "
        CREATE VIEW logins AS SELECT 'd' || (value / 3) AS device, 'e' || value AS email FROM range(6000)
          UNION ALL SELECT 'kiosk' || k.value, k.value || '_' || j.value FROM range(90) k, range(2000) j
          WHERE j.value < 2000 / (k.value + 1);
        CREATE TARGET TABLE identity (identifier VARCHAR PRIMARY KEY, id SURROGATE);
        CREATE MAPPING m AS logins(?device, ?email) -> identity(?device, ?C), identity(?email, ?C);
        CHASE";
    let session = session();
    rows(&session, script).await;
    let warnings = session.take_warnings();
    assert!(
        warnings[0].contains("2000 firings, where up to 3 is usual"),
        "{warnings:?}"
    );
    assert!(warnings[5].contains(": 57 more"), "{warnings:?}");
}

#[tokio::test]
async fn the_advice_on_a_placeholder_keeps_null_keys_and_has_no_idle_limit() {
    let script = |filter: &str| {
        format!(
            "CREATE VIEW sales AS SELECT value AS n,
               CASE value % 10 WHEN 0 THEN 'unknown' WHEN 1 THEN NULL ELSE 'c' || value END AS card FROM range(2000);
             CREATE TARGET TABLE guest (id SURROGATE PRIMARY KEY, card VARCHAR UNIQUE);
             CREATE TARGET TABLE bill (n BIGINT PRIMARY KEY, guest SURROGATE);
             CREATE MAPPING m AS FOR EACH (SELECT * FROM sales {filter}) EXISTS g
               INSERT INTO guest VALUES (g, card) INSERT INTO bill VALUES (n, g);
             CHASE; SELECT count(*) FROM bill"
        )
    };
    let warned = session();
    rows(&warned, &script("")).await;
    let warning = warned.take_warnings().concat();
    assert!(!warning.contains("ALLOWS"), "{warning}");
    let filter = warning.split_once("mapping m: ").unwrap().1;
    assert_eq!(rows(&session(), &script(filter)).await, ["1800"]);
}

#[tokio::test]
async fn more_kiosks_never_silence_the_warning() {
    let cases = [
        ("value < 500", "value / 100", 5),
        ("value < 600", "value / 100", 6),
        ("value < 6000", "value / 30", 200),
        // Sizes from 1 to 119, with no gap among them.
        ("value < 3600", "CAST(sqrt(value) AS INT)", 44),
    ];
    for (used, kiosk, suspects) in cases {
        let (session, script) = (
            session(),
            format!(
                "CREATE VIEW logins AS SELECT 'u' || value AS email,
                   CASE WHEN {used} THEN 'kiosk' || ({kiosk}) ELSE 'd' || value END AS device FROM range(10000);
                 CREATE TARGET TABLE identity (identifier VARCHAR PRIMARY KEY, id SURROGATE);
                 CREATE MAPPING m AS FOR EACH logins EXISTS c
                   INSERT INTO identity VALUES (email, c) INSERT INTO identity VALUES (device, c);
                 CHASE"
            ),
        );
        rows(&session, &script).await;
        let warnings = session.take_warnings();
        assert!(warnings[0].contains("identifier = 'kiosk"), "{warnings:?}");
        let (named, last) = (warnings.len() - 1, &warnings[warnings.len() - 1]);
        assert!(last.contains("ON identity (id) ALLOWS "), "{warnings:?}");
        match suspects {
            5 => assert_eq!(warnings.len(), 5),
            _ => assert!(
                last.contains(&format!(": {} more", suspects - named)),
                "{warnings:?}"
            ),
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_ring_of_equally_busy_keys_is_noticed_in_steps_too() {
    for ids_per_task in [0, 1_000_000] {
        let script = format!(
            "SET chase.ids_per_task = {ids_per_task};
             CREATE TARGET TABLE t (k BIGINT PRIMARY KEY, id SURROGATE);
             CREATE MAPPING ring AS FOR EACH (SELECT value AS i FROM range(20000)) EXISTS c
               INSERT INTO t VALUES (i % 100, c) INSERT INTO t VALUES ((i + 1) % 100, c);
             CREATE MAPPING singles AS FOR EACH (SELECT value AS i FROM range(200)) EXISTS c
               INSERT INTO t VALUES (-1 - i, c);
             CHASE"
        );
        let session = session();
        rows(&session, &script).await;
        let warnings = session.take_warnings().concat();
        assert!(warnings.contains("absorbed 20000 firings"), "{warnings}");
        assert_eq!(warnings.matches("links 400 rows").count(), 3, "{warnings}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_conflicts_of_an_election_do_not_depend_on_the_order_of_rows() {
    for [first, second] in [["x", "y"], ["y", "x"]] {
        let script = format!(
            "CREATE TABLE s (a INT, k INT, v VARCHAR) AS VALUES (1, 1, '{first}'), (1, 1, '{second}'), (2, 1, 'x');
             CREATE TARGET TABLE t (a INT PRIMARY KEY ON CONFLICT KEEP MIN, k INT UNIQUE,
               v VARCHAR ON CONFLICT KEEP MOST FREQUENT);
             CREATE MAPPING m AS INSERT INTO t SELECT * FROM s;
             CHASE; SELECT dependency, key, value FROM _conflicts WHERE column_name = 'v'"
        );
        let listed = ["t_k_key|1|x", "t_pkey|1|x", "t_pkey|1|y"];
        assert_eq!(rows(&session(), &script).await, listed);
    }
}
