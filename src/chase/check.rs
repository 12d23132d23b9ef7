//! Checks a chased unit against the kernel's invariants, the slow and plain way. Debug builds do so
//! after every unit, which makes each test a test of them too.

use hashbrown::HashMap;

use super::ids::{EMPTY, Fact};
use super::instance::Instance;
use crate::analysis::Determinant;

/// A larger unit is not checked, so that debug builds stay usable.
const MOST_NODES: usize = 20_000;

impl Instance<'_> {
    pub(super) fn check_invariants(&self) {
        if self
            .classes
            .iter()
            .map(|values| values.len())
            .sum::<usize>()
            > MOST_NODES
        {
            return;
        }
        self.classes
            .iter()
            .for_each(|values| values.check_invariants());
        // A chase without a solution stops early.
        if !self.has_failed() {
            self.stage
                .determinants
                .iter()
                .for_each(|it| self.check_determinant(it));
        }
    }

    /// Live facts that agree on the left-hand side agree on the right, and on a key none do.
    fn check_determinant(&self, determinant: &Determinant) {
        let (relation, facts) = (determinant.relation, &self.relations[determinant.relation]);
        let root = |fact, column| {
            self.values_at(relation, column)
                .find(facts.cell(fact, column))
        };
        let mut firsts: HashMap<Vec<_>, Fact> = HashMap::new();
        for fact in facts.alive() {
            let id = |&column: &usize| {
                let root = Some(root(fact, column)).filter(|&root| root != EMPTY)?;
                Some(self.values_at(relation, column).constants().id(root))
            };
            let Some(key) = determinant.lhs.iter().map(id).collect() else {
                continue;
            };
            let first = *firsts.entry(key).or_insert(fact);
            assert!(
                first == fact || !determinant.is_key,
                "two facts have one key"
            );
            for &(column, _) in determinant.rhs.iter().filter(|_| first != fact) {
                let (a, b) = (root(first, column), root(fact, column));
                let constants = self.values_at(relation, column).constants();
                assert!(a == b || constants.are_equal(a, b), "an FD does not hold");
            }
        }
    }
}
