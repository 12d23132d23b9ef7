//! Schema files: `table { column : TYPE, ... }`, any number of times.

use std::iter::Peekable;

use crate::error::Result;
use crate::import::script::{Attribute, Place, Relation};

const PUNCTUATION: [char; 4] = ['{', '}', ':', ','];

pub fn parse(start: &Place, text: &str) -> Result<Vec<Relation>> {
    let mut tokens = Tokens {
        rest: tokens(text).peekable(),
        place: start.clone(),
    };
    let mut relations = Vec::new();
    while tokens.rest.peek().is_some() {
        let name = tokens.name("the name of a table")?;
        let place = tokens.place.clone();
        tokens.expect("{")?;
        let mut attributes = vec![tokens.attribute()?];
        while tokens.eat(",") && tokens.rest.peek().is_some_and(|next| next.1 != "}") {
            attributes.push(tokens.attribute()?);
        }
        tokens.next("`,` or `}`", |token| token == "}")?;
        relations.push(Relation {
            name,
            attributes,
            place,
        });
    }
    Ok(relations)
}

/// Each word and punctuation mark, with its line.
fn tokens(text: &str) -> impl Iterator<Item = (usize, &str)> {
    (1..).zip(text.lines()).flat_map(|(number, line)| {
        let code = line.split('#').next().unwrap_or_default();
        let pieces = code
            .split_whitespace()
            .flat_map(|word| word.split_inclusive(PUNCTUATION));
        pieces
            .flat_map(|piece| {
                let word = piece.trim_end_matches(PUNCTUATION);
                [word, &piece[word.len()..]]
            })
            .filter(|token| !token.is_empty())
            .map(move |token| (number, token))
    })
}

struct Tokens<I: Iterator> {
    rest: Peekable<I>,
    /// The line of the token that was taken last.
    place: Place,
}

impl<'a, I: Iterator<Item = (usize, &'a str)>> Tokens<I> {
    fn next(&mut self, wanted: &str, fits: impl Fn(&str) -> bool) -> Result<&'a str> {
        let Some((line, token)) = self.rest.next() else {
            return Err(self
                .place
                .error(format!("expected {wanted}, but the file ends")));
        };
        self.place.line = line;
        if !fits(token) {
            return Err(self
                .place
                .error(format!("expected {wanted}, found `{token}`")));
        }
        Ok(token)
    }

    fn expect(&mut self, mark: &str) -> Result<&'a str> {
        self.next(&format!("`{mark}`"), |token| token == mark)
    }

    fn eat(&mut self, mark: &str) -> bool {
        self.rest.next_if(|next| next.1 == mark).is_some()
    }

    fn name(&mut self, wanted: &str) -> Result<String> {
        let word = self.next(wanted, |token| !token.contains(PUNCTUATION))?;
        Ok(word.to_owned())
    }

    fn attribute(&mut self) -> Result<Attribute> {
        let name = self.name("the name of a column")?;
        self.expect(":")?;
        let written = self.name("a type")?;
        let sql_type = match written.to_uppercase().as_str() {
            "STRING" | "SYMBOL" => "VARCHAR",
            "INTEGER" => "BIGINT",
            "DOUBLE" => "DOUBLE",
            _ => {
                let error = self
                    .place
                    .error(format!("the type {written} is not supported"));
                return Err(error.hint("the types are STRING, SYMBOL, INTEGER and DOUBLE"));
            }
        };
        let sql_type = sql_type.to_owned();
        Ok(Attribute { name, sql_type })
    }
}
