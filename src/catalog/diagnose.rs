//! Gives the errors of DataFusion's planner a place in the script and a hint.

use datafusion::common::{Column, SchemaError, TableReference};
use datafusion::error::DataFusionError;
use datafusion::execution::SessionState;

use crate::error::Error;
use crate::sql::{Text, did_you_mean, quote_name};

/// `error`, which came of planning `text`, as its author should see it.
pub fn diagnose(mut error: DataFusionError, text: &Text, state: &SessionState) -> Error {
    if let DataFusionError::Collection(errors) = &mut error
        && !errors.is_empty()
    {
        error = errors.swap_remove(0);
    }
    let diagnostic = error.diagnostic();
    let span = diagnostic
        .and_then(|diagnostic| diagnostic.span)
        .map(|span| {
            text.offset(span.start.line, span.start.column)
                ..text.offset(span.end.line, span.end.column)
        });
    let help = diagnostic.and_then(|diagnostic| diagnostic.helps.first());
    let help = help.map(|help| help.message.clone());
    let (explained, name) = match error.find_root() {
        DataFusionError::SchemaError(cause, _) => match cause.as_ref() {
            SchemaError::FieldNotFound {
                field,
                valid_fields,
            } => (
                unknown_column(field, valid_fields),
                Some(field.name.clone()),
            ),
            SchemaError::AmbiguousReference { field } => (
                Error::new(format!("more than one column is named {}", field.name))
                    .hint("put its table before it, or rename the columns with AS"),
                Some(field.name.clone()),
            ),
            other => (Error::new(other.to_string()), None),
        },
        DataFusionError::Plan(message) if let Some(name) = missing_table(message, state) => {
            (unknown_table(&name, state), Some(name))
        }
        DataFusionError::Plan(message) => (Error::new(message.trim_end()), None),
        _ => (Error::from(error), None),
    };
    let explained = match help {
        Some(help) => explained.hint(help),
        None => explained,
    };
    explained
        .map_text(shorten)
        .at(span.or_else(|| text.find(&name?)).unwrap_or(text.span()))
}

fn unknown_column(column: &Column, known: &[Column]) -> Error {
    let error = Error::new(format!("there is no column named {}", column.flat_name()));
    if let Some(other) = known.iter().find(|other| other.name == column.name) {
        let table = other
            .relation
            .as_ref()
            .map(|table| format!("{}.", table.to_quoted_string()));
        return error.hint(format!(
            "did you mean {}{}?",
            table.unwrap_or_default(),
            quote_name(&other.name)
        ));
    }
    let mut names: Vec<&str> = Vec::new();
    for column in known {
        if !names.contains(&column.name.as_str()) {
            names.push(&column.name);
        }
    }
    match names.is_empty() {
        true => error.hint("text is written in single quotes"),
        false => error.hint(did_you_mean(&column.name, names)),
    }
}

/// The name in "table 'datafusion.public.t' not found", if it is in the default schema.
fn missing_table(message: &str, state: &SessionState) -> Option<String> {
    let defaults = &state.config_options().catalog;
    let opening = format!(
        "table '{}.{}.",
        defaults.default_catalog, defaults.default_schema
    );
    Some(
        message
            .strip_prefix(&opening)?
            .strip_suffix("' not found")?
            .to_owned(),
    )
}

fn unknown_table(name: &str, state: &SessionState) -> Error {
    let schema = state.schema_for_ref(TableReference::bare(name));
    let mut tables = schema
        .map(|schema| schema.table_names())
        .unwrap_or_default();
    tables.sort();
    Error::new(format!("table '{name}' not found")).hint(match tables.is_empty() {
        true => "register a source with CREATE EXTERNAL TABLE".to_owned(),
        false => did_you_mean(name, tables.iter().map(String::as_str)),
    })
}

/// The planner sometimes quotes a whole syntax tree.
fn shorten(message: &str) -> String {
    const LONGEST: usize = 600;
    if message.len() <= LONGEST {
        return message.to_owned();
    }
    let start = &message[..message.floor_char_boundary(LONGEST)];
    format!(
        "{} ...",
        start.rsplit_once(' ').map_or(start, |(words, _)| words)
    )
}
