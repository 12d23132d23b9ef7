//! The parts of a statement that DataFusion's parser reads.

use datafusion::error::DataFusionError;
use datafusion::sql::parser::{DFParser, DFParserBuilder};
use datafusion::sql::sqlparser::ast::{Expr, Query};
use datafusion::sql::sqlparser::tokenizer::{Location, Token, TokenWithSpan, Tokenizer};

use super::cursor::Cursor;
use super::lexer::{Kind, code, one_line};
use super::mistake::Mistake;
use super::{Name, OverVariables, Span};
use crate::error::{Error, Result};

/// A syntax tree of DataFusion's, and the text that its lines and columns refer to.
#[derive(Debug, Clone)]
pub struct Fragment<T> {
    pub ast: T,
    pub text: Text,
}

/// A stretch of a script.
#[derive(Debug, Clone)]
pub struct Text {
    text: String,
    start: usize,
}

impl Text {
    pub fn span(&self) -> Span {
        self.start..self.start + self.text.len()
    }

    /// The text on one line, without comments.
    pub fn sql(&self) -> String {
        one_line(&self.text)
    }

    /// Each `?variable`, without its question mark.
    fn variables(&self) -> Vec<Name> {
        let lexemes = Vec::from_iter(code(&self.text, 0));
        let pairs = lexemes.windows(2);
        let variables = pairs.filter(|pair| pair[0].is('?') && pair[1].kind == Kind::Word);
        variables
            .map(|pair| Name {
                text: pair[1].text.to_owned(),
                span: self.start + pair[0].start..self.start + pair[1].end(),
            })
            .collect()
    }

    /// As [`Self::sql`], with what `replace` gives in the place of each `?variable`.
    pub fn sql_over<'a>(&self, replace: impl Fn(&str) -> &'a str) -> String {
        let mut text = self.text.clone();
        for Name { text: name, span } in self.variables().into_iter().rev() {
            text.replace_range(
                span.start - self.start..span.end - self.start,
                replace(&name),
            );
        }
        one_line(&text)
    }

    /// The byte of the script at a line and column of this text, which count from 1.
    pub fn offset(&self, line: u64, column: u64) -> usize {
        let lines = self
            .text
            .split_inclusive('\n')
            .take(line.saturating_sub(1) as usize);
        let start: usize = lines.map(str::len).sum();
        let before = self.text[start..]
            .chars()
            .take(column.saturating_sub(1) as usize);
        self.start + start + before.map(char::len_utf8).sum::<usize>()
    }

    /// The first place where `name` is written, in any letter case.
    pub fn find(&self, name: &str) -> Option<Span> {
        let found = code(&self.text, 0)
            .find(|lexeme| lexeme.is_name() && lexeme.unquoted().eq_ignore_ascii_case(name))?;
        Some(self.start + found.start..self.start + found.end())
    }

    pub(super) fn lexeme_at(&self, at: Location) -> Span {
        let start = self.offset(at.line, at.column);
        let next = code(&self.text, start - self.start).next();
        start..next.map_or(start, |lexeme| self.start + lexeme.end())
    }

    pub(super) fn has_typographic_quotes(&self) -> bool {
        self.text
            .contains(['\u{2018}', '\u{2019}', '\u{201c}', '\u{201d}'])
    }
}

impl Cursor<'_> {
    /// Reads all of `span` with `parse`.
    pub fn fragment<T, E: Into<DataFusionError>>(
        &self,
        span: Span,
        parse: impl Fn(&mut DFParser) -> Result<T, E>,
    ) -> Result<Fragment<T>> {
        self.edited_fragment(span, |tokens| tokens, parse)
    }

    pub fn query(&self, span: Span) -> Result<Fragment<Box<Query>>> {
        self.fragment(span, |sql| sql.parser.parse_query())
    }

    /// The query that `span` makes when it follows `opening`.
    pub fn query_after(&self, opening: &str, span: Span) -> Result<Fragment<Box<Query>>> {
        let opening = Tokenizer::new(self.dialect.as_ref(), opening)
            .tokenize()
            .map_err(|error| Error::new(error.message))?;
        let prepend = |tokens| {
            opening
                .iter()
                .cloned()
                .map(TokenWithSpan::wrap)
                .chain(tokens)
                .collect()
        };
        self.edited_fragment(span, prepend, |sql| sql.parser.parse_query())
    }

    pub fn expression(&self, span: Span) -> Result<Fragment<Expr>> {
        self.fragment(span, |sql| sql.parser.parse_expr())
    }

    /// An expression in which `?name` stands for the column `"name"`.
    pub fn expression_over_variables(&self, span: Span) -> Result<OverVariables> {
        let expression =
            self.edited_fragment(span, quote_variables, |sql| sql.parser.parse_expr())?;
        Ok(OverVariables {
            variables: expression.text.variables(),
            expression,
        })
    }

    fn edited_fragment<T, E: Into<DataFusionError>>(
        &self,
        span: Span,
        edit: impl Fn(Vec<TokenWithSpan>) -> Vec<TokenWithSpan>,
        parse: impl Fn(&mut DFParser) -> Result<T, E>,
    ) -> Result<Fragment<T>> {
        let text = Text {
            start: span.start,
            text: self.text[span].to_owned(),
        };
        let tokens = || {
            let tokens = Tokenizer::new(self.dialect.as_ref(), &text.text).tokenize_with_location();
            tokens
                .map(&edit)
                .map_err(|error| Mistake::in_syntax(&text, &error.to_string()).error)
        };
        let parser = |tokens: Vec<TokenWithSpan>| {
            let builder = DFParserBuilder::new(tokens)
                .with_dialect(self.dialect.as_ref())
                .with_recursion_limit(self.options.recursion_limit.get());
            builder
                .build()
                .map_err(|error| Mistake::of_parser(&text, error))
        };
        let read = |tokens| {
            let mut sql = parser(tokens)?;
            let ast = parse(&mut sql).map_err(|error| Mistake::of_parser(&text, error.into()))?;
            match sql.parser.peek_token() {
                next if next.token == Token::EOF => Ok(ast),
                next => Err(Mistake::left_over(&text, &next)),
            }
        };
        let furthest = |mistake: Mistake, tokens| match parser(tokens) {
            Ok(mut sql) => mistake.furthest(&text, &mut sql.parser),
            Err(_) => mistake,
        };
        let mistake = match read(tokens()?) {
            Ok(ast) => return Ok(Fragment { ast, text }),
            Err(mistake) => furthest(mistake, tokens()?),
        };
        Err(mistake.or_misspelling(&text, &tokens()?, |mended| {
            Some(furthest(read(mended.clone()).err()?, mended))
        }))
    }
}

/// The tokenizer reads `?x` as a placeholder and a word, and `?1x` as `?1` and a word.
fn quote_variables(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let mut quoted = Vec::with_capacity(tokens.len());
    let mut tokens = tokens.into_iter().peekable();
    while let Some(mut token) = tokens.next() {
        let written = token.token.to_string();
        if let Some(digits) = written.strip_prefix('?') {
            let word = tokens.next_if(|next| matches!(next.token, Token::Word(_)));
            let name = word.map_or(digits.to_owned(), |word| format!("{digits}{word}"));
            token.token = Token::make_word(&name, Some('"'));
        }
        quoted.push(token);
    }
    quoted
}
