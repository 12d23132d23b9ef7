//! One schema for files that differ: columns are matched by name, and types are widened.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, Fields, IntervalUnit, Schema, SchemaRef};
use datafusion::common::Statistics;
use datafusion::common::stats::Precision;

use crate::error::{Error, Result};
use crate::model::common_type;

/// The schema that holds the rows of all `files`. `name` says how messages call the n-th.
pub fn merge(files: &[SchemaRef], name: impl Fn(usize) -> String) -> Result<Schema> {
    let Some(first) = files.first() else {
        return Ok(Schema::empty());
    };
    let mut merged = first.fields().clone();
    for (index, file) in files.iter().enumerate().skip(1) {
        if file.fields() == &merged {
            continue;
        }
        merged = merge_fields(&merged, file.fields()).map_err(|ours| {
            let clashes = |field: &&FieldRef| match field.name() == ours.name() {
                true => widen(field.data_type(), ours.data_type()).is_none(),
                false => field.name().eq_ignore_ascii_case(ours.name()),
            };
            let other = (0..index).find_map(|i| Some((i, files[i].fields().iter().find(clashes)?)));
            let (other, theirs) = other.unwrap_or((0, &ours));
            let describe = |field: &Field| format!("\"{}\" {}", field.name(), field.data_type());
            Error::new(format!(
                "the file {} has the column {}, but {} has {}",
                name(other),
                describe(theirs),
                name(index),
                describe(&ours)
            ))
            .hint("declare the table's columns, or make a table of each kind of file")
        })?;
    }
    Ok(Schema::new_with_metadata(merged, first.metadata().clone()))
}

/// Words that complete "the file…", and a hint.
pub type Misfit = (String, &'static str);

const CREATE_AGAIN: &str = "create the table again, so that it fits every file";

/// Checks that reading `file` as `table` loses nothing unnoticed.
pub fn check(file: &Schema, table: &Schema, inferred: bool) -> Result<(), Misfit> {
    check_case(file, table)?;
    let mut shared = table.fields().is_empty();
    for column in table.fields() {
        let Some((_, field)) = file.fields().find(column.name()) else {
            continue;
        };
        shared = true;
        let (name, wanted, found) = (column.name(), column.data_type(), field.data_type());
        // Nobody declares a column that can only be NULL.
        if (inferred || wanted.is_null()) && !holds(wanted, found) {
            let what = format!("has the column \"{name}\" as {found}, and the table as {wanted}");
            return Err((what, CREATE_AGAIN));
        }
    }
    let what = "has none of the table's columns".to_owned();
    shared
        .then_some(())
        .ok_or((what, "check the location and the columns' names"))
}

/// Whether a column of the type `wanted` keeps every value of the type `found`.
fn holds(wanted: &DataType, found: &DataType) -> bool {
    use DataType::{Dictionary, LargeList, List, Struct};
    match (wanted, found) {
        (Dictionary(_, wanted), _) => holds(wanted, found),
        (_, Dictionary(_, found)) => holds(wanted, found),
        // Like a new column, a new field is not part of the table.
        (Struct(wanted), Struct(found)) => {
            wanted.iter().all(|ours| match found.find(ours.name()) {
                Some((_, theirs)) => holds(ours.data_type(), theirs.data_type()),
                None => other_case(found, wanted, ours.name()).is_none(),
            })
        }
        (List(wanted) | LargeList(wanted), List(found) | LargeList(found)) => {
            holds(wanted.data_type(), found.data_type())
        }
        _ => widen(wanted, found).is_some_and(|wide| wide == *wanted || is_text(wanted)),
    }
}

/// Checks that `file` has no NULL where `table` allows none: planning drops a test for NULL there.
pub fn check_nulls(file: &Schema, table: &Schema, statistics: &Statistics) -> Result<(), Misfit> {
    for (column, statistics) in table.fields().iter().zip(&statistics.column_statistics) {
        let own = file.fields().find(column.name());
        let is_required = own.is_some_and(|(_, own)| !own.is_nullable());
        if !column.is_nullable() && !is_required && statistics.null_count != Precision::Exact(0) {
            let name = column.name();
            let what = format!("may have NULL in the column \"{name}\", which the table forbids");
            return Err((what, CREATE_AGAIN));
        }
    }
    Ok(())
}

/// Checks that no column would be all NULL because `file` spells it in another letter case.
fn check_case(file: &Schema, table: &Schema) -> Result<(), Misfit> {
    let names = table.fields().iter().map(|column| column.name());
    for name in names.filter(|name| file.fields().find(name).is_none()) {
        if let Some(alike) = other_case(file.fields(), table.fields(), name) {
            let what = format!("has no column \"{name}\", but it has \"{}\"", alike.name());
            return Err((what, "a name keeps its capitals only in double quotes"));
        }
    }
    Ok(())
}

/// A field of `among` that is `name` in another letter case, and that `known` lacks.
fn other_case<'a>(among: &'a Fields, known: &Fields, name: &str) -> Option<&'a FieldRef> {
    let alike = |field: &&FieldRef| field.name().eq_ignore_ascii_case(name);
    (among.iter().filter(alike)).find(|field| known.find(field.name()).is_none())
}

/// The error is the field of `new` that does not fit.
fn merge_fields(known: &Fields, new: &Fields) -> Result<Fields, FieldRef> {
    let optional = |field: &FieldRef| field.as_ref().clone().with_nullable(true);
    let mut merged = Vec::new();
    for field in known {
        merged.push(match new.find(field.name()) {
            Some((_, other)) => merge_field(field, other).ok_or_else(|| other.clone())?,
            None if let Some(alike) = other_case(new, known, field.name()) => {
                return Err(alike.clone());
            }
            None => optional(field),
        });
    }
    merged.extend(
        new.iter()
            .filter(|f| known.find(f.name()).is_none())
            .map(optional),
    );
    Ok(merged.into())
}

fn merge_field(a: &Field, b: &Field) -> Option<Field> {
    let data_type = widen(a.data_type(), b.data_type())?;
    let nullable = a.is_nullable() || b.is_nullable();
    Some(a.clone().with_data_type(data_type).with_nullable(nullable))
}

fn is_text(data_type: &DataType) -> bool {
    data_type.is_string() || data_type.is_binary()
}

fn widen(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::{Dictionary, Float64, Interval, LargeList, List, Null, Struct};
    // A double holds every integer of up to 32 bits.
    let exact = |t: &DataType| t.is_floating() || t.is_integer() && t.primitive_width() < Some(8);
    match (a, b) {
        _ if a == b => Some(a.clone()),
        (Null, other) | (other, Null) => Some(other.clone()),
        (Dictionary(_, values), other) | (other, Dictionary(_, values)) => widen(values, other),
        _ if a.is_string() && b.is_string() => Some(DataType::Utf8View),
        _ if a.is_binary() && b.is_binary() => Some(DataType::BinaryView),
        (Interval(_), Interval(_)) => Some(Interval(IntervalUnit::MonthDayNano)),
        (Struct(a), Struct(b)) => merge_fields(a, b).ok().map(Struct),
        (List(a) | LargeList(a), List(b) | LargeList(b)) => {
            Some(List(Arc::new(merge_field(a, b)?)))
        }
        _ => common_type(a, b).or_else(|| (exact(a) && exact(b)).then_some(Float64)),
    }
}
