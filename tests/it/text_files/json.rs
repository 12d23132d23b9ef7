//! JSON as programs and people save it.

use super::json;
use crate::sources::assert_mentions;

const LINES: &str = "{\"name\":\"Zoë\",\"id\":1}\n{\"id\":2,\"name\":\"B\\u00f6\\\"\"}\n";

#[tokio::test]
async fn saved_forms_read_as_the_clean_file() {
    let array = format!("[{}]", LINES.trim_end().replace('\n', ","));
    let indent = |text: &str| text.replace('{', "{\n  ").replace('}', "\n}");
    let utf16 = |text: &str| Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    let forms: [Vec<u8>; _] = [
        LINES.into(),
        LINES.replace('\n', "\r\n\r\n").into(),
        LINES.replace('\n', "\r").into(),
        LINES.replace('\n', "").into(),
        LINES.replace('{', "\u{feff}{").into(),
        LINES.replace('{', "[{").replace('}', "}]").into(),
        indent(LINES).into(),
        indent(&array).into(),
        utf16(LINES),
        utf16(&format!("\u{feff}{array}")),
        array.into(),
    ];
    for form in forms {
        let shown = String::from_utf8_lossy(&form);
        for source in [
            json(&form),
            json(&form).columns("id INT, name TEXT").split(5).await,
        ] {
            assert_eq!(source.rows().await, ["1|Zoë", "2|Bö\""], "{shown}");
        }
    }
    let legacy = b"{}\n{\"name\":\"Zo\xeb\"}";
    json(legacy).refuses(&["line 2", "UTF-8", "encoding"]).await;
    assert_eq!(
        json(legacy).options("encoding 'latin1'").rows().await,
        ["NULL", "Zoë"]
    );
}

#[tokio::test]
async fn damage_is_reported_with_its_line() {
    for (text, words) in [
        ("{\"a\":1}\n{\"a\":2", ["line 2", "cut short"]),
        ("{\"a\":1}\n{\"a\":2\n{\"a\":3}\n", ["line 3", "cut short"]),
        ("[{\"a\":1},\n{\"a\":2}\n", ["line 2", "inside an array"]),
        ("[{\"a\":1}\n{\"a\":2}]", ["line 2", "a comma"]),
        (
            "{\n\"a\": 1,\n\"b\": NaN\n}",
            ["line 3", "'\"b\": NaN' is not valid JSON"],
        ),
        ("{\"a\":1}\nnull\n", ["line 2", "expected an object"]),
        ("[1, 2]", ["line 1", "expected an object"]),
        ("{\"a\":1}\n{\"a\":\"\\ud83d\"}", ["line 2", "surrogate"]),
    ] {
        json(text).refuses(&words).await;
        json(text).columns("a TEXT").refuses(&words).await;
    }
    let missing = json("{\"a\":1}\n{}").columns("a INT NOT NULL");
    missing.refuses(&["line 2", "NOT NULL"]).await;
    let nested = json("{\"a\":{\"b\":[1,\n\"x\"]}}").columns("a STRUCT<b INT[]>");
    nested.refuses(&["line 2", "'x'", "\"a.b\""]).await;
}

#[tokio::test]
async fn nested_values_keep_their_shape_and_mixed_ones_their_text() {
    let nested = "{\"a\":[{\"x\":1},null],\"e\":{},\"z\":null}\n{\"a\":[{\"y\":[0.5]}],\"e\":null}";
    assert_eq!(
        json(nested).rows().await,
        [
            "[{x: 1, y: NULL}, NULL]|{}|NULL",
            "[{x: NULL, y: [0.5]}]|NULL|NULL"
        ]
    );
    let mixed = "{\"k\":1.50}{\"k\":\"007\"}{\"k\":true}{\"k\":[1, 2]}";
    assert_eq!(json(mixed).rows().await, ["007", "1.50", "[1, 2]", "true"]);
    let deep = format!("{{\"k\":{}{}}}", "[".repeat(20_000), "]".repeat(20_000));
    assert_eq!(json(deep).query("SELECT count(k) FROM t").await, ["1"]);
}

