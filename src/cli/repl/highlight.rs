//! Colours for an entry that is still being typed, and so need not parse.

use console::Style;

use super::names;
use crate::sql::{self, Lexeme, LexemeKind};

/// The line editor calls this only where colours are wanted.
pub fn paint(entry: &str) -> String {
    let mut painted = String::new();
    let mut done = 0;
    for lexeme in sql::lex(entry, 0) {
        let style = style(&lexeme, &entry[..lexeme.start]).force_styling(true);
        painted += &entry[done..lexeme.start];
        painted += &style.apply_to(lexeme.text).to_string();
        done = lexeme.end();
    }
    painted + &entry[done..]
}

fn style(lexeme: &Lexeme, before: &str) -> Style {
    let style = Style::new();
    let text = lexeme.text;
    match lexeme.kind {
        LexemeKind::Symbol('?') => style.cyan(),
        LexemeKind::Word if before.ends_with('?') => style.cyan(),
        LexemeKind::Word if text.starts_with(|c: char| c.is_ascii_digit()) => style.magenta(),
        LexemeKind::Word if names::keywords().any(|word| lexeme.is_word(word)) => {
            style.green().bold()
        }
        LexemeKind::Text | LexemeKind::Unclosed if text.starts_with('\'') => style.yellow(),
        LexemeKind::Comment => style.dim(),
        _ => style,
    }
}
