//! What the CSV reader skips, renames or takes for quoted.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::csv;
use crate::sources::assert_mentions;

#[tokio::test]
async fn a_skipped_title_is_shown_unless_it_was_asked_for() {
    let titled = "Sales of May\nprinted by Ann\nid,total\n1,2\n3,4\n";
    let words = ["line 1", "'Sales of May', 'printed by Ann'", "skip_rows 2"];
    assert_eq!(csv(titled).warns(&words).await, ["1|2", "3|4"]);
    let declared = csv(titled).columns("total INT, id INT").split(4).await;
    assert_eq!(declared.warns(&words).await, ["2|1", "4|3"]);
    assert_eq!(csv(titled).options("skip_rows 2").rows().await.len(), 2);
}

#[tokio::test]
async fn a_short_header_is_not_taken_for_a_title() {
    let short = "code,label\nx,Pen,red,new\ny,Ink,3,4\nz,Pad,5,6\n";
    csv(short)
        .refuses(&["line 1", "'code,label'", "skip_rows"])
        .await;
}

#[tokio::test]
async fn renaming_by_position_is_shown_unless_it_was_asked_for() {
    let (text, columns) = ("Town,Land\nOslo,NO\n", "country TEXT, city TEXT");
    let words = ["'Town' as \"country\", 'Land' as \"city\"", "skip_rows 1"];
    assert_eq!(csv(text).columns(columns).warns(&words).await, ["Oslo|NO"]);
    let asked = csv(text)
        .columns(columns)
        .options("has_header false, skip_rows 1");
    assert_eq!(asked.rows().await, ["Oslo|NO"]);
}

#[tokio::test]
async fn a_header_that_may_be_data_is_shown() {
    let text = "1,Ann\n2,Bo\n";
    assert_eq!(
        csv(text).warns(&["'1, Ann'", "has_header false"]).await,
        ["2|Bo"]
    );
    assert_eq!(csv(text).options("has_header true").rows().await, ["2|Bo"]);
    let several = csv(text).columns("id INT, name TEXT");
    several.lake.write("in/more", text);
    several
        .lake
        .refuses(&several.script("SELECT * FROM t"), &["looks like data"])
        .await;
}

#[tokio::test]
async fn rows_without_values_are_skipped_with_a_word() {
    for (text, value, null) in [
        ("a,b\n1,2\n,\n", "1|2", "NULL|NULL"),
        ("a\r\n1\r\n\r\n", "1", "NULL"),
    ] {
        assert_eq!(
            csv(text).warns(&["line 3", "skip_blank_rows"]).await,
            [value]
        );
        assert_eq!(
            csv(text).options("skip_blank_rows true").rows().await,
            [value]
        );
        assert_eq!(
            csv(text).options("skip_blank_rows false").rows().await,
            [value, null]
        );
    }
    assert_eq!(csv("a,b\n\n1,2\n\n").rows().await, ["1|2"]);
    let joined = "\u{feff}a,b\n1,2\n".repeat(2);
    assert_eq!(
        csv(joined).warns(&["line 3", "header"]).await,
        ["1|2", "1|2"]
    );
}

#[tokio::test]
async fn a_column_of_a_later_file_is_named() {
    let source = csv("a\n1\n");
    source.rows().await;
    source.lake.write("in/later", "a,b\n2,x\n");
    assert_eq!(source.lake.rows("SELECT * FROM t").await, ["1", "2"]);
    assert_mentions(
        &source.lake.session.take_warnings().concat(),
        &["later", "\"b\""],
    );
}

#[tokio::test]
async fn warnings_come_once_for_each_statement_and_are_few() {
    let source = csv("Title\na,b\n1,2\n");
    let (lake, twice) = (&source.lake, "SELECT * FROM t UNION ALL SELECT * FROM t");
    lake.rows(&source.script(twice)).await;
    assert_eq!(lake.session.take_warnings().len(), 1);
    (0..20).for_each(|n| lake.write(&format!("in/{n}"), "Title\na,b\n1,2\n"));
    assert_eq!(lake.rows("SELECT count(*) FROM t").await, ["21"]);
    let warnings = lake.session.take_warnings();
    assert_eq!(warnings.len(), 6);
    assert_mentions(&warnings.concat(), &["further warnings"]);
}

