//! Runs work on a thread of its own, so that a signal is answered however busy the work is.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{io, thread};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;
use tokio::runtime::{self, Runtime};
use tokio::sync::oneshot;

use super::planning::Planning;
use super::resources::Resources;
use super::stop::Stop;
use crate::error::{Error, Result};

/// DataFusion recurses over plans and expressions. Only the pages in use take memory.
const STACK_BYTES: usize = 16 << 20;
const TICK: Duration = Duration::from_millis(50);
/// How long the REPL waits for a cancelled statement before it leaves it to end alone.
const PROMPT_PATIENCE: Duration = Duration::from_millis(500);
/// How long an ending process waits for the optimiser, which has written nothing yet.
const PLANNING_PATIENCE: Duration = Duration::from_secs(2);
/// How long an ending process waits for spill files and staged output to be removed.
const CLEANUP_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Script,
    /// An interrupt cancels work, and never ends the process.
    Interactive,
}

pub struct Supervisor {
    runtime: Runtime,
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
        let runtime = runtime::Builder::new_multi_thread()
            .worker_threads(resources.thread_count())
            .thread_stack_size(STACK_BYTES)
            .enable_all()
            .build()
            .map_err(cannot_start)?;
        let supervisor = Self {
            runtime,
            mode,
            signal: Arc::default(),
            fatal: Arc::new(AtomicBool::new(true)),
            cut_short: AtomicBool::new(false),
        };
        supervisor.catch_signals().map_err(cannot_start)?;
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
        let (cancel, cancelled) = oneshot::channel::<()>();
        let (finish, finished) = mpsc::channel();
        let handle = self.runtime.handle().clone();
        let planning = Arc::new(Planning::default());
        let shared = Arc::clone(&planning);
        let body = move || {
            shared.attach_to_this_thread();
            let outcome = handle.block_on(async {
                tokio::select! {
                    biased;
                    _ = cancelled => None,
                    outcome = work() => Some(outcome),
                }
            });
            if let Some(outcome) = outcome {
                finish.send(outcome).ok();
            }
        };

        self.signal.store(0, SeqCst);
        self.fatal.store(false, SeqCst);
        let builder = thread::Builder::new().stack_size(STACK_BYTES);
        builder.spawn(body).map_err(cannot_start)?;
        let outcome = self.watch(&finished, tick);
        self.fatal.store(true, SeqCst);
        self.cut_short.fetch_or(outcome.is_err(), SeqCst);

        if let Err(Stop::Signal(number)) = outcome {
            drop(cancel);
            planning.cancel();
            if self.outlives(number) {
                finished.recv_timeout(PROMPT_PATIENCE).ok();
            } else if finished.recv_timeout(PLANNING_PATIENCE).is_err() && planning.is_in_rule() {
                self.cut_short.store(false, SeqCst);
            } else {
                finished.recv_timeout(CLEANUP_PATIENCE).ok();
            }
        }
        outcome
    }

    fn watch<T>(
        &self,
        finished: &mpsc::Receiver<Result<T, Stop>>,
        tick: impl Fn(),
    ) -> Result<T, Stop> {
        loop {
            let received = finished.recv_timeout(TICK);
            match (self.signal.load(SeqCst), received) {
                (0, Ok(outcome)) => return outcome,
                (0, Err(RecvTimeoutError::Timeout)) => tick(),
                (0, Err(RecvTimeoutError::Disconnected)) => {
                    return Err(Error::new("a fault in dfchase ended the statement").into());
                }
                (number, _) => return Err(Stop::Signal(number as i32)),
            }
        }
    }

    /// Lets the tasks of cancelled work end: they remove spill files and abort uploads.
    pub fn shut_down(self) {
        let deadline = Instant::now() + CLEANUP_PATIENCE;
        while self.cut_short.load(SeqCst)
            && self.runtime.metrics().num_alive_tasks() > 0
            && Instant::now() < deadline
        {
            thread::sleep(Duration::from_millis(2));
        }
        self.runtime.shutdown_timeout(CLEANUP_PATIENCE);
    }
}

fn cannot_start(error: io::Error) -> Error {
    Error::new(format!("cannot start a thread or catch signals: {error}"))
}
