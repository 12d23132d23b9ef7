//! The one error type: what went wrong, where in the text, and what to do about it.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::error::ArrowError;
use datafusion::error::DataFusionError;

/// The result of every fallible call in this crate.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The kinds of failure that a caller may want to tell apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Two different constants must be equal, so no target satisfies the definitions.
    NoSolution,
    /// The memory limit is too small for the statement.
    OutOfMemory,
    /// Bad input, a failed `VERIFY`, or a fault in storage.
    Other,
}

/// The place in a script that an error is about.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pointer {
    /// Counted from 1.
    pub line: usize,
    /// In characters, counted from 1.
    pub column: usize,
    /// The place, the script's line and a marker below it, as the error prints them.
    pub excerpt: String,
}

/// A failed statement. Its `Display` form is meant for the person who wrote the statement.
#[derive(Clone)]
pub struct Error(Box<Inner>);

/// [`ErrorKind`] as this crate needs to tell it apart.
#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Plain(ErrorKind),
    /// One of DataFusion's operators ran out of memory.
    OperatorMemory,
    /// The ids of a chase are more than one memory holds.
    TooManyIds,
    /// A hopeful chase could not show that its guards hold. Another pass finds out why.
    Unproven,
}

#[derive(Clone)]
struct Inner {
    fault: Fault,
    message: String,
    hint: Option<String>,
    span: Option<Range<usize>>,
    pointer: Option<Pointer>,
    conflicts: Option<RecordBatch>,
    /// Given back to DataFusion as it came, because Ballista retries tasks by the kind of their error.
    cause: Option<Arc<DataFusionError>>,
}

impl Error {
    /// What kind of failure this is.
    pub fn kind(&self) -> ErrorKind {
        match self.0.fault {
            Fault::Plain(kind) => kind,
            Fault::OperatorMemory | Fault::TooManyIds => ErrorKind::OutOfMemory,
            Fault::Unproven => ErrorKind::Other,
        }
    }

    /// What went wrong, without the pointer and the hint.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// What to do about it, if there is advice.
    pub fn hint_text(&self) -> Option<&str> {
        self.0.hint.as_deref()
    }

    /// Where in the script it went wrong, if one place is to blame.
    pub fn pointer(&self) -> Option<&Pointer> {
        self.0.pointer.as_ref()
    }

    /// With [`ErrorKind::NoSolution`], the values that clashed, in the columns of `_conflicts`. These
    /// are the first 100,000 rows, in the order of all columns.
    pub fn conflicts(&self) -> Option<&RecordBatch> {
        self.0.conflicts.as_ref()
    }

    pub(crate) fn with_conflicts(mut self, rows: RecordBatch) -> Self {
        self.0.conflicts = Some(rows);
        self
    }

    /// Whether a join, sort or group-by ran out of memory, so that another plan may do better.
    pub(crate) fn is_operator_out_of_memory(&self) -> bool {
        self.0.fault == Fault::OperatorMemory
    }

    /// Whether the chase may succeed in steps.
    pub(crate) fn has_too_many_ids(&self) -> bool {
        self.0.fault == Fault::TooManyIds
    }

    pub(crate) fn of_too_many_ids(mut self) -> Self {
        self.0.fault = Fault::TooManyIds;
        self
    }

    pub(crate) fn unproven() -> Self {
        let mut error = Self::new("a guard may be broken");
        error.0.fault = Fault::Unproven;
        error
    }

    pub(crate) fn is_unproven(&self) -> bool {
        self.0.fault == Fault::Unproven
    }

    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self(Box::new(Inner {
            fault: Fault::Plain(ErrorKind::Other),
            message: message.into(),
            hint: None,
            span: None,
            pointer: None,
            conflicts: None,
            cause: None,
        }))
    }

    pub(crate) fn with_kind(mut self, kind: ErrorKind) -> Self {
        self.0.fault = Fault::Plain(kind);
        self
    }

    pub(crate) fn hint(mut self, hint: impl Into<String>) -> Self {
        self.0.hint = Some(hint.into());
        self
    }

    /// Puts what the error is about before its message.
    pub(crate) fn context(mut self, subject: &str) -> Self {
        self.0.message = format!("{subject}: {}", self.0.message);
        self
    }

    /// Rewrites the message and the hint.
    pub(crate) fn map_text(mut self, rewrite: impl Fn(&str) -> String) -> Self {
        self.0.message = rewrite(&self.0.message);
        self.0.hint = self.0.hint.as_deref().map(rewrite);
        self
    }

    /// Points at these bytes of the script, unless a narrower place is already known.
    pub(crate) fn at(mut self, span: Range<usize>) -> Self {
        self.0.span.get_or_insert(span);
        self
    }

    /// Attaches the script's line and a pointer, as `render` draws them for the error's span.
    pub(crate) fn locate(mut self, render: impl FnOnce(Range<usize>) -> Pointer) -> Self {
        if self.0.pointer.is_none() {
            self.0.pointer = self.0.span.clone().map(render);
        }
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.message)?;
        if let Some(Pointer { excerpt, .. }) = &self.0.pointer {
            write!(f, "\n{excerpt}")?;
        }
        if let Some(hint) = &self.0.hint {
            write!(f, "\nhint: {hint}")?;
        }
        Ok(())
    }
}

/// The message as a JSON string, so that it can be recovered from another process's report.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "ChaseError({})",
            serde_json::Value::from(self.to_string())
        )
    }
}

impl std::error::Error for Error {}

impl From<DataFusionError> for Error {
    fn from(error: DataFusionError) -> Self {
        match error.find_root() {
            DataFusionError::External(inner) if let Some(ours) = inner.downcast_ref::<Self>() => {
                ours.clone()
            }
            DataFusionError::ResourcesExhausted(_) => {
                let mut ours = Self::new(error.strip_backtrace());
                ours.0.fault = Fault::OperatorMemory;
                ours
            }
            _ => {
                let mut ours = Self::new(error.strip_backtrace());
                ours.0.cause = Some(Arc::new(error));
                ours
            }
        }
    }
}

impl From<Error> for DataFusionError {
    fn from(error: Error) -> Self {
        match error
            .0
            .cause
            .as_ref()
            .filter(|cause| cause.strip_backtrace() == error.to_string())
        {
            Some(cause) => Self::Shared(Arc::clone(cause)),
            None => Self::External(Box::new(error)),
        }
    }
}

impl From<ArrowError> for Error {
    fn from(error: ArrowError) -> Self {
        DataFusionError::from(error).into()
    }
}
