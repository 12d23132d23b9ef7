//! What the checks found, as rows, warnings and an error.

use std::fmt::Write;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray, UInt64Array};

use crate::error::{Error, Result};

const LISTED: usize = 20;
const SAMPLE_CHARACTERS: usize = 600;

pub struct Verdict {
    /// A row per check: `kind`, `name`, `status`, `violations` and `detail`.
    pub report: RecordBatch,
    /// The checks that could not be decided.
    pub warnings: Vec<String>,
    /// The violations, if there are any.
    pub failure: Option<Error>,
}

pub struct Check {
    pub kind: &'static str,
    pub name: String,
    pub finding: Finding,
}

#[derive(Default)]
pub struct Finding {
    violations: u64,
    sample: Option<String>,
    /// Why there may be violations besides those counted.
    doubt: Option<String>,
}

impl Finding {
    /// So many violations, one of which `sample` describes.
    pub fn violated(violations: u64, sample: &str) -> Self {
        Self {
            violations,
            sample: Some(shorten(sample)),
            doubt: None,
        }
    }

    pub fn undecided(reason: impl Into<String>) -> Self {
        Self {
            doubt: Some(reason.into()),
            ..Self::default()
        }
    }

    /// Undecided because the result was written without the labels of `column`.
    pub fn needs_labels(column: &str) -> Self {
        Self::undecided(format!(
            "the unknowns in {column} have no labels; chase with labels 'linked' or 'all'"
        ))
    }

    pub fn add(&mut self, other: Self) {
        self.violations += other.violations;
        self.sample = self.sample.take().or(other.sample);
        self.doubt = self.doubt.take().or(other.doubt);
    }

    pub fn is_violated(&self) -> bool {
        self.violations > 0
    }

    pub fn holds(&self) -> bool {
        !self.is_violated() && self.doubt.is_none()
    }

    fn status(&self) -> &'static str {
        match (self.is_violated(), self.holds()) {
            (true, _) => "violated",
            (_, true) => "ok",
            _ => "undecided",
        }
    }

    fn detail(&self) -> Option<&str> {
        self.sample.as_deref().or(self.doubt.as_deref())
    }
}

fn shorten(sample: &str) -> String {
    match sample.char_indices().nth(SAMPLE_CHARACTERS) {
        Some((end, _)) => format!("{}...", &sample[..end]),
        None => sample.to_owned(),
    }
}

impl Verdict {
    pub fn new(checks: &[Check]) -> Result<Self> {
        let text = |cell: fn(&Check) -> Option<&str>| -> ArrayRef {
            Arc::new(checks.iter().map(cell).collect::<StringArray>())
        };
        let counts = UInt64Array::from_iter_values(checks.iter().map(|c| c.finding.violations));
        let report = RecordBatch::try_from_iter_with_nullable([
            ("kind", text(|check| Some(check.kind)), false),
            ("name", text(|check| Some(&check.name)), false),
            ("status", text(|check| Some(check.finding.status())), false),
            ("violations", Arc::new(counts), false),
            ("detail", text(|check| check.finding.detail()), true),
        ])?;
        let undecided = list(checks, "undecided");
        Ok(Self {
            report,
            warnings: Vec::from_iter(undecided.map(|list| format!("VERIFY cannot decide:{list}"))),
            failure: list(checks, "violated")
                .map(|list| Error::new(format!("the result violates its definitions:{list}"))),
        })
    }
}

/// A line for each of the first checks that have `status`, if any has.
fn list(checks: &[Check], status: &str) -> Option<String> {
    let mut chosen = checks.iter().filter(|c| c.finding.status() == status);
    let mut lines = String::new();
    for check in chosen.by_ref().take(LISTED) {
        let count = match check.finding.violations {
            0 => String::new(),
            1 => "1 violation: ".to_owned(),
            many => format!("{many} violations, such as: "),
        };
        let detail = check.finding.detail().unwrap_or_default();
        let _ = write!(lines, "\n  {} {}: {count}{detail}", check.kind, check.name);
    }
    if let more @ 1.. = chosen.count() {
        let _ = write!(lines, "\n  and {more} more");
    }
    (!lines.is_empty()).then_some(lines)
}
