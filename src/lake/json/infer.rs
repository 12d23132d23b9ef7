//! The columns of a table that declares none: the keys of a sample of its objects.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Fields, Schema};
use datafusion::prelude::SessionConfig;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::{ObjectMeta, ObjectStore};

use super::Dialect;
use super::objects::{Members, Objects, elements, members};
use crate::error::Result;
use crate::lake::text::{FILES_AT_A_TIME, Guess, Warner};

const SAMPLE_FILES: usize = 64;
/// Objects leave keys out, so the sample is larger than that of CSV. The files share it.
const SAMPLE_ROWS: usize = 20_000;
const FEWEST_ROWS_PER_FILE: usize = 1000;
/// Beyond these, a file gives only its fewest rows. Where keys are ids, each would add a column.
const AMPLE_BYTES: usize = 16 << 20;
const AMPLE_KEYS: usize = 1000;
/// Values that are nested deeper stay text, which bounds the recursion of every later step.
const DEEPEST: usize = 32;

pub async fn infer_schema(
    session: &SessionConfig,
    store: &Arc<dyn ObjectStore>,
    files: &[ObjectMeta],
    dialect: &Dialect,
) -> Result<Schema> {
    let sample = files
        .iter()
        .step_by(files.len().div_ceil(SAMPLE_FILES).max(1));
    let share = (SAMPLE_ROWS / sample.len().max(1)).max(FEWEST_ROWS_PER_FILE);
    let (limit, quiet) = (dialect.sample_rows.unwrap_or(share), Warner::default());
    let opening: Vec<_> = sample
        .map(|file| dialect.open(store, file, &quiet))
        .collect();
    let mut opened = stream::iter(opening).buffered(FILES_AT_A_TIME);
    let (mut keys, mut bytes) = (Keys::default(), 0);
    while let Some(mut file) = opened.try_next().await? {
        let (mut objects, mut count) = (Objects::default(), 0);
        file.next(|window| {
            while count < limit {
                let Some((text, object)) = objects.next(window)? else {
                    return Ok(None);
                };
                keys.add(object, 0);
                (count, bytes) = (count + 1, bytes + text.len());
                if dialect.sample_rows.is_none()
                    && count % FEWEST_ROWS_PER_FILE == 0
                    && (bytes > AMPLE_BYTES || keys.count() > AMPLE_KEYS)
                {
                    break;
                }
            }
            Ok(Some(()))
        })
        .await?;
    }
    Ok(Schema::new(keys.fields("", session)))
}

/// What the values of one key have been so far.
#[derive(Default)]
enum Shape {
    #[default]
    Null,
    /// Also a mixture of shapes, which is read as text.
    Scalar(Guess),
    List(Box<Shape>),
    Object(Keys),
}

#[derive(Default)]
struct Keys {
    shapes: Vec<(String, Shape)>,
    indexes: HashMap<String, usize>,
}

impl Keys {
    fn add(&mut self, Members(mut members): Members, depth: usize) {
        // DataFusion's order of columns, which rules rely on: those that an object adds, by name.
        if members
            .iter()
            .any(|(key, _)| !self.indexes.contains_key(&**key))
        {
            members.sort();
        }
        for (key, value) in members {
            let index = self.indexes.get(&*key).copied().unwrap_or_else(|| {
                self.indexes.insert(key.to_string(), self.shapes.len());
                self.shapes.push((key.into_owned(), Shape::Null));
                self.shapes.len() - 1
            });
            self.shapes[index].1.add(value, depth + 1);
        }
    }

    /// At any depth.
    fn count(&self) -> usize {
        let keys = self.shapes.iter().map(|(_, shape)| 1 + shape.keys_within());
        keys.sum()
    }

    fn fields(&self, prefix: &str, session: &SessionConfig) -> Fields {
        let field = |(key, shape): &(String, Shape)| {
            Field::new(
                key,
                shape.data_type(&format!("{prefix}{key}"), session),
                true,
            )
        };
        self.shapes.iter().map(field).collect()
    }
}

impl Shape {
    fn add(&mut self, value: &str, depth: usize) {
        let first = value.as_bytes()[0];
        if let Self::Null = self {
            *self = match first {
                b'n' => Self::Null,
                b'[' if depth < DEEPEST => Self::List(Box::default()),
                b'{' if depth < DEEPEST => Self::Object(Keys::default()),
                _ => Self::Scalar(Guess::default()),
            };
        }
        match (&mut *self, first) {
            (_, b'n') => {}
            (Self::List(items), b'[') if let Some(list) = elements(value) => {
                list.for_each(|item| items.add(item, depth + 1));
            }
            (Self::Object(keys), b'{') if let Some(object) = members(value) => {
                keys.add(object, depth);
            }
            (Self::Scalar(guess), b'"' | b'[' | b'{') => guess.add_text(),
            (Self::Scalar(guess), _) => guess.add(value, false),
            _ => {
                let mut text = Guess::default();
                text.add_text();
                *self = Self::Scalar(text);
            }
        }
    }

    fn keys_within(&self) -> usize {
        match self {
            Self::Null | Self::Scalar(_) => 0,
            Self::List(items) => items.keys_within(),
            Self::Object(keys) => keys.count(),
        }
    }

    fn data_type(&self, name: &str, session: &SessionConfig) -> DataType {
        match self {
            Self::Null => DataType::Null,
            Self::Scalar(guess) => guess.data_type(name, session).unwrap_or(DataType::Null),
            Self::List(items) => DataType::new_list(items.data_type(name, session), true),
            Self::Object(keys) => DataType::Struct(keys.fields(&format!("{name}."), session)),
        }
    }
}
