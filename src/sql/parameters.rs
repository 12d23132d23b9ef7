//! `$name` in a script, which stands for a text that the caller gives.
//!
//! Before a statement is parsed, each parameter is replaced by a text literal, and so is each
//! location that joins several: with `day` set to `31`, `LOCATION 'logs/' || $day` is read as
//! `LOCATION 'logs/31'`. So no parser needs to know of parameters, and `SHOW SCRIPT` needs none.

use std::collections::BTreeMap;

use datafusion::sql::sqlparser::dialect::Dialect;
use datafusion::sql::sqlparser::tokenizer::{Token, Tokenizer};

use super::lexer::Lexeme;
use super::names::closest;
use super::{Span, quote_text, redact};
use crate::error::{Error, Result};

/// Words that a location can follow.
const BEFORE_LOCATION: &[&str] = &[
    "LOCATION",
    "INTO",
    "RESULT",
    "CHASEBENCH",
    "IBENCH",
    "DATA",
    "EACH",
    "JOIN",
    "ids_from",
    "'ids_from'",
];
/// Functions in whose arguments `FROM` comes before a value, not a table.
const TAKE_FROM: &[&str] = &["EXTRACT", "OVERLAY", "SUBSTR", "SUBSTRING", "TRIM"];

/// The values of a script's parameters, by name.
#[derive(Debug, Clone, Default)]
pub struct Parameters(BTreeMap<String, String>);

/// What parameters change in one statement.
#[derive(Default)]
pub(super) struct Binding {
    /// Bytes of the script, in order, and the literals that take their place.
    pub literals: Vec<(Span, String)>,
    pub warnings: Vec<String>,
}

impl Parameters {
    /// Of two values for one name, the later counts.
    pub fn new(
        pairs: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<str>)>,
    ) -> Result<Self> {
        let mut values = BTreeMap::new();
        for (name, value) in pairs {
            let name = name.as_ref();
            if !is_name(name) {
                let hint = "a name has letters, digits and _, starts with no digit, and is given without its $";
                return Err(Error::new(format!("'{name}' cannot name a parameter")).hint(hint));
            }
            values.insert(name.to_owned(), value.as_ref().to_owned());
        }
        Ok(Self(values))
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    /// With `keep_missing`, a `$name` without a value is left for DataFusion, as a placeholder.
    pub(super) fn bind(
        &self,
        lexemes: &[Lexeme],
        keep_missing: bool,
        dialect: &dyn Dialect,
    ) -> Result<Binding> {
        let (mut binding, mut start) = (Binding::default(), 0);
        while start < lexemes.len() {
            let Some((mut text, length)) = self.text(&lexemes[start..], keep_missing)? else {
                start += 1;
                continue;
            };
            let mut end = start + length;
            if starts_location(&lexemes[..start]) {
                while let [first, second, rest @ ..] = &lexemes[end..]
                    && (first.is('|') && second.is('|'))
                    && let Some((more, length)) = self.text(rest, keep_missing)?
                {
                    text += &more;
                    end += 2 + length;
                }
                binding.warnings.extend(self.template_warning(&text));
            }
            // One lexeme is a literal already.
            if end > start + 1 {
                let span = lexemes[start].start..lexemes[end - 1].end();
                let literal = literal(&text, dialect).map_err(|error| error.at(span.clone()))?;
                binding.literals.push((span, literal));
            }
            start = end;
        }
        Ok(binding)
    }

    /// The value of the literal or parameter that `lexemes` start with, and its count of lexemes.
    fn text(&self, lexemes: &[Lexeme], keep_missing: bool) -> Result<Option<(String, usize)>> {
        match lexemes {
            [first, ..] if first.is_string() => Ok(Some((first.unquoted(), 1))),
            [mark, next, ..] if mark.is('$') && mark.end() == next.start => {
                let span = mark.start..next.end();
                match self.0.get(next.text) {
                    Some(value) => Ok(Some((value.clone(), 2))),
                    None if next.is('{') => Err(Error::new("a parameter has no braces")
                        .hint("write $name")
                        .at(span)),
                    None if keep_missing || !is_name(next.text) => Ok(None),
                    None => Err(self.missing(next.text).at(span)),
                }
            }
            _ => Ok(None),
        }
    }

    fn missing(&self, name: &str) -> Error {
        let hint = match closest(name, self.names()) {
            Some(meant) => format!("did you mean ${meant}?"),
            None => format!(
                "give it with --param {name}=VALUE, or in Python with params={{\"{name}\": value}}"
            ),
        };
        Error::new(format!("the parameter ${name} has no value")).hint(hint)
    }

    /// Other tools fill in `${day}` or `{{ day }}` inside quotes. Here that would name a folder.
    fn template_warning(&self, location: &str) -> Option<String> {
        let between = |open: &str, close: &str| {
            let rest = &location[location.find(open)?..];
            Some(rest[..rest.find(close)? + close.len()].to_owned())
        };
        let mut given = self.names().map(|name| format!("${name}"));
        let template = (between("${", "}").or_else(|| between("{{", "}}")))
            .or_else(|| given.find(|written| location.contains(written)))?;
        Some(format!(
            "the location {} is taken as it is written, with {template} in it; \
             to fill in a value, join a parameter to it, as in 'folder/' || $name",
            redact(&quote_text(location))
        ))
    }
}

