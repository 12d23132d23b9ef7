//! The options of a table that DataFusion does not have.

use std::collections::HashMap;
use std::str::FromStr;

use encoding_rs::{Encoding, UTF_8};

use crate::error::{Error, Result};

/// Removes the option `name`, so that DataFusion can read the rest. `wanted` describes its values.
pub fn take_option<T: FromStr>(
    options: &mut HashMap<String, String>,
    name: &str,
    wanted: &str,
) -> Result<Option<T>> {
    let parse = |text: String| {
        let wrong = |_| Error::new(format!("the option {name} takes {wanted}, not '{text}'"));
        text.to_lowercase().parse().map_err(wrong)
    };
    options
        .remove(&format!("format.{name}"))
        .map(parse)
        .transpose()
}

/// Whether the option names an encoding other than UTF-8.
pub fn is_legacy(name: Option<&str>) -> bool {
    matches!(encoding(name), Ok(Some(named)) if named != UTF_8)
}

/// The encoding that the option names, in the words of a browser or of Python.
pub fn encoding(name: Option<&str>) -> Result<Option<&'static Encoding>> {
    let find = |name: &str| {
        let label = name.replace('_', "-");
        let label = match label.as_str() {
            "latin-1" => "latin1",
            "utf16" => "utf-16",
            "utf-8-sig" => "utf-8",
            "mac-roman" | "macroman" => "macintosh",
            "cp932" => "shift_jis",
            label => label,
        };
        Encoding::for_label_no_replacement(label.as_bytes()).ok_or_else(|| {
            Error::new(format!("unknown encoding '{name}'"))
                .hint("use a name such as 'windows-1252', 'iso-8859-2', 'shift_jis' or 'utf-16'")
        })
    };
    name.map(find).transpose()
}
