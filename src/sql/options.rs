//! The `OPTIONS (key value, ...)` of `CHASE`.

use datafusion::common::file_options::parquet_writer::parse_compression_string;

use super::cursor::Cursor;
use super::lexer::Kind;
use super::{Name, did_you_mean};
use crate::error::{Error, Result};
use crate::model::{ChaseOptions, Encoding, Format, IdFormat, Labels, OnConflict, Strategy};
use crate::warnings::WarningKind;

const KEYS: &[&str] = &[
    "overwrite",
    "labels",
    "on_conflict",
    "strategy",
    "compression",
    "encoding",
    "format",
    "max_rounds",
    "core",
    "fail_on",
    "keep_ids",
    "ids_from",
    "id_format",
];

pub fn parse(cursor: &mut Cursor) -> Result<ChaseOptions> {
    let mut options = ChaseOptions::default();
    let mut given = Vec::new();
    cursor.list(|cursor| {
        let key = word(cursor, "an option")?;
        if !KEYS.contains(&key.text.as_str()) {
            return Err(Error::new(format!("CHASE has no option {}", key.text))
                .hint(did_you_mean(&key.text, KEYS.iter().copied()))
                .at(key.span));
        }
        if given.contains(&key.text) {
            return Err(Error::new(format!("the option {} is given twice", key.text)).at(key.span));
        }
        if key.text == "ids_from" {
            options.ids_from = Some(cursor.location("the location of a result")?);
            given.push(key.text);
            return Ok(());
        }
        let value = word(cursor, &format!("a value for {}", key.text)).map_err(|error| {
            error.hint("write OPTIONS (key value, ...), as in OPTIONS (labels 'all')")
        })?;
        set(&mut options, &key.text, &value.text).map_err(|accepted| {
            Error::new(format!(
                "'{}' is not a value of the option {}",
                value.text, key.text
            ))
            .hint(format!("{} takes {accepted}", key.text))
            .at(value.span)
        })?;
        given.push(key.text);
        Ok(())
    })?;
    Ok(options)
}

pub fn option_keys<'a>() -> impl Iterator<Item = &'a str> {
    KEYS.iter().copied()
}

/// The values to offer for an option: those that the hint for a wrong one quotes.
pub fn option_values(key: &str) -> Vec<String> {
    let hint = set(&mut ChaseOptions::default(), key, "?").err();
    let quoted = hint
        .iter()
        .flat_map(|hint| hint.split('\'').skip(1).step_by(2));
    let values = quoted.flat_map(|list| list.split(", "));
    values.map(str::to_owned).collect()
}

/// A key or a value, bare or in quotes, in lower case.
fn word(cursor: &mut Cursor, what: &str) -> Result<Name> {
    match cursor.rest().first() {
        Some(next) if next.is_name() || next.kind == Kind::Text => Ok(Name {
            text: next.unquoted().to_lowercase(),
            span: cursor.take(1),
        }),
        _ => Err(cursor.expected(what)),
    }
}

/// Sets one option, or says what it takes.
fn set(options: &mut ChaseOptions, key: &str, value: &str) -> Result<(), String> {
    match key {
        "overwrite" => options.overwrite = choose(value, [("false", false), ("true", true)])?,
        "core" => options.core = choose(value, [("false", false), ("true", true)])?,
        "labels" => {
            let choices = [
                ("linked", Labels::Linked),
                ("all", Labels::All),
                ("none", Labels::None),
            ];
            options.labels = choose(value, choices)?;
        }
        "on_conflict" => {
            let choices = [("fail", OnConflict::Fail), ("resolve", OnConflict::Resolve)];
            options.on_conflict = choose(value, choices)?;
        }
        "strategy" => {
            let choices = [
                ("batched", Strategy::Batched),
                ("interleaved", Strategy::Interleaved),
            ];
            options.strategy = choose(value, choices)?;
        }
        "encoding" => {
            let choices = [
                ("portable", Encoding::Portable),
                ("compact", Encoding::Compact),
            ];
            options.encoding = choose(value, choices)?;
        }
        "fail_on" => options.fail_on = warning_kinds(value)?,
        "format" => {
            let choices = [("parquet", Format::Parquet), ("delta", Format::Delta)];
            options.format = Some(choose(value, choices)?);
        }
        "keep_ids" => options.keep_ids = Some(choose(value, [("false", false), ("true", true)])?),
        "id_format" => {
            let choices = [("binary", IdFormat::Binary), ("hex", IdFormat::Hex)];
            options.id_format = Some(choose(value, choices)?);
        }
        "compression" => {
            // DataFusion's reader takes the closing parenthesis of a level for granted.
            let closed = value.is_ascii() && value.contains('(') == value.ends_with(')');
            if !closed || parse_compression_string(value).is_err() {
                return Err(
                    "'snappy', 'uncompressed', 'lz4', 'lz4_raw', or a codec with its level: \
                            'zstd(3)' (1 to 22), 'gzip(6)' (0 to 9), 'brotli(4)' (0 to 11)"
                        .to_owned(),
                );
            }
            options.compression = Some(value.to_owned());
        }
        _ => {
            let rounds = value.parse().ok().filter(|rounds| *rounds > 0);
            options.max_rounds = Some(rounds.ok_or("a whole number of at least 1")?);
        }
    }
    Ok(())
}

fn warning_kinds(list: &str) -> Result<Vec<WarningKind>, String> {
    let mut kinds = Vec::new();
    // An empty list lets a parameter switch the gates off.
    for name in list.split(',').map(str::trim).filter(|it| !it.is_empty()) {
        let mut named = WarningKind::GATES.to_vec();
        named.retain(|kind| name == "all" || kind.name() == name);
        if named.is_empty() {
            let names = Vec::from_iter(WarningKind::GATES.iter().map(|kind| kind.name()));
            let names = names.join(", ");
            return Err(format!("'all', or some of '{names}'"));
        }
        kinds.extend(named);
    }
    Ok(kinds)
}

fn choose<T: Copy, const N: usize>(value: &str, choices: [(&str, T); N]) -> Result<T, String> {
    let chosen = choices.iter().find(|(name, _)| *name == value);
    chosen
        .map(|(_, choice)| *choice)
        .ok_or_else(|| choices.map(|(name, _)| format!("'{name}'")).join(" or "))
}
