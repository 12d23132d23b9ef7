//! Finds the matches of a conjunction of atoms by nested index lookups, a batch at a time.
//!
//! For `inside(?part, ?whole), part(?whole, ?parent)`, a batch of `inside` facts gives a column of
//! ids for `?whole`. All are looked up in the key of `part` together, so that their cache misses
//! overlap, and the facts that are found extend the batch by `?parent`.

use std::ops::Range;

use hashbrown::HashSet;

use super::joins::Joins;
use crate::analysis::{Body, DeterminantId, RelationId, RuleAtom, VariableId};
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

/// Which of the matches a search needs.
#[derive(Clone, Copy)]
pub enum Wanted<'a> {
    All,
    /// One for each combination of the values of these variables.
    Values(&'a [VariableId]),
}

/// The atoms of a conjunction in the order in which they are matched.
pub struct Pattern {
    steps: Vec<Lookup>,
    /// Matches only serve to equate their values. If a list of the last atom has been equated with
    /// one partial match, any of its facts can stand for all with the next.
    pub is_transitive: bool,
}

struct Lookup {
    atom: usize,
    relation: RelationId,
    access: Access,
    /// The variables whose values are looked up.
    key: Vec<VariableId>,
    /// The other columns that have a variable, and whether that gets its value here.
    columns: Vec<(usize, VariableId, bool)>,
    /// Nothing later depends on which fact matches, so the first is enough.
    once: bool,
}

#[derive(Clone, Copy)]
enum Access {
    Scan,
    Key(DeterminantId),
    Index(usize),
}

impl Pattern {
    /// Starts by scanning the atom `driver`, if any, and then always takes the most constrained one.
    pub fn new(
        instance: &Instance,
        joins: &mut Joins,
        atoms: &[RuleAtom],
        driver: Option<usize>,
        mut bound: IndexVec<VariableId, bool>,
        wanted: Wanted,
    ) -> Self {
        let stage = instance.stage;
        let (mut waiting, mut steps) = (Vec::from_iter(0..atoms.len()), Vec::new());
        while !waiting.is_empty() {
            let is_bound =
                |atom: usize, column: usize| atoms[atom].terms[column].is_some_and(|it| bound[it]);
            let bound_columns =
                |atom: usize| (0..atoms[atom].terms.len()).filter(move |&it| is_bound(atom, it));
            let key_of = |atom: usize| {
                let mut keys = stage.relations[atoms[atom].relation]
                    .determinants
                    .iter()
                    .copied();
                keys.find(|&key| {
                    let key = &stage.determinants[key];
                    key.is_key && key.lhs.iter().all(|&column| is_bound(atom, column))
                })
            };
            let rank = |&place: &usize| {
                let atom = waiting[place];
                let small = std::cmp::Reverse(instance.facts(atoms[atom].relation).end());
                (
                    Some(atom) == driver,
                    key_of(atom).is_some(),
                    bound_columns(atom).count(),
                    small,
                )
            };
            let atom = waiting.remove((0..waiting.len()).max_by_key(rank).unwrap_or(0));
            let RuleAtom { relation, terms } = &atoms[atom];
            let (access, key) = match key_of(atom) {
                _ if Some(atom) == driver => (Access::Scan, Vec::new()),
                Some(key) => (Access::Key(key), stage.determinants[key].lhs.clone()),
                None => {
                    let columns: Vec<usize> = bound_columns(atom).collect();
                    (
                        Access::Index(joins.index_on(*relation, columns.clone())),
                        columns,
                    )
                }
            };
            let others = (0..terms.len()).filter(|column| !key.contains(column));
            let columns: Vec<_> = (others.filter_map(|column| Some((column, terms[column]?))))
                .map(|(column, it)| (column, it, !std::mem::replace(&mut bound[it], true)))
                .collect();
            let is_unused = |&(_, variable, binds): &(usize, VariableId, bool)| {
                binds
                    && matches!(wanted, Wanted::Values(values) if !values.contains(&variable))
                    && !waiting
                        .iter()
                        .any(|&it| atoms[it].terms.contains(&Some(variable)))
            };
            steps.push(Lookup {
                atom,
                relation: *relation,
                access,
                key: key.iter().filter_map(|&column| terms[column]).collect(),
                once: matches!(wanted, Wanted::Values(_)) && columns.iter().all(is_unused),
                columns,
            });
        }
        Self {
            steps,
            is_transitive: false,
        }
    }

    /// Brings the indexes that this pattern uses up to date.
    pub fn refresh(&self, instance: &Instance, joins: &mut Joins) {
        for step in &self.steps {
            if let Access::Index(index) = step.access {
                joins.refresh(instance, step.relation, index);
            }
        }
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
        let keys: Vec<&[ValueId]> = step.key.iter().map(|&it| &matches.ids[it][..]).collect();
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
                let may_skip = steps.len() == 1 && step.columns.iter().all(|it| it.2);
                for row in 0..matches.len() {
                    let (first, seed) = (level.found[row], matches.seeds[row] as usize);
                    let walked = self.walked.as_ref().filter(|it| may_skip && !it.is_empty());
                    let once = step.once || walked.is_some_and(|walked| walked.contains(&first));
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
                let (agree, all) = (
                    Vec::from_iter(agree.map(|row| row as u32)),
                    std::mem::take(extended),
                );
                extended.take(&all, &agree);
            }
        }
        match extended.len() {
            0 => Ok(()),
            _ => self.extend(&steps[1..], deeper, extended),
        }
    }
}
