//! The facts as rules see them: for each relation, a log with an entry whenever a fact is added or
//! one of its values changes, and indexes over that log.

use crate::analysis::Component;
use crate::chase::fds::value_id;
use crate::chase::instance::Instance;
use crate::chase::tuple_map::TupleMap;
use crate::chase::values::Watcher;
use crate::error::Result;
use crate::rows::NONE;

pub struct Logs {
    pub relations: Vec<Log>,
    scratch: Vec<u32>,
    /// The entries made since memory was last counted.
    uncounted: usize,
    /// The bytes in use when it was.
    pub counted: usize,
}

#[derive(Default)]
pub struct Log {
    /// The fact of each entry.
    pub entries: Vec<u32>,
    /// Each fact's last entry, which is the only one that counts.
    pub latest: Vec<u32>,
    /// For the columns that rules look at, the id of each fact's value.
    pub ids: Vec<Vec<u32>>,
    pub indexes: Vec<Index>,
}

/// Lists of the entries that agree on `columns`, newest first.
pub struct Index {
    columns: Vec<usize>,
    pub first: TupleMap,
    pub next: Vec<u32>,
}

impl Logs {
    pub fn new(component: &Component) -> Self {
        let log = |columns| Log {
            ids: vec![Vec::new(); columns],
            ..Log::default()
        };
        let relations = component
            .relations
            .iter()
            .map(|relation| log(relation.columns.len()));
        Self {
            relations: relations.collect(),
            scratch: Vec::new(),
            uncounted: 0,
            counted: 0,
        }
    }

    /// Applies the FDs to termination, and logs what is new.
    pub fn catch_up(&mut self, instance: &mut Instance) -> Result<()> {
        instance.apply_fds()?;
        let component = instance.component;
        while let Some(index) = instance.dirty.pop_first() {
            let relation = index - component.determinants.len();
            let (log, facts) = (
                &mut self.relations[relation],
                &mut instance.relations[relation],
            );
            instance.backlogs[index].drain(facts, &mut self.scratch);
            for (column, plan) in component.relations[relation].columns.iter().enumerate() {
                if component.classes[plan.class].in_rules {
                    let (ids, values) = (&mut log.ids[column], &mut instance.classes[plan.class]);
                    ids.resize(facts.len() as usize, NONE);
                    for &fact in &self.scratch {
                        let watcher = Watcher {
                            index: index as u32,
                            fact,
                        };
                        ids[fact as usize] =
                            value_id(values, facts.cells[column][fact as usize], Some(watcher));
                    }
                }
            }
            log.latest.resize(facts.len() as usize, NONE);
            for &fact in &self.scratch {
                log.latest[fact as usize] = log.entries.len() as u32;
                log.entries.push(fact);
            }
            self.uncounted += self.scratch.len();
        }
        if self.uncounted >= 4096 {
            self.uncounted = 0;
            self.counted =
                instance.memory() + self.relations.iter().map(Log::memory).sum::<usize>();
            instance.supervisor.check(self.counted)?;
        }
        Ok(())
    }
}

impl Log {
    pub fn index_on(&mut self, columns: Vec<usize>) -> usize {
        self.indexes
            .iter()
            .position(|index| index.columns == columns)
            .unwrap_or_else(|| {
                self.indexes.push(Index {
                    first: TupleMap::default(),
                    columns,
                    next: Vec::new(),
                });
                self.indexes.len() - 1
            })
    }

    /// Adds the entries that an index lacks. `id_count` gives the number of ids in a column's class.
    pub fn refresh(&mut self, index: usize, id_count: impl Fn(usize) -> u32) {
        let Index {
            columns,
            first,
            next,
        } = &mut self.indexes[index];
        let new = &self.entries[next.len()..];
        first.expect(
            new.len(),
            (columns.len() == 1).then(|| id_count(columns[0])),
        );
        let mut key = Vec::new();
        for &fact in new {
            key.clear();
            key.extend(
                columns
                    .iter()
                    .map(|&column| self.ids[column][fact as usize]),
            );
            next.push(std::mem::replace(first.slot(&key), next.len() as u32));
        }
    }

    fn memory(&self) -> usize {
        let words = self
            .ids
            .iter()
            .chain([&self.entries, &self.latest])
            .map(|words| words.capacity() * 4);
        let indexes = self
            .indexes
            .iter()
            .map(|index| index.first.memory() + index.next.capacity() * 4);
        words.chain(indexes).sum()
    }
}
