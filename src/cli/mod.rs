//! The `dfchase` command.

mod arguments;
mod blocking;
mod cluster;
mod messages;
mod meter;
mod planning;
mod print;
mod repl;
mod resources;
mod shell;
mod stop;
mod supervisor;
mod workers;

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::process::ExitCode;

pub use blocking::{BlockingSession, Hold, Rows};

use crate::lake;
use crate::session::ChaseSession;
use crate::sql::Parameters;
use arguments::{Arguments, Server};
use print::Printer;
use resources::Resources;
use shell::{Input, Shell};
use stop::Stop;
use supervisor::{Mode, Supervisor};

/// Runs the command with the arguments of this process.
pub fn main() -> ExitCode {
    ExitCode::from(run(std::env::args_os()))
}

/// Runs the command with `words`, of which the first is its own name, and returns its exit status.
pub fn run(words: impl IntoIterator<Item = OsString>) -> u8 {
    let mut arguments = Arguments::read(words);
    let outcome = match arguments.server.take() {
        Some(server) => serve(server),
        None => run_statements(arguments),
    };
    outcome.map_or_else(|stop| stop.exit_status(), |()| 0)
}

fn serve(server: Server) -> Result<(), Stop> {
    let resources = match &server {
        Server::Scheduler { .. } => Resources::default(),
        Server::Executor { resources, .. } => *resources,
    };
    supervised(resources, Mode::Script, |supervisor| {
        supervisor.run(async move || Ok(cluster::serve(server).await?), || ())
    })
}

fn run_statements(mut arguments: Arguments) -> Result<(), Stop> {
    let mode = if arguments.inputs.is_empty() && io::stdin().is_terminal() {
        Mode::Interactive
    } else {
        Mode::Script
    };
    if arguments.inputs.is_empty() {
        arguments.inputs.push(Input::Piped);
    }
    supervised(arguments.resources, mode, |supervisor| {
        let context = lake::context(arguments.resources.session_state()?);
        if let Some(address) = arguments.cluster {
            let context = context.clone();
            supervisor.run(
                async move || Ok(cluster::connect(&context, &address).await?),
                || (),
            )?;
        }
        let session = ChaseSession::new(context);
        let printer = Printer::new(arguments.format);
        let parameters = Parameters::new(arguments.parameters)?;
        let shell = Shell::new(supervisor, session, parameters, printer, arguments.quiet);
        match mode {
            Mode::Interactive => repl::run(shell),
            Mode::Script => shell.run_all(&arguments.inputs),
        }
    })
}

/// Runs `work`, reports how it ended, and gives what it cancelled time to clean up.
fn supervised(
    resources: Resources,
    mode: Mode,
    work: impl FnOnce(&Supervisor) -> Result<(), Stop>,
) -> Result<(), Stop> {
    let supervisor = Supervisor::new(resources, mode).map_err(Stop::from);
    let supervisor = supervisor.inspect_err(Stop::report)?;
    let outcome = work(&supervisor).inspect_err(Stop::report);
    supervisor.shut_down();
    outcome
}
