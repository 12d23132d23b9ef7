//! Makes arrays of JSON values, which are slices of the window as they are written.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{ArrayRef, ListArray, NullArray, RecordBatch, StructArray};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType, Field, FieldRef, Fields};
use foldhash::HashMap;

use super::objects::{Members, Objects, elements, members};
use super::scalars;
use crate::lake::text::{Column, Fault, Loss, Scan, Typing, Window, excerpt};

/// The next rows of the window; `None` if it has no whole one left.
pub fn batch(
    scan: &Scan,
    objects: &mut Objects,
    window: &mut Window,
) -> Result<Option<RecordBatch>, Fault> {
    let mut columns = Columns::new(scan.schema.fields(), &scan.projection, "", &scan.typing);
    while columns.offsets.len() < scan.batch_size
        && let Some((text, members)) = objects.next(window)?
    {
        columns.push(offset(text, window), members, window)?;
    }
    match columns.offsets.len() {
        0 => Ok(None),
        rows => scan.batch(columns.arrays(window)?, rows).map(Some),
    }
}

/// Where a slice of the window starts.
fn offset(slice: &str, window: &Window) -> usize {
    slice.as_ptr().addr() - window.text.as_ptr().addr()
}

/// The values of many objects, by key: a table's rows, or those of a struct.
struct Columns<'a, 'w> {
    fields: &'a Fields,
    wanted: &'a [usize],
    /// What comes before a field's name in messages, as `address.`.
    prefix: &'a str,
    typing: &'a Typing,
    /// The field of each key that has occurred, if it has one.
    keys: HashMap<Cow<'w, str>, Option<usize>>,
    /// For each field that is wanted, its values up to the last object that has one.
    values: Vec<Option<Vec<Option<&'w str>>>>,
    offsets: Vec<usize>,
}

impl<'a, 'w> Columns<'a, 'w> {
    fn new(fields: &'a Fields, wanted: &'a [usize], prefix: &'a str, typing: &'a Typing) -> Self {
        let mut values = vec![None; fields.len()];
        for index in wanted {
            values[*index] = Some(Vec::new());
        }
        Self {
            fields,
            wanted,
            prefix,
            typing,
            keys: HashMap::default(),
            values,
            offsets: Vec::new(),
        }
    }

    fn push(
        &mut self,
        at: usize,
        object: Members<'w>,
        window: &mut Window<'w>,
    ) -> Result<(), Fault> {
        let (row, mut is_known) = (self.offsets.len(), object.0.is_empty());
        for (key, value) in &object.0 {
            let field = match self.keys.get(key) {
                Some(field) => *field,
                None => {
                    let field = self.find(key, &object, at, window)?;
                    self.keys.insert(key.clone(), field);
                    field
                }
            };
            is_known |= field.is_some();
            let Some(values) = field.and_then(|field| self.values[field].as_mut()) else {
                continue;
            };
            if let Some(Some(first)) = values.get(row).filter(|first| **first != Some(*value)) {
                let name = format!("{}{key}", self.prefix);
                window.warn(Loss::Column, &name, || repeated(&name, first, value).at(at));
            }
            values.resize(row, None);
            values.push(Some(*value).filter(|value| *value != "null"));
        }
        if !is_known && self.prefix.is_empty() && !self.typing.inferred {
            window.warn(Loss::Column, "", || {
                let keys = Vec::from_iter(object.0.iter().map(|(key, _)| &**key)).join(", ");
                let what = format!(
                    "none of the keys {} is a column, so the row is all NULL",
                    excerpt(&keys)
                );
                Fault::new(what).at(at).hint("check the declared columns")
            });
        }
        self.offsets.push(at);
        Ok(())
    }

    /// The field for a key. Only a declared table leaves keys out on purpose.
    fn find(
        &self,
        key: &str,
        object: &Members,
        at: usize,
        window: &mut Window,
    ) -> Result<Option<usize>, Fault> {
        if let Some((index, _)) = self.fields.find(key) {
            return Ok(Some(index));
        }
        let name = format!("{}{key}", self.prefix);
        if self.typing.inferred {
            window.warn(Loss::Column, &name, || {
                let what = format!("the key \"{name}\" is not read, as it was not in the sample");
                Fault::new(what)
                    .at(at)
                    .hint("declare the table's columns, or raise the option schema_infer_max_rec")
            });
            return Ok(None);
        }
        let mut columns = self.fields.iter().map(|field| field.name());
        let lacks = |column: &str| object.0.iter().all(|(key, _)| key != column);
        match columns.find(|column| column.eq_ignore_ascii_case(key) && lacks(column)) {
            Some(column) => {
                let what = format!(
                    "there is no key \"{}{column}\", but \"{name}\"",
                    self.prefix
                );
                Err(Fault::new(what)
                    .at(at)
                    .hint("a name keeps its capitals only in double quotes"))
            }
            None => Ok(None),
        }
    }

