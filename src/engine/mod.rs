//! Runs and explains a chase.

mod explain;
mod gates;
mod run;
mod stages;

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray, UInt64Array};
use datafusion::execution::SessionState;
use datafusion::physical_plan::display::DisplayableExecutionPlan;

#[cfg(feature = "cluster")]
pub use run::Cluster;

use crate::analysis::{Analysis, Description, Trace};
use crate::error::{Error, Result};
use crate::label;
use crate::model::{ChaseOptions, Scenario};
use crate::output::{ChaseResult, Storage};
use crate::plan;
use crate::program::Program;
use crate::progress::Progress;
use crate::report::{Report, TraceLine};
use crate::rows::rows_as_text;
use crate::warnings::{WarningKind, warn};
use run::Run;

/// One `CHASE` statement. Dropping the future of any method cancels it.
pub struct Job {
    pub state: SessionState,
    pub program: Program,
    pub options: ChaseOptions,
    pub into: Option<String>,
    pub progress: Arc<Progress>,
}

pub struct Outcome {
    pub result: ChaseResult,
    /// The statement's own rows: a summary per table, or the analysed plan.
    pub report: RecordBatch,
}

impl Job {
    pub async fn chase(self) -> Result<Outcome> {
        let mut run = self.start().await?;
        let (result, report, _) = run.chase().await?;
        Ok(Outcome {
            result,
            report: summary(&run.analysis, &report)?,
        })
    }

    pub async fn explain_analyze(self) -> Result<Outcome> {
        let mut run = self.start().await?;
        let (result, _, plan) = run.chase().await?;
        let analysis = explain::analysis(&run.analysis);
        let plan = plan.with_metrics();
        let rows = plan_rows(vec![("analysis", analysis), ("Plan with Metrics", plan)])?;
        Ok(Outcome {
            result,
            report: rows,
        })
    }

    /// The columns `plan_type` and `plan`, as in DataFusion's `EXPLAIN`.
    pub async fn explain(self) -> Result<RecordBatch> {
        let run = self.prepare(None)?;
        let staging = run.into.clone().map(|url| run.staging(url));
        let (logical, physical) = run.plan(staging).await?;
        plan_rows(vec![
            ("analysis", explain::analysis(&run.analysis)),
            ("logical_plan", logical.display_indent().to_string()),
            (
                "physical_plan",
                DisplayableExecutionPlan::new(physical.as_ref())
                    .indent(true)
                    .to_string(),
            ),
        ])
    }

    /// The conflict graph in the DOT language, in the columns of [`Self::explain`].
    pub fn graphviz(self) -> Result<RecordBatch> {
        plan_rows(vec![(
            "graphviz",
            explain::graphviz(&self.program.scenario)?,
        )])
    }

    /// Traces `rows`, which hold every column of the result's `table`, back to their sources.
    pub async fn explain_rows(self, table: usize, rows: RecordBatch) -> Result<RecordBatch> {
        let hashes = label::hash_rows(&[], rows.columns(), rows.num_rows(), None)?;
        let mut run = Self { into: None, ..self }.prepare(Some(Trace {
            table,
            rows: hashes,
        }))?;
        let (_, report, _) = run.chase().await?;
        trace_rows(&rows, &report.trace)
    }

    /// Prepares a run whose result counts, if its sources pass the gates.
    async fn start(self) -> Result<Run> {
        let program = self.program.clone();
        let run = self.prepare(None)?;
        run.check_sources(&program).await?;
        Ok(run)
    }

