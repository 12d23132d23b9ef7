//! The statements that an import makes, and the tables that both formats describe.

use std::fmt;
use std::sync::Arc;

use crate::error::Error;
use crate::sql::quote_name;

#[derive(Default)]
pub struct Imported {
    pub script: String,
    /// For each statement of the script, the place in the imported files that it came from.
    pub places: Vec<Place>,
    pub warnings: Vec<String>,
}

impl Imported {
    pub(super) fn push(&mut self, place: &Place, statement: &str) {
        self.script.push_str(statement);
        self.script.push_str(";\n");
        self.places.push(place.clone());
    }
}

/// A line of an imported file.
#[derive(Debug, Clone)]
pub struct Place {
    pub file: Arc<str>,
    pub line: usize,
}

impl Place {
    pub(super) fn error(&self, message: impl fmt::Display) -> Error {
        Error::new(format!("{self}: {message}"))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)
    }
}

pub struct Relation {
    pub name: String,
    pub attributes: Vec<Attribute>,
    pub place: Place,
}

pub struct Attribute {
    pub name: String,
    pub sql_type: String,
}

impl Relation {
    /// The columns with their types, as `CREATE TABLE` lists them.
    pub fn columns(&self) -> String {
        let column = |a: &Attribute| format!("{} {}", quote_name(&a.name), a.sql_type);
        list(self.attributes.iter().map(column))
    }
}

pub fn list(items: impl IntoIterator<Item = String>) -> String {
    items.into_iter().collect::<Vec<_>>().join(", ")
}

/// `wanted`, or the first of `wanted_2`, `wanted_3` and so on that is free.
pub fn free_name(wanted: &str, mut is_free: impl FnMut(&str) -> bool) -> String {
    let (mut name, mut number) = (wanted.to_owned(), 1);
    while !is_free(&name) {
        number += 1;
        name = format!("{wanted}_{number}");
    }
    name
}
