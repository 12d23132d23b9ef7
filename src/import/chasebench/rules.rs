//! Splits a dependency file into its rules. The statements' own parser then reads each.

use crate::error::Result;
use crate::import::script::Place;

/// What would end a statement, or start a comment or a string, if it were copied into a script.
const SQL_MARKS: [&str; 5] = [";", "`", "$", "--", "/*"];

/// Each rule on one line, without comments or its final period, and the place where it starts.
pub fn split(mut place: Place, text: &str) -> Result<Vec<(Place, String)>> {
    let mut rules = Vec::new();
    let (mut rule, mut start) = (String::new(), place.clone());
    let mut depth = 0_usize;
    let mut rest = text;
    while let Some(next) = rest.chars().next() {
        let in_word = rule.ends_with(|c: char| c.is_alphanumeric() || c == '_');
        if rule.is_empty() {
            start.line = place.line;
        }
        if let Some(mark) = SQL_MARKS.iter().find(|mark| rest.starts_with(**mark)) {
            let error = place.error(format!("`{mark}` is not part of a rule"));
            return Err(error
                .hint("a period ends a rule, # starts a comment, and a constant can be quoted"));
        }
        let mut length = next.len_utf8();
        match next {
            '#' if !(in_word && depth > 0) => length = rest.find('\n').unwrap_or(rest.len()),
            '"' | '\'' => {
                let line = rest[1..].lines().next().unwrap_or_default();
                let Some(inside) = line.find(next).filter(|_| !in_word) else {
                    return Err(place.error(format!(
                        "this {next} does not start a quoted constant that ends on its line"
                    )));
                };
                length = inside + 2;
                rule.push_str(&rest[..length]);
            }
            '.' if depth == 0 && !(in_word && rest[1..].starts_with(char::is_alphanumeric)) => {
                rules.push((start.clone(), rule.trim_end().to_owned()));
                rule.clear();
            }
            space if space.is_whitespace() => {
                place.line += usize::from(space == '\n');
                if !rule.is_empty() && !rule.ends_with(' ') {
                    rule.push(' ');
                }
            }
            other => {
                depth =
                    (depth + usize::from(other == '(')).saturating_sub(usize::from(other == ')'));
                rule.push(other);
            }
        }
        rest = &rest[length..];
    }
    if !rule.is_empty() {
        rules.push((start, rule));
    }
    Ok(rules)
}
