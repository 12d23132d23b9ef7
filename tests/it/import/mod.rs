//! `IMPORT`: small scenarios written here, and the published ones.

mod chasebench;
mod ibench;
mod published;

use crate::support::Sandbox;

/// Runs `SHOW SCRIPT` after `import`, and returns its statements.
fn script_of(sandbox: &Sandbox, import: &str) -> String {
    let shown = format!("{import}; SHOW SCRIPT");
    let rows = sandbox
        .pipe(&["-q", "--format", "nd-json"], shown)
        .success();
    let statement = |line| {
        let row: serde_json::Value = serde_json::from_str(line).unwrap();
        format!("{}\n", row["statement"].as_str().unwrap())
    };
    rows.lines().map(statement).collect()
}

/// The rows that `query` prints after `setup`, without the header, sorted.
fn answers(sandbox: &Sandbox, setup: &str, query: &str) -> Vec<String> {
    let output = sandbox
        .sql(&format!("{setup}; SELECT 'x' AS start_here; {query}"))
        .success();
    let (_, output) = output.split_once("start_here\nx\n").unwrap();
    let mut rows: Vec<_> = output.lines().skip(1).map(str::to_owned).collect();
    rows.sort();
    rows
}
