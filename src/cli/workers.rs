//! Runs work on a thread of its own, so that whoever waits can give up however busy the work is.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{io, thread};

use tokio::runtime::{self, Runtime};
use tokio::sync::oneshot;

use super::planning::Planning;
use super::resources::Resources;
use crate::error::{Error, Result};

/// DataFusion recurses over plans and expressions. Only the pages in use take memory.
const STACK_BYTES: usize = 16 << 20;
/// How often whoever waits looks for an interrupt, and shows progress.
pub const TICK: Duration = Duration::from_millis(50);
/// How long a session that lives on waits for a cancelled statement before it leaves it to end alone.
pub const PROMPT_PATIENCE: Duration = Duration::from_millis(500);
/// How long an ending session waits for spill files and staged output to be removed.
pub const CLEANUP_PATIENCE: Duration = Duration::from_secs(10);

/// The threads that run a session's plans.
pub struct Workers(Runtime);

/// Work that has been started. Dropping this drops the work's future.
pub struct Task<T> {
    finished: mpsc::Receiver<Result<T>>,
    keep_going: Option<oneshot::Sender<()>>,
    planning: Arc<Planning>,
}

impl Workers {
    pub fn new(resources: Resources) -> Result<Self> {
        let runtime = runtime::Builder::new_multi_thread()
            .worker_threads(resources.thread_count())
            .thread_stack_size(STACK_BYTES)
            .enable_all()
            .build();
        runtime.map(Self).map_err(cannot_start)
    }

    pub fn start<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce() -> T + Send + 'static,
    ) -> Result<Task<T>> {
        let (keep_going, cancelled) = oneshot::channel::<()>();
        let (finish, finished) = mpsc::channel();
        let handle = self.0.handle().clone();
        let planning = Arc::new(Planning::default());
        let shared = Arc::clone(&planning);
        let body = move || {
            shared.attach_to_this_thread();
            let outcome = catching_panics(|| {
                handle.block_on(async {
                    tokio::select! {
                        biased;
                        _ = cancelled => None,
                        outcome = work() => Some(outcome),
                    }
                })
            });
            if let Some(outcome) = outcome.transpose() {
                finish.send(outcome).ok();
            }
        };
        let builder = thread::Builder::new().stack_size(STACK_BYTES);
        builder.spawn(body).map_err(cannot_start)?;
        Ok(Task {
            finished,
            keep_going: Some(keep_going),
            planning,
        })
    }

    /// If some work was `cut_short`, its tasks get time to remove spill files and abort uploads.
    pub fn shut_down(self, cut_short: bool) {
        let deadline = Instant::now() + CLEANUP_PATIENCE;
        while cut_short && self.0.metrics().num_alive_tasks() > 0 && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(2));
        }
        self.0.shutdown_timeout(CLEANUP_PATIENCE);
    }
}

impl<T> Task<T> {
    /// `None` if the work goes on after `patience`. A panic or a cancellation is an error.
    pub fn wait(&self, patience: Duration) -> Option<Result<T>> {
        match self.finished.recv_timeout(patience) {
            Ok(outcome) => Some(outcome),
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => {
                Some(Err(Error::new("the statement was cancelled")))
            }
        }
    }

    pub fn cancel(&mut self) {
        self.keep_going = None;
        self.planning.cancel();
    }

    pub fn is_in_optimiser(&self) -> bool {
        self.planning.is_in_rule()
    }
}

pub fn catching_panics<T>(work: impl FnOnce() -> T) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|panic: Box<dyn Any + Send>| {
        let said = (panic.downcast_ref::<&str>().copied())
            .or_else(|| panic.downcast_ref::<String>().map(String::as_str));
        Error::new(said.unwrap_or("a panic")).context("a fault in dfchase ended the statement")
    })
}

fn cannot_start(error: io::Error) -> Error {
    Error::new(format!("cannot start a thread: {error}"))
}
