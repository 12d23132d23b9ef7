//! What the line editor asks about an entry: is it whole, how does it look, how could it go on.

use std::borrow::Cow;

use rustyline::completion::{Completer, FilenameCompleter, Pair};
use rustyline::highlight::{CmdKind, Highlighter};
use rustyline::hint::Hinter;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Context, Helper};

use super::commands::Command;
use super::{highlight, names};
use crate::sql::{self, LexemeKind};

/// An entry of more bytes gets no colours, and no place in the history.
pub const LONG_ENTRY: usize = 1 << 20;

pub struct Editing {
    names: Vec<String>,
}

impl Editing {
    pub fn new(names: Vec<String>) -> Self {
        Self { names }
    }

    /// The names and keywords that begin with `typed`, in any letter case and with or without quotes.
    fn candidates(&self, typed: &str) -> Vec<String> {
        let prefix = typed.trim_start_matches('"').to_lowercase();
        let begins = |word: &&str| word.to_lowercase().starts_with(&prefix);
        let names = self.names.iter().map(String::as_str).filter(begins);
        if typed.starts_with('"') {
            return names
                .map(|name| format!("\"{}\"", name.replace('"', "\"\"")))
                .collect();
        }
        // Keywords follow the letter case of what is typed, so that a shared beginning completes.
        let lower = typed.chars().any(char::is_lowercase);
        let keywords = names::keywords().filter(begins).map(|keyword| match lower {
            true => keyword.to_lowercase(),
            false => keyword.to_owned(),
        });
        let mut words: Vec<_> = names.map(sql::quote_name).chain(keywords).collect();
        words.sort();
        words.dedup();
        words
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
        let before = &entry[..cursor];
        let typed = match sql::lex(before, 0).last() {
            Some(last) if last.end() == cursor => match last.kind {
                LexemeKind::Word | LexemeKind::Unclosed => last.text,
                _ => "",
            },
            _ => "",
        };
        if before.starts_with("\\i ") || typed.starts_with('\'') {
            return FilenameCompleter::new().complete_path(entry, cursor);
        }
        let pairs = self.candidates(typed).into_iter().map(|word| Pair {
            display: word.clone(),
            replacement: word,
        });
        Ok((cursor - typed.len(), pairs.collect()))
    }
}
