//! CSV and JSON lose no row and no digit without a word.

mod csv;
mod json;
mod numbers;
mod packed;
mod spelling;

use crate::sources::{Lake, assert_mentions};
use crate::support::batches;

/// One file, and a session that reads it as the table `t`.
struct Source {
    lake: Lake,
    format: &'static str,
    columns: String,
    options: String,
}

fn csv(contents: impl AsRef<[u8]>) -> Source {
    Source::new("CSV", contents)
}

fn json(contents: impl AsRef<[u8]>) -> Source {
    Source::new("JSON", contents)
}

impl Source {
    fn new(format: &'static str, contents: impl AsRef<[u8]>) -> Self {
        let lake = Lake::new();
        lake.write("in/data", contents);
        Self {
            lake,
            format,
            columns: String::new(),
            options: String::new(),
        }
    }

    fn columns(mut self, columns: &str) -> Self {
        self.columns = format!("({columns})");
        self
    }

    fn options(mut self, options: &str) -> Self {
        self.options = format!("OPTIONS ({options})");
        self
    }

    /// Reads even a small file in this many ranges.
    async fn split(self, ranges: usize) -> Self {
        let settings = format!(
            "SET datafusion.optimizer.repartition_file_min_size = 1;
             SET datafusion.execution.target_partitions = {ranges}"
        );
        batches(&self.lake.session, &settings).await.unwrap();
        self
    }

    fn script(&self, statements: &str) -> String {
        let (columns, format, options) = (&self.columns, self.format, &self.options);
        let location = self.lake.at("in/");
        format!(
            "CREATE OR REPLACE EXTERNAL TABLE t {columns} STORED AS {format} LOCATION {location}
             {options}; {statements}"
        )
    }

    /// The rows of the last of `statements`, which must not warn.
    async fn query(&self, statements: &str) -> Vec<String> {
        let rows = self.lake.rows(&self.script(statements)).await;
        assert_eq!(self.lake.session.take_warnings(), [""; 0]);
        rows
    }

    async fn rows(&self) -> Vec<String> {
        self.query("SELECT * FROM t").await
    }

    /// The table's rows, which come with one warning.
    async fn warns(&self, words: &[&str]) -> Vec<String> {
        let rows = self.lake.rows(&self.script("SELECT * FROM t")).await;
        let warnings = self.lake.session.take_warnings();
        assert_eq!(warnings.len(), 1, "{warnings:?}");
        assert_mentions(&warnings[0], words);
        rows
    }

    async fn refuses(&self, words: &[&str]) {
        let words = [words, &["in/data"]].concat();
        (self.lake.refuses(&self.script("SELECT * FROM t"), &words)).await;
    }
}
