//! A script, read one statement at a time.

use std::sync::Arc;

use datafusion::config::SqlParserOptions;

use super::cursor::Cursor;
use super::decode::decode;
use super::lexer::{Kind, Lexeme, code};
use super::origin::{Origin, Source};
use super::{Statement, limits, statement};
use crate::error::{Error, Result};

const UNNAMED: &str = "the script";

/// A script that is parsed one statement at a time, so that each sees the settings of the last.
pub struct Script {
    source: Arc<Source>,
    position: usize,
}

pub struct Parsed {
    pub statement: Statement,
    pub origin: Origin,
    /// About how deep the statement's syntax tree or plan is.
    pub depth: usize,
}

impl Script {
    /// `name` is the file that errors cite, if there is one.
    pub fn new(name: Option<&str>, text: &str) -> Result<Self> {
        check_size(name, text.len())?;
        let text = match text.contains('\n') {
            true => text.replace("\r\n", "\n"),
            false => text.replace('\r', "\n"),
        };
        let source = Source {
            name: name.map(str::to_owned),
            text: text.trim_start_matches('\u{feff}').to_owned(),
        };
        Ok(Self {
            source: Arc::new(source),
            position: 0,
        })
    }

    /// Decodes a script as people save it: with a byte-order mark, or in UTF-16.
    pub fn from_bytes(name: Option<&str>, bytes: &[u8]) -> Result<Self> {
        check_size(name, bytes.len())?;
        Self::new(name, &decode(name.unwrap_or(UNNAMED), bytes)?)
    }

    /// Whether only comments and semicolons are left.
    pub fn is_finished(&self) -> bool {
        code(&self.source.text, self.position).all(|lexeme| lexeme.is(';'))
    }

    /// Parses the next statement. After an error, the one that follows it is next.
    pub fn next_statement(&mut self, options: &SqlParserOptions) -> Option<Result<Parsed>> {
        let text = &self.source.text;
        let mut rest = code(text, self.position)
            .skip_while(|lexeme| lexeme.is(';'))
            .take_while(|lexeme| !lexeme.is(';'))
            .fuse();
        let lexemes: Vec<_> = rest.by_ref().take(limits::STATEMENT_LEXEMES + 1).collect();
        self.position = rest.last().as_ref().or(lexemes.last())?.end();
        let origin = Origin::new(self.source.clone(), lexemes[0].start..self.position);
        Some(match parse(text, &lexemes, options) {
            Ok((statement, depth)) => Ok(Parsed {
                statement,
                origin,
                depth,
            }),
            Err(error) => Err(origin.blame(error)),
        })
    }
}

fn check_size(name: Option<&str>, bytes: usize) -> Result<()> {
    if bytes <= limits::SCRIPT_BYTES {
        return Ok(());
    }
    let (name, limit) = (name.unwrap_or(UNNAMED), limits::SCRIPT_BYTES >> 20);
    Err(
        Error::new(format!("{name} is larger than the limit of {limit} MiB"))
            .hint("split it, or keep its data in files and read them with CREATE EXTERNAL TABLE"),
    )
}

fn parse(text: &str, lexemes: &[Lexeme], options: &SqlParserOptions) -> Result<(Statement, usize)> {
    if lexemes.len() > limits::STATEMENT_LEXEMES {
        let limit = limits::STATEMENT_LEXEMES;
        return Err(Error::new(format!(
            "a statement of more than {limit} words and symbols"
        ))
        .hint("split it, or keep its data in a file and read that with CREATE EXTERNAL TABLE"));
    }
    if let Some(last) = lexemes.last().filter(|last| last.kind == Kind::Unclosed) {
        return Err(unclosed(last, lexemes));
    }
    let depth = limits::depth(lexemes)?;
    let mut cursor = Cursor::new(text, lexemes, options)?;
    let statement = limits::with_stack(depth, || statement::parse(&mut cursor))?;
    Ok((statement, depth + cursor.atoms))
}

fn unclosed(last: &Lexeme, lexemes: &[Lexeme]) -> Error {
    let (what, hint) = match last.text.as_bytes()[0] {
        b'/' => ("comment", "end it with */"),
        b'"' | b'`' => ("quoted name", "add the closing quote"),
        _ => (
            "string",
            "add the closing quote; a quote inside a string is written twice",
        ),
    };
    // A missing quote pairs every later one wrongly, so the first string over two lines is at fault.
    let runs_on =
        |lexeme: &&Lexeme| lexeme.text.contains('\n') && lexeme.text.starts_with(&last.text[..1]);
    let start = lexemes.iter().find(runs_on).unwrap_or(last).start;
    Error::new(format!("this {what} is never closed"))
        .hint(hint)
        .at(start..start + 1)
}
