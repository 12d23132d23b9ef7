//! Matches the body of a rule semi-naively: only where at least one fact is new to the rule.

use std::cmp::Ordering;

use super::joins::Joins;
use super::pattern::{Pattern, Wanted};
use super::search::{Matches, Searcher};
use crate::analysis::{Body, Operand, VariableId};
use crate::chase::ids::{Fact, Node};
use crate::chase::instance::Instance;
use crate::chase::journal::Matched;
use crate::error::Result;
use crate::index::Idx;
use crate::threads;

/// The facts that a thread takes at a time.
const MORSEL: u32 = 1 << 14;

pub struct Matcher<'a> {
    body: &'a Body,
    /// The variables whose values the rule reads, unless it wants every match.
    needed: Option<Vec<VariableId>>,
    is_transitive: bool,
    /// For each atom, the first fact that is new, once the body has been matched.
    seen: Option<Vec<Fact>>,
    /// The pattern that starts with each atom, once it has been needed.
    patterns: Vec<Option<Pattern>>,
}

impl<'a> Matcher<'a> {
    /// See [`Pattern::is_transitive`].
    pub fn new(body: &'a Body, needed: Vec<VariableId>, is_transitive: bool) -> Self {
        Self {
            needed: Some(needed),
            is_transitive,
            ..Self::of_all(body)
        }
    }

    pub fn of_all(body: &'a Body) -> Self {
        Self {
            body,
            needed: None,
            is_transitive: false,
            seen: None,
            patterns: body.atoms.iter().map(|_| None).collect(),
        }
    }

    /// Makes every match new again.
    pub fn forget(&mut self) {
        self.seen = None;
    }

    fn ends(&self, instance: &Instance) -> impl Iterator<Item = Fact> {
        self.body
            .atoms
            .iter()
            .map(|atom| instance.facts(atom.relation).end())
    }

    /// How many facts are new to the rule, or zero if there can be no new match.
    pub fn news(&self, instance: &Instance) -> usize {
        if self.ends(instance).any(|end| end == Fact(0)) {
            return 0;
        }
        let seen = self
            .seen
            .iter()
            .flatten()
            .map(|fact| fact.index())
            .sum::<usize>();
        let is_unmatched = self.seen.is_none();
        self.ends(instance).map(Fact::index).sum::<usize>() - seen + usize::from(is_unmatched)
    }

    /// Visits the new matches on several threads, each with a state of its own, and returns those.
    pub fn for_each_new<S: Default + Send>(
        &mut self,
        instance: &Instance,
        joins: &mut Joins,
        visit: impl Fn(&mut S, &Joins, &Matches) -> Result<()> + Sync,
    ) -> Result<Vec<S>> {
        let (body, ends) = (self.body, Vec::from_iter(self.ends(instance)));
        let seeds = Matches::seeds(instance, body, ends.len(), 1);
        let seen = self.seen.replace(ends.clone());
        let drivers: Vec<usize> = match &seen {
            // The newer fact of each pair comes first.
            _ if body.is_symmetric => vec![0],
            Some(seen) => (0..ends.len()).filter(|&it| seen[it] < ends[it]).collect(),
            None => (0..ends.len())
                .min_by_key(|&it| ends[it])
                .into_iter()
                .collect(),
        };
        let mut states = Vec::new();
        for driver in drivers {
            // A match with several new facts is found from the first of them.
            let range = |atom: usize| match (&seen, atom.cmp(&driver)) {
                (Some(seen), Ordering::Less) => Fact(0)..seen[atom],
                (Some(seen), Ordering::Equal) => seen[atom]..ends[atom],
                _ => Fact(0)..ends[atom],
            };
            let ranges = Vec::from_iter((0..ends.len()).map(range));
            if ranges.iter().any(|range| range.is_empty()) {
                continue;
            }
            let pattern = &*self.patterns[driver].get_or_insert_with(|| {
                let bound = body.variables.map(|variable| variable.constant.is_some());
                // Under 'resolve', equal values in different cells are not interchangeable.
                let wanted = match &self.needed {
                    Some(needed) if !instance.analysis.resolves() => Wanted::Values(needed),
                    _ => Wanted::All,
                };
                let conjunction = (&body.atoms[..], &body.conditions[..]);
                let mut pattern =
                    Pattern::new(instance, joins, conjunction, Some(driver), bound, wanted);
                pattern.is_symmetric = body.is_symmetric;
                pattern.is_transitive = self.is_transitive && instance.history().is_none();
                pattern
            });
            pattern.refresh(instance, joins)?;
            let (joins, new) = (&*joins, &ranges[driver]);
            let morsels = (new.start.0..new.end.0).step_by(MORSEL as usize).collect();
            let search = |(searcher, state): &mut (Searcher, S), start: u32| {
                let mut ranges = ranges.clone();
                ranges[driver] = Fact(start)..Fact(new.end.0.min(start + MORSEL));
                searcher.for_each((instance, joins), pattern, &ranges, &seeds, &mut |found| {
                    visit(state, joins, found)
                })
            };
            let done = threads::fold(instance.supervisor.threads(), morsels, search)?;
            states.extend(done.into_iter().map(|(_, state)| state));
        }
        Ok(states)
    }
}

impl Matches {
    /// The node that each match has for a variable of `body`.
    pub fn nodes(
        &self,
        instance: &Instance,
        body: &Body,
        variable: VariableId,
    ) -> impl Fn(usize) -> Node {
        let (cells, facts, constant) = match body.operand(variable) {
            Some(Operand::Cell { atom, column }) => (
                instance.facts(body.atoms[atom].relation).column(column),
                &self.facts[atom][..],
                None,
            ),
            Some(Operand::Constant(node)) => (&[][..], &[][..], Some(Node::new(node))),
            None => (&[][..], &[][..], Some(Node::NONE)),
        };
        move |row| constant.unwrap_or_else(|| cells[facts[row].index()])
    }

    /// The facts of one match of `body`.
    pub fn matched(&self, body: &Body, row: usize) -> Matched {
        let atoms = body.atoms.iter().zip(&self.facts);
        atoms
            .map(|(atom, facts)| (atom.relation, facts[row]))
            .collect()
    }
}
