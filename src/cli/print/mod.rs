//! Results on standard output.

mod cells;
mod data;
mod fitted;
mod plain;

use std::io::{self, IsTerminal, Write};

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use clap::ValueEnum;
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;

use super::stop::Stop;
use crate::error::Result;
use cells::text_rows;
use data::{Delimited, JsonArray, JsonLines};
use fitted::FittedTable;
use plain::PlainTable;

const DEFAULT_MAX_ROWS: usize = 40;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, ValueEnum)]
pub enum Format {
    #[default]
    Table,
    Csv,
    Tsv,
    Json,
    #[value(alias = "ndjson")]
    NdJson,
}

/// Turns one result into text, batch by batch. It may hold rows back until it finishes.
trait Encoder {
    fn push(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()>;

    fn finish(&mut self, _out: &mut Vec<u8>) -> Result<()> {
        Ok(())
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Printer {
    pub format: Format,
    /// How many rows a table on a terminal shows.
    pub max_rows: usize,
}

impl Printer {
    pub fn new(format: Format) -> Self {
        Self {
            format,
            max_rows: DEFAULT_MAX_ROWS,
        }
    }

    /// Prints the rows of `stream` and counts them. `make_room` is called before each write.
    pub async fn print(
        &self,
        mut stream: SendableRecordBatchStream,
        make_room: impl Fn(),
    ) -> Result<usize, Stop> {
        let schema = stream.schema();
        let mut encoder = self.encoder(&schema);
        let mut text = Vec::new();
        let mut rows = 0;
        // Starting with an empty batch would print the header of a query that then fails.
        let mut next = (stream.try_next().await?).or_else(|| Some(RecordBatch::new_empty(schema)));
        loop {
            match &next {
                Some(batch) => encoder.push(batch, &mut text)?,
                None => encoder.finish(&mut text)?,
            }
            // A statement that was cancelled meanwhile ends here, before it prints.
            tokio::task::yield_now().await;
            if !text.is_empty() {
                make_room();
                write(&text)?;
                text.clear();
            }
            let Some(batch) = next else { return Ok(rows) };
            rows += batch.num_rows();
            next = stream.try_next().await?;
        }
    }

    fn encoder(&self, schema: &Schema) -> Box<dyn Encoder> {
        match self.format {
            Format::Csv => Box::new(Delimited::new(b',')),
            Format::Tsv => Box::new(Delimited::new(b'\t')),
            Format::Json => Box::new(JsonArray::new()),
            Format::NdJson => Box::new(JsonLines),
            Format::Table => {
                let names: Vec<_> = schema.fields().iter().map(|f| f.name().as_str()).collect();
                match (names.as_slice(), terminal_width()) {
                    (["statement"], _) => Box::new(Statements),
                    (["plan_type", "plan"], Some(_)) => Box::new(Plans(None)),
                    (["plan_type", "plan"], None) => Box::new(Plans(Some(PlainTable::default()))),
                    (_, Some(width)) => Box::new(FittedTable::new(schema, width, self.max_rows)),
                    (_, None) => Box::new(PlainTable::default()),
                }
            }
        }
    }
}

pub fn write(text: &[u8]) -> Result<(), Stop> {
    let mut stdout = io::stdout().lock();
    (stdout.write_all(text).and_then(|()| stdout.flush())).map_err(Stop::writing)
}

fn terminal_width() -> Option<usize> {
    let width = || usize::from(console::Term::stdout().size().1);
    io::stdout().is_terminal().then(width)
}

fn push_line(out: &mut Vec<u8>, line: &str) {
    out.extend_from_slice(line.as_bytes());
    out.push(b'\n');
}

/// `SHOW SCRIPT`, bare so that it can be saved and run.
struct Statements;

impl Encoder for Statements {
    fn push(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        for row in text_rows(batch)? {
            push_line(out, &row[0]);
        }
        Ok(())
    }
}

/// `EXPLAIN`, never cut: in the table if there is one, or else under headings. A graph is bare.
struct Plans(Option<PlainTable>);

impl Encoder for Plans {
    fn push(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        for (index, row) in text_rows(batch)?.iter().enumerate() {
            match (row[0].as_str(), &mut self.0) {
                ("graphviz", _) => push_line(out, row[1].trim_end()),
                (_, Some(table)) => table.push(&batch.slice(index, 1), out)?,
                (heading, None) => {
                    push_line(out, &console::style(heading).bold().to_string());
                    for line in row[1].lines() {
                        push_line(out, &format!("  {}", cells::printable(line)));
                    }
                }
            }
        }
        Ok(())
    }

    fn finish(&mut self, out: &mut Vec<u8>) -> Result<()> {
        self.0.as_mut().map_or(Ok(()), |table| table.finish(out))
    }
}
