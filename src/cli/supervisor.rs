//! Waits for work, and cancels it when a signal arrives.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

use super::resources::Resources;
use super::stop::Stop;
use super::workers::{CLEANUP_PATIENCE, PROMPT_PATIENCE, TICK, Task, Workers};
use crate::error::{Error, Result};

/// How long an ending process waits for the optimiser, which has written nothing yet.
const PLANNING_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Script,
    /// An interrupt cancels work, and never ends the process.
    Interactive,
}

pub struct Supervisor {
    workers: Workers,
    mode: Mode,
    /// The number of the signal that has arrived, or 0.
    signal: Arc<AtomicUsize>,
    /// While this is set, a signal kills the process as if it had no handler.
    fatal: Arc<AtomicBool>,
    /// Whether some work failed or was cancelled, and so may have left tasks that clean up.
    cut_short: AtomicBool,
}

impl Supervisor {
    pub fn new(resources: Resources, mode: Mode) -> Result<Self> {
        let supervisor = Self {
            workers: Workers::new(resources)?,
            mode,
            signal: Arc::default(),
            fatal: Arc::new(AtomicBool::new(true)),
            cut_short: AtomicBool::new(false),
        };
        (supervisor.catch_signals())
            .map_err(|error| Error::new(format!("cannot catch signals: {error}")))?;
        Ok(supervisor)
    }

    pub fn mode(&self) -> Mode {
        self.mode
    }

    fn catch_signals(&self) -> io::Result<()> {
        for number in [SIGINT, SIGTERM] {
            if !self.outlives(number) {
                flag::register_conditional_default(number, Arc::clone(&self.fatal))?;
            }
            flag::register_usize(number, Arc::clone(&self.signal), number as usize)?;
        }
        Ok(())
    }

    fn outlives(&self, signal: i32) -> bool {
        self.mode == Mode::Interactive && signal == SIGINT
    }

    /// Runs `work` until it ends or a signal drops its future, and calls `tick` now and then.
    pub fn run<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce() -> Result<T, Stop> + Send + 'static,
        tick: impl Fn(),
    ) -> Result<T, Stop> {
        self.signal.store(0, SeqCst);
        self.fatal.store(false, SeqCst);
        let mut task = self.workers.start(work)?;
        let outcome = self.watch(&task, tick);
        self.fatal.store(true, SeqCst);
        self.cut_short.fetch_or(outcome.is_err(), SeqCst);

        if let Err(Stop::Signal(number)) = outcome {
            task.cancel();
            if self.outlives(number) {
                task.wait(PROMPT_PATIENCE);
            } else if task.wait(PLANNING_PATIENCE).is_none() && task.is_in_optimiser() {
                self.cut_short.store(false, SeqCst);
            } else {
                task.wait(CLEANUP_PATIENCE);
            }
        }
        outcome
    }

    fn watch<T>(&self, task: &Task<Result<T, Stop>>, tick: impl Fn()) -> Result<T, Stop> {
        loop {
            let outcome = task.wait(TICK);
            match (self.signal.load(SeqCst), outcome) {
                (0, Some(outcome)) => return outcome?,
                (0, None) => tick(),
                (number, _) => return Err(Stop::Signal(number as i32)),
            }
        }
    }

    pub fn shut_down(self) {
        self.workers.shut_down(self.cut_short.into_inner());
    }
}
