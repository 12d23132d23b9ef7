//! What `CHASE INTO` writes, what it refuses, and what `ATTACH RESULT` opens.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};

use crate::s3_server::files_under;
use crate::sources::Lake;
use crate::support::{repository, rows, session};

pub const OVERWRITE: &str = "OPTIONS (overwrite true)";

/// Two tables whose only value is `n`.
pub fn scenario(n: usize) -> String {
    format!(
        "CREATE OR REPLACE TARGET TABLE a (n BIGINT); CREATE OR REPLACE TARGET TABLE b (n BIGINT);
         CREATE OR REPLACE MAPPING m AS FOR EACH (SELECT {n} AS n)
         INSERT INTO a VALUES (n) INSERT INTO b VALUES (n);"
    )
}

pub fn manifest(folder: &Path) -> Value {
    serde_json::from_slice(&fs::read(folder.join("_manifest.json")).unwrap()).unwrap()
}

pub fn named_files(folder: &Path) -> Vec<String> {
    let manifest = manifest(folder);
    let tables = manifest["tables"].as_array().unwrap().iter();
    let files = tables.flat_map(|table| table["files"].as_array().unwrap());
    files
        .map(|file| file["path"].as_str().unwrap().to_owned())
        .collect()
}

/// Checks that `folder` holds the manifest, the files it names, `others`, and nothing else.
#[track_caller]
pub fn assert_tidy(folder: &Path, others: &[&str]) {
    let mut expected = named_files(folder);
    expected.extend(
        others
            .iter()
            .chain(&["_manifest.json"])
            .map(|name| name.to_string()),
    );
    expected.sort();
    assert_eq!(files_under(folder), expected);
}

impl Lake {
    fn chase(&self, n: usize, location: &str, options: &str) -> String {
        format!(
            "{}\nCHASE INTO {} {options};",
            scenario(n),
            self.at(location)
        )
    }

    fn edit_manifest(&self, edit: impl FnOnce(&mut Value)) {
        let mut manifest = manifest(&self.path("out"));
        edit(&mut manifest);
        self.write("out/_manifest.json", manifest.to_string());
    }
}

#[tokio::test]
async fn an_overwrite_replaces_the_result_and_nothing_else() {
    let lake = Lake::new();
    fs::create_dir(lake.path("out")).unwrap();
    lake.rows(&lake.chase(1, "out", "")).await;
    assert_eq!(lake.rows("SELECT * FROM a, b").await, ["1|1"]);
    lake.refuses(
        &lake.chase(2, "out", ""),
        &["already holds a result", "overwrite true"],
    )
    .await;

    let backup = named_files(&lake.path("out"))[0].replace("a/", "backup/");
    let own = ["notes.txt", "a/mine.parquet", "_staging/mine/x", &backup];
    for name in own {
        lake.write(&format!("out/{name}"), "mine");
    }
    lake.rows(&lake.chase(2, "out", OVERWRITE)).await;
    assert_eq!(lake.rows("SELECT * FROM a, b").await, ["2|2"]);
    assert_tidy(&lake.path("out"), &own);

    let none = "DROP MAPPING m; DROP TARGET TABLE b;";
    lake.rows(&format!("{none} CHASE INTO {} {OVERWRITE}", lake.at("out")))
        .await;
    assert_eq!(lake.rows("SELECT count(n) FROM a").await, ["0"]);
    assert_eq!(named_files(&lake.path("out")).len(), 1);
    assert!(!lake.path("out/b").exists());
    assert_tidy(&lake.path("out"), &own);
}

#[tokio::test]
async fn a_location_with_other_files_is_respected() {
    let lake = Lake::new();
    lake.write("out/notes.txt", "mine");
    lake.refuses(&lake.chase(1, "out", ""), &["not empty", "notes.txt"])
        .await;
    lake.refuses(&lake.chase(1, "out/notes.txt", OVERWRITE), &["is a file"])
        .await;
    lake.write("out/_manifest.json", "{\"mine\": true}");
    lake.refuses(
        &lake.chase(1, "out", OVERWRITE),
        &["dfchase did not write it"],
    )
    .await;
    assert_eq!(
        files_under(&lake.path("out")),
        ["_manifest.json", "notes.txt"]
    );
}

#[tokio::test]
async fn a_failed_run_leaves_nothing() {
    let lake = Lake::new();
    let script = format!(
        "CREATE TARGET TABLE t (k INT PRIMARY KEY, v INT);
         CREATE MAPPING m AS INSERT INTO t VALUES (1, 2), (1, 3);
         CHASE INTO {}",
        lake.at("new/out")
    );
    lake.refuses(&script, &[]).await;
    assert!(!lake.path("new").exists());
}

#[tokio::test]
async fn odd_names_stay_inside_the_location_and_apart() {
    let (lake, long) = (Lake::new(), "é".repeat(200));
    let names = [
        "../x",
        "_manifest.json",
        "_staging",
        ".",
        "..",
        "a",
        "A",
        "/",
        "a b%20*#1",
        &long,
    ];
    for (n, name) in names.iter().enumerate() {
        lake.rows(&format!(
            "CREATE TARGET TABLE \"{name}\" (n INT);
             CREATE MAPPING m{n} AS INSERT INTO \"{name}\" VALUES ({n})"
        ))
        .await;
    }
    let (location, out) = (lake.at("o [1] %41#?"), lake.path("o [1] %41#?"));
    lake.rows(&format!(
        "CHASE INTO {location}; CHASE INTO {location} {OVERWRITE}"
    ))
    .await;
    assert_tidy(&out, &[]);
    assert_eq!(files_under(&lake.path("")).len(), names.len() + 1);
    let folders = named_files(&out).into_iter();
    let folders = folders.map(|path| path.split('/').next().unwrap().to_lowercase());
    assert_eq!(
        folders.collect::<std::collections::HashSet<_>>().len(),
        names.len()
    );
    let attached = session();
    for (n, name) in names.iter().enumerate() {
        let script = format!("ATTACH RESULT {location}; SELECT * FROM \"{name}\"");
        assert_eq!(rows(&attached, &script).await, [n.to_string()]);
    }
}

