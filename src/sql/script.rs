//! A script, read one statement at a time.

use std::io::Read;
use std::sync::Arc;

use datafusion::config::SqlParserOptions;

use super::cursor::{Cursor, dialect};
use super::decode::decode;
use super::lexer::{Kind, Lexeme, code, lex};
use super::origin::{Origin, Source};
use super::parameters::{Parameters, declares_placeholders};
use super::{Statement, limits, mapping, statement, with_queries};
use crate::error::{Error, Result};

const UNNAMED: &str = "the script";

/// A script that is parsed one statement at a time, so that each sees the settings of the last.
pub struct Script {
    source: Arc<Source>,
    position: usize,
    /// Without any, a final query may keep placeholders, for `DataFrame::with_param_values`.
    parameters: Option<Parameters>,
}

pub struct Parsed {
    pub statement: Statement,
    pub origin: Origin,
    /// About how deep the statement's syntax tree or plan is.
    pub depth: usize,
    /// About locations that look like templates.
    pub warnings: Vec<String>,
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
            written: None,
        };
        Ok(Self {
            source: Arc::new(source),
            position: 0,
            parameters: None,
        })
    }

    pub fn with_parameters(mut self, parameters: Parameters) -> Self {
        self.parameters = Some(parameters);
        self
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
        let parsed = self.parse(origin.clone(), &lexemes, options);
        Some(parsed.map_err(|error| origin.blame(error)))
    }

    fn parse(
        &self,
        origin: Origin,
        written: &[Lexeme],
        options: &SqlParserOptions,
    ) -> Result<Parsed> {
        check_lexemes(written)?;
        let is_query =
            (mapping::QUERY_STARTS.iter()).any(|start| written[0].text.eq_ignore_ascii_case(start));
        let keep_missing = declares_placeholders(written)
            || (self.parameters.is_none() && is_query && self.is_finished());
        let none = Parameters::default();
        let parameters = self.parameters.as_ref().unwrap_or(&none);
        let binding = parameters.bind(written, keep_missing, dialect(options)?.as_ref())?;

        let origin = origin.with_literals(&binding.literals);
        let (text, span) = origin.in_source();
        let lexemes: Vec<_> = code(&text[..span.end], span.start).collect();
        let (statement, depth) =
            parse(text, &lexemes, options).map_err(|error| origin.blame(error))?;
        Ok(Parsed {
            statement,
            origin,
            depth,
            warnings: binding.warnings,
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

fn check_lexemes(lexemes: &[Lexeme]) -> Result<()> {
    if lexemes.len() > limits::STATEMENT_LEXEMES {
        let limit = limits::STATEMENT_LEXEMES;
        return Err(Error::new(format!(
            "a statement of more than {limit} words and symbols"
        ))
        .hint("split it, or keep its data in a file and read that with CREATE EXTERNAL TABLE"));
    }
    match lexemes.last() {
        Some(last) if last.kind == Kind::Unclosed => Err(unclosed(last, lexemes)),
        _ => Ok(()),
    }
}

fn parse(text: &str, lexemes: &[Lexeme], options: &SqlParserOptions) -> Result<(Statement, usize)> {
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
