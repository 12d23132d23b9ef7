//! What tgds and egds share: numbered variables, and a body that is matched semi-naively.

use hashbrown::HashMap;

use super::log::Logs;
use super::pattern::{Match, Pattern, PatternAtom};
use crate::analysis::occurrences;
use crate::chase::instance::Instance;
use crate::error::Result;
use crate::model::{Atom, Term};
use crate::rows::NONE;

/// Numbers the terms of one rule that constrain a match or are read from it.
pub struct Variables<'a> {
    rule: &'a str,
    uses: HashMap<&'a Term, usize>,
    numbers: HashMap<(&'a Term, usize), usize>,
    /// For each number its class and, for a constant, its node.
    pub all: Vec<(usize, Option<u32>)>,
}

impl<'a> Variables<'a> {
    pub fn new(rule: &'a str, terms: impl Iterator<Item = &'a Term>) -> Self {
        let mut uses = HashMap::new();
        terms.for_each(|term| *uses.entry(term).or_default() += 1);
        Self {
            rule,
            uses,
            numbers: HashMap::new(),
            all: Vec::new(),
        }
    }

    pub fn count_again(&mut self, term: &Term) {
        self.uses
            .get_mut(term)
            .into_iter()
            .for_each(|uses| *uses += 1);
    }

    pub fn number(&mut self, instance: &Instance, term: &'a Term, class: usize) -> Option<usize> {
        let constant = match term {
            Term::Constant(constant) => instance
                .rule_constants
                .get(&(self.rule, class, constant))
                .copied(),
            Term::Variable(_) | Term::Existential(_) if self.uses.get(term) > Some(&1) => None,
            _ => return None,
        };
        Some(*self.numbers.entry((term, class)).or_insert_with(|| {
            self.all.push((class, constant));
            self.all.len() - 1
        }))
    }

    pub fn atoms(&mut self, instance: &Instance, atoms: &'a [Atom<Term>]) -> Vec<PatternAtom> {
        let convert = |atom: &'a Atom<Term>| {
            let terms = occurrences(std::slice::from_ref(atom));
            let number = |((relation, column), term)| {
                self.number(
                    instance,
                    term,
                    instance.component.class_at(relation, column),
                )
            };
            Atom {
                table: atom.table,
                terms: terms.map(number).collect(),
            }
        };
        atoms.iter().map(convert).collect()
    }

    /// The bindings that a search starts with: the constants.
    pub fn bindings(&self, instance: &Instance) -> Vec<u32> {
        let id = |&(class, node): &(usize, Option<u32>)| {
            node.map_or(NONE, |node| instance.classes[class].id(node))
        };
        self.all.iter().map(id).collect()
    }
}

/// The first cell of a body that holds a variable.
#[derive(Clone, Copy)]
pub struct Cell {
    pub atom: usize,
    pub relation: usize,
    pub column: usize,
}

impl Cell {
    pub fn node(self, instance: &Instance, found: &Match) -> u32 {
        instance.relations[self.relation].cells[self.column][found.facts[self.atom] as usize]
    }
}

pub struct Body {
    atoms: Vec<PatternAtom>,
    bindings: Vec<u32>,
    /// The variables whose values the rule reads.
    pub needed: Vec<usize>,
    /// How much of each atom's log has been matched, once the body has run.
    seen: Option<Vec<u32>>,
    /// The pattern that starts with each atom, once it has been needed.
    patterns: Vec<Option<Pattern>>,
}

impl Body {
    pub fn new(atoms: Vec<PatternAtom>, bindings: Vec<u32>) -> Self {
        let patterns = atoms.iter().map(|_| None).collect();
        Self {
            atoms,
            bindings,
            needed: Vec::new(),
            seen: None,
            patterns,
        }
    }

    pub fn cell(&self, variable: usize) -> Option<Cell> {
        self.atoms.iter().enumerate().find_map(|(index, atom)| {
            let column = atom.terms.iter().position(|&term| term == Some(variable))?;
            Some(Cell {
                atom: index,
                relation: atom.table,
                column,
            })
        })
    }

    /// Makes every match new again.
    pub fn forget(&mut self) {
        self.seen = None;
    }

    fn lengths<'a>(&'a self, logs: &'a Logs) -> impl Iterator<Item = u32> + 'a {
        self.atoms
            .iter()
            .map(|atom| logs.relations[atom.table].entries.len() as u32)
    }

    pub fn has_news(&self, logs: &Logs) -> bool {
        self.lengths(logs).all(|length| length > 0)
            && self
                .seen
                .as_ref()
                .is_none_or(|seen| !self.lengths(logs).eq(seen.iter().copied()))
    }

    /// Visits each match that has a fact which the body has not seen. `visit` returns the bytes it holds.
    pub fn for_each_new(
        &mut self,
        instance: &Instance,
        logs: &mut Logs,
        mut visit: impl FnMut(&Logs, &Match) -> usize,
    ) -> Result<()> {
        let lengths: Vec<u32> = self.lengths(logs).collect();
        let mut state = Match::new(self.bindings.clone(), self.atoms.len());
        let seen = self.seen.replace(lengths.clone());
        let drivers: Vec<Option<usize>> = match &seen {
            Some(seen) => (0..lengths.len())
                .filter(|&atom| seen[atom] < lengths[atom])
                .map(Some)
                .collect(),
            None => vec![(0..lengths.len()).min_by_key(|&atom| lengths[atom])],
        };
        let (mut count, mut outcome) = (0_u32, Ok(()));
        for driver in drivers {
            let Some(driver) = driver else {
                visit(logs, &state);
                continue;
            };
            if let Some(seen) = &seen {
                for (atom, entries) in state.entries.iter_mut().enumerate() {
                    *entries = match atom.cmp(&driver) {
                        std::cmp::Ordering::Less => 0..seen[atom],
                        std::cmp::Ordering::Equal => seen[atom]..NONE,
                        std::cmp::Ordering::Greater => 0..NONE,
                    };
                }
            }
            let pattern = self.patterns[driver].get_or_insert_with(|| {
                let bound = self.bindings.iter().map(|&id| id != NONE).collect();
                // Under 'resolve', equal values in different cells are not interchangeable.
                let needed = (!instance.analysis.resolves()).then_some(&self.needed[..]);
                Pattern::new(instance, logs, &self.atoms, Some(driver), bound, needed)
            });
            pattern.refresh(instance, logs);
            let logs = &*logs;
            pattern.search(instance, logs, &mut state, &mut |found| {
                let held = visit(logs, found);
                count = count.wrapping_add(1);
                if count % 65536 == 0 {
                    outcome = instance.supervisor.check(logs.counted + held);
                }
                outcome.is_ok()
            });
            outcome.clone()?;
        }
        Ok(())
    }
}
