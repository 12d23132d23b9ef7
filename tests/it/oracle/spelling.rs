//! The SQL types and literals of a case. The oracle knows only text and small numbers, while the
//! engine meets those numbers in columns of many widths, as floats, or as timestamps.

use arrow::datatypes::{DataType, TimeUnit};
use rand::prelude::*;

use super::case::Type;

/// Marks a text that reads as a number, so that the oracle can tell the two apart.
const QUOTE: char = '`';

/// What the numbers of a case are to the engine.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Numbers {
    #[default]
    Exact,
    /// `n` is `n + 0.5`.
    Float,
    /// `n` is so many seconds into a day.
    Timestamp,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Spelling {
    pub numbers: Numbers,
    /// Picks the width of each column. With zero, all have the first.
    salt: usize,
}

/// A column of the source or the target table with this index.
#[derive(Clone, Copy)]
pub enum Place {
    Source(usize, usize),
    Target(usize, usize),
}

impl Spelling {
    pub fn random(rng: &mut StdRng) -> Self {
        use Numbers::{Exact, Float, Timestamp};
        Self {
            numbers: *[Exact, Exact, Exact, Float, Timestamp].choose(rng).unwrap(),
            // Some shortcuts of the engine need columns of one type.
            salt: rng.random_range(0..100) * usize::from(rng.random_bool(0.6)),
        }
    }

    /// The column's type in SQL, and in Arrow.
    pub fn column(self, ty: Type, place: Place) -> (&'static str, DataType) {
        use DataType::*;
        let widths = match (ty, self.numbers) {
            (Type::Text, _) => vec![("VARCHAR", Utf8View)],
            (Type::Surrogate, _) => vec![("SURROGATE", FixedSizeBinary(16))],
            (_, Numbers::Exact) => vec![
                ("BIGINT", Int64),
                ("INT", Int32),
                ("DECIMAL(12, 2)", Decimal128(12, 2)),
                ("SMALLINT", Int16),
                ("BIGINT UNSIGNED", UInt64),
            ],
            (_, Numbers::Float) => vec![("DOUBLE", Float64), ("REAL", Float32)],
            (_, Numbers::Timestamp) => vec![
                ("TIMESTAMP(6)", Timestamp(TimeUnit::Microsecond, None)),
                ("TIMESTAMP(3)", Timestamp(TimeUnit::Millisecond, None)),
                ("TIMESTAMP(9)", Timestamp(TimeUnit::Nanosecond, None)),
            ],
        };
        let number = match place {
            Place::Source(table, column) => 1 + table + column,
            Place::Target(table, column) => 2 + 3 * table + column,
        };
        widths[number * self.salt / 7 % widths.len()].clone()
    }

    /// The oracle's constant as a text that casts to its column's type.
    pub fn text(self, constant: &str) -> String {
        match (constant.parse::<usize>(), self.numbers) {
            (Err(_), _) => constant.replace(QUOTE, ""),
            (Ok(n), Numbers::Exact) => n.to_string(),
            (Ok(n), Numbers::Float) => format!("{n}.5"),
            (Ok(n), Numbers::Timestamp) => {
                format!(
                    "2020-01-01T{:02}:{:02}:{:02}",
                    n / 3600,
                    n / 60 % 60,
                    n % 60
                )
            }
        }
    }

    pub fn literal(self, constant: &str, in_rule: bool) -> String {
        let text = self.text(constant);
        match (constant.parse::<usize>(), self.numbers) {
            (Ok(_), Numbers::Exact | Numbers::Float) => text,
            (Ok(_), Numbers::Timestamp) if !in_rule => format!("TIMESTAMP '{text}'"),
            _ => format!("'{text}'"),
        }
    }

    /// The oracle's constant for a value as the engine prints it.
    pub fn constant(self, ty: Type, printed: &str) -> String {
        if ty == Type::Text {
            return printed
                .parse::<usize>()
                .map_or(printed.to_owned(), |_| numeric_text(printed));
        }
        let number = match self.numbers {
            Numbers::Exact => printed.trim_end_matches(".00").parse::<usize>().ok(),
            Numbers::Float => printed.strip_suffix(".5").and_then(|n| n.parse().ok()),
            Numbers::Timestamp => printed.strip_prefix("2020-01-01T").and_then(|time| {
                let mut parts = time.split(':').map(str::parse::<usize>);
                parts.try_fold(0, |seconds, part| Some(seconds * 60 + part.ok()?))
            }),
        };
        number.map_or(format!("the misread {printed}"), |n| n.to_string())
    }
}

/// The oracle's constant for the text `digits`.
pub fn numeric_text(digits: &str) -> String {
    format!("{QUOTE}{digits}{QUOTE}")
}
