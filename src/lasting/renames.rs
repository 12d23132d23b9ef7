//! Puts ids in the place of labels: in columns of labels, and in text that spells them.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray};
use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::execution::memory_pool::MemoryReservation;
use futures::StreamExt;
use hashbrown::{HashMap, HashSet};

use super::buckets::Buckets;
use super::records::Rename;
use crate::error::Result;
use crate::label;
use crate::model::LABEL_TYPE;
use crate::output::streams::{self, Rows};

/// What a rename takes in a hash table that has just grown.
const ENTRY_BYTES: usize = 76;

type Map = HashMap<u128, u128>;

pub struct Renames(pub(super) Buckets<Rename>);

/// The renames of some buckets, in memory.
struct Slice {
    map: Map,
    _reservation: MemoryReservation,
}

impl Renames {
    /// Adds a renamed copy of each of `columns` after the columns of `schema`.
    ///
    /// If the renames do not fit in memory, the rows pass by one slice of them after another. Each
    /// looks up the original, because one value's id may be another's label.
    pub(super) async fn append(
        &self,
        mut rows: Vec<Rows>,
        schema: &Schema,
        columns: &[usize],
    ) -> Result<Vec<Rows>> {
        let fields = (0..schema.fields().len()).chain(columns.iter().copied());
        let field = |(number, column): (usize, usize)| {
            let data_type = schema.field(column).data_type().clone();
            Field::new(number.to_string(), data_type, true)
        };
        let wider = Arc::new(Schema::new(Vec::from_iter(fields.enumerate().map(field))));
        for (pass, buckets) in self.slices().into_iter().enumerate() {
            if pass > 0 {
                let state = &self.0.scratch().state;
                let (_, waiting) = streams::hold(state, Arc::clone(&wider), rows, 0).await?;
                rows = streams::read(state, &*waiting, None).await?;
            }
            let slice = Arc::new(self.load(buckets)?);
            let renamed = |rows: Rows| {
                let (slice, wider) = (Arc::clone(&slice), Arc::clone(&wider));
                let columns = columns.to_vec();
                (rows.map(move |batch| slice.rename(&batch?, &columns, &wider))).boxed()
            };
            rows = rows.into_iter().map(renamed).collect();
        }
        Ok(rows)
    }

    /// Gives each of a few `ids` the label that it stands for.
    pub fn undo(&self, ids: &ArrayRef) -> Result<ArrayRef> {
        let wanted = label::cells(ids).iter().copied().map(u128::from_be_bytes);
        let wanted = HashSet::<_>::from_iter(wanted);
        let labels = self.select(|from, to| wanted.contains(&to).then_some((to, from)))?;
        Ok(rename_labels(&labels, ids, ids))
    }

    /// Renames the labels that a few messages spell.
    pub fn apply_to_texts(&self, texts: Vec<&mut String>) -> Result<()> {
        let spelled = texts.iter().flat_map(|text| label::spelled_in(text));
        let wanted = HashSet::<_>::from_iter(spelled.map(|(_, label)| label));
        if !wanted.is_empty() {
            let ids = self.select(|from, to| wanted.contains(&from).then_some((from, to)))?;
            for text in texts {
                *text = rename_words(&ids, text, text);
            }
        }
        Ok(())
    }

    fn select(&self, entry: impl Fn(u128, u128) -> Option<(u128, u128)>) -> Result<Map> {
        let mut map = Map::new();
        for bucket in 0..self.0.scratch().buckets {
            self.0.read(bucket, |rename| {
                map.extend(entry(rename.from, rename.to));
                Ok(())
            })?;
        }
        Ok(map)
    }

    /// At least one range of buckets, each of which fits a quarter of the memory.
    fn slices(&self) -> Vec<Range<usize>> {
        let scratch = self.0.scratch();
        let (mut slices, mut start, mut size) = (Vec::new(), 0, 0);
        for bucket in 0..scratch.buckets {
            let more = self.0.count(bucket) * ENTRY_BYTES;
            if size > 0 && size + more > scratch.limit / 4 {
                slices.push(start..bucket);
                (start, size) = (bucket, 0);
            }
            size += more;
        }
        slices.push(start..scratch.buckets);
        slices
    }

    fn load(&self, buckets: Range<usize>) -> Result<Slice> {
        let count = buckets.clone().map(|bucket| self.0.count(bucket)).sum();
        let (mut map, reservation) = (Map::with_capacity(count), self.0.scratch().reservation());
        reservation.grow(map.allocation_size());
        for bucket in buckets {
            self.0.read(bucket, |rename| {
                map.insert(rename.from, rename.to);
                Ok(())
            })?;
        }
        Ok(Slice {
            map,
            _reservation: reservation,
        })
    }
}

impl Slice {
    /// `batch` has the copies of `columns` already if it has passed another slice.
    fn rename(
        &self,
        batch: &RecordBatch,
        columns: &[usize],
        wider: &SchemaRef,
    ) -> Result<RecordBatch> {
        let width = wider.fields().len() - columns.len();
        let mut arrays = batch.columns()[..width].to_vec();
        for (copy, &column) in (width..).zip(columns) {
            let original = batch.column(column);
            let current = batch.columns().get(copy).unwrap_or(original);
            arrays.push(match original.data_type() {
                _ if self.map.is_empty() => Arc::clone(current),
                &LABEL_TYPE => rename_labels(&self.map, original, current),
                _ => rename_texts(&self.map, original, current),
            });
        }
        Ok(RecordBatch::try_new(Arc::clone(wider), arrays)?)
    }
}

/// `current`, but where `map` has the label that `original` has in that row.
fn rename_labels(map: &Map, original: &ArrayRef, current: &ArrayRef) -> ArrayRef {
    let rename = |(original, current): (&[u8; 16], &[u8; 16])| {
        let id = map.get(&u128::from_be_bytes(*original));
        id.map_or(*current, |id| id.to_be_bytes())
    };
    let cells = label::cells(original).iter().zip(label::cells(current));
    label::array(cells.map(rename).collect(), original)
}

fn rename_texts(map: &Map, original: &ArrayRef, current: &ArrayRef) -> ArrayRef {
    let texts = (original.as_string::<i32>().iter()).zip(current.as_string::<i32>());
    let texts = texts.map(|(original, current)| Some(rename_words(map, original?, current?)));
    Arc::new(StringArray::from_iter(texts))
}

/// The two texts differ only in their labels, which all have one length.
fn rename_words(map: &Map, original: &str, current: &str) -> String {
    let mut text = current.to_owned();
    for (start, label) in label::spelled_in(original) {
        if let Some(id) = map.get(&label) {
            let digits = format!("{id:032x}");
            text.replace_range(start..start + digits.len(), &digits);
        }
    }
    text
}
