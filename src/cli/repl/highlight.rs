//! Colours for an entry that is still being typed, and so need not parse.

use std::iter;

use console::Style;

use super::names;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Keyword,
    Text,
    QuotedName,
    Number,
    Variable,
    Comment,
    Other,
}

pub fn is_word(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

/// Splits `entry` into pieces that cover it. A string or comment that is still open runs to the end.
pub fn pieces(mut entry: &str) -> impl Iterator<Item = (Kind, &str)> {
    iter::from_fn(move || {
        let (kind, length) = first_piece(entry)?;
        let piece;
        (piece, entry) = entry.split_at(length);
        Some((kind, piece))
    })
}

fn first_piece(text: &str) -> Option<(Kind, usize)> {
    let through = |opener: usize, closer: &str| {
        (text[opener..].find(closer)).map_or(text.len(), |at| opener + at + closer.len())
    };
    let word_end =
        |start: usize| (text[start..].find(|c| !is_word(c))).map_or(text.len(), |at| start + at);
    Some(match text.chars().next()? {
        '-' if text.starts_with("--") => (Kind::Comment, text.find('\n').unwrap_or(text.len())),
        '/' if text.starts_with("/*") => (Kind::Comment, through(2, "*/")),
        '\'' => (Kind::Text, through(1, "'")),
        '"' => (Kind::QuotedName, through(1, "\"")),
        '?' => (Kind::Variable, word_end(1)),
        '0'..='9' => (Kind::Number, word_end(0)),
        first if is_word(first) => {
            let word = &text[..word_end(0)];
            let is_keyword = names::keywords().any(|keyword| keyword.eq_ignore_ascii_case(word));
            let kind = if is_keyword {
                Kind::Keyword
            } else {
                Kind::Other
            };
            (kind, word.len())
        }
        other => (Kind::Other, other.len_utf8()),
    })
}

/// The line editor calls this only where colours are wanted.
pub fn paint(entry: &str) -> String {
    let painted = pieces(entry).map(|(kind, piece)| {
        let style = Style::new().force_styling(true);
        let style = match kind {
            Kind::Keyword => style.green().bold(),
            Kind::Text => style.yellow(),
            Kind::Number => style.magenta(),
            Kind::Variable => style.cyan(),
            Kind::Comment => style.dim(),
            Kind::QuotedName | Kind::Other => style,
        };
        style.apply_to(piece).to_string()
    });
    painted.collect()
}
