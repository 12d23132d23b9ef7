//! The DataFusion statements that made the session's sources what they are, for `SHOW SCRIPT`.

use std::collections::HashMap;

use crate::sql::Origin;

#[derive(Clone, Default)]
pub struct SourceLog {
    entries: Vec<Entry>,
    /// The entry that created each table that still exists, by its full name.
    tables: HashMap<String, usize>,
}

#[derive(Clone)]
struct Entry {
    origin: Origin,
    role: Role,
    /// The entries that created the tables it read.
    reads: Vec<usize>,
}

#[derive(Clone)]
enum Role {
    /// A setting, schema or function, which any later statement may rely on.
    Always,
    Creates,
    /// Changes or drops the table of that entry, and matters as long as that one does.
    Changes(usize),
}

/// The tables that a statement reads, by their full names.
pub struct Reads {
    pub sources: Vec<String>,
    /// A script has no `CHASE`, so it cannot repeat a statement that read a result.
    pub result: bool,
}

/// Stands in `reads` for a table that no script can make.
const RESULT: usize = usize::MAX;

impl SourceLog {
    pub fn always(&mut self, origin: &Origin) {
        self.push(origin, Role::Always, None);
    }

    pub fn created(&mut self, origin: &Origin, table: String, reads: &Reads) {
        self.push(origin, Role::Creates, Some(reads));
        self.tables.insert(table, self.entries.len() - 1);
    }

    pub fn changed(&mut self, origin: &Origin, table: &str, reads: &Reads) {
        if let Some(&created) = self.tables.get(table) {
            self.push(origin, Role::Changes(created), Some(reads));
        }
    }

    pub fn dropped(&mut self, origin: &Origin, table: &str) {
        if let Some(created) = self.tables.remove(table) {
            self.push(origin, Role::Changes(created), None);
        }
    }

    /// A program has put a table of its own in this one's place, which no statement can repeat.
    pub fn replaced(&mut self, table: &str) {
        self.tables.remove(table);
    }

    fn push(&mut self, origin: &Origin, role: Role, reads: Option<&Reads>) {
        let tables = reads.iter().flat_map(|reads| &reads.sources);
        let result = reads.is_some_and(|reads| reads.result).then_some(RESULT);
        let reads = tables
            .filter_map(|table| self.tables.get(table).copied())
            .chain(result)
            .collect();
        self.entries.push(Entry {
            origin: origin.clone(),
            role,
            reads,
        });
    }

    /// The statements that make today's tables again, in the order they ran, and warnings about
    /// those that cannot be repeated. A replaced table stays for as long as a view was made from it.
    pub fn replay(&self) -> (Vec<&str>, Vec<String>) {
        let mut repeatable: Vec<bool> = Vec::with_capacity(self.entries.len());
        let mut changes = vec![Vec::new(); self.entries.len()];
        let mut pending: Vec<_> = self.tables.values().copied().collect();
        for (index, entry) in self.entries.iter().enumerate() {
            let mut can = entry
                .reads
                .iter()
                .all(|&read| read != RESULT && repeatable[read]);
            match entry.role {
                Role::Always => pending.push(index),
                Role::Creates => {}
                Role::Changes(created) => {
                    changes[created].push(index);
                    can &= repeatable[created];
                }
            }
            repeatable.push(can);
        }
        let mut needed = vec![false; self.entries.len()];
        while let Some(index) = pending.pop() {
            if !std::mem::replace(&mut needed[index], true) && repeatable[index] {
                pending.extend(self.entries[index].reads.iter().chain(&changes[index]));
            }
        }
        let (mut statements, mut warnings) = (Vec::new(), Vec::new());
        for (index, entry) in self
            .entries
            .iter()
            .enumerate()
            .filter(|(index, _)| needed[*index])
        {
            match repeatable[index] {
                true => statements.push(entry.origin.text()),
                false => warnings.push(format!(
                    "the script leaves out a statement that reads the result of a chase: {}",
                    entry.origin.summary_from(0)
                )),
            }
        }
        (statements, warnings)
    }
}
