//! Runs scripts in a session, and prints their results, timings and warnings.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::prelude::DataFrame;

use super::messages::{self, counted};
use super::meter::Meter;
use super::print::Printer;
use super::stop::Stop;
use super::supervisor::{Mode, Supervisor};
use crate::error::{Error, Result};
use crate::session::ChaseSession;
use crate::sql::{Parameters, Script};

/// A script shows no timing for a statement without rows that ends sooner.
const NOTICEABLE: Duration = Duration::from_millis(500);

#[derive(Debug, Clone)]
pub enum Input {
    File(PathBuf),
    Text(String),
    Piped,
}

impl Input {
    fn read(&self) -> Result<Script> {
        match self {
            Self::File(path) => {
                let name = path.display().to_string();
                let file = File::open(path)
                    .map_err(|error| Error::new(format!("cannot read {name}: {error}")))?;
                Script::read(Some(&name), file)
            }
            Self::Text(text) => Script::read(None, text.as_bytes()),
            Self::Piped => Script::read(None, io::stdin()),
        }
    }
}

pub struct Shell<'a> {
    supervisor: &'a Supervisor,
    session: Arc<ChaseSession>,
    pub parameters: Parameters,
    pub printer: Printer,
    pub quiet: bool,
}

impl<'a> Shell<'a> {
    pub fn new(
        supervisor: &'a Supervisor,
        session: ChaseSession,
        parameters: Parameters,
        printer: Printer,
        quiet: bool,
    ) -> Self {
        Self {
            supervisor,
            session: Arc::new(session),
            parameters,
            printer,
            quiet,
        }
    }

    pub fn run_all(&self, mut inputs: &[Input]) -> Result<(), Stop> {
        while let Some(input) = inputs.split_off_first() {
            (self.run(input)).map_err(|stop| stop.before(!inputs.is_empty()))?;
        }
        Ok(())
    }

    /// Runs the statements of `input`, up to the first that fails.
    pub fn run(&self, input: &Input) -> Result<(), Stop> {
        let script = input.read()?.with_parameters(self.parameters.clone());
        if let Input::File(path) = input
            && script.is_finished()
        {
            messages::warning(format_args!("{} has no statements", path.display()));
        }
        let meter = Arc::new(Meter::default());
        let typed = self.supervisor.mode() == Mode::Interactive && matches!(input, Input::Text(_));
        let run = Run {
            session: Arc::clone(&self.session),
            meter: Arc::clone(&meter),
            printer: self.printer,
            quiet: self.quiet,
            typed,
        };
        let outcome = self.supervisor.run(
            async move || run.script(script).await,
            || meter.draw(self.session.phase()),
        );
        meter.stop();
        print_warnings(&self.session);
        outcome
    }

    /// Runs `work`, which a signal can cancel, on the session.
    pub fn with_session<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(&ChaseSession) -> Result<T, Stop> + Send + 'static,
    ) -> Result<T, Stop> {
        let session = Arc::clone(&self.session);
        self.supervisor
            .run(async move || work(&session).await, || ())
    }
}

/// What the thread that runs a script needs.
struct Run {
    session: Arc<ChaseSession>,
    meter: Arc<Meter>,
    printer: Printer,
    quiet: bool,
    /// Someone waits at a prompt to see each statement acknowledged.
    typed: bool,
}

impl Run {
    async fn script(&self, mut script: Script) -> Result<(), Stop> {
        loop {
            let start = Instant::now();
            if !self.quiet {
                self.meter.start();
            }
            let Some(frame) = self.session.run_next(&mut script).await else {
                return Ok(());
            };
            let rows = self.session.with_stack(self.print(frame?)).await;
            let rows = rows.map_err(|stop| stop.before(!script.is_finished()))?;
            self.meter.stop();
            print_warnings(&self.session);
            self.print_timing(rows, start.elapsed());
        }
    }

    /// Returns the number of rows, unless the statement is of a kind that has none.
    async fn print(&self, frame: DataFrame) -> Result<Option<usize>, Stop> {
        if frame.schema().fields().is_empty() {
            return Ok(None);
        }
        let stream = frame.execute_stream().await?;
        Ok(Some(
            self.printer.print(stream, || self.meter.stop()).await?,
        ))
    }

    fn print_timing(&self, rows: Option<usize>, elapsed: Duration) {
        if self.quiet || (rows.is_none() && !self.typed && elapsed < NOTICEABLE) {
            return;
        }
        let what = rows.map_or_else(|| "OK".to_owned(), |rows| counted(rows, "row"));
        messages::note(format_args!("{what} in {:.3} s", elapsed.as_secs_f64()));
    }
}

fn print_warnings(session: &ChaseSession) {
    session.drain_warnings().iter().for_each(messages::warning);
}
