//! The scenarios of ChaseBench and iBench, against their known results.

use std::fs;
use std::path::Path;

use datafusion_chase::{ChaseSession, ErrorKind};
use serde_json::Value;

use super::{answers, script_of};
use crate::support::{Sandbox, error, rows, session, shared};

fn import(scenario: &Path, data: &Path) -> String {
    let format = if scenario.is_dir() {
        "CHASEBENCH"
    } else {
        "IBENCH"
    };
    format!(
        "IMPORT {format} '{}' DATA '{}'",
        scenario.display(),
        data.display()
    )
}

async fn count(session: &ChaseSession, query: &str) -> Value {
    rows(session, query).await[0].parse::<u64>().unwrap().into()
}

async fn check_table(session: &ChaseSession, table: &str, expected: &Value) {
    let all = session
        .sql(&format!("SELECT * FROM \"{table}\""))
        .await
        .unwrap();
    let names = all.schema().fields().iter().map(|field| field.name());
    let (labels, columns): (Vec<_>, Vec<_>) = names.partition(|name| name.ends_with("__label"));
    let known: Vec<_> = columns
        .iter()
        .map(|c| format!("\"{c}\" IS NOT NULL"))
        .collect();
    let total = format!("SELECT count(*) FROM \"{table}\"");
    let complete = count(session, &format!("{total} WHERE {}", known.join(" AND "))).await;
    assert_eq!(
        &complete,
        expected.get("complete_rows").unwrap_or(&0.into()),
        "{table}"
    );
    if let Some(rows) = expected.get("rows") {
        assert_eq!(&count(session, &total).await, rows, "{table}");
        let select = |label| format!("SELECT \"{label}\" AS label FROM \"{table}\"");
        let labels: Vec<_> = labels.iter().map(select).collect();
        let unknowns = format!(
            "SELECT count(label) FROM (SELECT DISTINCT * FROM ({}))",
            labels.join(" UNION ALL ")
        );
        assert_eq!(
            count(session, &unknowns).await,
            expected["distinct_nulls"],
            "{table}"
        );
    }
}

async fn assert_verified(session: &ChaseSession) {
    let report = rows(session, "VERIFY").await;
    let others: Vec<_> = report.iter().filter(|row| !row.contains("|ok|")).collect();
    assert!(!report.is_empty() && others.is_empty(), "{others:#?}");
}

async fn check_entry(entry: &Value) {
    let path = |key: &str| shared().join(entry[key].as_str().unwrap());
    let session = session();
    rows(&session, &import(&path("scenario"), &path("data"))).await;
    if entry["no_solution"] == true {
        assert_eq!(error(&session, "CHASE").await.kind(), ErrorKind::NoSolution);
        return;
    }
    let summary = rows(&session, "CHASE OPTIONS (labels 'all')").await;
    let tables: Vec<_> = summary
        .iter()
        .flat_map(|row| row.split('|').next())
        .collect();
    let listed = entry["tables"].as_object().unwrap();
    assert!(listed.keys().all(|table| tables.contains(&table.as_str())));
    for table in tables {
        check_table(&session, table, &entry["tables"][table]).await;
    }
    rows(&session, "CHASE").await;
    for (file, expected) in entry["certain_answers"].as_object().into_iter().flatten() {
        let query = fs::read_to_string(shared().join(file)).unwrap();
        let answers = rows(&session, &format!("CERTAIN {query}")).await;
        assert_eq!(answers.len(), *expected, "{file}");
    }
    assert_verified(&session).await;
}

const FAMILIES: [&str; 5] = ["correctness", "doctors", "LUBM", "deep", "ibench"];

async fn check_family(family: &str) {
    let expected: Value =
        serde_json::from_slice(&fs::read(shared().join("expected.json")).unwrap()).unwrap();
    for (name, entry) in expected.as_object().unwrap() {
        assert!(
            FAMILIES.iter().any(|family| name.starts_with(family)),
            "{name} has no test"
        );
        if name.starts_with(family) {
            println!("{name}");
            check_entry(entry).await;
        }
    }
}

macro_rules! families {
    ($($test:ident: $index:literal),*) => {$(
        #[tokio::test]
        #[ignore = "needs DFCHASE_SHARED"]
        async fn $test() {
            check_family(FAMILIES[$index]).await;
        }
    )*};
}

families!(correctness: 0, doctors: 1, lubm: 2, deep: 3, ibench_export: 4);

/// Writes three numbered rows for each source relation. Every column has the same three values,
/// so that all keys hold and all joins match.
fn generate(sandbox: &Sandbox, xml: &Path) {
    let text = fs::read_to_string(xml).unwrap();
    let document = roxmltree::Document::parse(&text).unwrap();
    let source = document
        .descendants()
        .find(|node| node.has_tag_name("SourceSchema"));
    for relation in source
        .unwrap()
        .children()
        .filter(|node| node.has_tag_name("Relation"))
    {
        let arity = relation
            .children()
            .filter(|node| node.has_tag_name("Attr"))
            .count();
        let row = |n: usize| format!("{n}{}\n", format!("|{}", 1111 * n).repeat(arity));
        let name = relation.attribute("name").unwrap();
        sandbox.write(&format!("{name}.csv"), (1..=3).map(row).collect::<String>());
    }
}

#[tokio::test]
#[ignore = "needs DFCHASE_SHARED"]
async fn every_ibench_primitive_chases_and_verifies() {
    let files: Vec<_> = fs::read_dir(shared().join("ibench/primitives"))
        .unwrap()
        .collect();
    assert!(!files.is_empty());
    for file in files {
        let (xml, sandbox, session) = (file.unwrap().path(), Sandbox::new(), session());
        println!("{}", xml.display());
        generate(&sandbox, &xml);
        let summary = rows(
            &session,
            &format!("{}; CHASE", import(&xml, &sandbox.path(""))),
        )
        .await;
        assert!(
            summary.iter().all(|row| row.split('|').nth(1) != Some("0")),
            "{summary:?}"
        );
        assert_verified(&session).await;
    }
}

#[test]
#[ignore = "needs DFCHASE_SHARED"]
fn the_script_of_the_ibench_export_gives_the_same_result() {
    let export = shared().join("ibench/export");
    let (import, sandbox) = (
        import(&export.join("scenario.xml"), &export),
        Sandbox::new(),
    );
    let imported = answers(&sandbox, &import, "CHASE");
    assert_eq!(imported.len(), 75);
    assert_eq!(
        answers(&sandbox, &script_of(&sandbox, &import), "CHASE"),
        imported
    );
}