#[tokio::test]
async fn spaces_around_quotes_are_not_part_of_a_value() {
    for header in ["\"id\", \"who\"\n", "id,who\n"] {
        let text = format!("{header}1, \"Lee, A\"\n2,  \"Bo\" \n");
        assert_eq!(csv(text).rows().await, ["1|Lee, A", "2|Bo"]);
    }
    assert_eq!(csv("\"id\", \"who\"\n1, Bo\n").rows().await, ["1|Bo"]);
}

#[tokio::test]
async fn stray_quotes_are_noticed_and_can_be_kept() {
    let text = "1\t\"Best lamp\n2\tDesk\n3\tShelf 30\"\n";
    let headless = "has_header false, delimiter '\\t'";
    for (text, options) in [
        (format!("n\titem\n{text}"), "has_header true"),
        (text.into(), headless),
    ] {
        let source = csv(&text).options(options);
        assert_eq!(source.warns(&["3 lines", "quote ''"]).await.len(), 1);
        let source = source.options(&format!("{options}, newlines_in_values true"));
        assert_eq!(source.rows().await.len(), 1);
        let source = source.options(&format!("{options}, quote ''"));
        assert_eq!(
            source.rows().await,
            ["1|\"Best lamp", "2|Desk", "3|Shelf 30\""]
        );
    }
    let askew = csv("a,b,c\n1,2,3\n4,\"x,5\n6,7,y\"\n");
    askew.refuses(&["line 3", "quote ''"]).await;
    let open = csv("1,\"x\n2,y\n3,\"z\"\n").options("has_header false");
    open.refuses(&["line 1", "left open"]).await;
    csv("n,item\n1,\"Best\" lamp\n")
        .refuses(&["line 2", "closing quote", "quote ''"])
        .await;
    let escaped = "n,item\n1,\"a \\\"b\\\" c\"\n";
    csv(escaped).refuses(&["line 2", "escape"]).await;
    assert_eq!(
        csv(escaped).options("escape '\\'").rows().await,
        ["1|a \"b\" c"]
    );
}

#[tokio::test]
async fn insert_refuses_options_that_would_change_its_rows() {
    let insert = "INSERT INTO t VALUES ('\"é\"', 'b'); SELECT * FROM t";
    for option in ["skip_rows 1", "quote ''", "encoding 'latin1'"] {
        let source = csv("")
            .columns("a TEXT, b TEXT")
            .options(&format!("has_header false, {option}"));
        let name = option.split(' ').next().unwrap();
        source
            .lake
            .refuses(&source.script(insert), &["INSERT", name])
            .await;
    }
    let plain = csv("")
        .columns("a TEXT, b TEXT")
        .options("encoding 'utf-8'");
    assert_eq!(plain.query(insert).await, ["\"é\"|b"]);
}

/// The files are longer than a window, whose end so falls on all kinds of places.
#[tokio::test]
async fn what_the_csv_crate_writes_is_read_back() {
    const PIECES: [&str; 9] = ["a", "é", "😀", "\"", ",", " ", "\n", "\r\n", "0"];
    for seed in 0..12 {
        let mut random = StdRng::seed_from_u64(seed);
        let ends = [::csv::Terminator::CRLF, ::csv::Terminator::Any(b'\n')];
        let mut writer = ::csv::WriterBuilder::new();
        let mut writer = writer
            .terminator(ends[seed as usize % 2])
            .from_writer(Vec::new());
        writer.write_record(["n", "a", "b"]).unwrap();
        let mut expected = Vec::new();
        for n in 0..4000 {
            let mut cell = || -> String {
                let length = random.random_range(1..6);
                (0..length)
                    .map(|_| *PIECES.choose(&mut random).unwrap())
                    .collect()
            };
            let row = [n.to_string(), cell(), cell()];
            writer.write_record(&row).unwrap();
            expected.push(row.join("|"));
        }
        expected.sort();
        let text = writer.into_inner().unwrap();
        assert!(text.len() > 64 << 10);
        let source = csv(text).options("newlines_in_values true");
        assert!(source.rows().await == expected, "seed {seed}");
    }
}
