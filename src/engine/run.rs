//! Plans a chase, executes it here or on a cluster, and collects or publishes its tables.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use async_trait::async_trait;
use datafusion::common::tree_node::TreeNode;
use datafusion::config::ConfigOptions;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::display::DisplayableExecutionPlan;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::{StreamExt, TryStreamExt, stream};

use super::gates;
use crate::analysis::Analysis;
use crate::error::Result;
use crate::exec::operator::memory_limit;
use crate::exec::{Envelope, Written, compact_kept_batches};
use crate::model::Table;
use crate::output::{
    CONFLICTS_TABLE, ChaseResult, Holder, PartWriter, Publication, ResultTable, StagedTable,
    Staging, Storage,
};
use crate::plan;
use crate::program::{Body, Program};
use crate::report::{Report, conflict_columns};
use crate::warnings::{WarningKind, gate, warn};

/// Other machines that run a chase. A session has one as an `Arc<dyn Cluster>` extension of its config.
#[async_trait]
pub trait Cluster: Debug + Send + Sync {
    /// Adjusts the settings that the plan depends on.
    fn configure(&self, config: &mut ConfigOptions);

    /// Rewrites a plan for one machine into one for the cluster.
    fn distribute(
        &self,
        state: &SessionState,
        plan: Arc<dyn ExecutionPlan>,
    ) -> Result<Arc<dyn ExecutionPlan>>;

    /// Returns the plan's rows, and its stages with their metrics as text.
    async fn execute(
        &self,
        state: &SessionState,
        plan: Arc<dyn ExecutionPlan>,
    ) -> Result<(Vec<RecordBatch>, String)>;
}

pub fn cluster(state: &SessionState) -> Option<Arc<Arc<dyn Cluster>>> {
    state.config().get_extension()
}

/// What to change, in turn, when DataFusion's operators in a body run out of memory.
const PLANS_B: [fn(&mut ConfigOptions); 3] = [
    // A hash join cannot spill, but with one small side it needs less than sorting both.
    |options| options.optimizer.prefer_hash_join ^= true,
    // Every partition of a sort holds some batches, however much it spills.
    |options| {
        options.optimizer.prefer_hash_join = false;
        options.execution.target_partitions = 2;
        _ = options.set("datafusion.execution.batch_size", "1024");
        // If small batches were joined and cut again, each would be charged the strings of all.
        options.execution.sort_in_place_threshold_bytes = 0;
    },
    // Rows may be long.
    |options| _ = options.set("datafusion.execution.batch_size", "32"),
];

pub struct Run {
    state: SessionState,
    pub analysis: Arc<Analysis>,
    envelope: Arc<Envelope>,
    bodies: Vec<Body>,
    pub into: Option<String>,
    storage: Storage,
}

/// What an execution yields. With a staging folder there are no `facts`, and without it no parts.
struct Output {
    written: Written,
    facts: Holder,
    plan: Executed,
}

pub enum Executed {
    Here(Arc<dyn ExecutionPlan>),
    OnCluster(String),
}

impl Executed {
    pub fn with_metrics(self) -> String {
        match self {
            Self::Here(plan) => DisplayableExecutionPlan::with_metrics(plan.as_ref())
                .indent(true)
                .to_string(),
            Self::OnCluster(stages) => stages,
        }
    }
}

impl Run {
    pub fn new(
        state: SessionState,
        analysis: Analysis,
        bodies: Vec<Body>,
        into: Option<String>,
        storage: Storage,
    ) -> Self {
        Self {
            state,
            envelope: Arc::new(Envelope::new(&analysis)),
            analysis: Arc::new(analysis),
            bodies,
            into,
            storage,
        }
    }

    pub fn cluster(&self) -> Option<Arc<Arc<dyn Cluster>>> {
        cluster(&self.state).filter(|_| self.analysis.description.on_cluster)
    }

    pub fn staging(&self, url: String) -> Staging {
        let storage = self.storage.clone();
        Staging { url, storage }
    }

