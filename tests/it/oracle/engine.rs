//! Runs a case through the library, and reads its result as facts.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, LazyLock};

use arrow::array::{Array, AsArray, RecordBatch, StringViewArray};
use arrow::compute::cast;
use arrow::util::display::array_value_to_string;
use datafusion::datasource::MemTable;
use datafusion_chase::{ChaseSession, ErrorKind};
use rand::prelude::*;
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};

use super::case::{Case, Type};
use super::instance::{Fact, Value};
use super::script;
use super::spelling::Place;
use super::trials::Fault;
use crate::support::{self, Setup};

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    (Builder::new_multi_thread()
        .worker_threads(3)
        .enable_all()
        .build())
    .unwrap()
});

/// One way to run a case.
#[derive(Debug, Clone, Copy)]
pub struct Variant {
    pub setup: Setup,
    pub strategy: &'static str,
    pub labels: &'static str,
    pub on_conflict: &'static str,
    pub core: bool,
    /// Whether `VERIFY` must accept the result.
    pub verify: bool,
    /// Unless it is 0, the chase runs in steps.
    pub ids_per_task: usize,
}

impl Default for Variant {
    fn default() -> Self {
        Self {
            setup: Setup::default(),
            strategy: "batched",
            labels: "all",
            on_conflict: "fail",
            core: false,
            verify: true,
            ids_per_task: 0,
        }
    }
}

/// What a chase gave, sorted, or `None` if it found no solution.
pub type Outcome = Option<Tables>;

/// What `VERIFY` found violated, if anything.
pub type Verdict = Result<(), String>;

#[derive(Debug, PartialEq)]
pub struct Tables {
    pub facts: Vec<Fact>,
    /// The rows of `_conflicts`, as [`support::sorted_rows`] writes them.
    pub conflicts: Vec<String>,
}

impl Variant {
    /// Work is divided into units of about a batch, so tiny batches split even a tiny input.
    pub fn split(mut self, rng: &mut StdRng) -> Self {
        self.setup = Setup {
            partitions: rng.random_range(1..=5),
            batch_size: rng.random_range(1..=2),
            memory_limit: rng.random_bool(0.3).then_some(64 << 20),
        };
        self
    }

    /// With so few ids for a task that connecting them takes rounds.
    pub fn in_steps(mut self, case: &Case) -> Self {
        self.ids_per_task = (case.rows() / 2).max(3);
        self
    }

    pub fn interleaved(mut self) -> Self {
        self.strategy = "interleaved";
        self
    }

    pub fn resolving(mut self) -> Self {
        self.on_conflict = "resolve";
        self
    }

    pub fn with_core(mut self) -> Self {
        self.core = true;
        self
    }

    pub fn with_labels(mut self, labels: &'static str) -> Self {
        self.labels = labels;
        self
    }

    /// For a run that is compared with one that was verified.
    pub fn unverified(mut self) -> Self {
        self.verify = false;
        self
    }

    fn options(&self) -> String {
        format!(
            "OPTIONS (strategy '{}', labels '{}', on_conflict '{}', core {});\n",
            self.strategy, self.labels, self.on_conflict, self.core
        )
    }

    /// The statements that repeat this run in `dfchase`, once the case is loaded.
    pub fn script(&self) -> String {
        let setting = |name, value| format!("SET datafusion.execution.{name} = {value};\n");
        let limit = self.setup.memory_limit;
        limit.map_or(String::new(), |bytes| {
            format!("-- with --memory-limit {bytes}\n")
        }) + &setting("target_partitions", self.setup.partitions)
            + &setting("batch_size", self.setup.batch_size)
            + &format!("SET chase.ids_per_task = {};\n", self.ids_per_task)
            + "CHASE INTO 'out' "
            + &self.options()
    }

    pub fn run(&self, case: &Case) -> Result<Outcome, Fault> {
        self.attempt(async {
            let session = self.session(case);
            session
                .sql(&(script::definitions(case) + "CHASE " + &self.options()))
                .await?;
            if self.verify {
                session.sql("VERIFY").await?;
            }
            self.read(&session, case).await
        })
    }

    /// The result of `made`, and what `VERIFY` says of it given the sources and definitions of `case`.
    pub fn verify_against(
        &self,
        made: &Case,
        case: &Case,
    ) -> Result<Option<(Vec<Fact>, Verdict)>, Fault> {
        let folder = TempDir::new().unwrap();
        let out = folder.path().display();
        self.attempt(async {
            let chase = format!("CHASE INTO '{out}' {}", self.options());
            self.session(made)
                .sql(&(script::definitions(made) + &chase))
                .await?;
            let session = self.session(case);
            session
                .sql(&format!(
                    "{} ATTACH RESULT '{out}'",
                    script::definitions(case)
                ))
                .await?;
            let verdict = match session.sql("VERIFY").await {
                Ok(_) => Ok(()),
                Err(error) if error.to_string().contains("violates") => Err(error.to_string()),
                Err(error) => return Err(error),
            };
            Ok((self.read(&session, case).await?.facts, verdict))
        })
    }

