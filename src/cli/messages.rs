//! What goes to standard error.

use std::fmt::Display;
use std::io::{self, Write};

use console::Style;

use crate::error::{Error, ErrorKind};

const MEMORY_FLAG: &str = "--memory-limit";

pub fn error(error: &Error) {
    let text = error.to_string();
    line(format_args!(
        "{} {text}",
        stderr().red().bold().apply_to("error:")
    ));
    if error.kind() == ErrorKind::OutOfMemory && !text.contains(MEMORY_FLAG) {
        line(format_args!(
            "hint: raise {MEMORY_FLAG}, or lower --threads"
        ));
    }
}

pub fn warning(text: impl Display) {
    line(format_args!(
        "{} {text}",
        stderr().yellow().bold().apply_to("warning:")
    ));
}

pub fn note(text: impl Display) {
    line(stderr().dim().apply_to(text));
}

/// `1 row`, `2 rows`.
pub fn counted(count: usize, noun: &str) -> String {
    let ending = if count == 1 { "" } else { "s" };
    format!("{} {noun}{ending}", indicatif::HumanCount(count as u64))
}

fn stderr() -> Style {
    Style::new().for_stderr()
}

fn line(text: impl Display) {
    // If standard error is closed, there is nowhere left to say so.
    io::stderr().write_all(format!("{text}\n").as_bytes()).ok();
}
