//! Where a statement was written, and the excerpts that errors show of it.

use std::sync::Arc;

use console::measure_text_width;

use super::Span;
use super::lexer::one_line;
use super::redact::{BLANK, redact, scrub, secrets};
use crate::error::Error;

/// The characters of a long line that are shown on each side of the pointer's start.
const CONTEXT: usize = 70;

#[derive(Debug)]
pub(super) struct Source {
    pub name: Option<String>,
    pub text: String,
}

/// One statement of a script.
#[derive(Debug, Clone)]
pub struct Origin {
    source: Arc<Source>,
    span: Span,
}

impl Origin {
    pub(super) fn new(source: Arc<Source>, span: Span) -> Self {
        Self { source, span }
    }

    /// The statement as written, without its semicolon.
    pub fn text(&self) -> &str {
        &self.source.text[self.span.clone()]
    }

    /// The statement from byte `start` of the script on, on one line and without secrets.
    pub fn summary_from(&self, start: usize) -> String {
        redact(&one_line(
            &self.source.text[start.max(self.span.start)..self.span.end],
        ))
    }

    /// Shows the place that `error` points at, if any, and blanks this statement's secrets in it.
    pub fn locate(&self, error: Error) -> Error {
        error
            .map_text(|message| scrub(message, self.text()))
            .locate(|span| self.source.excerpt(span))
    }

    /// As [`Self::locate`], but an error without a place points at the whole statement.
    pub fn blame(&self, error: Error) -> Error {
        self.locate(error.at(self.span.clone()))
    }
}

impl Source {
    fn excerpt(&self, span: Span) -> String {
        let text = &self.text;
        let start = text.floor_char_boundary(span.start);
        let line_start = text[..start].rfind('\n').map_or(0, |at| at + 1);
        let line_end = text[start..].find('\n').map_or(text.len(), |at| start + at);
        let end = text.floor_char_boundary(span.end).clamp(start, line_end);
        let line = text[..start].matches('\n').count() + 1;
        let column = text[line_start..start].chars().count() + 1;

        let secrets = secrets(text);
        let before = self.shown(line_start..start, &secrets);
        let marked = self.shown(start..end, &secrets);
        let after = self.shown(end..line_end, &secrets);
        let before = match before.char_indices().nth_back(CONTEXT) {
            Some((cut, _)) => format!("...{}", &before[cut..]),
            None => before,
        };
        let mut rest = format!("{marked}{after}");
        if let Some((cut, _)) = rest.char_indices().nth(CONTEXT) {
            rest.replace_range(cut.., "...");
        }
        let indent = " ".repeat(measure_text_width(&before));
        let pointer = "^".repeat(measure_text_width(&marked).clamp(1, CONTEXT));
        let margin = " ".repeat(line.to_string().len());
        let place = match &self.name {
            Some(name) => format!("{name}:{line}:{column}"),
            None => format!("line {line}, column {column}"),
        };
        format!("{margin}--> {place}\n{line} | {before}{rest}\n{margin} | {indent}{pointer}")
    }

    /// The text of `span`, with secrets blanked and nothing that a terminal would act on.
    fn shown(&self, span: Span, secrets: &[Span]) -> String {
        let mut shown = String::new();
        let mut at = span.start;
        for secret in secrets {
            if secret.start < span.end && at < secret.end {
                shown.push_str(&self.text[at..secret.start.max(at)]);
                shown.push_str(BLANK);
                at = secret.end.min(span.end);
            }
        }
        shown.push_str(&self.text[at..span.end]);
        shown.replace(char::is_control, " ")
    }
}
