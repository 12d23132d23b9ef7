//! Ids that last from one run to the next.

mod formats;
mod histories;
mod safety;
mod schemas;

use std::path::PathBuf;

use datafusion_chase::ChaseSession;
use tempfile::TempDir;

use crate::support::{Sandbox, Setup, code_blocks, rows, sql_blocks};

/// Customers, who are stitched from the pairs in `link (a, b)`.
pub const STITCH: &str = "
    CREATE TARGET TABLE identity (identifier VARCHAR PRIMARY KEY, customer_id SURROGATE);
    CREATE MAPPING stitch AS FOR EACH link EXISTS c
      INSERT INTO identity VALUES (a, c) INSERT INTO identity VALUES (b, c);";

/// The table `link`, from pairs written as `a-b c-d`. Another `note` changes every label.
pub fn links(pairs: &str, note: usize) -> String {
    let row = |pair: &str| format!("('{}', {note})", pair.replace('-', "', '"));
    let values = Vec::from_iter(pairs.split(' ').map(row)).join(", ");
    format!("CREATE TABLE link (a VARCHAR, b VARCHAR, note INT) AS VALUES {values};")
}

/// A location that a new session chases into each night.
pub struct Nights {
    folder: TempDir,
    pub setup: Setup,
}

impl Nights {
    pub fn new() -> Self {
        Self {
            folder: TempDir::new().unwrap(),
            setup: Setup::default(),
        }
    }

    pub fn out(&self) -> PathBuf {
        self.folder.path().join("out")
    }

    pub fn chase(&self, options: &str) -> String {
        let out = self.out();
        format!(
            "CHASE INTO '{}' OPTIONS (overwrite true{options});",
            out.display()
        )
    }

    /// Runs `script`, and then a chase with these further options.
    pub async fn run_with(&self, script: &str, options: &str) -> ChaseSession {
        let session = self.setup.session();
        rows(&session, &format!("{script} {}", self.chase(options))).await;
        session
    }

    pub async fn run(&self, script: &str) -> ChaseSession {
        self.run_with(script, ", keep_ids true").await
    }
}

pub async fn id_of(session: &ChaseSession, identifier: &str) -> String {
    let query = format!("SELECT customer_id FROM identity WHERE identifier = '{identifier}'");
    rows(session, &query).await.concat()
}

pub async fn changes(session: &ChaseSession) -> Vec<String> {
    rows(session, "SELECT change, old_id, new_id FROM _id_changes").await
}

pub fn warnings(session: &ChaseSession) -> String {
    let warnings = session.take_warnings();
    Vec::from_iter(warnings.iter().map(|it| format!("{it}\n"))).concat()
}

#[test]
fn the_page_on_nightly_runs_shows_what_its_statements_print() {
    let script = sql_blocks("docs/nightly.md").concat();
    let run = Sandbox::new().run(&["-q", "-c", &script]);
    assert_eq!(run.stderr, "");
    let printed = run.success();
    let shown = code_blocks("docs/nightly.md", "text");
    assert!(shown.len() >= 3);
    for block in shown {
        assert!(printed.contains(&block), "{block} is not in:\n{printed}");
    }
}
