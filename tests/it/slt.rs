//! Runs every file of `tests/slt`, each in a session of its own.

use std::fs;
use std::sync::Arc;

use arrow::util::display::{ArrayFormatter, FormatOptions};
use async_trait::async_trait;
use datafusion_chase::{ChaseSession, Error};
use sqllogictest::{AsyncDB, DBOutput, DefaultColumnType, Record, Runner, parse_file};
use tempfile::TempDir;

use crate::support::{batches, repository, session};

/// Stands for a temporary folder in a statement.
const SCRATCH: &str = "{scratch}";
/// Gives the warnings since it was last used, one per row.
const WARNINGS: &str = "\\warnings";

struct Database {
    session: ChaseSession,
    scratch: Arc<TempDir>,
}

#[async_trait]
impl AsyncDB for Database {
    type Error = Error;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, Error> {
        let mut rows = Vec::new();
        let types = Vec::new();
        if sql == WARNINGS {
            rows.extend(
                self.session
                    .take_warnings()
                    .into_iter()
                    .map(|text| vec![text]),
            );
            return Ok(DBOutput::Rows { types, rows });
        }
        let sql = sql.replace(SCRATCH, &self.scratch.path().to_string_lossy());
        let options = FormatOptions::new().with_null("NULL");
        for batch in batches(&self.session, &sql).await? {
            let columns = batch
                .columns()
                .iter()
                .map(|column| ArrayFormatter::try_new(column, &options));
            let columns = columns.collect::<Result<Vec<_>, _>>()?;
            let cell = |text: String| {
                if text.is_empty() {
                    "(empty)".to_owned()
                } else {
                    text
                }
            };
            rows.extend((0..batch.num_rows()).map(|row| {
                columns
                    .iter()
                    .map(|column| cell(column.value(row).to_string()))
                    .collect()
            }));
        }
        Ok(DBOutput::Rows { types, rows })
    }

    async fn shutdown(&mut self) {}
}

#[tokio::test(flavor = "multi_thread")]
async fn every_file_passes() {
    run_every_file(|| async { session() }).await;
}

pub async fn run_every_file<F: Future<Output = ChaseSession>>(session: impl Fn() -> F) {
    let session = &session;
    let mut failures = Vec::new();
    let mut files = 0;
    for entry in fs::read_dir(repository().join("tests/slt")).unwrap() {
        let scratch = Arc::new(TempDir::new().unwrap());
        // Each named connection is a fresh session.
        let mut runner = Runner::new(move || {
            let (session, scratch) = (session(), scratch.clone());
            async {
                Ok(Database {
                    session: session.await,
                    scratch,
                })
            }
        });
        let records: Vec<Record<DefaultColumnType>> = parse_file(entry.unwrap().path()).unwrap();
        for record in records {
            if let Err(failure) = runner.run_async(record).await {
                failures.push(failure.to_string());
            }
        }
        files += 1;
    }
    assert!(files > 0);
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
}
