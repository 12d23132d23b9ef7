//! The `WHERE` of a rule over target tables.

use serde::{Deserialize, Serialize};

use super::{Formula, Scenario};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Condition {
    /// As it was written, on one line.
    pub sql: String,
    /// What its outermost `AND`s join. There are none if the rule has no `WHERE`.
    pub conjuncts: Vec<Conjunct>,
}

/// It holds where all the inputs of `test` are constants, and that is true.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Conjunct {
    pub test: Formula,
    /// Both sides of an equality that a join can look up, such as `soundex(?a) = soundex(?b)`.
    pub sides: Option<[Formula; 2]>,
}

impl Condition {
    pub fn is_empty(&self) -> bool {
        self.conjuncts.is_empty()
    }

    /// The variables that it names, perhaps with repeats.
    pub fn variables(&self) -> impl Iterator<Item = usize> {
        (self.conjuncts.iter()).flat_map(|conjunct| conjunct.test.variables())
    }
}

impl Scenario {
    /// Those of the conditions of all tgds, egds and denials.
    pub fn formulas_mut(&mut self) -> impl Iterator<Item = &mut Formula> {
        let of_tgds = self.tgds.iter_mut().map(|tgd| &mut tgd.condition);
        let of_egds = self.egds.iter_mut().map(|egd| &mut egd.condition);
        let conjuncts = of_tgds.chain(of_egds).flat_map(|it| &mut it.conjuncts);
        conjuncts.flat_map(|Conjunct { test, sides }| {
            std::iter::once(test).chain(sides.iter_mut().flatten())
        })
    }
}
