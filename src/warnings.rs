//! Warnings on their way from the code that raises them to the session's user, and the gate that
//! makes an error of those that `fail_on` names.

use std::fmt;

use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder};
use datafusion::prelude::SessionConfig;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

macro_rules! kinds {
    (
        gates { $($(#[$gate_doc:meta])* $gate:ident = $gate_name:literal,)* }
        others { $($(#[$doc:meta])* $other:ident = $name:literal,)* }
    ) => {
        /// What a warning is about.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[non_exhaustive]
        pub enum WarningKind {
            $($(#[$gate_doc])* $gate,)*
            $($(#[$doc])* $other,)*
        }

        impl WarningKind {
            /// The kinds that a `CHASE` raises before it publishes, which `fail_on` can name.
            pub(crate) const GATES: &[Self] = &[$(Self::$gate),*];

            /// The name that is printed with the warning, and that `fail_on` takes.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$gate => $gate_name,)*
                    $(Self::$other => $name,)*
                }
            }
        }
    };
}

kinds! {
    gates {
        /// A table that a mapping reads has no rows.
        EmptySource = "empty_source",
        /// A table has under half the rows that it has in the result being replaced.
        Shrink = "shrink",
        /// Rows have a NULL in their primary key.
        NullKey = "null_key",
        /// An invented value absorbed far more firings than is usual.
        OverMerge = "over_merge",
        /// A `REJECT` guard left out some firings.
        Rejected = "rejected",
        /// A `PRIORITY` is text that looks like dates or numbers.
        TextPriority = "text_priority",
        /// Ids are kept, but those of a column have no anchor and cannot last.
        NoAnchor = "no_anchor",
        /// A kind of id lost all its anchors, or an option discards the ids that were kept.
        LostIds = "lost_ids",
        /// A Skolem function is probably not used as its author meant.
        Skolem = "skolem",
        /// A rule's condition compares rows that no equality joins.
        AllPairs = "all_pairs",
        /// A dependency's condition asks about unknowns, which it never sees.
        Condition = "condition",
        /// The search for the core gave up on some rows.
        Core = "core",
        /// A location has a placeholder of another tool, such as `${day}`.
        Template = "template",
        /// A reader skipped, rounded or guessed something in a source file.
        SourceFile = "source_file",
        /// A column is stored in nanoseconds, which Spark cannot read.
        Nanoseconds = "nanoseconds",
        /// A cluster could not run the chase, or did not return its executors' metrics and warnings.
        Cluster = "cluster",
    }
    others {
        /// A result was published, but files of other runs could not be removed.
        Leftovers = "leftovers",
        /// `IMPORT` left out or assumed something.
        Import = "import",
        /// `VERIFY` could not decide a check.
        Undecided = "undecided",
        /// `SHOW SCRIPT` or `EXPLAIN ROW` left something out.
        Incomplete = "incomplete",
    }
}

/// Something that did not stop a statement, but that its author should know.
///
/// Its `Display` form is the message, with the kind in brackets at the end of the first line.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Warning {
    kind: WarningKind,
    message: String,
}

impl Warning {
    pub(crate) fn new(kind: WarningKind, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { kind, message }
    }

    pub(crate) fn message_mut(&mut self) -> &mut String {
        &mut self.message
    }

    /// What the warning is about.
    pub fn kind(&self) -> WarningKind {
        self.kind
    }

    /// The text, without the kind. It may have several lines.
    pub fn message(&self) -> &str {
        &self.message
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let end = self.message.find('\n').unwrap_or(self.message.len());
        let (first, rest) = self.message.split_at(end);
        write!(f, "{first} [{}]{rest}", self.kind.name())
    }
}

/// A session's warnings. They are an extension of its configuration, which DataFusion hands to
/// table factories, providers and operators.
#[derive(Debug, Default)]
pub struct Warnings(Mutex<Raised>);

#[derive(Debug, Default)]
struct Raised {
    unread: Vec<Warning>,
    /// A statement may plan one scan many times, and should not repeat itself.
    by_this_statement: Vec<Warning>,
}

/// Raises a warning in the session that `config` belongs to, once per statement.
///
/// An executor of a cluster has no such session, so an operator uses [`to_metrics`] there.
pub fn warn(config: &SessionConfig, kind: WarningKind, message: impl Into<String>) {
    if let Some(warnings) = config.get_extension::<Warnings>() {
        let (mut raised, warning) = (warnings.0.lock(), Warning::new(kind, message));
        if !raised.by_this_statement.contains(&warning) {
            raised.by_this_statement.push(warning.clone());
            raised.unread.push(warning);
        }
    }
}

/// Fails if this statement has raised a warning of one of the kinds in `fail_on`. Those warnings
/// become the error's text, and are not reported again.
pub fn gate(config: &SessionConfig, fail_on: &[WarningKind]) -> Result<()> {
    let Some(warnings) = config.get_extension::<Warnings>() else {
        return Ok(());
    };
    let Raised {
        unread,
        by_this_statement,
    } = &mut *warnings.0.lock();
    let mut fatal = Vec::from_iter(by_this_statement.iter());
    fatal.retain(|warning| fail_on.contains(&warning.kind));
    if fatal.is_empty() {
        return Ok(());
    }
    unread.retain(|warning| !fatal.contains(&warning));
    let texts = Vec::from_iter(fatal.iter().map(ToString::to_string));
    Err(Error::new(format!(
        "fail_on stopped the chase, and nothing was published:\n{}",
        texts.join("\n")
    ))
    .hint("correct the cause or, if this is expected, run once without that kind in fail_on"))
}

/// Metrics are all that Ballista brings back from a task beside its rows, so a warning travels as
/// the name of a counter that starts with this.
const METRIC_PREFIX: &str = "warning: ";

/// Leaves a warning among an operator's metrics, for the client of a cluster to raise.
pub fn to_metrics(metrics: &ExecutionPlanMetricsSet, kind: WarningKind, message: &str) {
    let name = format!("{METRIC_PREFIX}{}: {message}", kind.name());
    MetricBuilder::new(metrics).counter(name, 0).add(1);
}

/// Raises the warning of an operator, wherever that runs.
pub fn from_operator(
    config: &SessionConfig,
    metrics: &ExecutionPlanMetricsSet,
    kind: WarningKind,
    message: &str,
) {
    match config.get_extension::<Warnings>() {
        Some(_) => warn(config, kind, message),
        None => to_metrics(metrics, kind, message),
    }
}

/// The warning that [`to_metrics`] left as the counter `name`, if it is one.
#[cfg(feature = "cluster")]
pub fn from_metric(name: &str) -> Option<(WarningKind, &str)> {
    let (kind, message) = name.strip_prefix(METRIC_PREFIX)?.split_once(": ")?;
    let kind = WarningKind::GATES.iter().find(|it| it.name() == kind)?;
    Some((*kind, message))
}

impl Warnings {
    pub fn start_statement(&self) {
        self.0.lock().by_this_statement.clear();
    }

    pub fn take(&self) -> Vec<Warning> {
        std::mem::take(&mut self.0.lock().unread)
    }
}
