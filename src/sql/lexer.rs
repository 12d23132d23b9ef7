//! Splits any text into words, strings, comments and symbols. It never fails.

use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};

use super::Span;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Letters, digits and underscores, so also the digits of a number.
    Word,
    /// In double quotes or backticks.
    Quoted,
    /// In single quotes or dollar quotes.
    Text,
    Comment,
    /// A string, quoted name or comment that runs to the end of the text.
    Unclosed,
    Symbol(char),
}

#[derive(Debug, Clone, Copy)]
pub struct Lexeme<'a> {
    pub kind: Kind,
    pub text: &'a str,
    pub start: usize,
}

impl Lexeme<'_> {
    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }

    pub fn span(&self) -> Span {
        self.start..self.end()
    }

    pub fn is(&self, symbol: char) -> bool {
        self.kind == Kind::Symbol(symbol)
    }

    pub fn is_word(&self, word: &str) -> bool {
        self.kind == Kind::Word && self.text.eq_ignore_ascii_case(word)
    }

    pub fn is_any_word(&self, words: &[&str]) -> bool {
        words.iter().any(|word| self.is_word(word))
    }

    pub fn is_name(&self) -> bool {
        matches!(self.kind, Kind::Word | Kind::Quoted)
    }

    /// Whether it is `'...'` or `E'...'`.
    pub fn is_string(&self) -> bool {
        self.kind == Kind::Text && !self.text.starts_with('$')
    }

    pub fn opens(&self) -> bool {
        matches!(self.kind, Kind::Symbol('(' | '[' | '{'))
    }

    pub fn closes(&self) -> bool {
        matches!(self.kind, Kind::Symbol(')' | ']' | '}'))
    }

    /// The text without its quotes. Dollar quotes are left as they are.
    pub fn unquoted(&self) -> String {
        match self.text.get(..1) {
            Some(quote @ ("'" | "\"" | "`")) if self.kind != Kind::Unclosed => {
                self.text[1..self.text.len() - 1].replace(&quote.repeat(2), quote)
            }
            Some("e" | "E")
                if self.kind == Kind::Text
                    && let Ok(tokens) = Tokenizer::new(&GenericDialect, self.text).tokenize()
                    && let [Token::EscapedStringLiteral(text)] = tokens.as_slice() =>
            {
                text.clone()
            }
            _ => self.text.to_owned(),
        }
    }
}

/// The lexemes of `text` from byte `from` on, comments included.
pub fn lex(text: &str, mut from: usize) -> impl Iterator<Item = Lexeme<'_>> {
    std::iter::from_fn(move || {
        // Files that were joined end to end have byte-order marks in the middle.
        let rest = text[from..].trim_start_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        let start = text.len() - rest.len();
        let (kind, length) = first_lexeme(rest, rest.chars().next()?);
        from = start + length.unwrap_or(rest.len());
        Some(Lexeme {
            kind: length.map_or(Kind::Unclosed, |_| kind),
            text: &text[start..from],
            start,
        })
    })
}

/// As [`lex`], without the comments.
pub fn code(text: &str, from: usize) -> impl Iterator<Item = Lexeme<'_>> {
    lex(text, from).filter(|lexeme| lexeme.kind != Kind::Comment)
}

/// Whether `text` ends with a semicolon that is outside any string or comment.
pub fn is_complete(text: &str) -> bool {
    code(text, 0).last().is_some_and(|last| last.is(';'))
}

/// `text` without comments, and with one space wherever it has white space.
pub fn one_line(text: &str) -> String {
    let mut line = String::with_capacity(text.len());
    let mut end = None;
    for lexeme in code(text, 0) {
        if end.is_some_and(|end| end < lexeme.start) {
            line.push(' ');
        }
        line.push_str(lexeme.text);
        end = Some(lexeme.end());
    }
    line
}

fn is_word_part(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// The kind and, if it is closed, the length of the lexeme that `text` starts with.
fn first_lexeme(text: &str, first: char) -> (Kind, Option<usize>) {
    let bytes = text.as_bytes();
    match (first, bytes.get(1)) {
        ('\'', _) => (Kind::Text, quoted_length(bytes, false)),
        ('e' | 'E', Some(b'\'')) => (Kind::Text, quoted_length(&bytes[1..], true).map(|n| n + 1)),
        ('"' | '`', _) => (Kind::Quoted, quoted_length(bytes, false)),
        ('-', Some(b'-')) => (Kind::Comment, text.find('\n').or(Some(text.len()))),
        ('/', Some(b'*')) => (Kind::Comment, block_comment_length(bytes)),
        ('$', _) if let Some(tag) = dollar_tag(text) => {
            let inside = text[tag.len()..].find(tag);
            (Kind::Text, inside.map(|length| length + 2 * tag.len()))
        }
        _ if is_word_part(first) => {
            let end = text.find(|c| !is_word_part(c) && c != '$');
            (Kind::Word, end.or(Some(text.len())))
        }
        _ => (Kind::Symbol(first), Some(first.len_utf8())),
    }
}

fn quoted_length(bytes: &[u8], backslash_escapes: bool) -> Option<usize> {
    let quote = bytes[0];
    let mut at = 1;
    loop {
        match *bytes.get(at)? {
            b'\\' if backslash_escapes => at += 2,
            byte if byte != quote => at += 1,
            _ if bytes.get(at + 1) == Some(&quote) => at += 2,
            _ => return Some(at + 1),
        }
    }
}

fn block_comment_length(bytes: &[u8]) -> Option<usize> {
    let (mut at, mut depth) = (2, 1);
    while depth > 0 {
        match bytes.get(at..at + 2)? {
            b"/*" => (at, depth) = (at + 2, depth + 1),
            b"*/" => (at, depth) = (at + 2, depth - 1),
            _ => at += 1,
        }
    }
    Some(at)
}

/// The `$tag$` that `text` starts with.
fn dollar_tag(text: &str) -> Option<&str> {
    let end = 1 + text[1..].find(|c| !is_word_part(c))?;
    text[end..].starts_with('$').then(|| &text[..=end])
}
