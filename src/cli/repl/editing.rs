//! What the line editor asks about an entry: is it whole, how does it look, how could it go on.

use std::borrow::Cow;

use rustyline::completion::{Completer, FilenameCompleter, Pair};
use rustyline::highlight::{CmdKind, Highlighter};
use rustyline::hint::Hinter;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Context, Helper};

use super::commands::Command;
use super::completion::{Completion, complete};
use super::highlight;
use super::names::Names;
use crate::sql;

/// An entry of more bytes gets no colours, and no place in the history.
pub const LONG_ENTRY: usize = 1 << 20;

pub struct Editing {
    names: Names,
}

impl Editing {
    pub fn new(names: Names) -> Self {
        Self { names }
    }
}

impl Helper for Editing {}

impl Hinter for Editing {
    type Hint = String;
}

impl Validator for Editing {
    fn validate(&self, context: &mut ValidationContext) -> rustyline::Result<ValidationResult> {
        let entry = context.input();
        let is_blank = entry.trim().is_empty();
        // One that is too long is ended, and then refused.
        let is_too_long = entry.len() > sql::SCRIPT_BYTES;
        if is_blank || is_too_long || Command::parse(entry).is_some() || sql::is_complete(entry) {
            Ok(ValidationResult::Valid(None))
        } else {
            Ok(ValidationResult::Incomplete)
        }
    }
}

impl Highlighter for Editing {
    fn highlight<'l>(&self, entry: &'l str, _cursor: usize) -> Cow<'l, str> {
        if entry.starts_with('\\') || entry.len() > LONG_ENTRY {
            return entry.into();
        }
        highlight::paint(entry).into()
    }

    fn highlight_char(&self, _entry: &str, _cursor: usize, kind: CmdKind) -> bool {
        kind != CmdKind::MoveCursor
    }
}

impl Completer for Editing {
    type Candidate = Pair;

    fn complete(
        &self,
        entry: &str,
        cursor: usize,
        _context: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<Pair>)> {
        let Completion::Words { start, words } = complete(&self.names, entry, cursor) else {
            return FilenameCompleter::new().complete_path(entry, cursor);
        };
        let pairs = words.into_iter().map(|word| Pair {
            display: word.clone(),
            replacement: word,
        });
        Ok((start, pairs.collect()))
    }
}
