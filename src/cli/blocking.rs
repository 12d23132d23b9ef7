//! The shell's session without the shell, for another front end such as the Python package.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use arrow::array::{RecordBatch, RecordBatchOptions, RecordBatchReader};
use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::datasource::MemTable;
use futures::TryStreamExt;

use super::resources::{MAX_THREADS, Resources, parse_size};
use super::workers::{PROMPT_PATIENCE, TICK, Workers, catching_panics};
use crate::error::{Error, Result};
use crate::exec::operator::memory_limit;
use crate::lake;
use crate::output::Holder;
use crate::progress::Phase;
use crate::session::ChaseSession;
use crate::sql::{Parameters, Script};

/// A registered table is cut into batches of at most this many rows, which threads can share out.
const BATCH_ROWS: usize = 1 << 16;

/// A [`ChaseSession`] that is set up as the `dfchase` shell's is, with threads of its own.
///
/// Its methods block, and call `watch` about twenty times a second. That is the place to show
/// progress, and an error from it cancels the work. A panic in the work comes back as an error.
///
/// ```
/// use datafusion_chase::{BlockingSession, Error};
///
/// let session = BlockingSession::new(Some(2), Some("512m"))?;
/// let watch = |phase| Ok::<(), Error>(eprintln!("{phase:?}"));
/// let rows = session.sql("SELECT upper($city)", &[("city", "Oslo")], watch)?;
/// assert_eq!(rows.batches[0].num_rows(), 1);
/// # Ok::<(), Error>(())
/// ```
pub struct BlockingSession {
    // Dropped first, since the connections of its stores are tasks that the workers would wait for.
    session: Arc<ChaseSession>,
    workers: OwnWorkers,
}

/// Workers that shut down when they are dropped.
struct OwnWorkers {
    running: Option<Workers>,
    cut_short: AtomicBool,
}

/// All the rows of a statement. One that gives none, such as `CREATE MAPPING`, has no columns.
#[derive(Debug, Clone)]
pub struct Rows {
    pub schema: SchemaRef,
    pub batches: Vec<RecordBatch>,
}

/// How a session keeps the rows of a table that it is given.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Hold {
    /// They are in memory anyway, so they are shared, and do not count towards the memory limit.
    Shared,
    /// They are the session's own. What does not fit a quarter of its memory limit goes to disk.
    Spilling,
}

impl BlockingSession {
    /// The arguments are those of `--threads` and `--memory-limit`, with the same defaults.
    pub fn new(threads: Option<usize>, memory_limit: Option<&str>) -> Result<Self> {
        if threads.is_some_and(|count| !(1..=MAX_THREADS).contains(&(count as u64))) {
            return Err(Error::new(format!(
                "threads must be from 1 to {MAX_THREADS}"
            )));
        }
        let size = |text| {
            parse_size(text)
                .map_err(|why| Error::new(format!("'{text}' is no memory limit: {why}")))
        };
        let resources = Resources {
            threads,
            memory_limit: memory_limit.map(size).transpose()?,
        };
        let context = lake::context(resources.session_state()?);
        Ok(Self {
            session: Arc::new(ChaseSession::new(context)),
            workers: OwnWorkers {
                running: Some(Workers::new(resources)?),
                cut_short: AtomicBool::new(false),
            },
        })
    }

    /// The session inside, which has the warnings and the context.
    pub fn session(&self) -> &ChaseSession {
        &self.session
    }

    /// Runs `script` as [`ChaseSession::sql_with`] does, and collects the last statement's rows.
    pub fn sql<E: From<Error>>(
        &self,
        script: &str,
        parameters: &[(&str, &str)],
        watch: impl FnMut(Phase) -> Result<(), E>,
    ) -> Result<Rows, E> {
        let parameters = Parameters::new(parameters.iter().copied())?;
        let script = Script::new(None, script)?.with_parameters(parameters);
        let work = async move |session: &ChaseSession| {
            let frame = session.run_script(script).await?;
            let stream = session.with_stack(frame.execute_stream()).await?;
            let schema = stream.schema();
            let batches: Vec<RecordBatch> = session.with_stack(stream.try_collect()).await?;
            Ok(Rows { schema, batches })
        };
        self.run(work, watch)
    }

