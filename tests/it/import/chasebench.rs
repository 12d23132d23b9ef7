//! ChaseBench's format.

use std::fs;

use super::{answers, script_of};
use crate::support::{Sandbox, error, rows, session};

const IMPORT: &str = "IMPORT CHASEBENCH 'it''s [a] shop'";

fn write(sandbox: &Sandbox, file: &str, contents: &str) {
    sandbox.write(&format!("it's [a] shop/{file}"), contents);
}

fn shop() -> Sandbox {
    let sandbox = Sandbox::new();
    for (file, contents) in [
        (
            "schema/shop.s-schema.txt",
            "\u{feff}# Sources\r\nSold {\r\n  id : INTEGER, # a number\r\n  Item:STRING,\r\n  price : DOUBLE\r\n}\r\n\
             order{item:SYMBOL} nothing { a : STRING } absent { a : STRING }",
        ),
        (
            "schema/shop.t-schema.txt",
            "Sale { id : INTEGER, Item : STRING, maker : STRING }\nMaker { id : STRING, note : STRING }",
        ),
        (
            "dependencies/shop.st-tgds.txt",
            "# A comment; with -- marks.\nSold(?i, ?t, 1.5) ->\n  Sale (?i, ?t, ?M) . # cheap\n\
             order(?t) -> Sale(1, ?t, ?M), Maker(?M, \"a. b; #c\").nothing(?a), absent(?a) -> Maker(?a, x#y)",
        ),
        (
            "dependencies/shop.t-tgds.txt",
            "Sale(?i, ?t, ?m) -> Maker(?m, ?N) .\n",
        ),
        (
            "dependencies/shop.t-egds.txt",
            "Sale(?i, ?a, ?m), Sale(?i, ?b, ?n) -> ?a = ?b, ?m = ?n.",
        ),
        (
            "data/Sold.csv",
            "1,\"pen, red\",1.5\r\n2,\"\",1.5\r\n3,,1.5\r\n4,ink,2\r\n5,#007,1.5",
        ),
        ("data/order.csv", "\"pen, red\"\n"),
        ("data/nothing.csv", ""),
    ] {
        write(&sandbox, file, contents);
    }
    sandbox
}

const SALES: &str = "SELECT id, '<' || \"Item\" || '>' FROM \"Sale\"";
const EXPECTED: [&str; 4] = ["1,\"<pen, red>\"", "2,<>", "3,<>", "5,<#007>"];

#[test]
fn a_scenario_is_imported_chased_and_verified() {
    let sandbox = shop();
    let setup = format!("{IMPORT}; CHASE; VERIFY");
    assert_eq!(answers(&sandbox, &setup, SALES), EXPECTED);
    let query = "CERTAIN q(?i, ?n) <- Sale(?i, ?t, ?m), Maker(?m, ?n) .";
    assert_eq!(answers(&sandbox, &setup, query), ["1,a. b; #c"]);
    let warnings = sandbox.run(&["-c", IMPORT]).stderr;
    assert!(
        warnings.contains("no data file") && warnings.contains("absent"),
        "{warnings}"
    );
    assert!(!warnings.contains("nothing"), "{warnings}");
}

#[test]
fn the_script_of_an_import_gives_the_same_result() {
    let sandbox = shop();
    let script = script_of(&sandbox, IMPORT);
    let elsewhere = Sandbox::new();
    for table in ["Sale", "Maker"] {
        let all = format!("SELECT * FROM \"{table}\"");
        let imported = answers(&sandbox, &format!("{IMPORT}; CHASE"), &all);
        assert_eq!(imported.len(), 4);
        assert_eq!(
            answers(&elsewhere, &format!("{script} CHASE"), &all),
            imported
        );
    }
}

#[test]
fn sizes_are_listed_and_parquet_serves_too() {
    let sandbox = shop();
    let data = sandbox.path("it's [a] shop/data");
    fs::rename(&data, sandbox.path("small")).unwrap();
    write(&sandbox, "data/10k/order.csv", "");
    write(&sandbox, "data/1m/order.csv", "");
    assert!(
        sandbox
            .sql(IMPORT)
            .failure(1)
            .contains("several sizes: 10k, 1m")
    );
    assert!(
        sandbox
            .sql(&format!("{IMPORT} DATA 'tiny'"))
            .failure(1)
            .contains("no folder 'tiny'")
    );

    for columns in [
        "*",
        "price, \"Item\" AS item, id",
        "id::INT AS a, \"Item\" AS b, price AS c",
    ] {
        let copy = format!("COPY (SELECT {columns} FROM \"Sold\") TO 'p/Sold.parquet'");
        sandbox
            .sql(&format!("{IMPORT} DATA 'small'; {copy}"))
            .success();
        let setup = format!("{IMPORT} DATA 'p'; CHASE");
        assert_eq!(answers(&sandbox, &setup, SALES), EXPECTED, "{columns}");
    }
}

#[tokio::test]
async fn a_fault_is_cited_by_file_and_line_and_changes_nothing() {
    let egds = "dependencies/shop.t-egds.txt";
    for (file, contents, expected) in [
        (
            "schema/shop.t-schema.txt",
            "t {\n a : BLOB }",
            "t-schema.txt:2: the type BLOB",
        ),
        (
            "schema/shop.t-schema.txt",
            "t { a : STRING\n\n b",
            "t-schema.txt:3: expected `,` or `}`",
        ),
        (
            egds,
            "\n\nSael(?a, ?b, ?c) -> ?a = ?b .",
            "t-egds.txt:3: there is no target table",
        ),
        (
            egds,
            "# one\nMaker(?a) -> ?a = ?a .",
            "t-egds.txt:2: Maker has 2 columns",
        ),
        (egds, "Maker(?a, ?b) => ?a = ?b .", "t-egds.txt:1: expected"),
        (egds, "Maker(?a, \"x) -> ?a = ?a .", "t-egds.txt:1: this \""),
        (
            egds,
            "Maker(?a, ?b) -> ?a = ?b; DROP TABLE mine .",
            "t-egds.txt:1: `;`",
        ),
        (
            "dependencies/shop.s-egds.txt",
            "",
            "s-egds.txt' is not supported",
        ),
    ] {
        let sandbox = shop();
        write(&sandbox, file, contents);
        let session = session();
        let before = rows(&session, "CREATE TABLE mine (a INT); SHOW TABLES").await;
        let import = IMPORT.replacen('\'', &format!("'{}/", sandbox.path("").display()), 1);
        let message = error(&session, &import).await.to_string();
        assert!(message.contains(expected), "{message}");
        assert_eq!(rows(&session, "SHOW TABLES").await, before);
        assert_eq!(rows(&session, "SHOW SCRIPT").await.len(), 1);
        assert!(session.take_warnings().is_empty());
    }
}
