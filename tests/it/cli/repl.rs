//! The REPL as someone at a terminal meets it.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use console::measure_text_width;

use super::terminal::Terminal;
use super::{ENDLESS, PEOPLE, slow_to_plan};
use crate::support::{Sandbox, sql_blocks};

const CTRL_C: &str = "\u{3}";
const CTRL_D: &str = "\u{4}";
const UP: &str = "\u{1b}[A";

#[track_caller]
fn assert_has(output: &str, parts: &[&str]) {
    for part in parts {
        assert!(output.contains(part), "no {part:?} in:\n{output}");
    }
}

#[test]
fn an_entry_runs_over_lines_until_its_semicolon() {
    let sandbox = Sandbox::new();
    let mut terminal = Terminal::open(&sandbox, &[]);
    let output = terminal.enter("SELECT 'a;\rb' AS t, -- ;\r 6 * 7 AS n, NULL AS x;");
    let table = "\
┌────┬────┬──────┐
│ t  │  n │ x    │
├────┼────┼──────┤
│ a; │ 42 │ NULL │
│ b  │    │      │
└────┴────┴──────┘
1 row in ";
    assert!(output.starts_with(table), "{output}");
    terminal.quit("\\q\r");
}

#[test]
fn lines_that_are_typed_ahead_all_run() {
    let sandbox = Sandbox::new();
    let mut terminal = Terminal::open(&sandbox, &["--format=csv"]);
    terminal.press("SELECT 1 AS a;\rSELECT 2 AS b;\r");
    assert_has(&terminal.output(), &["a\n1\n"]);
    assert_has(&terminal.output(), &["b\n2\n"]);
    terminal.quit("exit\r");
}

#[test]
fn errors_and_abandoned_entries_keep_the_session() {
    let sandbox = Sandbox::new();
    let mut terminal = Terminal::open(&sandbox, &[]);
    terminal.paste(PEOPLE);
    for bad in [
        "SELEC 1;",
        "SELECT * FROM absent;",
        "\\x",
        "\\i absent.sql",
        "\\d absent",
    ] {
        assert_has(&terminal.enter(bad), &["error: "]);
    }
    terminal.press(&format!("DROP TABLE crm{CTRL_C}"));
    terminal.output();
    assert_has(&terminal.enter("SELECT name FROM crm;"), &["Ada"]);
    terminal.quit(CTRL_D);
}

#[test]
fn ctrl_c_cancels_a_chase_that_shows_its_progress() {
    let sandbox = Sandbox::new();
    let mut terminal = Terminal::open(&sandbox, &["--threads=1", "-m", "64m"]);
    terminal.paste(ENDLESS);
    terminal.submit("CHASE; SELECT 'never';");
    terminal.until("reading, ");
    terminal.press(CTRL_C);
    let output = terminal.output();
    assert!(
        output.ends_with("interrupted\n") && !output.contains("never"),
        "{output}"
    );
    assert_has(&terminal.enter("SHOW MAPPINGS;"), &["numbers"]);
    terminal.quit(CTRL_D);
}

#[test]
fn ctrl_c_gives_the_prompt_back_from_work_that_never_yields() {
    let sandbox = Sandbox::new();
    let mut terminal = Terminal::open(&sandbox, &["--threads=1"]);
    terminal.submit("SELECT levenshtein(repeat('a', 1000000), repeat('b', 1000000));");
    terminal.until("running");
    terminal.press(CTRL_C);
    assert_has(&terminal.output(), &["interrupted"]);
    assert_has(&terminal.enter("SELECT 6 * 7;"), &["42"]);
    terminal.quit(CTRL_D);
}

#[test]
fn tables_fit_the_terminal_and_say_what_is_cut() {
    let sandbox = Sandbox::new();
    let mut terminal = Terminal::open(&sandbox, &["-q"]);
    let many: Vec<_> = (0..30)
        .map(|c| format!("repeat('世', 40) AS c{c}"))
        .collect();
    let wide = terminal.paste(&format!("SELECT {} FROM range(1000);", many.join(", ")));
    assert!(
        wide.ends_with("showing the first 40 of 1,000 rows and 6 of 30 columns\n"),
        "{wide}"
    );
    let long = terminal.paste("SELECT repeat('word ', 40) || chr(27) || '[2J' AS text;");
    assert_eq!(long.matches("word").count(), 40, "{long}");
    assert_has(&long, &["\\u{1b}[2J"]);
    for line in wide.lines().chain(long.lines()) {
        assert!(measure_text_width(line) <= 80, "{line}");
    }

    terminal.enter("\\rows all");
    assert_eq!(
        terminal.paste("SELECT * FROM range(100);").lines().count(),
        104
    );
    terminal.enter("\\format json");
    assert_eq!(terminal.paste("SELECT 1 AS a;"), "[{\"a\":1}]\n");
}

#[test]
fn labels_are_short_and_plans_are_whole() {
    let sandbox = Sandbox::new();
    let mut terminal = Terminal::open(&sandbox, &["-q"]);
    terminal.paste(&format!("{PEOPLE} CHASE;"));
    let whole = terminal.paste("SELECT encode(id, 'hex') AS id FROM person;");
    let whole = whole
        .split(' ')
        .find(|word| word.len() == 32 && word.is_ascii())
        .unwrap();
    assert_has(
        &terminal.paste("SELECT id FROM person;"),
        &[&format!("│ {}… │", &whole[..8])],
    );
    let text = "x".repeat(200);
    assert_has(
        &terminal.paste(&format!("EXPLAIN SELECT '{text}';")),
        &[&text],
    );
}