    fn arrays(mut self, window: &mut Window<'w>) -> Result<Vec<ArrayRef>, Fault> {
        let arrays = self.wanted.iter().map(|index| {
            let mut values = self.values[*index].take().unwrap_or_default();
            values.resize(self.offsets.len(), None);
            let field = self.fields[*index].as_ref();
            let field = field
                .clone()
                .with_name(format!("{}{}", self.prefix, field.name()));
            array(&field, &values, &self.offsets, self.typing, window)
        });
        arrays.collect()
    }
}

fn repeated(name: &str, first: &str, last: &str) -> Fault {
    let (first, last) = (excerpt(first), excerpt(last));
    Fault::new(format!(
        "an object has the key \"{name}\" twice, and {last} is read in place of {first}"
    ))
}

/// `parents` are the offsets of the objects or lists that hold the `values`, or lack them.
fn array<'w>(
    field: &Field,
    values: &[Option<&'w str>],
    parents: &[usize],
    typing: &Typing,
    window: &mut Window<'w>,
) -> Result<ArrayRef, Fault> {
    let own =
        |(value, parent): (&Option<&str>, &usize)| value.map_or(*parent, |it| offset(it, window));
    let offsets: Vec<_> = values.iter().zip(parents).map(own).collect();
    let column = Column {
        field,
        values,
        offsets: &offsets,
        decimal_comma: false,
        hint: |_| "declare the column as VARCHAR, which takes any value as it is written",
    };
    match field.data_type() {
        DataType::Null => match values.iter().position(Option::is_some) {
            Some(row) => Err(typing.misfit(&column, row)),
            None => Ok(Arc::new(NullArray::new(values.len()))),
        },
        DataType::Struct(fields) => structs(fields, values, &column, typing, window),
        DataType::List(item) => lists(item, values, &column, typing, window),
        _ => scalars::array(&column, typing, window),
    }
}

fn nulls(values: &[Option<&str>]) -> Option<NullBuffer> {
    Some(values.iter().map(Option::is_some).collect())
}

fn structs<'w>(
    fields: &Fields,
    values: &[Option<&'w str>],
    column: &Column,
    typing: &Typing,
    window: &mut Window<'w>,
) -> Result<ArrayRef, Fault> {
    let (all, prefix) = (
        Vec::from_iter(0..fields.len()),
        format!("{}.", column.field.name()),
    );
    let mut columns = Columns::new(fields, &all, &prefix, typing);
    for (row, value) in values.iter().enumerate() {
        let object = value.map_or(Some(Members(Vec::new())), members);
        let object = object.ok_or_else(|| typing.misfit(column, row))?;
        columns.push(column.offsets[row], object, window)?;
    }
    let (arrays, rows) = (columns.arrays(window)?, values.len());
    let array = StructArray::try_new_with_length(fields.clone(), arrays, nulls(values), rows)?;
    Ok(Arc::new(array))
}

fn lists<'w>(
    item: &FieldRef,
    values: &[Option<&'w str>],
    column: &Column,
    typing: &Typing,
    window: &mut Window<'w>,
) -> Result<ArrayRef, Fault> {
    let (mut items, mut parents, mut lengths) = (Vec::new(), Vec::new(), Vec::new());
    for (row, value) in values.iter().enumerate() {
        if let Some(list) = value {
            let list = elements(list).ok_or_else(|| typing.misfit(column, row))?;
            items.extend(list.map(|item| Some(item).filter(|item| *item != "null")));
        }
        lengths.push(items.len() - parents.len());
        parents.resize(items.len(), column.offsets[row]);
    }
    let named = item.as_ref().clone().with_name(column.field.name());
    let items = array(&named, &items, &parents, typing, window)?;
    let ends = OffsetBuffer::from_lengths(lengths);
    Ok(Arc::new(ListArray::try_new(
        Arc::clone(item),
        ends,
        items,
        nulls(values),
    )?))
}
