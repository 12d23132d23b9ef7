//! How the word at the cursor could go on, going by what comes before it.

use super::names::{self, Names};
use crate::sql::{self, Lexeme, LexemeKind};

pub enum Completion {
    /// Each of these could take the place of the entry's bytes from `start` to the cursor.
    Words {
        start: usize,
        words: Vec<String>,
    },
    FileName,
}

pub fn complete(names: &Names, entry: &str, cursor: usize) -> Completion {
    if entry.starts_with("\\i ") {
        return Completion::FileName;
    }
    let mut before: Vec<_> = sql::lex(&entry[..cursor], 0).collect();
    let typed = before.pop_if(|last| {
        last.end() == cursor && matches!(last.kind, LexemeKind::Word | LexemeKind::Unclosed)
    });
    let mut typed = typed.map_or("", |word| word.text);
    before.retain(|lexeme| lexeme.kind != LexemeKind::Comment);
    let statement = before.rsplit(|lexeme| lexeme.is(';')).next();
    let statement = statement.unwrap_or_default();
    let mut words = match statement {
        [.., last] if is_in_chase_options(statement) && (last.is('(') || last.is(',')) => {
            beginning_with(typed, sql::option_keys().map(str::to_owned))
        }
        [.., key] if is_in_chase_options(statement) => {
            let values = sql::option_values(&key.unquoted().to_lowercase());
            match typed.rsplit_once(',') {
                _ if values.is_empty() => return Completion::FileName,
                // A further item of a list, as in `fail_on 'shrink, nu`.
                Some((_, item)) => {
                    typed = item.trim_start();
                    beginning_with(typed, values)
                }
                None => {
                    let values = beginning_with(typed.trim_start_matches('\''), values);
                    values.iter().map(|value| as_option(value)).collect()
                }
            }
        }
        _ if typed.starts_with('\'') => return Completion::FileName,
        [.., last] if last.is('$') => beginning_with(typed, names.parameters.iter().cloned()),
        [.., qualifier, last] if last.is('.') && qualifier.is_name() => {
            let rest = sql::lex(entry, statement[0].start).take_while(|lexeme| !lexeme.is(';'));
            quoted(typed, members(names, qualifier, &Vec::from_iter(rest)))
        }
        _ => anything(names, typed),
    };
    words.sort();
    words.dedup();
    let start = cursor - typed.len();
    Completion::Words { start, words }
}

fn is_in_chase_options(statement: &[Lexeme]) -> bool {
    let bracket = statement.iter().rposition(|it| it.opens() || it.closes());
    let opening = bracket.map_or(&[][..], |at| &statement[..=at]);
    matches!(opening, [.., word, last] if word.is_word("OPTIONS") && last.is('('))
        && statement.iter().take(4).any(|word| word.is_word("CHASE"))
}

fn as_option(value: &str) -> String {
    match value {
        "true" | "false" => value.to_owned(),
        _ => sql::quote_text(value),
    }
}

/// The columns of the table that `qualifier` names, itself or as an alias, or the tables of a schema.
fn members<'a>(names: &'a Names, qualifier: &Lexeme, statement: &[Lexeme]) -> Vec<&'a str> {
    let same = |lexeme: &Lexeme, name: &str| {
        lexeme.is_name() && lexeme.unquoted().eq_ignore_ascii_case(name)
    };
    let table = |lexeme: &Lexeme| names.tables.iter().find(|it| same(lexeme, &it.name));
    let written = qualifier.unquoted();
    let words: Vec<_> = statement.iter().filter(|it| !it.is_word("AS")).collect();
    let mut aliases = words.windows(2).filter(|pair| same(pair[1], &written));
    match (aliases.find_map(|pair| table(pair[0]))).or_else(|| table(qualifier)) {
        Some(table) => table.columns.iter().map(String::as_str).collect(),
        None => (names.tables.iter())
            .filter(|table| same(qualifier, &table.schema))
            .map(|table| table.name.as_str())
            .collect(),
    }
}

fn anything(names: &Names, typed: &str) -> Vec<String> {
    let mut words = quoted(typed, names.all());
    // Hundreds of functions would bury the rest of the list.
    let functions = names.functions.iter().filter(|_| !typed.is_empty());
    let built_in =
        (names::keywords().map(str::to_owned)).chain(functions.map(|it| format!("{it}(")));
    // These follow the letter case of what is typed, so that a shared beginning completes.
    let lower = typed.chars().any(char::is_lowercase);
    words.extend(
        (beginning_with(typed, built_in).iter()).map(|word| match lower {
            true => word.to_lowercase(),
            false => word.to_uppercase(),
        }),
    );
    words
}

/// The `names` that begin with `typed`, in quotes if they need them or if `typed` opens one.
fn quoted<'a>(typed: &str, names: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    let names = names.into_iter().map(str::to_owned);
    let quote = |name: &String| match typed.starts_with('"') {
        true => format!("\"{}\"", name.replace('"', "\"\"")),
        false => sql::quote_name(name),
    };
    let found = beginning_with(typed.trim_start_matches('"'), names);
    found.iter().map(quote).collect()
}

/// In any letter case.
fn beginning_with(typed: &str, words: impl IntoIterator<Item = String>) -> Vec<String> {
    let prefix = typed.to_lowercase();
    let begins = |word: &String| word.to_lowercase().starts_with(&prefix);
    words.into_iter().filter(begins).collect()
}
