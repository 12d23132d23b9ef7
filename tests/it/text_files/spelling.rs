//! An inferred number reaches text as its file spells it, or not at all.

use super::{Source, csv, json};

const CODES: &str = "id,code,price\n1,2.1,9.90\n2,2.10,5\n";

fn chase(mapping: &str) -> String {
    format!(
        "CREATE OR REPLACE TARGET TABLE target (text VARCHAR, number DOUBLE, id SURROGATE);
         CREATE OR REPLACE VIEW v AS SELECT code AS renamed, id FROM t;
         CREATE OR REPLACE MAPPING m AS {mapping};
         CHASE; SELECT text, number FROM target"
    )
}

fn into_text(query: &str) -> String {
    chase(&format!("INSERT INTO target (text) {query}"))
}

async fn refuses(source: &Source, script: &str, words: &[&str]) {
    source.lake.refuses(&source.script(script), words).await;
}

#[tokio::test]
async fn every_way_to_text_is_checked() {
    let queries = [
        "SELECT code FROM t",
        "SELECT renamed FROM v",
        "SELECT CAST(code AS VARCHAR) FROM t",
        "SELECT 'no. ' || code FROM t",
        "SELECT concat(id, '/', code) FROM t",
        "SELECT coalesce(code, 0) FROM t",
        "SELECT CASE WHEN id > 0 THEN code END FROM t",
        "SELECT DISTINCT code FROM t ORDER BY 1 LIMIT 5",
        "SELECT DISTINCT ON (id) code FROM t",
        "SELECT code FROM t GROUP BY code",
        "SELECT max(code) FROM t GROUP BY ROLLUP (id)",
        "SELECT lag(code) OVER (ORDER BY id) FROM t",
        "SELECT renamed FROM t JOIN v USING (id)",
        "SELECT 0.5 UNION ALL SELECT code FROM t",
        "SELECT (SELECT min(code) FROM t)",
        "SELECT unnest([code]) FROM t",
        "WITH w AS (SELECT * FROM t) SELECT code FROM w",
    ];
    let others = [
        "t(?id, ?code, ?price) -> target(?code, ?price, ?N)",
        "v(?code, ?id), t(?id, ?other, ?price) -> target(?code, ?price, ?N)",
        "t(?id, ?code, ?price) -> target('x', ?price, f(?code))",
        "FOR EACH v EXISTS f INSERT INTO target (id) VALUES (f(renamed))",
    ];
    for script in queries.map(into_text).into_iter().chain(others.map(chase)) {
        let words = ["line 3", "\"code\"", "'2.10' for '2.1'", "VARCHAR"];
        refuses(&csv(CODES), &script, &words).await;
    }
    let widened = into_text("SELECT id FROM t UNION ALL SELECT 0.5");
    refuses(&csv(CODES), &widened, &["'1' for '1.0'"]).await;
    let comma = csv("id;code\n1;2,5\n").options("decimal_comma true");
    refuses(
        &comma,
        &into_text("SELECT code FROM t"),
        &["'2,5' for '2.5'"],
    )
    .await;
}

#[tokio::test]
async fn numbers_that_stay_numbers_or_keep_their_spelling_pass() {
    let run =
        async |source: Source, script: String| source.lake.rows(&source.script(&script)).await;
    let numbers = chase("INSERT INTO target (text, number) SELECT id, price FROM t WHERE code > 1");
    assert_eq!(run(csv(CODES), numbers).await, ["1|9.9", "2|5.0"]);
    for (query, expected) in [
        ("SELECT price * 2 FROM t", ["10.0|NULL", "19.8|NULL"]),
        (
            "SELECT CAST(price AS DECIMAL(4, 2)) FROM t",
            ["5.00|NULL", "9.90|NULL"],
        ),
        (
            "SELECT CASE WHEN price > 6 THEN 'a' ELSE 'b' END FROM t",
            ["a|NULL", "b|NULL"],
        ),
    ] {
        assert_eq!(run(csv(CODES), into_text(query)).await, expected);
    }
    let codes = || into_text("SELECT code FROM t");
    let declared = csv(CODES).columns("id INT, code VARCHAR");
    assert_eq!(run(declared, codes()).await, ["2.10|NULL", "2.1|NULL"]);
    let plain = csv("id,code\n1,2.5\n2,3.0\n");
    assert_eq!(run(plain, codes()).await, ["2.5|NULL", "3.0|NULL"]);
}

#[tokio::test]
async fn only_the_field_of_a_struct_that_becomes_text_is_checked() {
    let text =
        r#"{"id":1,"code":1.5,"item":{"size":2.5,"price":9.90},"parts":[{"n":3,"at":1.10}]}"#;
    for (query, expected) in [
        ("SELECT item.size FROM t", "2.5|NULL"),
        (
            "SELECT p['n'] FROM (SELECT unnest(parts) p FROM t)",
            "3|NULL",
        ),
    ] {
        let source = json(text);
        assert_eq!(
            source.lake.rows(&source.script(&into_text(query))).await,
            [expected]
        );
    }
    for (query, name) in [
        ("SELECT item.price FROM t", "\"item.price\""),
        ("SELECT parts[1]['at'] FROM t", "\"parts.at\""),
    ] {
        refuses(&json(text), &into_text(query), &[name]).await;
    }
}

#[test]
fn a_path_is_checked_like_a_table() {
    let sandbox = crate::support::Sandbox::new();
    sandbox.write("codes.csv", CODES);
    let run = sandbox.sql(
        "CREATE TARGET TABLE target (k VARCHAR);
         CREATE MAPPING m AS INSERT INTO target SELECT code FROM 'codes.csv'; CHASE",
    );
    crate::sources::assert_mentions(&run.failure(1), &["codes.csv', line 3", "'2.10'"]);
}
