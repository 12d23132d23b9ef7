//! A position among the lexemes of one statement, and the steps that every parser takes.

use datafusion::config::SqlParserOptions;
use datafusion::sql::sqlparser::dialect::{Dialect, dialect_from_str};

use super::lexer::{Kind, Lexeme};
use super::names::closest;
use super::{Name, Span};
use crate::error::{Error, Result};

pub struct Cursor<'a> {
    pub text: &'a str,
    pub options: &'a SqlParserOptions,
    pub dialect: Box<dyn Dialect>,
    /// How many atoms of a rule's body have been read; each makes its plan deeper.
    pub atoms: usize,
    rest: &'a [Lexeme<'a>],
    /// The end of the last lexeme that was taken.
    end: usize,
}

pub fn dialect(options: &SqlParserOptions) -> Result<Box<dyn Dialect>> {
    dialect_from_str(options.dialect)
        .ok_or_else(|| Error::new(format!("the SQL dialect {} is unknown", options.dialect)))
}

impl<'a> Cursor<'a> {
    pub fn new(
        text: &'a str,
        lexemes: &'a [Lexeme<'a>],
        options: &'a SqlParserOptions,
    ) -> Result<Self> {
        Ok(Self {
            text,
            options,
            dialect: dialect(options)?,
            atoms: 0,
            rest: lexemes,
            end: lexemes.first().map_or(0, |first| first.start),
        })
    }

    /// The lexemes that have not been taken.
    pub fn rest(&self) -> &'a [Lexeme<'a>] {
        self.rest
    }

    /// Where the next lexeme starts.
    pub fn start(&self) -> usize {
        self.rest.first().map_or(self.end, |next| next.start)
    }

    /// From `start` to the end of the last lexeme that was taken.
    pub fn since(&self, start: usize) -> Span {
        start..self.end.max(start)
    }

    /// Takes `count` lexemes, and returns the bytes that they cover.
    pub fn take(&mut self, count: usize) -> Span {
        let start = self.start();
        let (taken, rest) = self.rest.split_at(count);
        self.end = taken.last().map_or(self.end, Lexeme::end);
        self.rest = rest;
        self.since(start)
    }

    /// Takes lexemes up to a closing bracket, or to one outside brackets for which `ends` holds.
    pub fn take_until(&mut self, ends: impl Fn(&Lexeme) -> bool) -> Span {
        let mut depth = 0;
        let count = self.rest.iter().position(|lexeme| {
            let stop = depth == 0 && (lexeme.closes() || ends(lexeme));
            depth += i32::from(lexeme.opens()) - i32::from(lexeme.closes());
            stop
        });
        self.take(count.unwrap_or(self.rest.len()))
    }

    pub fn take_rest(&mut self) -> Span {
        self.take(self.rest.len())
    }

    /// Whether the lexeme that is `ahead` of the next one is `symbol`.
    pub fn symbol_at(&self, ahead: usize, symbol: char) -> bool {
        self.rest.get(ahead).is_some_and(|lexeme| lexeme.is(symbol))
    }

    /// Whether `phrase` comes next: keywords and symbols, each set apart by a space.
    pub fn at(&self, phrase: &str) -> bool {
        let mut lexemes = self.rest.iter();
        phrase.split(' ').all(|part| {
            lexemes
                .next()
                .is_some_and(|next| next.text.eq_ignore_ascii_case(part))
        })
    }

    pub fn at_any(&self, phrases: &[&str]) -> bool {
        phrases.iter().any(|phrase| self.at(phrase))
    }

    /// Takes `phrase` if it comes next.
    pub fn eat(&mut self, phrase: &str) -> bool {
        let found = self.at(phrase);
        if found {
            self.take(phrase.split(' ').count());
        }
        found
    }

    pub fn expect(&mut self, phrase: &str) -> Result<()> {
        for part in phrase.split(' ') {
            if !self.eat(part) {
                return Err(self.expected_one_of(&[part]));
            }
        }
        Ok(())
    }

    pub fn expect_end(&self) -> Result<()> {
        match self.rest.is_empty() {
            true => Ok(()),
            false => Err(self
                .expected("the end of the statement")
                .hint("a semicolon ends each statement")),
        }
    }

    /// An error that points at the next lexeme.
    pub fn error(&self, message: impl Into<String>) -> Error {
        Error::new(message).at(self.rest.first().map_or(self.end..self.end, Lexeme::span))
    }

    pub fn expected(&self, what: &str) -> Error {
        let found = match self.rest.first() {
            None => "the end of the statement".to_owned(),
            Some(next) if next.kind == Kind::Text => "a string".to_owned(),
            Some(next) => format!("`{}`", next.text.chars().take(40).collect::<String>()),
        };
        self.error(format!("expected {what}, found {found}"))
    }

    pub fn expected_one_of(&self, phrases: &[&str]) -> Error {
        let shown: Vec<_> = phrases.iter().map(|phrase| format!("`{phrase}`")).collect();
        let error = self.expected(&shown.join(" or "));
        match self
            .rest
            .first()
            .and_then(|next| closest(next.text, phrases.iter().copied()))
        {
            Some(meant) => error.hint(format!("did you mean {meant}?")),
            None => error,
        }
    }

    /// A name in the letter case that was written. Any keyword may be one.
    pub fn exact_name(&mut self, what: &str) -> Result<Name> {
        match self.rest.first() {
            Some(next) if next.is_name() && !next.unquoted().is_empty() => Ok(Name {
                text: next.unquoted(),
                span: self.take(1),
            }),
            _ => Err(self.expected(what)),
        }
    }

    /// A name as SQL reads it: in lower case, unless it is quoted.
    pub fn name(&mut self, what: &str) -> Result<Name> {
        let folded = self.rest.first().map(|next| self.fold(next));
        let Name { span, .. } = self.exact_name(what)?;
        Ok(Name {
            text: folded.unwrap_or_default(),
            span,
        })
    }

    pub fn fold(&self, name: &Lexeme) -> String {
        match name.kind == Kind::Word && self.options.enable_ident_normalization {
            true => name.text.to_ascii_lowercase(),
            false => name.unquoted(),
        }
    }

    /// The name of a target table, which has no schema.
    pub fn table_name(&mut self) -> Result<Name> {
        let name = self.name("the name of a target table")?;
        match self.at(".") {
            true => Err(self
                .error("the name of a target table has one part")
                .hint("target tables are in the default schema; quote a name that holds a dot")),
            false => Ok(name),
        }
    }

    /// A path or URL in single quotes.
    pub fn location(&mut self, what: &str) -> Result<String> {
        match self.rest.first() {
            Some(next) if next.text == "''" => Err(self.error(format!("{what} cannot be empty"))),
            Some(next) if next.is_string() => {
                self.take(1);
                Ok(next.unquoted())
            }
            _ => Err(self.expected(&format!("{what} in single quotes"))),
        }
    }

    /// One or more items with commas between them.
    pub fn separated<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.eat(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// Any number of items in parentheses.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.expect("(")?;
        let mut items = Vec::new();
        while !self.eat(")") {
            items.push(item(self)?);
            if !self.at(")") && !self.eat(",") {
                return Err(self.expected_one_of(&[",", ")"]));
            }
        }
        Ok(items)
    }

    /// One or more column names in parentheses.
    pub fn columns(&mut self) -> Result<Vec<Name>> {
        if self.at("( )") {
            return Err(self.error("the list of columns is empty"));
        }
        self.list(|cursor| cursor.name("a column name"))
    }
}
