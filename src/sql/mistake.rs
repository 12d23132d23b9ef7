//! Finds the word that a syntax error should be blamed on. DataFusion's parser often stops elsewhere:
//! it reads a `CASE` that it cannot finish as a column of that name, and a misspelt keyword as an alias.

use datafusion::error::DataFusionError;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Location, Token, TokenWithSpan};

use super::fragment::Text;
use super::names::closest;
use crate::error::Error;

/// Those that the parser does not insist on, so that it takes a misspelling for a name.
const KEYWORDS: &str = "SELECT DISTINCT FROM WHERE GROUP HAVING QUALIFY ORDER LIMIT OFFSET UNION \
    INTERSECT EXCEPT JOIN INNER LEFT RIGHT FULL OUTER CROSS USING WITH VALUES CASE WHEN THEN ELSE END \
    AND NOT BETWEEN LIKE ILIKE EXISTS NULL NULLS DESC OVER PARTITION FILTER INTERVAL CAST";
/// How far a misspelt word may lie before the token at which the parser stops.
const WORDS_BACK: usize = 4;
const END: Location = Location {
    line: u64::MAX,
    column: 0,
};

/// Why the parser stopped, and where if that is known.
pub struct Mistake {
    pub error: Error,
    at: Option<Location>,
}

impl Mistake {
    /// Turns the parser's "... at Line: 1, Column: 2" into a pointer.
    pub fn in_syntax(text: &Text, message: &str) -> Self {
        let place = message
            .rsplit_once(" at Line: ")
            .and_then(|(message, place)| {
                let (line, column) = place.split_once(", Column: ")?;
                Some((
                    message,
                    Location::new(line.parse().ok()?, column.parse().ok()?),
                ))
            });
        let end = text.span().end;
        let (message, span, at) = match place {
            Some((message, at)) => (message, text.lexeme_at(at), Some(at)),
            None if message.ends_with("EOF") => (message, end..end, Some(END)),
            None => (message, text.span(), None),
        };
        let message = message
            .replacen("Expected: ", "expected ", 1)
            .replacen("found: EOF", "found nothing more", 1)
            .replacen("found: ", "found ", 1);
        let mut error = Error::new(message).at(span);
        if text.has_typographic_quotes() {
            error = error.hint("SQL takes straight quotes, ' and \", not typographic ones");
        }
        Self { error, at }
    }

    pub fn of_parser(text: &Text, error: DataFusionError) -> Self {
        let error = match error.find_root() {
            DataFusionError::SQL(cause, _) => match cause.as_ref() {
                ParserError::ParserError(message) | ParserError::TokenizerError(message) => {
                    return Self::in_syntax(text, message);
                }
                ParserError::RecursionLimitExceeded => Error::new("this is nested too deeply").hint(
                    "move inner parts to a view, or raise datafusion.sql_parser.recursion_limit",
                ),
            },
            _ => Error::from(error),
        };
        let error = error.at(text.span());
        Self { error, at: None }
    }

    pub fn left_over(text: &Text, token: &TokenWithSpan) -> Self {
        let error = Error::new(format!("did not expect `{token}` here"))
            .hint("is a comma, a bracket or a semicolon missing before it?")
            .at(text.lexeme_at(token.span.start));
        let at = Some(token.span.start);
        Self { error, at }
    }

    /// Reads each construct that the parser may have given up on by itself. The mistake is in the
    /// one that gets furthest. `parser` is at the start of the text.
    pub fn furthest(mut self, text: &Text, parser: &mut Parser) -> Self {
        let mut previous = Token::EOF;
        while let Some(at) = self.at {
            let token = parser.next_token();
            if token.token == Token::EOF || token.span.start > at {
                break;
            }
            let next = &parser.peek_token_ref().token;
            let read: fn(&mut Parser) -> Result<(), ParserError> =
                match (keyword(&token.token), next) {
                    _ if previous == Token::Period => |_| Ok(()),
                    (Keyword::CASE, _) => |parser| parser.parse_case_expr().map(drop),
                    (Keyword::NOT, _) => |parser| parser.parse_not().map(drop),
                    _ if token == Token::LParen
                        && matches!(keyword(next), Keyword::SELECT | Keyword::WITH) =>
                    {
                        |parser| {
                            parser.parse_query()?;
                            parser.expect_token(&Token::RParen).map(drop)
                        }
                    }
                    _ => |_| Ok(()),
                };
            let mut outcome = Ok(());
            // Failing is what moves the parser back.
            _ = parser.try_parse(|parser| {
                outcome = read(parser);
                Err::<(), _>(ParserError::RecursionLimitExceeded)
            });
            if let Err(error) = outcome {
                let inner = Self::of_parser(text, error.into());
                self = if inner.at > self.at { inner } else { self };
            }
            previous = token.token;
        }
        self
    }

    /// Blames a word that resembles a keyword, if `read` gets further with the keyword in its place.
    pub fn or_misspelling(
        self,
        text: &Text,
        tokens: &[TokenWithSpan],
        read: impl Fn(Vec<TokenWithSpan>) -> Option<Self>,
    ) -> Error {
        let near = (tokens.iter().enumerate().rev())
            .filter(|(_, token)| !matches!(token.token, Token::Whitespace(_)))
            .filter(|(_, token)| Some(token.span.start) <= self.at);
        let mut best: Option<(Option<Location>, &TokenWithSpan, &str)> = None;
        for (index, token) in near.take(WORDS_BACK + 1) {
            let meant = match &token.token {
                Token::Word(word)
                    if word.quote_style.is_none() && word.keyword == Keyword::NoKeyword =>
                {
                    closest(&word.value, KEYWORDS.split(' '))
                }
                _ => None,
            };
            let Some(meant) = meant else { continue };
            let mut mended = tokens.to_vec();
            mended[index].token = Token::make_keyword(meant);
            let reach =
                read(mended).map_or(Some(END), |mistake| mistake.at.filter(|at| *at != END));
            if reach > best.map_or(self.at, |(reach, ..)| reach) {
                best = Some((reach, token, meant));
            }
        }
        let Some((_, token, meant)) = best else {
            return self.error;
        };
        let error = match Some(token.span.start) == self.at {
            true => self.error,
            false => Self::left_over(text, token).error,
        };
        error.hint(format!("did you mean {meant}?"))
    }
}

fn keyword(token: &Token) -> Keyword {
    match token {
        Token::Word(word) => word.keyword,
        _ => Keyword::NoKeyword,
    }
}
