//! The interactive prompt.

mod commands;
mod completion;
mod editing;
mod highlight;
mod names;
mod tables;

use std::path::PathBuf;

use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::{Behavior, CompletionType, Config, Editor};
use signal_hook::consts::SIGINT;

use super::messages;
use super::shell::{Input, Shell};
use super::stop::Stop;
use crate::error::Error;
use crate::sql;
use commands::Command;
use editing::{Editing, LONG_ENTRY};
use names::Names;

const PROMPT: &str = "dfchase> ";
const HISTORY_FILE: &str = ".dfchase_history";
const HISTORY_ENTRIES: usize = 2000;

/// Reads and runs entries until `\q` or the end of input. An error or an interrupt ends only one.
pub fn run(mut shell: Shell) -> Result<(), Stop> {
    let mut prompt = Prompt::open().map_err(unusable)?;
    if !shell.quiet {
        let version = env!("CARGO_PKG_VERSION");
        messages::note(format_args!(
            "dfchase {version}. End a statement with ; and type \\? for help or \\q to quit."
        ));
    }
    loop {
        let parameters = shell.parameters.names().map(str::to_owned).collect();
        let names = shell.with_session(async |session| Ok(Names::new(session, parameters).await));
        let entry = match survive(names)? {
            Some(names) => prompt.read(names),
            None => continue,
        };
        let entry = match entry {
            Ok(entry) => entry,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            Err(error) => return Err(unusable(error)),
        };
        survive(match Command::parse(&entry) {
            None => shell.run(&Input::Text(entry)),
            Some(Ok(Command::Quit)) => return Ok(()),
            Some(Ok(command)) => command.run(&mut shell),
            Some(Err(error)) => Err(error.into()),
        })?;
    }
}

/// Reports the stops that the REPL outlives, and passes on the others.
fn survive<T>(outcome: Result<T, Stop>) -> Result<Option<T>, Stop> {
    match outcome {
        Err(stop @ (Stop::Failed(_) | Stop::Signal(SIGINT))) => {
            stop.report();
            Ok(None)
        }
        other => other.map(Some),
    }
}

fn unusable(error: ReadlineError) -> Stop {
    Error::new(format!("cannot read from the terminal: {error}")).into()
}

struct Prompt {
    editor: Editor<Editing, FileHistory>,
    history: Option<PathBuf>,
}

impl Prompt {
    fn open() -> rustyline::Result<Self> {
        let config = Config::builder()
            .max_history_size(HISTORY_ENTRIES)?
            .completion_type(CompletionType::List)
            // Keeps the prompt out of a file that standard output goes to.
            .behavior(Behavior::PreferTerm)
            .build();
        let mut editor = Editor::with_config(config)?;
        let history = std::env::home_dir().map(|home| home.join(HISTORY_FILE));
        if let Some(path) = history.as_ref().filter(|path| path.exists())
            && let Err(error) = editor.load_history(path)
        {
            messages::warning(format_args!("cannot read {}: {error}", path.display()));
        }
        Ok(Self { editor, history })
    }

    fn read(&mut self, names: Names) -> rustyline::Result<String> {
        self.editor.set_helper(Some(Editing::new(names)));
        let entry = self.editor.readline(PROMPT)?;
        if entry.len() > LONG_ENTRY {
            return Ok(entry);
        }
        self.editor.add_history_entry(sql::redact(entry.trim()))?;
        // Saved at once, so that a crash loses nothing. Only the owner can read the file.
        if let Some(path) = &self.history
            && let Err(error) = self.editor.append_history(path)
        {
            messages::warning(format_args!("cannot write {}: {error}", path.display()));
            self.history = None;
        }
        Ok(entry)
    }
}
