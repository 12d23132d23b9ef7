//! `dfchase._native`: the library's `BlockingSession`, and Arrow streams in and out of it.
//!
//! What users see is in `python/dfchase`, which has the docstrings, the conversions and the display.

mod failure;
mod rows;
mod session;
mod stream;

use std::ffi::OsString;

use pyo3::prelude::*;

// On macOS, mimalloc takes a fixed thread-local slot, which pyarrow's own copy takes too.
#[cfg(not(target_os = "macos"))]
#[global_allocator]
static ALLOCATOR: dfchase_allocator::MiMalloc = dfchase_allocator::MiMalloc;

/// Runs the `dfchase` command, and returns its exit status.
#[pyfunction]
fn run_command_line(py: Python<'_>, arguments: Vec<OsString>) -> u8 {
    py.detach(|| datafusion_chase::run_command_line_with(arguments))
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    #[cfg(not(target_os = "macos"))]
    dfchase_allocator::tune();
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add_class::<rows::Rows>()?;
    module.add_class::<session::Session>()?;
    module.add_function(wrap_pyfunction!(run_command_line, module)?)
}
