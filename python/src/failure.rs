//! The library's errors as Python's exceptions.

use arrow::error::ArrowError;
use datafusion_chase::Error;
use pyo3::prelude::*;

use crate::rows::Rows;

/// Why a call failed: in the library, or in Python code that ran meanwhile.
pub enum Failure {
    Library(Error),
    Python(PyErr),
}

impl Failure {
    /// A `dfchase.Error` that has only a message.
    pub fn plain(py: Python<'_>, message: &str) -> Self {
        Self::Python(raise(py, |errors| errors.call_method1("Error", (message,))))
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Library(error)
    }
}

impl From<ArrowError> for Failure {
    fn from(error: ArrowError) -> Self {
        Self::Library(error.into())
    }
}

impl From<PyErr> for Failure {
    fn from(error: PyErr) -> Self {
        Self::Python(error)
    }
}

impl From<Failure> for PyErr {
    fn from(failure: Failure) -> Self {
        let error = match failure {
            Failure::Library(error) => error,
            Failure::Python(error) => return error,
        };
        let parts = (
            format!("{:?}", error.kind()),
            error.message(),
            error.hint_text(),
            (error.pointer()).map(|at| (at.line, at.column, at.excerpt.as_str())),
            error.conflicts().cloned().map(Rows::from),
        );
        Python::attach(|py| raise(py, |errors| errors.call_method1("from_library", parts)))
    }
}

/// The exception that `make` builds with the module `dfchase._errors`.
fn raise<'py>(
    py: Python<'py>,
    make: impl FnOnce(Bound<'py, PyModule>) -> PyResult<Bound<'py, PyAny>>,
) -> PyErr {
    let exception = py.import("dfchase._errors").and_then(make);
    exception.map_or_else(|error| error, PyErr::from_value)
}
