//! The backslash commands.

use std::path::PathBuf;

use clap::ValueEnum;

use super::tables;
use crate::cli::print::{self, Format};
use crate::cli::shell::{Input, Shell};
use crate::cli::stop::Stop;
use crate::error::{Error, Result};

const HELP: &str = include_str!("help.txt");

pub enum Command {
    Help,
    /// One table, or all.
    Describe(Option<String>),
    Include(PathBuf),
    Format(Format),
    Rows(usize),
    Quit,
}

impl Command {
    /// `None` if the entry is SQL.
    pub fn parse(entry: &str) -> Option<Result<Self>> {
        let entry = entry.trim().trim_end_matches(';').trim_end();
        let (name, argument) = entry.split_once(char::is_whitespace).unwrap_or((entry, ""));
        let command = match (name.to_lowercase().as_str(), argument.trim()) {
            ("\\?" | "\\h", _) | ("help", "") => Ok(Self::Help),
            ("\\q", _) | ("quit" | "exit", "") => Ok(Self::Quit),
            ("\\d", "") => Ok(Self::Describe(None)),
            ("\\d", table) => Ok(Self::Describe(Some(table.to_owned()))),
            ("\\i", "") => Err(Error::new("\\i takes the name of a file")),
            ("\\i", file) => Ok(Self::Include(path(file))),
            ("\\format", name) => (Format::from_str(name, true).map(Self::Format))
                .map_err(|_| Error::new("\\format takes table, csv, tsv, json or nd-json")),
            ("\\rows", "all") => Ok(Self::Rows(usize::MAX)),
            ("\\rows", count) => (count.parse().map(Self::Rows))
                .map_err(|_| Error::new("\\rows takes a number, or all")),
            _ if name.starts_with('\\') => {
                Err(Error::new(format!("there is no command {name}")).hint("\\? lists them"))
            }
            _ => return None,
        };
        Some(command)
    }

    pub fn run(self, shell: &mut Shell) -> Result<(), Stop> {
        match self {
            Self::Help => print::write(HELP.as_bytes())?,
            Self::Describe(table) => {
                let printer = shell.printer;
                shell.with_session(async move |session| {
                    let rows = tables::describe(session, table.as_deref()).await?;
                    let rows = session.context().read_batch(rows)?.execute_stream().await?;
                    printer.print(rows, || ()).await
                })?;
            }
            Self::Include(path) => shell.run(&Input::File(path))?,
            Self::Format(format) => shell.printer.format = format,
            Self::Rows(count) => shell.printer.max_rows = count,
            Self::Quit => {}
        }
        Ok(())
    }
}

/// Reads a file name as it is typed or completed: in quotes, with escaped spaces, or after `~/`.
fn path(typed: &str) -> PathBuf {
    let unquoted = (['\'', '"'].iter())
        .find_map(|&quote| typed.strip_prefix(quote)?.strip_suffix(quote))
        .map(Into::into);
    let escape = cfg!(unix).then_some('\\');
    let name = unquoted.unwrap_or_else(|| rustyline::completion::unescape(typed, escape));
    match (name.strip_prefix("~/"), std::env::home_dir()) {
        (Some(rest), Some(home)) => home.join(rest),
        _ => name.as_ref().into(),
    }
}
