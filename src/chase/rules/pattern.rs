//! The order in which the atoms of a conjunction are matched, how the facts of each are found, and
//! where each part of a condition is evaluated.

use std::cmp::Reverse;
use std::sync::Arc;

use super::joins::{IndexPlan, Joins, OnFact};
use crate::analysis::{
    Calculation, DeterminantId, RelationId, RuleAtom, RuleCondition, VariableId,
};
use crate::chase::instance::Instance;
use crate::error::Result;
use crate::index::IndexVec;

/// Which of the matches a search needs.
#[derive(Clone, Copy)]
pub enum Wanted<'a> {
    All,
    /// One for each combination of the values of these variables.
    Values(&'a [VariableId]),
}

/// The atoms of a conjunction in the order in which they are matched.
pub struct Pattern {
    pub steps: Vec<Lookup>,
    /// Matches only serve to equate their values. If a list of the last atom has been equated with
    /// one partial match, any of its facts can stand for all with the next.
    pub is_transitive: bool,
    /// It has two atoms, and a pair of facts need only match with the newer one first.
    pub is_symmetric: bool,
}

pub struct Lookup {
    pub atom: usize,
    pub relation: RelationId,
    pub access: Access,
    /// The variables whose values are looked up.
    pub key: Vec<VariableId>,
    /// What is computed from the match so far, and looked up beside those.
    pub computed_key: Vec<Arc<Calculation>>,
    /// The other columns that have a variable, and whether that gets its value here.
    pub columns: Vec<(usize, VariableId, bool)>,
    /// The conditions that can first be decided here, unless the index has decided them.
    pub tests: Vec<Arc<Calculation>>,
    /// Nothing later depends on which fact matches, so the first is enough.
    pub once: bool,
}

#[derive(Clone, Copy)]
pub enum Access {
    Scan,
    Key(DeterminantId),
    Index(usize),
}

/// A pattern while its steps are chosen.
struct Planner<'a, 'b> {
    instance: &'a Instance<'b>,
    atoms: &'a [RuleAtom],
    conditions: &'a [RuleCondition],
    bound: IndexVec<VariableId, bool>,
    /// The atoms and the conditions that no step has yet.
    waiting: Vec<usize>,
    open: Vec<&'a RuleCondition>,
}

impl Pattern {
    /// Starts by scanning the atom `driver`, if any, and then always takes the most constrained one.
    pub fn new(
        instance: &Instance,
        joins: &mut Joins,
        (atoms, conditions): (&[RuleAtom], &[RuleCondition]),
        driver: Option<usize>,
        bound: IndexVec<VariableId, bool>,
        wanted: Wanted,
    ) -> Self {
        let mut planner = Planner {
            instance,
            atoms,
            conditions,
            bound,
            waiting: (0..atoms.len()).collect(),
            open: conditions.iter().collect(),
        };
        let mut steps = Vec::new();
        while let Some(atom) = planner.take_next(driver) {
            steps.push(planner.step(atom, Some(atom) == driver, joins, wanted));
        }
        Self {
            steps,
            is_transitive: false,
            is_symmetric: false,
        }
    }

    /// Brings the indexes that this pattern uses up to date.
    pub fn refresh(&self, instance: &Instance, joins: &mut Joins) -> Result<()> {
        for step in &self.steps {
            if let Access::Index(index) = step.access {
                joins.refresh(instance, step.relation, index)?;
            }
        }
        Ok(())
    }
}

