//! Types keep every digit, or say that they do not.

use super::{Source, csv, json};

/// The same values as the column `k` of a CSV file and of a JSON file.
fn both(values: &[&str]) -> [Source; 2] {
    let objects = values.iter().map(|value| format!("{{\"k\":{value}}}\n"));
    [
        csv(format!("k\n{}\n", values.join("\n"))),
        json(objects.collect::<String>()),
    ]
}

const TYPE: &str = "SELECT DISTINCT arrow_typeof(k) FROM t";

#[tokio::test]
async fn numbers_that_a_double_keeps_stay_numbers() {
    let printed = [
        "19.90",
        "3",
        "0.30000000000000004",
        "0.10000000000000001",
        "1.000000000000000056e-01",
        "5e-324",
        "-0",
    ];
    for source in both(&printed) {
        assert_eq!(source.query(TYPE).await, ["Float64"]);
    }
    for source in both(&["-9223372036854775808", "9223372036854775807"]) {
        assert_eq!(source.query(TYPE).await, ["Int64"]);
    }
}

#[tokio::test]
async fn longer_numbers_are_text() {
    let ids = ["18446744073709551614", "18446744073709551615"];
    for source in both(&ids) {
        assert_eq!(source.rows().await, ids);
    }
    for long in [
        "0.12345678901234567891",
        "1234567890123456.78",
        "1e400",
        "1e-400",
    ] {
        for source in both(&["0.0", long]) {
            assert_eq!(source.warns(&[long, "text"]).await, ["0.0", long]);
            let late = source.columns("k DOUBLE");
            late.warns(&[long, "loses digits"]).await;
        }
    }
    let late = csv(format!(
        "k\n{}0.12345678901234567891\n",
        "0.5\n".repeat(1000)
    ));
    late.refuses(&["line 1002", "declare"]).await;
}

#[tokio::test]
async fn a_declared_type_that_rounds_says_so() {
    for source in both(&["1.2300", "1.239", "1.231"]) {
        let rounded = source.columns("k DECIMAL(5, 2)");
        assert_eq!(
            rounded.warns(&["'1.239'", "\"k\""]).await,
            ["1.23", "1.23", "1.24"]
        );
    }
    let times = "k\n2024-01-01 00:00:00.000000\n2024-01-01 10:00:00.0005\n";
    for columns in ["k DATE", "k TIMESTAMP(3)"] {
        csv(times)
            .columns(columns)
            .warns(&["line 3", "loses digits"])
            .await;
    }
    assert_eq!(csv(times).columns("k TIMESTAMP").rows().await.len(), 2);
    csv("k\n0.1\n16777217\n")
        .columns("k REAL")
        .warns(&["'16777217'"])
        .await;
}

#[tokio::test]
async fn a_declared_integer_takes_a_whole_number_with_a_point() {
    for source in both(&["12.0", "-3"]) {
        assert_eq!(source.columns("k INT").rows().await, ["-3", "12"]);
    }
    csv("k\n1.000\n")
        .columns("k INT")
        .refuses(&["'1.000'"])
        .await;
}

#[tokio::test]
async fn an_inferred_type_fits_its_sample() {
    for odd in [
        "2024-01-01 09:30:00 AM",
        "0000-00-00 00:00:00",
        "2023-02-29",
        "9999-12-31 23:59:59.999999999",
        "2024-01-01 00:00:00.0000000001",
        "٣",
    ] {
        assert_eq!(csv(format!("k\n{odd}\n")).rows().await, [odd]);
    }
}

#[tokio::test]
async fn an_inferred_type_takes_no_other_form_later() {
    for (usual, late) in [
        ("true", "1"),
        ("2024-01-01", "20240101"),
        ("1", "+1"),
        ("1.5", "01.5"),
    ] {
        let source = csv(format!("k\n{}{late}\n", format!("{usual}\n").repeat(4)));
        source
            .options("schema_infer_max_rec 4")
            .refuses(&["line 6", late])
            .await;
    }
}