    /// Reads `rows` to their end on this thread, and keeps them as the source with exactly this
    /// `name`, in the place of any other. The metadata of the schema and its columns is left out.
    pub fn register<E: From<Error>>(
        &self,
        name: &str,
        rows: impl RecordBatchReader,
        hold: Hold,
        mut watch: impl FnMut(Phase) -> Result<(), E>,
    ) -> Result<(), E> {
        // Before any row is read, since a stream may not be there to read a second time.
        let own = name.to_owned();
        self.run(
            async move |session| session.check_source_name(&own).await,
            &mut watch,
        )?;
        let table = catching_panics(|| self.read(name, rows, hold, &mut watch))??;
        let own = name.to_owned();
        self.run(
            async move |session| session.register(&own, table).await,
            watch,
        )
    }

    fn read<E: From<Error>>(
        &self,
        name: &str,
        rows: impl RecordBatchReader,
        hold: Hold,
        watch: &mut impl FnMut(Phase) -> Result<(), E>,
    ) -> Result<Arc<dyn TableProvider>, E> {
        let failed = |error: Error| error.context(&format!("cannot register {name}"));
        let schema = plain_schema(&rows.schema()).map_err(failed)?;
        let context = self.session.context().task_ctx();
        let room = (memory_limit(&context) / 4).saturating_sub(context.memory_pool().reserved());
        let mut holder = Holder::new(context.runtime_env(), &[Arc::clone(&schema)], room);
        let (mut shared, mut count, mut watched) = (Vec::new(), 0, Instant::now());
        for batch in rows {
            let batch = batch.and_then(|batch| {
                let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
                let columns = batch.columns().to_vec();
                RecordBatch::try_new_with_options(Arc::clone(&schema), columns, &options)
            });
            let batch = batch.map_err(|error| failed(error.into()))?;
            let length = batch.num_rows();
            match hold {
                Hold::Shared => shared.extend(
                    (0..length)
                        .step_by(BATCH_ROWS)
                        .map(|start| batch.slice(start, BATCH_ROWS.min(length - start))),
                ),
                Hold::Spilling => holder.push(0, batch).map_err(failed)?,
            }
            count += length as u64;
            if watched.elapsed() > TICK {
                watch(Phase::Reading { rows: count })?;
                watched = Instant::now();
            }
        }
        Ok(match hold {
            Hold::Shared => Arc::new(MemTable::try_new(schema, vec![shared]).map_err(Error::from)?),
            Hold::Spilling => holder.finish().map_err(failed)?.remove(0).1,
        })
    }

    fn run<T: Send + 'static, E: From<Error>>(
        &self,
        work: impl AsyncFnOnce(&ChaseSession) -> Result<T> + Send + 'static,
        mut watch: impl FnMut(Phase) -> Result<(), E>,
    ) -> Result<T, E> {
        let session = Arc::clone(&self.session);
        let workers = self
            .workers
            .running
            .as_ref()
            .expect("only `drop` takes them");
        let mut task = workers.start(async move || work(&session).await)?;
        let outcome = loop {
            if let Some(outcome) = task.wait(TICK) {
                break outcome.flatten().map_err(E::from);
            }
            if let Err(error) = watch(self.session.phase()) {
                task.cancel();
                task.wait(PROMPT_PATIENCE);
                break Err(error);
            }
        };
        self.workers.cut_short.fetch_or(outcome.is_err(), Relaxed);
        outcome
    }
}

impl Drop for OwnWorkers {
    fn drop(&mut self) {
        if let Some(workers) = self.running.take() {
            workers.shut_down(*self.cut_short.get_mut());
        }
    }
}

/// Metadata describes the caller's table, as pandas' does. It would be wrong about a query's rows.
fn plain_schema(schema: &Schema) -> Result<SchemaRef> {
    let mut fields: Vec<Field> = Vec::new();
    for field in schema.fields() {
        let name = field.name();
        if fields.iter().any(|earlier| earlier.name() == name) {
            return Err(Error::new(format!("two columns are named {name}")).hint("rename one"));
        }
        fields.push(Field::new(name, field.data_type().clone(), true));
    }
    Ok(Arc::new(Schema::new(fields)))
}
