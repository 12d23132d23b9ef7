//! Ids as text: in files, and pasted into queries.

use super::{Nights, STITCH, id_of, links};
use crate::publishing::manifest;
use crate::sources::assert_mentions;
use crate::support::{error, rows, session};

#[tokio::test]
async fn hex_is_text_in_files_and_queries_and_stays_the_format() {
    let (nights, script) = (Nights::new(), links("a-b c-d", 0) + STITCH);
    let (all, held) = ("SELECT * FROM identity", session());
    let binary = rows(&nights.run_with(&script, ", labels 'all'").await, all).await;
    let in_memory = format!("{script} CHASE OPTIONS (labels 'all', id_format 'hex'); {all}");
    assert_eq!(rows(&held, &in_memory).await, binary);
    let lengths = "SELECT DISTINCT length(customer_id), length(identifier__label) FROM identity";
    assert_eq!(rows(&held, lengths).await, ["32|NULL"]);
    for options in [", labels 'all', id_format 'hex'", ", labels 'all'"] {
        let session = nights.run_with(&script, options).await;
        assert_eq!(rows(&session, all).await, binary);
        assert_eq!(rows(&session, lengths).await, ["32|NULL"]);
        assert_eq!(manifest(&nights.out())["id_format"], "hex");
        let files = format!(
            "CREATE EXTERNAL TABLE files STORED AS PARQUET LOCATION '{}/identity/';
             SELECT count(*) FROM files WHERE customer_id ~ '^[0-9a-f]{{32}}$'",
            nights.out().display()
        );
        assert_eq!(rows(&session, &files).await, ["4"]);
    }
}

#[tokio::test]
async fn an_id_can_be_pasted_as_it_is_printed() {
    let nights = Nights::new();
    let session = nights.run(&(links("a-b c-d e-f", 0) + STITCH)).await;
    let (a, c) = (id_of(&session, "a").await, id_of(&session, "c").await);
    let (short, upper) = (&c[..8], a.to_uppercase());
    for (condition, found) in [
        (format!("customer_id = '{a}'"), "ab"),
        (format!("'{upper}' = customer_id"), "ab"),
        (format!("customer_id = X'{a}'"), "ab"),
        (format!("customer_id <> '{a}'"), "cdef"),
        (format!("customer_id IS NOT DISTINCT FROM '{a}'"), "ab"),
        (format!("customer_id = '{short}…'"), "cd"),
        (format!("customer_id <> '{short}...'"), "abef"),
        (
            format!("customer_id IN ('{a}', '{c}', '{a}', '{c}', NULL)"),
            "abcd",
        ),
        (format!("customer_id NOT IN ('{a}', '{short}…')"), "ef"),
        (format!("customer_id IN (SELECT '{c}')"), "cd"),
        (format!("customer_id = lower('{upper}')"), "ab"),
    ] {
        let query = format!("SELECT identifier FROM identity WHERE {condition}");
        assert_eq!(rows(&session, &query).await.concat(), found, "{condition}");
    }
    let selected = format!("SELECT DISTINCT customer_id = '{a}' FROM identity");
    assert_eq!(rows(&session, &selected).await, ["false", "true"]);
    let joined = format!(
        "CREATE TABLE noted (id VARCHAR) AS VALUES ('{c}'), (NULL);
         SELECT identifier FROM identity JOIN noted ON id = customer_id"
    );
    assert_eq!(rows(&session, &joined).await, ["c", "d"]);
    for text in [short, "", "…", &format!("+{}", &a[1..]), &format!("{a}0…")] {
        let query = format!("SELECT * FROM identity WHERE customer_id = '{text}'");
        assert_mentions(
            &error(&session, &query).await.to_string(),
            &["is not an id"],
        );
    }
}

#[cfg(feature = "delta")]
#[tokio::test]
async fn ids_last_into_and_through_delta_tables() {
    let (nights, mut ids) = (Nights::new(), Vec::new());
    let formats = ["", ", format 'delta'", "", ", id_format 'hex'", ""];
    for (note, format) in formats.into_iter().enumerate() {
        let pairs = if note == 0 {
            "a-b b-c d-e"
        } else {
            "a-b b-c c-d"
        };
        let options = format!(", keep_ids true{format}");
        let session = (nights.run_with(&(links(pairs, note) + STITCH), &options)).await;
        ids.push(id_of(&session, "a").await);
    }
    assert!(ids.iter().all(|id| *id == ids[0]));
    let retired = format!(
        "CREATE EXTERNAL TABLE r STORED AS DELTA LOCATION '{}/_retired_ids';
         SELECT upper(current_id), generation FROM r",
        nights.out().display()
    );
    let expected = format!("{}|2", ids[0].to_uppercase());
    assert_eq!(rows(&session(), &retired).await, [expected]);
}
