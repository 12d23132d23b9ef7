//! Finds the matches of a conjunction of atoms by nested index lookups, a batch at a time.
//!
//! For `inside(?part, ?whole), part(?whole, ?parent)`, a batch of `inside` facts gives a column of
//! ids for `?whole`. All are looked up in the key of `part` together, so that their cache misses
//! overlap, and the facts that are found extend the batch by `?parent`.

use std::ops::Range;

use hashbrown::HashSet;

use super::condition::{self, Side};
use super::joins::Joins;
use super::pattern::{Access, Lookup, Pattern};
use crate::analysis::{Body, Calculation, VariableId};
use crate::chase::fds::KeyReader;
use crate::chase::ids::{Fact, Node, ValueId};
use crate::chase::instance::Instance;
use crate::error::Result;
use crate::index::{Idx, IndexVec};

const BATCH: usize = 1024;
/// Walking a shorter list again costs less than remembering it.
const LONG_LIST: usize = 8;

/// Partial or whole matches, by column. A variable or an atom that is not matched yet has none.
#[derive(Default)]
pub struct Matches {
    pub ids: IndexVec<VariableId, Vec<ValueId>>,
    pub facts: Vec<Vec<Fact>>,
    /// For each match, the one among those that the search started from which it extends.
    pub seeds: Vec<u32>,
}

impl Matches {
    /// `count` matches of nothing but a rule's constants.
    pub fn seeds(instance: &Instance, body: &Body, atoms: usize, count: usize) -> Self {
        let ids = body.variables.map(|variable| {
            let id = |node| {
                instance
                    .values(variable.class)
                    .constants()
                    .given_id(Node::new(node))
            };
            variable
                .constant
                .map_or_else(Vec::new, |node| vec![id(node); count])
        });
        Self {
            ids,
            facts: vec![Vec::new(); atoms],
            seeds: (0..count as u32).collect(),
        }
    }

    pub fn len(&self) -> usize {
        self.seeds.len()
    }

    /// The ids of the variables that `calculation` reads.
    fn inputs(&self, calculation: &Calculation) -> Vec<&[ValueId]> {
        let variables = calculation.variables.iter();
        variables.map(|&it| &self.ids[it][..]).collect()
    }

    fn keep(&mut self, rows: &[u32]) {
        if rows.len() < self.len() {
            let all = std::mem::take(self);
            self.take(&all, rows);
        }
    }

    /// Becomes these rows of `other`.
    fn take(&mut self, other: &Self, rows: &[u32]) {
        fn take<T: Copy>(own: &mut Vec<T>, other: &[T], rows: &[u32]) {
            own.clear();
            if !other.is_empty() {
                own.extend(rows.iter().map(|&row| other[row as usize]));
            }
        }
        if self.ids.len() != other.ids.len() || self.facts.len() != other.facts.len() {
            (self.ids, self.facts) = (
                other.ids.map(|_| Vec::new()),
                vec![Vec::new(); other.facts.len()],
            );
        }
        (self.ids.iter_mut().zip(&other.ids)).for_each(|(own, other)| take(own, other, rows));
        (self.facts.iter_mut().zip(&other.facts)).for_each(|(own, other)| take(own, other, rows));
        take(&mut self.seeds, &other.seeds, rows);
    }
}

/// One thread's buffers for searches of one pattern.
#[derive(Default)]
pub struct Searcher {
    levels: Vec<Level>,
    /// The first facts of the long lists that a transitive pattern has walked.
    walked: HashSet<Fact>,
}

#[derive(Default)]
struct Level {
    /// Candidates: a row of the matches so far, and a fact that may extend it.
    rows: Vec<u32>,
    facts: Vec<Fact>,
    found: Vec<Fact>,
    ids: Vec<ValueId>,
    extended: Matches,
}

struct Search<'a, 'b> {
    instance: &'a Instance<'b>,
    joins: &'a Joins,
    /// For each atom, the facts that it may match. Empty if all may.
    ranges: &'a [Range<Fact>],
    walked: Option<&'a mut HashSet<Fact>>,
    is_symmetric: bool,
    /// The seeds that need no further match. Empty if all are wanted.
    done: &'a mut [bool],
    visit: &'a mut dyn FnMut(&Matches) -> Result<()>,
}

impl Searcher {
    /// Visits batches of the matches that extend `seeds`, with each atom's facts among its range.
    pub fn for_each(
        &mut self,
        (instance, joins): (&Instance, &Joins),
        pattern: &Pattern,
        ranges: &[Range<Fact>],
        seeds: &Matches,
        visit: &mut dyn FnMut(&Matches) -> Result<()>,
    ) -> Result<()> {
        self.levels.resize_with(pattern.steps.len(), Level::default);
        let walked = pattern.is_transitive.then_some(&mut self.walked);
        let mut search = Search {
            instance,
            joins,
            ranges,
            walked,
            is_symmetric: pattern.is_symmetric,
            done: &mut [],
            visit,
        };
        search.extend(&pattern.steps, &mut self.levels, seeds)
    }

