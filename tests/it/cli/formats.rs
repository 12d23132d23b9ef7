//! Results in a file or a pipe.

use super::PEOPLE;
use crate::support::Sandbox;

const AWKWARD: &str = r#"SELECT * FROM (VALUES
    (1, 'a,"b"', arrow_cast(x'00ff', 'FixedSizeBinary(2)'), [1, 2]),
    (20, '世界' || chr(10) || 'c', NULL, NULL)) AS t (n, text, label, list)"#;

fn printed(format: &str, script: &str) -> String {
    Sandbox::new()
        .run(&["--format", format, "-c", script])
        .success()
}

/// What the last statement of `script` prints as a table, after [`PEOPLE`].
fn after_people(script: &str) -> String {
    printed("table", &format!("{PEOPLE} {script}"))
}

#[test]
fn table() {
    let expected = r#"+----+-------+-------+--------+
| n  | text  | label | list   |
+----+-------+-------+--------+
| 1  | a,"b" | 00ff  | [1, 2] |
| 20 | 世界  | NULL  | NULL   |
|    | c     |       |        |
+----+-------+-------+--------+
"#;
    assert_eq!(printed("table", AWKWARD), expected);
}

#[test]
fn csv_and_tsv() {
    let csv = "n,text,label,list\n1,\"a,\"\"b\"\"\",00ff,\"[1, 2]\"\n20,\"世界\nc\",,\n";
    assert_eq!(printed("csv", AWKWARD), csv);
    let tsv = "n\ttext\tlabel\tlist\n1\t\"a,\"\"b\"\"\"\t00ff\t[1, 2]\n20\t\"世界\nc\"\t\t\n";
    assert_eq!(printed("tsv", AWKWARD), tsv);
}

#[test]
fn json_and_nd_json() {
    let first = r#"{"n":1,"text":"a,\"b\"","label":"00ff","list":[1,2]}"#;
    let second = r#"{"n":20,"text":"世界\nc","label":null,"list":null}"#;
    assert_eq!(printed("json", AWKWARD), format!("[{first},{second}]\n"));
    assert_eq!(printed("nd-json", AWKWARD), format!("{first}\n{second}\n"));
}

#[test]
fn an_empty_result_keeps_its_shape_and_a_definition_prints_nothing() {
    let script = "CREATE TABLE t (a INT); SELECT * FROM t";
    assert_eq!(printed("table", script), "+---+\n| a |\n+---+\n+---+\n");
    assert_eq!(printed("csv", script), "a\n");
    assert_eq!(printed("json", script), "[]\n");
    assert_eq!(printed("nd-json", script), "");
}

#[test]
fn a_result_of_many_batches_is_whole() {
    let query = "SELECT value FROM generate_series(1, 30000)";
    assert_eq!(printed("table", query).lines().count(), 30_000 + 4);
    assert_eq!(printed("csv", query).lines().count(), 30_000 + 1);
    let json: Vec<serde_json::Value> = serde_json::from_str(&printed("json", query)).unwrap();
    assert_eq!(json.len(), 30_000);
}

#[test]
fn a_label_is_32_hex_digits() {
    let output = printed("csv", &format!("{PEOPLE} CHASE; SELECT id FROM person"));
    let label = output.lines().last().unwrap();
    assert!(
        label.len() == 32 && u128::from_str_radix(label, 16).is_ok(),
        "{output}"
    );
}

#[test]
fn show_script_can_be_run_as_it_is_printed() {
    let script = after_people("SHOW SCRIPT");
    let output = printed(
        "csv",
        &format!("{script} CHASE; SELECT name, city FROM person"),
    );
    assert!(output.ends_with("name,city\nAda,London\n"), "{output}");
}

#[test]
fn a_graph_is_bare_and_a_plan_is_a_table() {
    let graph = after_people("EXPLAIN CHASE FORMAT graphviz");
    assert!(
        graph.starts_with("graph") && graph.ends_with("}\n"),
        "{graph}"
    );
    let plan = after_people("EXPLAIN CHASE");
    assert!(
        plan.starts_with("+-") && plan.contains("SaturationChaseExec"),
        "{plan}"
    );
}
