//! A script, read one statement at a time.

use std::io::Read;
use std::sync::Arc;

use datafusion::config::SqlParserOptions;

use super::cursor::Cursor;
use super::decode::decode;
use super::lexer::{Kind, Lexeme, code, lex};
use super::origin::{Origin, Source};
use super::{Statement, limits, statement, with_queries};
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
            true => end_comments_at_returns(text.replace("\r\n", "\n")),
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

    /// Reads a script as people save it: with a byte-order mark, or in UTF-16. It stops reading at
    /// the size limit, since the input may be a large data file or an endless pipe.
    pub fn read(name: Option<&str>, input: impl Read) -> Result<Self> {
        let (shown, mut bytes) = (name.unwrap_or(UNNAMED), Vec::new());
        let read = input
            .take(limits::SCRIPT_BYTES as u64 + 1)
            .read_to_end(&mut bytes);
        read.map_err(|error| Error::new(format!("cannot read {shown}: {error}")))?;
        check_size(name, bytes.len())?;
        Self::new(name, &decode(shown, &bytes)?)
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

/// Among other line ends, a carriage return is kept in a string. In a `--` comment it would hide the
/// line that follows.
fn end_comments_at_returns(mut text: String) -> String {
    let mut from = text.contains('\r').then_some(0);
    while let Some(start) = from {
        from = lex(&text, start)
            .filter(|lexeme| lexeme.text.starts_with("--"))
            .find_map(|comment| Some(comment.start + comment.text.find('\r')?));
        if let Some(at) = from {
            text.replace_range(at..=at, "\n");
        }
    }
    text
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
    with_queries::check(lexemes)?;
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
