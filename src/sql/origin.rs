//! Where a statement was written, and the excerpts that errors show of it.

use std::sync::Arc;

use console::measure_text_width;

use super::Span;
use super::lexer::one_line;
use super::redact::{BLANK, redact, scrub, secrets};
use crate::error::{Error, Pointer};

/// The characters of a long line that are shown on each side of the pointer's start.
const CONTEXT: usize = 70;

#[derive(Debug)]
pub(super) struct Source {
    pub name: Option<String>,
    pub text: String,
    /// Set if the text is one statement of another source, with its parameters filled in.
    pub written: Option<Written>,
}

/// The script that a statement with parameters was written in, which is the one that errors show.
#[derive(Debug)]
pub(super) struct Written {
    source: Arc<Source>,
    /// Pairs of a byte of the filled-in text and the same byte of the script: at the statement's
    /// start, and at the start and the end of each literal.
    places: Vec<(usize, usize)>,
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

    /// This statement with `literals` in the place of those bytes of its script.
    pub(super) fn with_literals(self, literals: &[(Span, String)]) -> Self {
        if literals.is_empty() {
            return self;
        }
        let (script, mut done) = (&self.source.text, self.span.start);
        let (mut text, mut places) = (String::new(), vec![(0, done)]);
        for (span, literal) in literals {
            text += &script[done..span.start];
            places.push((text.len(), span.start));
            // Without a space, the literal would run together with `'a'` or `U&`.
            if text.ends_with(['\'', '&']) {
                text.push(' ');
            }
            text += literal;
            if script[span.end..].starts_with('\'') {
                text.push(' ');
            }
            places.push((text.len(), span.end));
            done = span.end;
        }
        text += &script[done..self.span.end];
        let span = 0..text.len();
        let source = self.source;
        let filled = Source {
            name: None,
            text,
            written: Some(Written { source, places }),
        };
        Self::new(Arc::new(filled), span)
    }

    /// The text that the spans of this statement's syntax tree refer to, and its own place in it.
    pub(super) fn in_source(&self) -> (&str, Span) {
        (&self.source.text, self.span.clone())
    }

    /// The statement with its parameters filled in, and without its semicolon.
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
            .locate(|span| self.source.pointer(span))
    }

    /// As [`Self::locate`], but an error without a place points at the whole statement.
    pub fn blame(&self, error: Error) -> Error {
        self.locate(error.at(self.span.clone()))
    }
}

impl Written {
    /// The byte of the script for the byte `at` of the filled-in text.
    fn offset(&self, at: usize) -> usize {
        let after = self.places.partition_point(|&(filled, _)| filled <= at);
        let (filled, written) = self.places[after - 1];
        let limit = self.places.get(after).map_or(usize::MAX, |next| next.1);
        limit.min(written + (at - filled))
    }
}

impl Source {
    fn pointer(&self, span: Span) -> Pointer {
        if let Some(written) = &self.written {
            let span = written.offset(span.start)..written.offset(span.end);
            return written.source.pointer(span);
        }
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
        Pointer {
            line,
            column,
            excerpt: format!(
                "{margin}--> {place}\n{line} | {before}{rest}\n{margin} | {indent}{pointer}"
            ),
        }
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