/// `$1` is no parameter, but one of DataFusion's placeholders.
fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| !c.is_numeric())
        && text.chars().all(|c| c.is_alphanumeric() || c == '_')
}

/// Whether a text that follows `before` is a location.
fn starts_location(before: &[Lexeme]) -> bool {
    let opens_with = |word| before.iter().take(5).any(|first| first.is_word(word));
    let inside = |words| owner(before).is_some_and(|word| word.is_any_word(words));
    match before {
        [.., is, distinct, _] if is.is_any_word(&["IS", "NOT"]) && distinct.is_word("DISTINCT") => {
            false
        }
        [.., last] if last.is_word("FROM") => !inside(TAKE_FROM),
        [.., last] if last.is_word("TO") => opens_with("COPY") && owner(before).is_none(),
        [.., last] if last.is('(') || last.is(',') => {
            opens_with("EXTERNAL") && inside(&["LOCATION"])
        }
        [.., last] => (BEFORE_LOCATION.iter()).any(|word| last.text.eq_ignore_ascii_case(word)),
        [] => false,
    }
}

/// The lexeme in front of the innermost bracket that `before` leaves open.
fn owner<'a>(before: &'a [Lexeme<'a>]) -> Option<&'a Lexeme<'a>> {
    let mut depth = 0;
    let bracket = before.iter().rposition(|lexeme| {
        depth += i32::from(lexeme.closes()) - i32::from(lexeme.opens());
        depth < 0
    });
    before[..bracket?].last()
}

/// `text` as a literal that both this crate's lexer and DataFusion's read back unchanged.
fn literal(text: &str, dialect: &dyn Dialect) -> Result<String> {
    // A saved script would lose a bare carriage return before a line feed.
    let literal = match text.contains('\r') {
        true => format!(
            "E{}",
            quote_text(&text.replace('\\', "\\\\")).replace('\r', "\\r")
        ),
        false => quote_text(text),
    };
    match Tokenizer::new(dialect, &literal).tokenize().as_deref() {
        Ok([Token::SingleQuotedString(read) | Token::EscapedStringLiteral(read)])
            if read == text =>
        {
            Ok(literal)
        }
        _ => Err(
            Error::new("the session's SQL dialect has no literal for this value")
                .hint("SET datafusion.sql_parser.dialect = 'generic'"),
        ),
    }
}

/// Whether the statement declares placeholders of its own, which a later one fills.
pub(super) fn declares_placeholders(lexemes: &[Lexeme]) -> bool {
    let mut opening = (lexemes.iter()).skip_while(|lexeme| {
        lexeme.is_any_word(&["CREATE", "OR", "REPLACE", "ALTER", "TEMP", "TEMPORARY"])
    });
    (opening.next()).is_some_and(|word| word.is_any_word(&["PREPARE", "FUNCTION"]))
}
