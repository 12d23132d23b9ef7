//! Writing names as SQL, and finding the name that was meant.

use std::collections::HashSet;

use datafusion::sql::sqlparser::keywords::{
    RESERVED_FOR_COLUMN_ALIAS, RESERVED_FOR_IDENTIFIER, RESERVED_FOR_TABLE_ALIAS,
    RESERVED_FOR_TABLE_FACTOR,
};
use datafusion::sql::sqlparser::tokenizer::Token;

use super::Name;
use crate::error::{Error, Result};

/// Keywords that start or join expressions, and that the parser does not list as reserved.
const EXPRESSION_WORDS: &[&str] = &[
    "all",
    "and",
    "any",
    "array",
    "as",
    "between",
    "case",
    "cast",
    "check",
    "constraint",
    "distinct",
    "else",
    "false",
    "foreign",
    "in",
    "is",
    "like",
    "not",
    "null",
    "or",
    "primary",
    "some",
    "table",
    "then",
    "true",
    "unique",
    "unnest",
    "user",
    "when",
];

/// `name` as SQL, in double quotes if it needs them.
pub fn quote_name(name: &str) -> String {
    let plain = name.starts_with(|c: char| c.is_ascii_lowercase() || c == '_')
        && name
            .bytes()
            .all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'_');
    match plain && !is_reserved(name) {
        true => name.to_owned(),
        false => format!("\"{}\"", name.replace('"', "\"\"")),
    }
}

/// `text` as a SQL string.
pub fn quote_text(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

fn is_reserved(name: &str) -> bool {
    let reserved = [
        RESERVED_FOR_COLUMN_ALIAS,
        RESERVED_FOR_IDENTIFIER,
        RESERVED_FOR_TABLE_ALIAS,
        RESERVED_FOR_TABLE_FACTOR,
    ];
    let niladic = ["current_", "localtime", "session_user"];
    EXPRESSION_WORDS.contains(&name)
        || niladic.iter().any(|start| name.starts_with(start))
        || matches!(Token::make_keyword(name), Token::Word(word)
            if reserved.iter().any(|keywords| keywords.contains(&word.keyword)))
}

/// The candidate that `name` is most likely a misspelling of.
pub(super) fn closest<'a>(
    name: &str,
    candidates: impl IntoIterator<Item = &'a str>,
) -> Option<&'a str> {
    let name = name.to_lowercase();
    let slips = (name.chars().count() / 3).min(3);
    candidates
        .into_iter()
        .filter(|candidate| candidate.len().abs_diff(name.len()) <= 4 * slips && name.len() < 256)
        .map(|candidate| {
            (
                strsim::osa_distance(&name, &candidate.to_lowercase()),
                candidate,
            )
        })
        .filter(|(distance, _)| *distance <= slips)
        .min()
        .map(|(_, candidate)| candidate)
}

/// A hint for an unknown `name`: the candidate that it resembles, or else what there is.
pub fn did_you_mean<'a>(name: &str, candidates: impl IntoIterator<Item = &'a str>) -> String {
    const LISTED: usize = 12;
    let candidates: Vec<_> = candidates.into_iter().collect();
    match closest(name, candidates.iter().copied()) {
        Some(meant) if meant != meant.to_lowercase() => format!(
            "did you mean {}? A name with capital letters needs its double quotes",
            quote_name(meant)
        ),
        Some(meant) => format!("did you mean {}?", quote_name(meant)),
        None if candidates.is_empty() => "there are none yet".to_owned(),
        None => {
            let mut listed: Vec<_> = candidates
                .iter()
                .take(LISTED)
                .map(|c| quote_name(c))
                .collect();
            if candidates.len() > LISTED {
                listed.push(format!("and {} more", candidates.len() - LISTED));
            }
            format!("choose from {}", listed.join(", "))
        }
    }
}

/// The position in `tables` of the one that an atom names: exactly or, if that is unambiguous, in
/// any letter case. `noun` is what an error calls such a table.
pub fn find_table<'a>(
    name: &Name,
    tables: impl Iterator<Item = &'a str> + Clone,
    noun: &str,
) -> Result<usize> {
    let Name { text, span } = name;
    if let Some(exact) = tables.clone().position(|table| table == text) {
        return Ok(exact);
    }
    let folded = || text.chars().flat_map(char::to_lowercase);
    let mut alike = (tables.clone().enumerate())
        .filter(|(_, table)| table.chars().flat_map(char::to_lowercase).eq(folded()));
    let error = match (alike.next(), alike.next()) {
        (Some((index, _)), None) => return Ok(index),
        (Some((_, one)), Some((_, other))) => {
            Error::new(format!("{text} could be the {noun} {one} or {other}"))
                .hint("write the name in its exact letter case")
        }
        _ => {
            Error::new(format!("there is no {noun} named {text}")).hint(did_you_mean(text, tables))
        }
    };
    Err(error.at(span.clone()))
}

/// Names that are made distinct by a number.
#[derive(Default)]
pub struct DistinctNames(HashSet<String>);

impl DistinctNames {
    pub fn contains(&self, name: &str) -> bool {
        self.0.contains(name)
    }

    pub fn unique(&mut self, wanted: &str) -> String {
        let (mut name, mut number) = (wanted.to_owned(), 1);
        while !self.0.insert(name.clone()) {
            number += 1;
            name = format!("{wanted}_{number}");
        }
        name
    }
}
