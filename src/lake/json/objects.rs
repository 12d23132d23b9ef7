//! Finds the objects in a text, and takes values apart one level at a time.

use std::borrow::Cow;
use std::fmt;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;

use crate::lake::text::{BYTE_ORDER_MARK, Fault, Window, excerpt};

/// The keys of an object in their order, repeats included, each with its value as it is written.
pub struct Members<'a>(pub Vec<(Cow<'a, str>, &'a str)>);

/// A string that is copied only if it has escapes.
#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

impl<'a> Deserialize<'a> for Members<'a> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::with_capacity(16)))
    }
}

impl<'a> Visitor<'a> for Members<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((Text(key), value)) = map.next_entry::<_, &RawValue>()? {
            self.0.push((key, value.get()));
        }
        Ok(self)
    }
}

pub fn members(object: &str) -> Option<Members<'_>> {
    serde_json::from_str(object).ok()
}

pub fn elements(array: &str) -> Option<impl Iterator<Item = &str>> {
    let elements: Vec<&RawValue> = serde_json::from_str(array).ok()?;
    Some(elements.into_iter().map(RawValue::get))
}

/// What a string says; `None` if an escape in it is no character.
pub fn unquote(string: &str) -> Option<Cow<'_, str>> {
    match string.contains('\\') {
        true => serde_json::from_str(string).ok().map(Cow::Owned),
        false => Some(Cow::Borrowed(&string[1..string.len() - 1])),
    }
}

/// Where a reader is among a file's objects.
#[derive(Default, Clone, Copy, PartialEq)]
pub enum Objects {
    #[default]
    Outside,
    ArrayStart,
    AfterElement,
    AfterComma,
}

impl Objects {
    /// Takes the next object from the window, with its text; `None` if no whole one is left.
    pub fn next<'a>(
        &mut self,
        window: &mut Window<'a>,
    ) -> Result<Option<(&'a str, Members<'a>)>, Fault> {
        loop {
            let rest = window.text[window.used..].trim_ascii_start();
            window.used = window.text.len() - rest.len();
            let Some(next) = rest.chars().next() else {
                return match window.is_last && *self != Self::Outside {
                    true => Err(cut_short("an array", window).at(window.text.trim_end().len())),
                    false => Ok(None),
                };
            };
            *self = match (*self, next) {
                (Self::Outside | Self::ArrayStart | Self::AfterComma, '{') => {
                    return self.object(rest, window);
                }
                // Files that were joined end to end repeat the mark. DOS ends a file with the other.
                (Self::Outside, BYTE_ORDER_MARK | '\x1a') => Self::Outside,
                (Self::Outside, '[') => Self::ArrayStart,
                (Self::AfterElement, ',') => Self::AfterComma,
                (Self::ArrayStart | Self::AfterElement | Self::AfterComma, ']') => Self::Outside,
                _ => return Err(self.unexpected(rest, window)),
            };
            window.used += next.len_utf8();
        }
    }

    fn object<'a>(
        &mut self,
        rest: &'a str,
        window: &mut Window<'a>,
    ) -> Result<Option<(&'a str, Members<'a>)>, Fault> {
        let mut values = serde_json::Deserializer::from_str(rest).into_iter();
        let error = match values.next().transpose() {
            Ok(members) => {
                window.used += values.byte_offset();
                if *self != Self::Outside {
                    *self = Self::AfterElement;
                }
                return Ok(members.map(|members| (&rest[..values.byte_offset()], members)));
            }
            Err(error) => error,
        };
        let above = rest
            .split_inclusive('\n')
            .take(error.line().saturating_sub(1));
        let line = above.map(str::len).sum::<usize>();
        // A number that is cut after its point or sign is reported as invalid, not as unfinished.
        let at_end = error.is_eof() || line + error.column() >= rest.len();
        match error.is_eof() {
            _ if at_end && !window.is_last => Ok(None),
            true => Err(cut_short("an object", window).at(window.used)),
            false => Err(invalid(&error, rest, line, window)),
        }
    }

    fn unexpected(self, rest: &str, window: &Window) -> Fault {
        let wanted = match self {
            Self::AfterElement => "a comma or the end of the array",
            _ => "an object",
        };
        let found = excerpt(rest.lines().next().unwrap_or_default());
        let fault = Fault::new(format!("expected {wanted}, and found {found}")).at(window.used);
        let advice = "each row is an object such as {\"id\": 1}, on its own or in one array";
        advise(fault, advice, window)
    }
}

fn cut_short(inside: &str, window: &Window) -> Fault {
    let fault = Fault::new(format!("the text ends inside {inside}"));
    advise(
        fault,
        "the file may be cut short, or lack a quote or a bracket",
        window,
    )
}

/// `line` is the offset in `object` of the line that has the error.
fn invalid(error: &serde_json::Error, object: &str, line: usize, window: &Window) -> Fault {
    let message = error.to_string();
    let cause = message.split(" at line ").next().unwrap_or_default();
    let from = object.floor_char_boundary(line + error.column().saturating_sub(40));
    let near = excerpt(object[from..].lines().next().unwrap_or_default().trim());
    // An object that lacks its end shows only on the next line.
    let start = match object[line..].trim_ascii_start().starts_with('{') && error.column() <= 1 {
        true => ", so the object above it may be cut short",
        false => "",
    };
    let fault = Fault::new(format!("{near} is not valid JSON: {cause}{start}"));
    let advice = "JSON has double quotes around keys and text, and no comments, NaN, leading zeros \
                  or comma before a closing brace";
    advise(fault.at(window.used + line), advice, window)
}

fn advise(fault: Fault, advice: &str, window: &Window) -> Fault {
    fault.hint(match window.is_piece {
        true => format!(
            "a large file is read in pieces, which fails if objects span lines; if they do, add \
             OPTIONS (newline_delimited false). Otherwise, {advice}"
        ),
        false => advice.to_owned(),
    })
}
