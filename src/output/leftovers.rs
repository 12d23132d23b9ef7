//! Files that a run should have removed and could not.

use crate::error::Error;

/// How many files a message names.
const NAMED: usize = 20;

#[derive(Default)]
pub struct Leftovers {
    names: Vec<String>,
    /// Why the first of them are still there.
    cause: Option<Error>,
}

impl Leftovers {
    pub fn new(names: Vec<String>, cause: Error) -> Self {
        let cause = (!names.is_empty()).then_some(cause);
        Self { names, cause }
    }

    pub fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    pub fn add(&mut self, other: Self) {
        self.names.extend(other.names);
        self.cause = self.cause.take().or(other.cause);
    }

    /// Which files these are, and why they are left; `None` if there are none.
    pub fn describe(&self) -> Option<String> {
        let cause = self.cause.as_ref()?.to_string().replace("\nhint: ", "; ");
        let mut text = format!(
            "files that are no part of the result are left ({cause}). A reader that lists a \
             table's folder sees them until you, or a later run, can delete them:"
        );
        for name in self.names.iter().take(NAMED) {
            text += &format!("\n  {name}");
        }
        if self.names.len() > NAMED {
            text += &format!("\n  and {} more", self.names.len() - NAMED);
        }
        Some(text)
    }
}