#[cfg(unix)]
#[tokio::test]
async fn a_location_that_overlaps_a_source_is_refused() {
    let lake = Lake::new();
    lake.write("data/in/a.csv", "n\n1\n");
    lake.write("held/b.csv", "n\n2\n");
    std::os::unix::fs::symlink(lake.path("data"), lake.path("link")).unwrap();
    std::os::unix::fs::symlink(lake.path("held/b.csv"), lake.path("data/in/b.csv")).unwrap();
    lake.rows(&lake.table("STORED AS CSV @", "data/in")).await;
    lake.rows("CREATE VIEW v AS SELECT * FROM t; CREATE TARGET TABLE a (n BIGINT)")
        .await;
    let chase = |body: &str, location: &str| {
        let location = lake.at(location);
        format!(
            "CREATE OR REPLACE MAPPING m AS INSERT INTO a {body};\nCHASE INTO {location} {OVERWRITE}"
        )
    };
    for location in [
        "data/in",
        "data/in/out",
        "data",
        "link/in/out",
        "x/../data/in/",
        "held",
    ] {
        lake.refuses(&chase("SELECT n FROM t", location), &["overlaps"])
            .await;
    }
    for body in ["SELECT n FROM v", "SELECT 1 WHERE EXISTS (SELECT * FROM v)"] {
        lake.refuses(&chase(body, "data"), &["overlaps"]).await;
    }
    lake.rows(&chase("SELECT n FROM t", "data/input")).await;
    lake.rows(&lake.table("STORED AS CSV @", "data/in/*.csv"))
        .await;
    lake.rows(&chase("SELECT n FROM t", "data/in/out")).await;
    lake.rows(&lake.table("STORED AS CSV @", "data/**/*.csv"))
        .await;
    lake.refuses(&chase("SELECT n FROM t", "data/in/out"), &["overlaps"])
        .await;
}

#[tokio::test]
async fn a_manifest_is_not_trusted_blindly() {
    let lake = Lake::new();
    lake.rows(&lake.chase(1, "out", "")).await;
    let attach = format!("ATTACH RESULT {}", lake.at("out"));
    let overwrite = lake.chase(2, "out", OVERWRITE);
    let set_path =
        |path: &str| lake.edit_manifest(|m| m["tables"][0]["files"][0]["path"] = json!(path));
    lake.write("precious.parquet", "mine");
    for path in [
        "../precious.parquet",
        lake.path("precious.parquet").to_str().unwrap(),
    ] {
        set_path(path);
        lake.refuses(&attach, &["not inside the location"]).await;
        lake.refuses(&overwrite, &["not inside the location"]).await;
    }
    set_path("a/mine.parquet");
    lake.refuses(&attach, &["'a/mine.parquet' is missing"])
        .await;
    lake.write("out/a/mine.parquet", "mine");
    lake.rows(&overwrite).await;
    assert!(lake.path("out/a/mine.parquet").exists() && lake.path("precious.parquet").exists());

    lake.edit_manifest(|manifest| *manifest = json!({"format_version": 3, "tables": "new"}));
    lake.refuses(&attach, &["format version 3", "upgrade"])
        .await;
    lake.refuses(&overwrite, &["format version 3"]).await;
    lake.refuses(&attach.replace("/out", "/none"), &["no result at"])
        .await;
}

#[tokio::test]
async fn a_result_that_was_replaced_says_so() {
    let lake = Lake::new();
    lake.rows(&lake.chase(1, "out", "")).await;
    assert_eq!(lake.rows("SELECT * FROM a").await, ["1"]);
    rows(&session(), &lake.chase(2, "out", OVERWRITE)).await;
    lake.refuses("SELECT * FROM a", &["is gone", "ATTACH RESULT"])
        .await;
    let again = format!("ATTACH RESULT {}; SELECT * FROM a", lake.at("out"));
    assert_eq!(lake.rows(&again).await, ["2"]);
}

/// The fixture was written by `result-v1.sql`. It must never be written again.
#[tokio::test]
async fn the_first_format_still_opens_and_reads_as_a_new_result() {
    let (lake, fixtures) = (Lake::new(), repository().join("tests/fixtures"));
    let script = fs::read_to_string(fixtures.join("result-v1.sql")).unwrap();
    lake.rows(&script.replace("'result-v1'", &lake.at("out")))
        .await;
    let old = session();
    rows(
        &old,
        &format!("ATTACH RESULT '{}'", fixtures.join("result-v1").display()),
    )
    .await;
    let joined = "SELECT email, name FROM account JOIN person ON person_id = id";
    assert_eq!(
        rows(&old, joined).await,
        ["ann@example.com|Ann", "bo@example.com|NULL"]
    );
    for query in [
        "SELECT * FROM kinds",
        "DESCRIBE kinds",
        "DESCRIBE person",
        "DESCRIBE account",
    ] {
        assert_eq!(rows(&old, query).await, lake.rows(query).await, "{query}");
    }
    let columns = |folder: &Path| {
        let tables = manifest(folder)["tables"].as_array().unwrap().clone();
        Vec::from_iter(tables.iter().map(|table| table["columns"].clone()))
    };
    assert_eq!(
        columns(&fixtures.join("result-v1")),
        columns(&lake.path("out"))
    );
}
