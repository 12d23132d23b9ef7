//! A session whose work runs without the GIL.

use std::sync::Arc;

use datafusion_chase::{BlockingSession, Hold, Phase};
use parking_lot::Mutex;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::failure::Failure;
use crate::rows::Rows;
use crate::stream::{self, Reader};

#[pyclass(frozen, module = "dfchase._native")]
pub struct Session {
    /// `None` once it is closed.
    open: Mutex<Option<Arc<BlockingSession>>>,
    /// A fork copies the session, but not its threads.
    process: u32,
}

#[pymethods]
impl Session {
    #[new]
    fn new(
        py: Python<'_>,
        threads: Option<usize>,
        memory_limit: Option<&str>,
    ) -> Result<Self, Failure> {
        let session = py.detach(|| BlockingSession::new(threads, memory_limit))?;
        Ok(Self {
            open: Mutex::new(Some(Arc::new(session))),
            process: std::process::id(),
        })
    }

    fn sql(
        &self,
        py: Python<'_>,
        script: &str,
        parameters: Vec<(String, String)>,
        progress: Py<PyAny>,
    ) -> Result<Rows, Failure> {
        let session = self.get(py)?;
        let pairs = parameters.iter().map(|(name, value)| (&**name, &**value));
        let pairs = Vec::from_iter(pairs);
        let progress = &progress;
        py.detach(move || session.sql(script, &pairs, |phase| watch(progress, phase)))
            .map(Rows)
    }

    fn register(
        &self,
        name: &str,
        stream: &Bound<'_, PyCapsule>,
        shared: bool,
        progress: Py<PyAny>,
    ) -> Result<(), Failure> {
        let py = stream.py();
        let (session, stream) = (self.get(py)?, stream::take(stream)?);
        let rows = py.detach(|| Reader::new(stream));
        let rows =
            rows.map_err(|why| Failure::plain(py, &format!("cannot register {name}: {why}")))?;
        let hold = if shared { Hold::Shared } else { Hold::Spilling };
        let progress = &progress;
        py.detach(move || session.register(name, rows, hold, |phase| watch(progress, phase)))
    }

    /// The kind and the text of each.
    fn take_warnings(&self, py: Python<'_>) -> Vec<(&'static str, String)> {
        let warnings = self.get(py).map(|open| open.session().drain_warnings());
        let warnings = warnings.unwrap_or_default().into_iter();
        warnings
            .map(|it| (it.kind().name(), it.to_string()))
            .collect()
    }

    fn close(&self, py: Python<'_>) {
        let session = self.open.lock().take();
        match self.process == std::process::id() {
            // Its threads may need the GIL to let go of a frame.
            true => py.detach(|| drop(session)),
            // The spill files are the parent's, and there are no threads to wait for.
            false => std::mem::forget(session),
        }
    }
}

impl Session {
    fn get(&self, py: Python<'_>) -> Result<Arc<BlockingSession>, Failure> {
        if self.process != std::process::id() {
            let message = "a session does not work after a fork; make a new one in this process";
            return Err(Failure::plain(py, message));
        }
        let session = self.open.lock().clone();
        session.ok_or_else(|| Failure::plain(py, "the session is closed"))
    }
}

/// Lets Python run its signal handlers, and tells `progress` the rows read and the share chased.
fn watch(progress: &Py<PyAny>, phase: Phase) -> Result<(), Failure> {
    let (rows, share) = match phase {
        Phase::Reading { rows } => (rows, None),
        Phase::Chasing { done, total } => (total, Some(done as f64 / total as f64)),
        _ => (0, None),
    };
    // While the interpreter ends, a daemon thread has no one to tell.
    let outcome = Python::try_attach(|py| {
        py.check_signals()?;
        progress.call1(py, (rows, share)).map(drop)
    });
    Ok(outcome.unwrap_or(Ok(()))?)
}