#[tokio::test]
async fn declared_types_take_what_writers_give() {
    let text = "{\"i\":7.0,\"d\":1e-2,\"at\":\"2024-02-29T10:00:00\",\"b\":\"00ff\",\"t\":1.10}\n\
                {\"i\":\"8\",\"d\":\"2.5\",\"at\":1000,\"t\":{\"k\": 1},\"other\":0}";
    let source = json(text).columns("i INT, d DECIMAL(4, 2), at TIMESTAMP(3), b BYTEA, t TEXT");
    assert_eq!(
        source.rows().await,
        [
            "7|0.01|2024-02-29T10:00:00|00ff|1.10",
            "8|2.50|1970-01-01T00:00:01|NULL|{\"k\": 1}"
        ]
    );
    json("{\"i\":7.5}")
        .columns("i INT")
        .refuses(&["'7.5'", "\"i\""])
        .await;
    json("{\"at\":7.5}")
        .columns("at TIMESTAMP")
        .refuses(&["'7.5'"])
        .await;
}

#[tokio::test]
async fn values_after_the_sample_fit_or_are_refused() {
    for (first, late, shown) in [
        ("7", "\"007\"", "'007'"),
        ("7", "7.5", "'7.5'"),
        ("7", "18446744073709551615", "'18446744073709551615'"),
        ("0.5", "9007199254740993", "'9007199254740993'"),
        ("true", "1", "'1'"),
        ("null", "1", "'1'"),
        ("[1]", "[1.5]", "'1.5'"),
        ("{\"a\":1}", "3", "'3'"),
    ] {
        let text = format!("{{\"k\":{first}}}\n{{\"k\":{late}}}\n");
        assert_eq!(json(&text).rows().await.len(), 2);
        let sampled = json(&text).options("schema_infer_max_rec 1");
        sampled
            .refuses(&["line 2", shown, "schema_infer_max_rec"])
            .await;
    }
}

#[tokio::test]
async fn keys_that_are_not_read_are_named() {
    let sampled = |text| json(text).options("schema_infer_max_rec 1");
    let late = sampled("{\"a\":1}\n{\"a\":2,\"b\":3}\n{\"b\":4}");
    assert_eq!(late.warns(&["line 2", "\"b\""]).await, ["1", "2", "NULL"]);
    let nested = sampled("{\"a\":{\"x\":1}}\n{\"a\":{\"y\":2}}");
    nested.warns(&["line 2", "\"a.y\""]).await;
    let twice = json("{\"a\":1,\"a\":1}\n{\"a\":2,\"a\":3}");
    assert_eq!(twice.warns(&["line 2", "twice", "'2'"]).await, ["1", "3"]);
    let wrapped = json("{\"rows\":[{\"a\":1},{\"a\":2}]}").columns("a INT");
    assert_eq!(wrapped.warns(&["'rows'", "all NULL"]).await, ["NULL"]);
    let cased = json("{\"id\":1}\n{\"Id\":2}").columns("id INT");
    cased.refuses(&["line 2", "\"Id\"", "double quotes"]).await;
}

#[tokio::test]
async fn keys_that_are_ids_end_the_sample_early() {
    let lines = (0..1500).map(|n| format!("{{\"n\":1,\"by_id\":{{\"u{n}\":true}}}}\n"));
    let source = json(lines.collect::<String>());
    assert_eq!(source.query("SELECT sum(n) FROM t").await, ["1500"]);
    let columns = source.lake.rows("DESCRIBE t").await.concat();
    assert!(columns.contains("u999") && !columns.contains("u1000"));
}

#[tokio::test]
async fn ranges_of_a_file_hold_each_row_once() {
    let row = |n: usize| {
        format!(
            "{{\"n\":{n},\"x\":-1.5e3,\"é\":\"{}\"}}",
            "😀".repeat(n % 7)
        )
    };
    let rows = Vec::from_iter((0..3000).map(row));
    let (lines, sum) = (rows.join("\n"), "SELECT count(*), sum(n) FROM t");
    for text in [lines.clone(), format!("[{}]", rows.join(",\n"))] {
        // Spaces move the end of the first window through a whole row.
        for shift in (0..50).step_by(7) {
            let source = json(" ".repeat(shift) + &text)
                .columns("n INT")
                .split(shift + 1)
                .await;
            assert_eq!(source.query(sum).await, ["3000|4498500"]);
        }
    }
    let source = json(lines.replace(":2900,", ":true,"))
        .columns("n INT")
        .split(3)
        .await;
    source.refuses(&["line 2901", "'true'"]).await;
    assert_mentions(
        &source.query("EXPLAIN SELECT * FROM t").await.concat(),
        &["3 groups"],
    );

    let spanning = format!("{lines}\n{{\"all\":[\n{}\n]}}", rows.join(",\n"));
    let source = json(spanning).split(4).await;
    source.refuses(&["newline_delimited false"]).await;
    let whole = source.options("newline_delimited false");
    assert_eq!(whole.query(sum).await, ["3001|4498500"]);
}
