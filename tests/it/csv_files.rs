//! CSV as people save it: the rows of the clean file, or a message with the cause and the cure.

use std::fmt::Write;

use datafusion_chase::ChaseSession;

use crate::sources::{Lake, assert_mentions};
use crate::support::{Setup, batches, error, rows};

const CLEAN: &str = "id,name,score\n1,Zoë,1.5\n2,\"Lee, A\",\n";
const ROWS: [&str; 2] = ["1|Zoë|1.5", "2|Lee, A|NULL"];
const DECLARED: &str = "(id INT, name VARCHAR, score DOUBLE)";

fn utf16(text: &str, encode: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(encode).collect()
}

fn select(lake: &Lake, columns: &str, location: &str, options: &str) -> String {
    let options = match options {
        "" => String::new(),
        _ => format!("OPTIONS ({options})"),
    };
    let location = lake.at(location);
    format!(
        "CREATE OR REPLACE EXTERNAL TABLE t {columns} STORED AS CSV LOCATION {location} {options};
         SELECT * FROM t"
    )
}

async fn read(contents: impl AsRef<[u8]>, columns: &str, options: &str) -> Vec<String> {
    let lake = Lake::new();
    lake.write("t.csv", contents);
    lake.rows(&select(&lake, columns, "t.csv", options)).await
}

async fn refused(contents: impl AsRef<[u8]>, columns: &str, options: &str, words: &[&str]) {
    let lake = Lake::new();
    lake.write("t.csv", contents);
    let script = select(&lake, columns, "t.csv", options);
    lake.refuses(&script, &[words, &["t.csv"]].concat()).await;
}

#[tokio::test]
async fn saved_forms_read_as_the_clean_file() {
    let marked = format!("\u{feff}{CLEAN}");
    let forms = [
        CLEAN.into(),
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        utf16(CLEAN, u16::to_be_bytes),
        CLEAN.replace('\n', "\r\n").into(),
        CLEAN.replace('\n', "\r").into(),
        CLEAN.replace('\n', ",\n").into(),
        CLEAN.trim_end().into(),
        "id;name;score\n1;Zoë;1.5\n2;Lee, A;\n".into(),
        "id\tname\tscore\n1\tZoë\t1.5\n2\tLee, A\t\n".into(),
        "id|name|score\n1|Zoë|1.5\n2|Lee, A|\n".into(),
        "sep=;\r\nid;name;score\r\n1;Zoë;1.5\r\n2;Lee, A;\r\n".into(),
        "id; name; score\n1; Zoë; 1.5\n2; Lee, A; \n".into(),
        format!("\n{}\n,,\n  \n\u{1a}", CLEAN.replace("5\n", "5\n\n,,\n")).into(),
        format!("Scores of May\n{CLEAN}").into(),
        format!("Scores of May,,\n,,\n{CLEAN}").into(),
        CLEAN.replace("5\n", "5\nid,name,score\n").into(),
    ];
    for form in forms {
        for columns in ["", DECLARED] {
            let shown = String::from_utf8_lossy(&form);
            assert_eq!(read(&form, columns, "").await, ROWS, "{shown:?} {columns}");
        }
    }
}

#[tokio::test]
async fn a_code_page_needs_its_name() {
    let legacy = b"id,name,score\n1,Zo\xeb,1.5\n2,\"Lee, A\",\n";
    refused(
        legacy,
        "",
        "",
        &["line 2", "UTF-8", "encoding 'windows-1252'"],
    )
    .await;
    refused(legacy, DECLARED, "", &["line 2", "encoding"]).await;
    assert_eq!(read(legacy, "", "encoding 'windows-1252'").await, ROWS);
    assert_eq!(
        read(legacy, DECLARED, "'format.encoding' 'latin1'").await,
        ROWS
    );
    let lake = Lake::new();
    let script = select(&lake, DECLARED, "t.csv", "encoding 'klingon'");
    lake.refuses(&script, &["unknown encoding 'klingon'"]).await;
}

