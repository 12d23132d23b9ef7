//! The columns of a table that declares none: every file's, by name, typed from their first rows.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::prelude::SessionConfig;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::{ObjectMeta, ObjectStore};

use super::Dialect;
use super::header::{column_names, positions};
use super::rows::Body;
use super::scan::open;
use crate::error::{Error, Result};
use crate::lake::text::{FILES_AT_A_TIME, Guess, TextFile, Warner};

/// What each file adds to the sample once that is full.
const ROWS_PER_FILE: usize = 4;

pub async fn infer_schema(
    session: &SessionConfig,
    store: &Arc<dyn ObjectStore>,
    files: &[ObjectMeta],
    dialect: &Arc<Dialect>,
) -> Result<Schema> {
    // The scan warns about what it skips.
    let quiet = Warner::default();
    let opening = files
        .iter()
        .map(|file| open(store, file, dialect, &[], &quiet));
    let mut opened = stream::iter(opening.collect::<Vec<_>>()).buffered(FILES_AT_A_TIME);
    let (mut names, mut guesses) = (Vec::<String>::new(), Vec::<Guess>::new());
    let (mut budget, mut first) = (dialect.sample_rows, None);
    while let Some((file, layout)) = opened.try_next().await? {
        let own = column_names(&layout);
        let known = positions(&names, &own);
        if own.is_empty() {
            continue;
        }
        let name = file.name();
        let other = first.get_or_insert_with(|| name.clone());
        if !names.is_empty() && known.iter().all(Option::is_none) {
            return Err(
                Error::new(format!("the files {other} and {name} share no column name"))
                    .hint("if their first rows are data, add OPTIONS (has_header false)"),
            );
        }
        let places = own.into_iter().zip(known).map(|(name, known)| {
            known.unwrap_or_else(|| {
                names.push(name);
                names.len() - 1
            })
        });
        let places: Vec<_> = places.collect();
        guesses.resize_with(names.len(), Guess::default);
        // As in DataFusion, a sample of no rows makes every column text.
        if dialect.sample_rows > 0 {
            let (body, rows) = (Body::new(layout, dialect)?, budget.max(ROWS_PER_FILE));
            budget = budget.saturating_sub(sample(file, &body, rows, &places, &mut guesses).await?);
        }
    }
    let fields = names.iter().zip(guesses).map(|(name, guess)| {
        let data_type = guess.data_type(name, session);
        Field::new(name, data_type.unwrap_or(DataType::Utf8), true)
    });
    Ok(Schema::new(fields.collect::<Vec<_>>()))
}

/// Adds up to `limit` rows to the guesses at `places`, and returns how many there were.
async fn sample(
    mut file: TextFile,
    body: &Body,
    limit: usize,
    places: &[usize],
    guesses: &mut [Guess],
) -> Result<usize> {
    let mut count = 0;
    while count < limit {
        let added = file.next(|window| {
            Ok(body.rows(window, limit - count)?.map(|rows| {
                for (index, place) in places.iter().enumerate() {
                    for value in body.column(&rows, index, false).into_iter().flatten() {
                        guesses[*place].add(value, body.dialect.decimal_comma);
                    }
                }
                rows.offsets.len()
            }))
        });
        match added.await? {
            Some(added) => count += added,
            None => break,
        }
    }
    Ok(count)
}
