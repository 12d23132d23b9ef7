//! The command line's grammar.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{ArgMatches, CommandFactory, FromArgMatches, Parser, Subcommand};

use super::print::Format;
use super::resources::Resources;
use super::shell::Input;
use crate::sql::Parameters;

const AFTER_HELP: &str = "\
-f and -c run in the order given, and stop at the first error. With neither, a terminal gets the
REPL, where \\? shows an example of each statement, and piped input runs as a script.

Exit status: 0 success, 1 error, 2 wrong usage, 3 no solution.";

/// Runs SQL with target tables, dependencies and mappings, and chases sources into Parquet
#[derive(Debug, Parser)]
#[command(name = "dfchase", bin_name = "dfchase", version, after_help = AFTER_HELP)]
#[command(args_conflicts_with_subcommands = true, disable_help_subcommand = true)]
pub struct Arguments {
    /// Run the statements in FILE; - is standard input
    #[arg(short, long, value_name = "FILE")]
    file: Vec<PathBuf>,

    /// Run these statements
    // SQL may start with a `--` comment.
    #[arg(short, long, value_name = "SQL", allow_hyphen_values = true)]
    command: Vec<String>,

    /// The files and commands, in the order given.
    #[arg(skip)]
    pub inputs: Vec<Input>,

    /// Let $NAME stand for the text VALUE; may be repeated
    #[arg(long = "param", value_name = "NAME=VALUE", value_parser = name_and_value)]
    pub parameters: Vec<(String, String)>,

    /// How to print results
    #[arg(long, value_enum, ignore_case = true, default_value_t)]
    pub format: Format,

    #[command(flatten)]
    pub resources: Resources,

    /// Show no timings or progress
    #[arg(short, long)]
    pub quiet: bool,

    /// Run on the cluster whose scheduler listens at this address
    #[arg(long, value_name = "HOST:PORT", value_parser = host_and_port)]
    pub cluster: Option<String>,

    #[command(subcommand)]
    pub server: Option<Server>,
}

#[derive(Debug, Subcommand)]
pub enum Server {
    /// Start a cluster's scheduler
    Scheduler {
        /// The address to listen at
        #[arg(long, value_name = "HOST:PORT", value_parser = host_and_port)]
        #[arg(default_value = "127.0.0.1:50050")]
        bind: String,
    },
    /// Start an executor and join a cluster
    Executor {
        /// The scheduler's address
        #[arg(long, value_name = "HOST:PORT", value_parser = host_and_port)]
        scheduler: String,

        /// The address to listen at, on ports that are free
        #[arg(long, value_name = "HOST", default_value = "127.0.0.1")]
        bind: String,

        #[command(flatten)]
        resources: Resources,
    },
}

impl Arguments {
    /// Ends the process on wrong usage, `--help` and `--version`.
    pub fn read(words: impl IntoIterator<Item = OsString>) -> Self {
        let matches = Self::command().get_matches_from(words);
        let mut arguments = Self::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
        arguments.inputs = arguments.inputs_in_order(&matches);
        arguments
    }

    fn inputs_in_order(&self, matches: &ArgMatches) -> Vec<Input> {
        let positions = |name| matches.indices_of(name).into_iter().flatten();
        let files = self.file.iter().map(|path| match path.to_str() {
            Some("-") => Input::Piped,
            _ => Input::File(path.clone()),
        });
        let commands = self.command.iter().cloned().map(Input::Text);
        let mut inputs: Vec<_> = (positions("file").zip(files))
            .chain(positions("command").zip(commands))
            .collect();
        inputs.sort_by_key(|(position, _)| *position);
        inputs.into_iter().map(|(_, input)| input).collect()
    }
}

fn name_and_value(text: &str) -> Result<(String, String), String> {
    let (name, value) =
        (text.split_once('=')).ok_or("expected NAME=VALUE, such as day=2026-01-31")?;
    Parameters::new([(name, value)]).map_err(|error| error.to_string())?;
    Ok((name.to_owned(), value.to_owned()))
}

fn host_and_port(text: &str) -> Result<String, &'static str> {
    match text.rsplit_once(':') {
        Some((host, port))
            if !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok() =>
        {
            Ok(text.to_owned())
        }
        _ => Err("expected a host and a port, such as 127.0.0.1:50050"),
    }
}
