//! The conditions of target rules, with their variables numbered for the kernel.

use std::sync::Arc;

use hashbrown::HashMap;

use super::ids::{RelationId, VariableId};
use crate::model::{Conjunct, Egd, Formula, Term};

/// A conjunct of a rule's condition.
#[derive(Debug)]
pub struct RuleCondition {
    pub test: Arc<Calculation>,
    /// See [`Conjunct::sides`].
    pub sides: Option<[Arc<Calculation>; 2]>,
}

#[derive(Debug)]
pub struct Calculation {
    /// The name of the rule, for errors.
    pub rule: String,
    pub formula: Formula,
    /// The variable of each of the formula's inputs.
    pub variables: Vec<VariableId>,
    /// For each input, a relation and a column whose storage type its values have.
    pub cells: Vec<(RelationId, usize)>,
}

/// Whether an egd has two atoms, compares their facts pair by pair, and says the same of a pair in
/// either order. Half the comparisons will then do.
pub(super) fn is_symmetric(egd: &Egd) -> bool {
    let ([first, second], conjuncts) = (&egd.body[..], &egd.condition.conjuncts) else {
        return false;
    };
    let mut twins = HashMap::new();
    let mut is_twin = |a: usize, b: usize| *twins.entry(a).or_insert(b) == b;
    let atoms_swap = first.table == second.table
        && (first.terms.iter().zip(&second.terms)).all(|pair| match pair {
            (&Term::Variable(a), &Term::Variable(b)) => is_twin(a, b) && is_twin(b, a),
            (a, b) => a == b,
        });
    let compares_pairs = |Conjunct { test, sides }: &Conjunct| {
        let is_within =
            |terms: &[Term]| (test.variables()).all(|it| terms.contains(&Term::Variable(it)));
        sides.is_none() && !is_within(&first.terms) && !is_within(&second.terms)
    };
    if !atoms_swap || egd.is_denial() || !conjuncts.iter().any(compares_pairs) {
        return false;
    }
    let forms = |renumber: &dyn Fn(usize) -> usize| {
        let forms = conjuncts
            .iter()
            .map(|it| it.test.normal_form(renumber).ok());
        forms.collect::<Option<Vec<_>>>()
    };
    let (Some(own), Some(swapped)) = (forms(&|it| it), forms(&|it| twins[&it])) else {
        return false;
    };
    swapped.iter().all(|form| own.contains(form))
        && (egd.equalities.iter()).all(|(left, right)| *right == Term::Variable(twins[left]))
}