    fn prepare(mut self, trace: Option<Trace>) -> Result<Run> {
        self.progress.reset();
        self.state.config_mut().set_extension(self.progress);
        let storage = Storage::new(&self.program, &self.options)?;
        let Program {
            mut scenario,
            bodies,
        } = self.program;
        (scenario.formulas_mut()).try_for_each(|formula| formula.set_clock(&self.state))?;
        let numbered = || bodies.iter().enumerate();
        let ranked = numbered()
            .filter(|(_, body)| body.priority.is_some())
            .map(|(mapping, _)| mapping)
            .collect();
        let on_cluster =
            run::cluster(&self.state).is_some() && can_be_sent(&mut scenario, &self.state);
        let unrepeatable = numbered()
            .filter(|(_, body)| on_cluster && !plan::is_repeatable(body))
            .map(|(mapping, _)| mapping)
            .collect();
        let body_rows = numbered()
            .filter_map(|(mapping, body)| Some((mapping, plan::body_row(body)?)))
            .collect();
        let analysis = Analysis::new(Description {
            scenario,
            options: self.options,
            ranked,
            unrepeatable,
            body_rows,
            trace,
            on_cluster,
        })?;
        Ok(Run::new(self.state, analysis, bodies, self.into, storage))
    }
}

/// Whether executors can evaluate the conditions of the dependencies. Warns if they cannot.
fn can_be_sent(scenario: &mut Scenario, state: &SessionState) -> bool {
    let Some(formula) = scenario.formulas_mut().find(|it| !it.can_be_sent()) else {
        return true;
    };
    let text = format!(
        "this chase runs on the client, because executors cannot evaluate the condition {formula}: \
         they have only the built-in functions, with their default settings"
    );
    warn(state.config(), WarningKind::Cluster, text);
    false
}

fn texts(values: impl IntoIterator<Item = impl AsRef<str>>) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(
        values.into_iter().collect::<Vec<_>>(),
    ))
}

fn numbers(values: impl IntoIterator<Item = u64>) -> ArrayRef {
    Arc::new(UInt64Array::from_iter_values(values))
}

fn plan_rows(rows: Vec<(&str, String)>) -> Result<RecordBatch> {
    let (kinds, plans): (Vec<&str>, Vec<String>) = rows.into_iter().unzip();
    Ok(RecordBatch::try_from_iter([
        ("plan_type", texts(kinds)),
        ("plan", texts(plans)),
    ])?)
}

fn summary(analysis: &Analysis, report: &Report) -> Result<RecordBatch> {
    let tables = &analysis.description.scenario.tables;
    let counts =
        || (0..tables.len()).map(|table| report.tables.get(&table).copied().unwrap_or_default());
    Ok(RecordBatch::try_from_iter([
        ("table", texts(tables.iter().map(|table| &table.name))),
        ("rows", numbers(counts().map(|counts| counts.rows))),
        ("unknowns", numbers(counts().map(|counts| counts.unknowns))),
        (
            "conflicts",
            numbers(counts().map(|counts| counts.conflicts)),
        ),
    ])?)
}

fn trace_rows(rows: &RecordBatch, trace: &[TraceLine]) -> Result<RecordBatch> {
    let names: Vec<String> = rows
        .schema_ref()
        .fields()
        .iter()
        .map(|field| field.name().clone())
        .collect();
    let mut lines = Vec::new();
    for (row, text) in rows_as_text(&names, rows.columns(), rows.num_rows())?
        .into_iter()
        .enumerate()
    {
        lines.push(TraceLine {
            row,
            step: "result".to_owned(),
            name: String::new(),
            detail: text.clone(),
        });
        let before = lines.len();
        lines.extend(trace.iter().filter(|line| line.row == row).cloned());
        if lines.len() == before {
            return Err(Error::new(format!(
                "the sources and definitions as they are now do not give the row {text}"
            ))
            .hint("run CHASE again, then EXPLAIN ROW"));
        }
    }
    Ok(RecordBatch::try_from_iter([
        ("row", numbers(lines.iter().map(|line| line.row as u64 + 1))),
        ("step", texts(lines.iter().map(|line| &line.step))),
        ("name", texts(lines.iter().map(|line| &line.name))),
        ("detail", texts(lines.iter().map(|line| &line.detail))),
    ])?)
}
