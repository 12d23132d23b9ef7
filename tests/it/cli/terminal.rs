//! The REPL behind a pseudo-terminal of 80 columns.

use rexpect::process::WaitStatus;
use rexpect::session::{PtySession, spawn_command};

use crate::support::Sandbox;

const TIMEOUT_MS: u64 = 60_000;
/// The line editor turns bracketed paste on for just as long as it reads.
const READING: &str = "\u{1b}[?2004h";
const DONE_READING: &str = "\u{1b}[?2004l";

pub struct Terminal(PtySession);

impl Terminal {
    /// Starts the REPL and waits for its prompt.
    pub fn open(sandbox: &Sandbox, arguments: &[&str]) -> Self {
        let mut command = sandbox.command();
        command.env("TERM", "xterm").args(arguments);
        let mut terminal = Self(spawn_command(command, Some(TIMEOUT_MS)).unwrap());
        terminal.output();
        terminal
    }

    pub fn press(&mut self, keys: &str) {
        self.0.send(keys).unwrap();
        self.0.flush().unwrap();
    }

    /// What appears before `text`, escape codes included.
    pub fn until(&mut self, text: &str) -> String {
        // rexpect makes a character of each byte.
        let read = self.0.exp_string(text).unwrap();
        String::from_utf8_lossy(&read.chars().map(|c| c as u8).collect::<Vec<_>>()).into_owned()
    }

    /// The plain text that appears before the next prompt.
    pub fn output(&mut self) -> String {
        console::strip_ansi_codes(&self.until(READING)).replace('\r', "")
    }

    /// Types `keys` and Enter, and waits until the entry is accepted.
    pub fn submit(&mut self, keys: &str) {
        self.press(&format!("{keys}\r"));
        self.until(DONE_READING);
    }

    /// Types `keys` and Enter, and returns what is printed.
    pub fn enter(&mut self, keys: &str) -> String {
        self.submit(keys);
        self.output().trim_start_matches('\n').to_owned()
    }

    /// Pastes a script as one entry, and returns what is printed. No statement may fail.
    pub fn paste(&mut self, script: &str) -> String {
        let output = self.enter(&format!("\u{1b}[200~{}\u{1b}[201~", script.trim()));
        assert!(!output.contains("error:"), "{script}\n{output}");
        output
    }

    /// Types `keys`, which must end the process with status 0.
    pub fn quit(mut self, keys: &str) {
        self.press(keys);
        self.0.exp_eof().unwrap();
        let status = self.0.process().wait().unwrap();
        assert!(matches!(status, WaitStatus::Exited(_, 0)), "{status:?}");
    }
}