#[tokio::test]
async fn what_is_ambiguous_names_the_option_that_settles_it() {
    let titled = "People\nname,city\nAnn,Oslo\n";
    refused(titled, "", "", &["line 1", "'People'", "skip_rows 1"]).await;
    assert_eq!(read(titled, "", "skip_rows 1").await, ["Ann|Oslo"]);
    assert_eq!(
        read(titled, "(name TEXT, city TEXT)", "").await,
        ["Ann|Oslo"]
    );

    let grouped = "Who,,Where,\nfirst,last,city,land\nAnn,Lee,Oslo,NO\n";
    refused(grouped, "", "", &["skip_rows 1"]).await;

    let two_ways = "name;price, net\ntea;1,5\n";
    refused(two_ways, "", "", &["delimiter ';'"]).await;
    assert_eq!(read(two_ways, "", "delimiter ';'").await, ["tea|1,5"]);

    let (german, columns) = ("name;price\ntea;1,5\n", "(name TEXT, price DOUBLE)");
    refused(german, columns, "", &["line 2", "'1,5'", "decimal_comma"]).await;
    assert_eq!(
        read(german, columns, "decimal_comma true").await,
        ["tea|1.5"]
    );
    assert_eq!(read(german, "", "decimal_comma true").await, ["tea|1.5"]);

    let headless = "1,Ann,2.5\n2,Bo,3.5\n";
    refused(headless, DECLARED, "", &["has_header false"]).await;
    assert_eq!(read(headless, DECLARED, "has_header false").await.len(), 2);
}

#[tokio::test]
async fn damage_is_reported_with_its_line() {
    refused(
        "a,b\n1,2\n\n3\n4,5\n",
        "",
        "",
        &["line 4", "truncated_rows"],
    )
    .await;
    refused(
        "a,b\r\n1,2\r\n3,4\r\n5,6,7\r\n",
        "",
        "",
        &["line 4", "'5,6,7'"],
    )
    .await;
    refused("a,b\n1,2\n3,\"cut sh", "", "", &["line 3", "never ends"]).await;
    refused("a,b\n1,\"x\n2,y\n3,z\n", "", "", &["line 2", "never ends"]).await;
    refused(
        "a,b\n1,\"x\n2,y\n3,\"z\"\n",
        "",
        "",
        &["line 2", "left open"],
    )
    .await;
    refused("a\n1\nx\n", "(a INT)", "", &["line 3", "'x'", "\"a\""]).await;
    refused(
        "a,b\n1,2\n,3\n",
        "(a INT NOT NULL, b INT)",
        "",
        &["line 3", "NOT NULL"],
    )
    .await;
    refused("d\n01/02/2024\n", "(d DATE)", "", &["line 2", "to_date"]).await;
    refused(b"PK\x03\x04sheet", "", "", &["spreadsheet"]).await;
    refused(b"\x1f\x8b\x08\0\0\0\0\0\0\x03\x4b", "", "", &["cut short"]).await;
}

#[tokio::test]
async fn inferred_types_never_merge_values() {
    assert_eq!(read("k\n007\n7\n", "", "").await, ["007", "7"]);
    let long = "k\n1.5\n9007199254740993\n9007199254740992\n";
    assert_eq!(
        read(long, "", "").await,
        ["1.5", "9007199254740992", "9007199254740993"]
    );
    let late = format!("k\n{}007\n", "7\n".repeat(1200));
    refused(&late, "", "", &["line 1202", "'007'", "declare"]).await;
    assert_eq!(read(&late, "(k TEXT)", "").await[..2], ["007", "7"]);
    let precise = format!(
        "t\n{}2024-01-01T00:00:00.000001\n",
        "2024-01-01T00:00:00\n".repeat(1200)
    );
    assert_eq!(
        read(precise, "", "").await[1200],
        "2024-01-01T00:00:00.000001"
    );
}

#[tokio::test]
async fn files_of_one_table_are_matched_by_name() {
    let lake = Lake::new();
    lake.write("in/a.csv", "first,last\nAnn,Lee\n");
    lake.write("in/b.csv", "Last;First\nKim;Bo\n");
    for columns in ["", "(first TEXT, last TEXT)", "(given TEXT, family TEXT)"] {
        assert_eq!(
            lake.rows(&select(&lake, columns, "in/", "")).await,
            ["Ann|Lee", "Bo|Kim"]
        );
    }
    lake.write("in/c.csv", "age,first\n30,Cy\n");
    let all = lake.rows(&select(&lake, "", "in/", "")).await;
    assert_eq!(all, ["Ann|Lee|NULL", "Bo|Kim|NULL", "Cy|NULL|30"]);
    let declared = select(&lake, "(first TEXT, last TEXT)", "in/", "");
    lake.refuses(&declared, &["c.csv", "\"last\""]).await;
    lake.write("in/d.csv", "Di,Fox\nEd,Ng\n");
    lake.refuses(&select(&lake, "", "in/", ""), &["a.csv", "d.csv"])
        .await;
}