    pub async fn plan(
        &self,
        staging: Option<Staging>,
    ) -> Result<(LogicalPlan, Arc<dyn ExecutionPlan>)> {
        let mut state = self.state.clone();
        if let Some(cluster) = self.cluster() {
            cluster.configure(state.config_mut().options_mut());
        }
        // DataFusion only plans a sort-merge join for several partitions.
        let options = state.config_mut().options_mut();
        if !options.optimizer.prefer_hash_join && self.bodies.iter().any(plan::has_join) {
            options.execution.target_partitions = options.execution.target_partitions.max(2);
        }
        let logical = plan::logical_plan(
            &state,
            &self.analysis,
            &self.envelope,
            &self.bodies,
            staging,
        )
        .await?;
        let physical = plan::physical_plan(&state, &logical).await?;
        Ok((
            logical,
            match self.cluster() {
                Some(cluster) => cluster.distribute(&state, physical)?,
                None => compact_kept_batches(physical, state.config_options())?,
            },
        ))
    }

    pub async fn chase(&mut self) -> Result<(ChaseResult, Report, Executed)> {
        let Some(location) = &self.into else {
            let Output {
                written,
                facts,
                plan,
            } = self.execute(None).await?;
            self.pass_gates(&written.report)?;
            return Ok((self.held(facts)?, written.report, plan));
        };
        PartWriter::check(&self.envelope.tables)?;
        let bodies: Vec<&LogicalPlan> = self.bodies.iter().map(|body| &body.plan).collect();
        let publication =
            Publication::begin(&self.state, location, self.analysis.options(), &bodies).await?;
        let tables = self.tables();
        (self.storage).use_format(publication.format(), &tables, &self.envelope.tables)?;
        let staging = self.staging(publication.staging().to_string());
        let staged = self.stage(staging).await.and_then(|(tables, output)| {
            self.check_files(&tables, &publication);
            self.pass_gates(&output.written.report)?;
            Ok((tables, output))
        });
        match staged {
            Ok((tables, output)) => {
                let (result, leftovers) = publication.commit(tables).await?;
                if let Some(text) = leftovers {
                    warn(self.state.config(), WarningKind::Leftovers, text);
                }
                Ok((result, output.written.report, output.plan))
            }
            Err(error) => {
                publication.abort().await;
                Err(error)
            }
        }
    }

    pub async fn check_sources(&self, program: &Program) -> Result<()> {
        gates::empty_sources(&self.state, program).await?;
        gate(self.state.config(), &self.analysis.options().fail_on)
    }

    /// Warns about the files that are about to be published.
    fn check_files(&self, tables: &[StagedTable], publication: &Publication) {
        let targets = self.analysis.description.scenario.tables.len();
        for table in &tables[..targets] {
            let before = publication.replaced_rows(&table.name).unwrap_or(0);
            let now = table.parts.iter().map(|part| part.rows).sum();
            gates::shrink(&self.state, &table.name, before, now);
        }
        if let Some(text) = self.storage.warning() {
            warn(self.state.config(), WarningKind::Nanoseconds, text);
        }
    }

    /// Raises the report's warnings. Fails if `fail_on` names one that the statement has raised.
    fn pass_gates(&self, report: &Report) -> Result<()> {
        // `EXPLAIN ROW` repeats a chase that has had its say.
        if self.analysis.description.trace.is_some() {
            return Ok(());
        }
        for warning in report.warnings(&self.analysis) {
            warn(self.state.config(), warning.kind(), warning.message());
        }
        gate(self.state.config(), &self.analysis.options().fail_on)
    }