#[test]
fn tab_completes_keywords_tables_columns_mappings_and_files() {
    let sandbox = Sandbox::new();
    sandbox.write("my people.sql", PEOPLE);
    let mut terminal = Terminal::open(&sandbox, &["-q", "--format=csv"]);
    assert_eq!(terminal.enter("\\i my\t"), "");
    assert_eq!(terminal.enter("sele\t emai\t FROM shop;"), "email\na@x\n");
    assert_eq!(terminal.enter("DROP MAPP\t from_c\t;").trim(), "");
}

#[test]
fn tab_completes_one_tables_columns_functions_options_and_parameters() {
    let sandbox = Sandbox::new();
    let mut terminal = Terminal::open(&sandbox, &["-q", "--format=csv", "--param=day=31"]);
    terminal.paste(PEOPLE);
    // Many keywords, functions and other tables' columns start with these letters too.
    assert_eq!(
        terminal.enter("SELECT shop.c\t FROM shop;"),
        "city\nLondon\n"
    );
    assert_eq!(
        terminal.enter("SELECT email FROM public.c\t AS x WHERE x.n\t = 'Ada';"),
        "email\na@x\n"
    );
    assert_eq!(
        terminal.enter("SELECT initc\t'ab') || $d\t AS t;"),
        "t\nAb31\n"
    );
    terminal.enter("CHASE OPTIONS (on\t 'r\t, ov\t t\t, la\t a\t, compression z\t);");
    assert_has(
        &terminal.enter("SELECT count(city__label) AS n FROM person, _conflicts;"),
        &["n\n0\n"],
    );

    terminal.press("SELECT person.\t\t");
    let listed = terminal.until("name");
    assert!(
        listed.contains("city") && !listed.contains("crm"),
        "{listed}"
    );
}

#[test]
fn keywords_and_strings_are_coloured() {
    let sandbox = Sandbox::new();
    let mut terminal = Terminal::open(&sandbox, &[]);
    terminal.press("select 'select");
    terminal.until("\u{1b}[32m\u{1b}[1mselect\u{1b}[0m \u{1b}[33m'select\u{1b}[0m");
}

#[test]
fn history_lasts_is_private_and_keeps_no_secret() {
    let sandbox = Sandbox::new();
    let mut terminal = Terminal::open(&sandbox, &[]);
    terminal.enter("CREATE EXTERNAL TABEL t OPTIONS ('aws.secret_access_key' 'hunter2');");
    terminal.enter("SELECT 6 *\r7;");
    terminal.quit(CTRL_D);

    let path = sandbox.home().join(".dfchase_history");
    let history = fs::read_to_string(&path).unwrap();
    assert!(
        history.contains("TABEL") && !history.contains("hunter2"),
        "{history}"
    );
    assert_eq!(
        fs::metadata(path).unwrap().permissions().mode() & 0o777,
        0o600
    );
    assert_has(&Terminal::open(&sandbox, &[]).enter(UP), &["42"]);
}

#[test]
fn backslash_d_shows_sources_and_targets_before_and_after_a_chase() {
    let sandbox = Sandbox::new();
    let mut terminal = Terminal::open(&sandbox, &["-q", "--format=csv"]);
    terminal.paste(PEOPLE);
    for _ in 0..2 {
        assert_has(&terminal.enter("\\d"), &["crm,table", "person,target"]);
        assert_has(&terminal.enter("\\d crm"), &["email,", "name,"]);
        assert_has(&terminal.enter("\\d person;"), &["id,SURROGATE"]);
        terminal.paste("CHASE;");
    }
}

#[test]
fn the_examples_in_the_help_run() {
    let sandbox = Sandbox::new();
    let row = "'ada@example.com' AS email, 'N1' AS zip, 'London' AS city, 'Acme' AS employer";
    sandbox
        .sql(&format!("COPY (SELECT {row}) TO 'lake/crm/0.parquet'"))
        .success();
    sandbox.write("doctors/schema/d.s-schema.txt", "a { x : STRING }");
    sandbox.write("doctors/schema/d.t-schema.txt", "b { x : STRING }");
    sandbox.write("doctors/dependencies/d.st-tgds.txt", "a(?x) -> b(?x) .");
    sandbox.write("doctors/data/10k/a.csv", "x\n");

    let mut terminal = Terminal::open(&sandbox, &[]);
    let help = terminal.enter("\\?");
    assert!(help.lines().all(|line| line.len() <= 80), "{help}");
    let (_, statements) = help.split_once("\n\n").unwrap();
    let examples = statements.lines().filter(|line| line.starts_with(' '));
    let examples: Vec<_> = examples
        .filter(|line| !line.contains("IMPORT IBENCH"))
        .collect();
    assert_has(&terminal.paste(&examples.join("\n")), &["London", "Acme"]);
}

#[test]
fn the_examples_of_the_manual_run() {
    let sandbox = Sandbox::new().with_examples();
    let mut terminal = Terminal::open(&sandbox, &[]);
    let output: String = sql_blocks("docs/repl.md")
        .iter()
        .map(|b| terminal.paste(b))
        .collect();
    for shown in crate::support::code_blocks("docs/repl.md", "text") {
        assert_has(&output, &[&shown]);
    }
}

#[test]
fn an_interrupt_ends_planning() {
    let sandbox = Sandbox::new();
    sandbox.write("slow.sql", slow_to_plan());
    let mut terminal = Terminal::open(&sandbox, &["--format=csv"]);
    terminal.submit("\\i slow.sql");
    terminal.until("ready");
    std::thread::sleep(std::time::Duration::from_millis(500));
    terminal.press(CTRL_C);
    assert_has(&terminal.output(), &["interrupted"]);
    assert_has(&terminal.enter("SELECT 6 * 7 AS n;"), &["n\n42\n"]);
    terminal.quit(CTRL_D);
}
