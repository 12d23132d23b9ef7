//! The `dfchase` command.

use std::process::ExitCode;

pub fn main() -> ExitCode {
    todo!()
}