#[tokio::test]
async fn explicit_options_are_not_second_guessed() {
    let options = "'format.has_header' 'false', 'format.delimiter' ','";
    let (one, two) = ("(a TEXT)", "(a TEXT, b TEXT)");
    assert!(read("", two, options).await.is_empty());
    assert!(read("\n", one, options).await.is_empty());
    assert_eq!(
        read("a\nsep=;\nx;y\n\"p,q\"", one, options).await,
        ["a", "p,q", "sep=;", "x;y"]
    );
    let rows = read("a,b\n,\n x ,\"\"\"y\"\"\"\n", two, options).await;
    assert_eq!(rows, [" x |\"y\"", "NULL|NULL", "a|b"]);
    let piped = options.replace("' ','", "' '|'");
    assert_eq!(read("1,2|3\n", two, &piped).await, ["1,2|3"]);
}

#[tokio::test]
async fn datafusion_options_keep_working() {
    let options = "quote '~', escape '!', comment '#', terminator '$', null_regex '^NA$', \
                   truncated_rows true";
    let rows = read("a,b$~x,!~~,NA$y$z,1$", "", options).await;
    assert_eq!(rows, ["x,~|NULL", "y|NULL", "z|1"]);
    assert_eq!(
        read("# a, b, c\na,b\n#x\n1,2\n", "", "comment '#'").await,
        ["1|2"]
    );
    assert_eq!(
        read("a\n1.50\n", "", "schema_infer_max_rec 0").await,
        ["1.50"]
    );

    let lake = Lake::new();
    let values = "SELECT 1 a, true b, DATE '2024-02-29' c, 2.5 d, 'x\ny' e";
    let file = lake.at("t.csv.gz");
    lake.rows(&format!(
        "COPY ({values}) TO {file} STORED AS CSV OPTIONS (compression gzip)"
    ))
    .await;
    for options in ["compression gzip", ""] {
        let rows = lake.rows(&select(&lake, "", "t.csv.gz", options)).await;
        assert_eq!(rows, ["1|true|2024-02-29|2.5|x\ny"]);
    }
    let types = "SELECT arrow_typeof(a), arrow_typeof(b), arrow_typeof(c), arrow_typeof(d) FROM t";
    assert_eq!(lake.rows(types).await, ["Int64|Boolean|Date32|Float64"]);
}

/// A session that reads even a small file in `partitions` ranges.
async fn splitting(partitions: usize) -> ChaseSession {
    let setup = Setup {
        partitions,
        batch_size: 100,
        ..Setup::default()
    };
    let session = setup.session();
    let setting = "SET datafusion.optimizer.repartition_file_min_size = 1";
    batches(&session, setting).await.unwrap();
    session
}

fn numbered(count: usize, line_end: &str) -> String {
    (0..count).fold(format!("n;text{line_end}"), |mut text, n| {
        write!(text, "{n};\"é;{}\"{line_end}", "x".repeat(n % 23)).unwrap();
        text
    })
}

#[tokio::test]
async fn ranges_of_a_file_hold_each_row_once() {
    let lake = Lake::new();
    let spanning = numbered(9, "\n").replace("é;", "é\n7;");
    for (count, contents) in [
        (
            9,
            format!("\u{feff}Title\n{}", numbered(9, "\r\n")).into_bytes(),
        ),
        (9, utf16(&numbered(9, "\n"), u16::to_le_bytes)),
        (9, numbered(9, "\r").into()),
        (9, spanning.into()),
        (9000, numbered(9000, "\n").into()),
    ] {
        lake.write("t.csv", contents);
        let expected = [format!("{count}|{}", count * (count - 1) / 2)];
        for partitions in [2, 7, if count < 10 { 300 } else { 3 }] {
            let session = splitting(partitions).await;
            let script = select(&lake, "", "t.csv", "").replace('*', "count(text), sum(n)");
            assert_eq!(rows(&session, &script).await, expected, "{partitions}");
            let plan = rows(&session, "EXPLAIN SELECT * FROM t").await.concat();
            assert_mentions(&plan, &["t.csv:0.."]);
        }
    }
}

#[tokio::test]
async fn a_fault_in_a_later_range_has_its_line_in_the_file() {
    let (lake, session) = (Lake::new(), splitting(3).await);
    lake.write("t.csv", numbered(9000, "\n").replace("\n8000;", "\noops;"));
    let message = error(&session, &select(&lake, "", "t.csv", "")).await;
    assert_mentions(&message.to_string(), &["line 8002", "'oops'"]);

    let spanning = format!("9000;\"{}\"\n", "1;looks like a row\n".repeat(9000));
    lake.write("t.csv", numbered(9000, "\n") + &spanning);
    let message = error(&session, &select(&lake, "", "t.csv", "")).await;
    assert_mentions(&message.to_string(), &["newlines_in_values"]);
    let script = select(&lake, "", "t.csv", "newlines_in_values true");
    assert_eq!(rows(&session, &script).await.len(), 9001);
}