    /// `None` if there is no solution.
    fn attempt<T>(
        &self,
        run: impl Future<Output = datafusion_chase::Result<T>>,
    ) -> Result<Option<T>, Fault> {
        let fault = match catch_unwind(AssertUnwindSafe(|| RUNTIME.block_on(run))) {
            Ok(Ok(outcome)) => return Ok(Some(outcome)),
            Ok(Err(error)) if error.kind() == ErrorKind::NoSolution => return Ok(None),
            Ok(Err(error)) => {
                let message = error.to_string();
                Fault::new(message.lines().next().unwrap_or_default(), &message)
            }
            Err(_) => Fault::new("a panic", ""),
        };
        Err(fault.in_run(self))
    }

    /// The text of `EXPLAIN ANALYZE CHASE`.
    pub fn analyze(&self, case: &Case) -> String {
        let script = script::definitions(case) + "EXPLAIN ANALYZE CHASE " + &self.options();
        RUNTIME
            .block_on(support::rows(&self.session(case), &script))
            .join("\n")
    }

    fn session(&self, case: &Case) -> ChaseSession {
        let session = self.setup.session();
        let (state, ids) = (session.context().state_ref(), self.ids_per_task.to_string());
        (state.write().config_mut().options_mut())
            .set("chase.ids_per_task", &ids)
            .unwrap();
        for index in 0..case.sources.len() {
            let table = Arc::new(source_table(case, index, self.setup));
            session
                .context()
                .register_table(format!("s{index}"), table)
                .unwrap();
        }
        session
    }

    async fn read(&self, session: &ChaseSession, case: &Case) -> datafusion_chase::Result<Tables> {
        let read = async |name: &str| session.context().table(name).await?.collect().await;
        let mut facts = Vec::new();
        for (table, types) in case.tables.iter().enumerate() {
            for batch in read(&format!("t{table}")).await? {
                facts.extend((0..batch.num_rows()).map(|row| {
                    Fact {
                        table,
                        values: (0..types.len())
                            .map(|column| cell(case, table, &batch, row, column))
                            .collect(),
                    }
                }));
            }
        }
        facts.sort();
        let conflicts = match self.on_conflict {
            "resolve" => support::sorted_rows(&read("_conflicts").await?),
            _ => Vec::new(),
        };
        Ok(Tables { facts, conflicts })
    }
}

/// The source's rows in batches, dealt out to the partitions.
fn source_table(case: &Case, table: usize, setup: Setup) -> MemTable {
    let (source, spelling) = (&case.sources[table], case.spelling);
    let column = |(index, ty): (usize, &Type)| {
        let cells = source.rows.iter().map(|row| row[index].as_deref());
        let text: StringViewArray = cells.map(|cell| cell.map(|c| spelling.text(c))).collect();
        let (_, data_type) = spelling.column(*ty, Place::Source(table, index));
        (format!("a{index}"), cast(&text, &data_type).unwrap(), true)
    };
    let columns = source.columns.iter().enumerate().map(column);
    let all = RecordBatch::try_from_iter_with_nullable(columns).unwrap();
    let mut partitions = vec![Vec::new(); setup.partitions];
    for (index, start) in (0..all.num_rows()).step_by(setup.batch_size).enumerate() {
        let length = setup.batch_size.min(all.num_rows() - start);
        partitions[index % setup.partitions].push(all.slice(start, length));
    }
    MemTable::try_new(all.schema(), partitions).unwrap()
}

fn cell(case: &Case, table: usize, batch: &RecordBatch, row: usize, column: usize) -> Value {
    let values = batch.column(column);
    let companion = batch.column_by_name(&format!("c{column}__label"));
    let labels = companion.unwrap_or(values).as_fixed_size_binary_opt();
    match labels.filter(|labels| labels.is_valid(row)) {
        Some(labels) => {
            assert!(
                companion.is_none() || values.is_null(row),
                "a constant has a label"
            );
            Value::Unknown(u128::from_be_bytes(labels.value(row).try_into().unwrap()))
        }
        None if values.is_null(row) => Value::Blank,
        None => {
            let printed = array_value_to_string(values, row).unwrap();
            Value::Constant(case.spelling.constant(case.tables[table][column], &printed))
        }
    }
}