    /// Replaces `found` with whether each of `seeds` has a match.
    pub fn exists(
        &mut self,
        (instance, joins): (&Instance, &Joins),
        pattern: &Pattern,
        seeds: &Matches,
        found: &mut Vec<bool>,
    ) -> Result<()> {
        self.levels.resize_with(pattern.steps.len(), Level::default);
        found.clear();
        found.resize(seeds.len(), false);
        let visit = &mut |_: &Matches| Ok(());
        let mut search = Search {
            instance,
            joins,
            ranges: &[],
            walked: None,
            is_symmetric: false,
            done: found,
            visit,
        };
        search.extend(&pattern.steps, &mut self.levels, seeds)
    }
}

impl Search<'_, '_> {
    fn extend(&mut self, steps: &[Lookup], levels: &mut [Level], matches: &Matches) -> Result<()> {
        let (Some(step), Some((level, deeper))) = (steps.first(), levels.split_first_mut()) else {
            if !self.done.is_empty() {
                (matches.seeds.iter()).for_each(|&seed| self.done[seed as usize] = true);
            }
            return (self.visit)(matches);
        };
        let (instance, facts) = (self.instance, self.instance.facts(step.relation));
        let range = self
            .ranges
            .get(step.atom)
            .cloned()
            .unwrap_or(Fact(0)..facts.end());
        let mut computed = Vec::new();
        for key in &step.computed_key {
            let (ids, count) = (matches.inputs(key), matches.len());
            computed.extend(condition::join_key(
                instance,
                key,
                &ids,
                count,
                Side::Probing,
            )?);
        }
        let keys = step.key.iter().map(|&it| &matches.ids[it]).chain(&computed);
        let keys: Vec<&[ValueId]> = keys.map(Vec::as_slice).collect();
        match step.access {
            // A scan comes first, and so extends a single seed.
            Access::Scan => {
                for start in (range.start.0..range.end.0).step_by(BATCH) {
                    facts.list_alive(
                        Fact(start)..Fact(range.end.0.min(start + BATCH as u32)),
                        &mut level.facts,
                    );
                    level.rows.resize(level.facts.len(), 0);
                    self.descend(steps, level, deeper, matches)?;
                }
            }
            Access::Key(key) => {
                let reader = KeyReader::new(instance.stage, key, facts, &instance.classes);
                instance
                    .keys
                    .index(key)
                    .look_up(reader, &keys, matches.len(), &mut level.found);
                for (row, &fact) in (0..).zip(&level.found).filter(|it| range.contains(it.1)) {
                    level.rows.push(row);
                    level.facts.push(fact);
                }
            }
            Access::Index(index) => {
                let index = self.joins.get(step.relation, index);
                index.look_up(&keys, matches.len(), &mut level.found);
                let may_skip =
                    steps.len() == 1 && step.tests.is_empty() && step.columns.iter().all(|it| it.2);
                for row in 0..matches.len() {
                    let (first, seed) = (level.found[row], matches.seeds[row] as usize);
                    let walked = self.walked.as_ref().filter(|it| may_skip && !it.is_empty());
                    let once = step.once || walked.is_some_and(|walked| walked.contains(&first));
                    let range = match self.is_symmetric {
                        true => range.start..matches.facts[0][row],
                        false => range.clone(),
                    };
                    let (mut fact, mut count) = (first, 0);
                    while fact != Fact::NONE
                        && !(once && count > 0)
                        && self.done.get(seed) != Some(&true)
                    {
                        if range.contains(&fact) && facts.is_alive(fact) {
                            level.rows.push(row as u32);
                            level.facts.push(fact);
                            count += 1;
                        }
                        if level.rows.len() >= BATCH {
                            self.descend(steps, level, deeper, matches)?;
                        }
                        fact = index.next(fact);
                    }
                    if let Some(walked) = self
                        .walked
                        .as_mut()
                        .filter(|_| may_skip && count >= LONG_LIST)
                    {
                        walked.insert(first);
                    }
                }
            }
        }
        self.descend(steps, level, deeper, matches)
    }

    /// Extends `matches` by the level's candidates that agree with them, and goes on from there.
    fn descend(
        &mut self,
        steps: &[Lookup],
        level: &mut Level,
        deeper: &mut [Level],
        matches: &Matches,
    ) -> Result<()> {
        if level.rows.is_empty() {
            return Ok(());
        }
        self.instance.supervisor.check(0)?;
        let (
            step,
            Level {
                rows,
                facts,
                ids,
                extended,
                ..
            },
        ) = (&steps[0], level);
        extended.take(matches, rows);
        std::mem::swap(&mut extended.facts[step.atom], facts);
        rows.clear();
        facts.clear();
        for &(column, variable, binds) in &step.columns {
            let cells = self.instance.facts(step.relation).column(column);
            let nodes = extended.facts[step.atom]
                .iter()
                .map(|fact| cells[fact.index()]);
            self.instance
                .values_at(step.relation, column)
                .ids_of(nodes, ids);
            if binds {
                std::mem::swap(&mut extended.ids[variable], ids);
            } else if *ids != extended.ids[variable] {
                let agree = (0..ids.len()).filter(|&row| ids[row] == extended.ids[variable][row]);
                extended.keep(&Vec::from_iter(agree.map(|row| row as u32)));
            }
        }
        for test in &step.tests {
            let (ids, count) = (extended.inputs(test), extended.len());
            extended.keep(&condition::passing(self.instance, test, &ids, count)?);
        }
        match extended.len() {
            0 => Ok(()),
            _ => self.extend(&steps[1..], deeper, extended),
        }
    }
}