impl<'a> Planner<'a, '_> {
    fn take_next(&mut self, driver: Option<usize>) -> Option<usize> {
        let rank = |&place: &usize| {
            let (number, atom) = (self.waiting[place], &self.atoms[self.waiting[place]]);
            let computed = self.open.iter().filter_map(|it| self.as_key(it, atom));
            (
                Some(number) == driver,
                self.key_of(atom).is_some(),
                self.bound_columns(atom).len() + computed.count(),
                Reverse(self.instance.facts(atom.relation).end()),
            )
        };
        let best = (0..self.waiting.len()).max_by_key(rank)?;
        Some(self.waiting.remove(best))
    }

    fn bound_columns(&self, atom: &RuleAtom) -> Vec<usize> {
        let is_bound = |&column: &usize| atom.terms[column].is_some_and(|it| self.bound[it]);
        (0..atom.terms.len()).filter(is_bound).collect()
    }

    /// A key of the atom's relation whose columns are all bound.
    fn key_of(&self, atom: &RuleAtom) -> Option<DeterminantId> {
        let (stage, bound) = (self.instance.stage, self.bound_columns(atom));
        let mut keys = stage.relations[atom.relation].determinants.iter().copied();
        keys.find(|&key| {
            let key = &stage.determinants[key];
            key.is_key && key.lhs.iter().all(|column| bound.contains(column))
        })
    }

    fn is_ready(&self, calculation: &Calculation) -> bool {
        calculation.variables.iter().all(|&it| self.bound[it])
    }

    /// The side of an equality that the match so far gives, and that which a fact of `atom` gives.
    fn as_key(
        &self,
        condition: &'a RuleCondition,
        atom: &RuleAtom,
    ) -> Option<[&'a Arc<Calculation>; 2]> {
        let [a, b] = condition.sides.as_ref()?;
        let fits = |[probe, own]: &[&Arc<Calculation>; 2]| self.is_ready(probe) && atom.holds(own);
        let found = [[a, b], [b, a]].into_iter().find(fits);
        found.filter(|_| !atom.holds(&condition.test))
    }

    fn step(&mut self, number: usize, scans: bool, joins: &mut Joins, wanted: Wanted) -> Lookup {
        let atom = &self.atoms[number];
        let RuleAtom { relation, terms } = atom;
        let mut computed_key = Vec::new();
        let (access, key) = match self.key_of(atom) {
            _ if scans => (Access::Scan, Vec::new()),
            Some(key) => {
                let columns = self.instance.stage.determinants[key].lhs.clone();
                (Access::Key(key), columns)
            }
            None => {
                let plan = self.index(atom, &mut computed_key);
                let columns = plan.columns.clone();
                (Access::Index(joins.index_on(*relation, plan)), columns)
            }
        };
        let others = (0..terms.len()).filter(|column| !key.contains(column));
        let columns: Vec<_> = (others.filter_map(|column| Some((column, terms[column]?))))
            .map(|(column, it)| (column, it, !std::mem::replace(&mut self.bound[it], true)))
            .collect();
        let is_unused = |&(_, variable, binds): &(usize, VariableId, bool)| {
            binds
                && matches!(wanted, Wanted::Values(values) if !values.contains(&variable))
                && !(self.waiting.iter()).any(|&it| self.atoms[it].terms.contains(&Some(variable)))
                && !(self.open.iter()).any(|it| it.test.variables.contains(&variable))
        };
        let once = matches!(wanted, Wanted::Values(_)) && columns.iter().all(is_unused);
        let (ready, open): (Vec<_>, _) = (self.open.iter()).partition(|it| self.is_ready(&it.test));
        self.open = open;
        let tests = ready.into_iter().map(|it: &RuleCondition| &it.test);
        Lookup {
            atom: number,
            relation: *relation,
            access,
            key: key.iter().filter_map(|&column| terms[column]).collect(),
            computed_key,
            columns,
            tests: tests.cloned().collect(),
            once,
        }
    }

    /// An index on all that is known of the atom's facts. It leaves out those that fail a condition
    /// on the atom alone.
    fn index(&mut self, atom: &RuleAtom, computed_key: &mut Vec<Arc<Calculation>>) -> IndexPlan {
        let own = self.conditions.iter().filter(|it| atom.holds(&it.test));
        let mut plan = IndexPlan {
            columns: self.bound_columns(atom),
            computed: Vec::new(),
            filters: own.map(|it| OnFact::new(&it.test, atom)).collect(),
        };
        for condition in std::mem::take(&mut self.open) {
            if let Some([probe, own]) = self.as_key(condition, atom) {
                computed_key.push(Arc::clone(probe));
                plan.computed.push(OnFact::new(own, atom));
            } else if !atom.holds(&condition.test) {
                self.open.push(condition);
            }
        }
        plan
    }
}