    async fn stage(&mut self, staging: Staging) -> Result<(Vec<StagedTable>, Output)> {
        let mut output = self.execute(Some(staging.clone())).await?;
        let mut staged = Vec::new();
        for (index, (Table { name, columns }, schema)) in self
            .tables()
            .into_iter()
            .zip(&self.envelope.tables)
            .enumerate()
        {
            let parts = match output.written.parts.remove(&index) {
                Some(parts) => parts,
                None => {
                    PartWriter::new(
                        Arc::clone(self.state.runtime_env()),
                        staging.clone(),
                        index,
                        Arc::clone(schema),
                    )
                    .finish()
                    .await?
                }
            };
            staged.push(StagedTable {
                name,
                columns,
                schema: Arc::clone(schema),
                parts,
            });
        }
        Ok((staged, output))
    }

    async fn execute(&mut self, staging: Option<Staging>) -> Result<Output> {
        let pool = Arc::clone(&self.state.runtime_env().memory_pool);
        let (before, mut plans_b) = (pool.reserved(), PLANS_B.iter());
        let output = loop {
            let error = match self.attempt(staging.clone()).await {
                Ok(output) => break output,
                Err(error) => error,
            };
            let in_body = error.is_operator_out_of_memory();
            match plans_b.next().filter(|_| in_body) {
                Some(change) => change(self.state.config_mut().options_mut()),
                // The last plan has a hash join only where no other join will do.
                None if in_body && self.has_hash_join().await? => {
                    return Err(error.hint(
                        "NOT IN cannot spill: write NOT EXISTS instead, or raise --memory-limit",
                    ));
                }
                None => return Err(error),
            }
            // The failed attempt's tasks let go of their memory as they are cancelled.
            for _ in (0..200).take_while(|_| pool.reserved() > before) {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        match &output.written.report.failure {
            failure if failure.is_empty() => Ok(output),
            failure => Err(failure
                .to_error(self.analysis.resolves())
                .with_conflicts(output.written.report.unresolved.to_batch()?)),
        }
    }

    async fn has_hash_join(&self) -> Result<bool> {
        let (_, plan) = self.plan(None).await?;
        Ok(plan.exists(|plan| Ok(plan.is::<HashJoinExec>()))?)
    }

    async fn attempt(&self, staging: Option<Staging>) -> Result<Output> {
        let staged = staging.is_some();
        let (_, plan) = self.plan(staging).await?;
        let context = self.state.task_ctx();
        // The chase needs the rest, and so do the queries on its result.
        let room = memory_limit(&context) / 4;
        let mut facts = Holder::new(context.runtime_env(), &self.envelope.tables, room);
        let (mut batches, plan) = match self.cluster() {
            Some(cluster) => {
                let (batches, stages) = cluster.execute(&self.state, plan).await?;
                (
                    stream::iter(batches).map(Ok).boxed(),
                    Executed::OnCluster(stages),
                )
            }
            None => (
                execute_stream(Arc::clone(&plan), context)?.boxed(),
                Executed::Here(plan),
            ),
        };
        let mut written = Written::default();
        while let Some(batch) = batches.try_next().await? {
            if staged {
                written.add(&batch)?;
                continue;
            }
            for (table, rows) in Envelope::open(&batch, &mut written.report)? {
                facts.push(table, rows)?;
            }
        }
        Ok(Output {
            written,
            facts,
            plan,
        })
    }

    /// The tables of the result, in the order of the envelope's.
    fn tables(&self) -> Vec<Table> {
        let conflicts = self.analysis.resolves().then(|| Table {
            name: CONFLICTS_TABLE.to_owned(),
            columns: conflict_columns(),
        });
        self.analysis
            .description
            .scenario
            .tables
            .iter()
            .cloned()
            .chain(conflicts)
            .collect()
    }

    fn held(&self, facts: Holder) -> Result<ChaseResult> {
        let table = |(Table { name, columns }, (rows, provider))| ResultTable {
            name,
            columns,
            rows,
            provider,
        };
        let tables = self
            .tables()
            .into_iter()
            .zip(facts.finish()?)
            .map(table)
            .collect();
        let options = self.analysis.options();
        Ok(ChaseResult {
            tables,
            labels: options.labels,
            on_conflict: options.on_conflict,
            started: ChaseResult::start_time(&self.state),
        })
    }
}
