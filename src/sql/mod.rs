//! Text to statements. Nothing else parses.

use crate::error::Result;

/// A script that is parsed one statement at a time.
pub struct Script {}

impl Script {
    /// `name` is the file that errors cite, if there is one.
    pub fn new(_name: Option<&str>, _text: &str) -> Result<Self> {
        todo!()
    }

    /// Decodes a script as people save it: with a byte-order mark, or in UTF-16.
    pub fn from_bytes(_name: Option<&str>, _bytes: &[u8]) -> Result<Self> {
        todo!()
    }
}

/// Whether `text` ends with a semicolon that is outside any string or comment.
pub fn is_complete(_text: &str) -> bool {
    todo!()
}

/// `text` with the values of secret options blanked. It works on text that does not parse, too.
pub fn redact(_text: &str) -> String {
    todo!()
}
