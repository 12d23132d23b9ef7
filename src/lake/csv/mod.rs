//! CSV as people save it. Each file shows its own encoding, delimiter and column order.
//!
//! `text` gives a file's bytes as UTF-8, `layout` finds the delimiter and header in the first of
//! them, `records` cuts the rest into cells, `header` matches cells to the table's columns and
//! `values` turns them into arrays. `file` drives these for one file or one range of it.

mod dialect;
mod file;
mod header;
mod infer;
mod layout;
mod opener;
mod records;
mod text;
mod values;

pub use dialect::Dialect;
pub use infer::infer_schema;
pub use opener::{Opener, learn_header};

use crate::error::Error;

/// What is wrong with a file, before it is known by name.
#[derive(Debug)]
struct Fault {
    /// Counted from where the reader started.
    line: Option<u64>,
    what: String,
    hint: Option<String>,
}

impl Fault {
    fn new(what: impl Into<String>) -> Self {
        Self {
            line: None,
            what: what.into(),
            hint: None,
        }
    }

    fn at(mut self, line: u64) -> Self {
        self.line = Some(line);
        self
    }

    fn hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }

    fn in_file(self, name: &str) -> Error {
        let line = self.line.map(|line| format!(", line {line}"));
        let (line, what) = (line.unwrap_or_default(), self.what);
        let error = Error::new(format!("cannot read {name}{line}: {what}"));
        self.hint.into_iter().fold(error, Error::hint)
    }
}

/// A cell or a line, cut to a length that suits a message.
fn excerpt(text: &str) -> String {
    let short: String = text.chars().take(60).flat_map(char::escape_debug).collect();
    let short = short.replace("\\\"", "\"").replace("\\'", "'");
    let more = if text.chars().nth(60).is_some() {
        "…"
    } else {
        ""
    };
    format!("'{short}{more}'")
}
