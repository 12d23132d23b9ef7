//! The ways in which a script can end early, and their exit statuses.

use std::io;

use arrow::error::ArrowError;
use datafusion::error::DataFusionError;
use signal_hook::consts::SIGINT;

use super::messages;
use crate::error::{Error, ErrorKind};

#[derive(Debug)]
pub enum Stop {
    Failed(Error),
    Signal(i32),
    /// Whoever read standard output has gone.
    ClosedPipe {
        statements_left: bool,
    },
}

impl Stop {
    pub fn report(&self) {
        match self {
            Self::Failed(error) => messages::error(error),
            Self::Signal(SIGINT) => messages::note("interrupted"),
            Self::Signal(_) => messages::note("terminated"),
            Self::ClosedPipe { .. } => {}
        }
    }

    pub fn exit_status(&self) -> u8 {
        match self {
            Self::Failed(error) if error.kind() == ErrorKind::NoSolution => 3,
            Self::Failed(_) => 1,
            Self::Signal(number) => 128 + *number as u8,
            // As a shell reports SIGPIPE: what did not run may have been a CHASE INTO.
            Self::ClosedPipe {
                statements_left: true,
            } => 141,
            Self::ClosedPipe { .. } => 0,
        }
    }

    /// Notes whether `more` statements would have run.
    pub fn before(mut self, more: bool) -> Self {
        if let Self::ClosedPipe { statements_left } = &mut self {
            *statements_left |= more;
        }
        self
    }

    /// Why a write to standard output failed.
    pub fn writing(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::ClosedPipe {
                statements_left: false,
            },
            _ => Error::new(format!("cannot write to standard output: {error}")).into(),
        }
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<DataFusionError> for Stop {
    fn from(error: DataFusionError) -> Self {
        Self::Failed(error.into())
    }
}

impl From<ArrowError> for Stop {
    fn from(error: ArrowError) -> Self {
        Self::Failed(error.into())
    }
}
