//! Errors and warnings about a file, before they are known by its name and line.

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::Arc;

use arrow::error::ArrowError;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion::prelude::SessionConfig;
use parking_lot::Mutex;

use crate::error::Error;
use crate::warnings::{self, WarningKind};

/// A table may have thousands of files that all lose the same thing.
pub(super) const WARNINGS_PER_LOSS: usize = 5;

#[derive(Debug, Clone)]
pub struct Fault {
    /// A byte offset in the window that was being read.
    pub(super) offset: Option<usize>,
    what: String,
    hint: Option<String>,
}

impl Fault {
    pub fn new(what: impl Into<String>) -> Self {
        Self {
            offset: None,
            what: what.into(),
            hint: None,
        }
    }

    pub fn at(mut self, offset: usize) -> Self {
        self.offset = Some(offset);
        self
    }

    pub fn hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }

    pub(super) fn error(self, place: &str) -> Error {
        let error = Error::new(format!("cannot read {place}: {}", self.what));
        self.hint.into_iter().fold(error, Error::hint)
    }

    pub(super) fn warning(self, place: &str) -> String {
        let hint = self.hint.map(|hint| format!("\nhint: {hint}"));
        format!("{place}: {}{}", self.what, hint.unwrap_or_default())
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.what)
    }
}

impl std::error::Error for Fault {}

impl From<ArrowError> for Fault {
    fn from(error: ArrowError) -> Self {
        Self::new(error.to_string())
    }
}

/// What a reader may leave out or change, provided that it warns.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Loss {
    Title,
    Header,
    Row,
    Quote,
    Column,
    Digits,
}

impl Loss {
    fn topic(self) -> &'static str {
        match self {
            Self::Title => "skipped titles",
            Self::Header => "headers",
            Self::Row => "skipped rows",
            Self::Quote => "quoted line breaks",
            Self::Column => "values that are not read",
            Self::Digits => "lost digits",
        }
    }
}

/// Passes on the warnings of one scan, whose partitions share it. The default drops them.
#[derive(Debug, Clone, Default)]
pub struct Warner {
    session: Option<SessionConfig>,
    /// Where an executor of a cluster, which has no session, leaves them for the client.
    metrics: ExecutionPlanMetricsSet,
    /// For each loss, the files and columns that have been warned about.
    raised: Arc<Mutex<HashMap<Loss, HashSet<String>>>>,
}

impl Warner {
    pub fn of_session(session: &SessionConfig) -> Self {
        Self {
            session: Some(session.clone()),
            ..Self::default()
        }
    }

    pub fn with_metrics(mut self, metrics: &ExecutionPlanMetricsSet) -> Self {
        self.metrics = metrics.clone();
        self
    }

    /// Warns once for each `subject`.
    pub(super) fn warn(&self, loss: Loss, subject: String, text: impl FnOnce() -> String) {
        let mut raised = self.raised.lock();
        let subjects = raised.entry(loss).or_default();
        if subjects.len() > WARNINGS_PER_LOSS || !subjects.insert(subject) {
            return;
        }
        let text = match subjects.len() > WARNINGS_PER_LOSS {
            true => format!("further warnings about {} are left out", loss.topic()),
            false => text(),
        };
        match &self.session {
            Some(session) => warnings::warn(session, WarningKind::SourceFile, text),
            None => warnings::to_metrics(&self.metrics, WarningKind::SourceFile, &text),
        }
    }
}

/// A value or a line, cut to a length that suits a message.
pub fn excerpt(text: &str) -> String {
    let short: String = text.chars().take(60).flat_map(char::escape_debug).collect();
    let short = short.replace("\\\"", "\"").replace("\\'", "'");
    let more = if text.chars().nth(60).is_some() {
        "…"
    } else {
        ""
    };
    format!("'{short}{more}'")
}
