//! The quick way to meet a demand: look up one row for each atom of the head, and compare the rest.
//!
//! For `customer(?C, email, name), orders(no, day, ?C)`, the key `no` leads to an order, and its
//! `?C` to a customer. That is one pass over the demands, with one left join per atom, and it
//! settles nearly all of them. What it misses may still be met in another way, for instance where
//! a key is NULL, so only a search can tell.

use datafusion::logical_expr::utils::conjunction;
use datafusion::prelude::{Expr, lit, when};

use crate::error::Result;
use crate::query::pattern::{Pattern, Slot, variables_of};
use crate::query::relation::{Relation, Variables, variable};
use crate::query::term;

/// Variables that no rule has. A looked-up row's value of variable `n` is in `LOOKED_UP + n`.
const KEY: usize = 1 << 30;
const FOUND: usize = KEY + 1;
const MET: usize = KEY + 2;
const LOOKED_UP: usize = KEY + 3;

pub struct Route {
    steps: Vec<Step>,
    /// The variables of the demands, and those in which a NULL matches anything.
    given: Variables,
    wildcards: Variables,
}

struct Step {
    atom: Pattern,
    /// The variables by which a row is looked up.
    on: Variables,
    /// Whether at most one row has those values. If not, the step only asks whether any has.
    unique: bool,
}

impl Route {
    /// A route through all `atoms`, if there is one.
    pub async fn through(
        atoms: &[Pattern],
        given: &Variables,
        wildcards: &Variables,
    ) -> Result<Option<Self>> {
        let (mut route, mut rest) = Self::start(atoms, given, wildcards);
        while !rest.is_empty() {
            let bound = route.bound();
            // A primary key or an invented value is seldom NULL, so those keys miss fewer demands.
            let reliable = |step: &Step, primary| primary || step.on.is_disjoint(wildcards);
            let mut next = by_key(&mut rest, &bound, reliable).await?;
            if next.is_none() {
                next = by_key(&mut rest, &bound, |_, _| true).await?;
            }
            next = next.or_else(|| by_all_values(&mut rest, &bound));
            if next.is_none() {
                next = by_unique_values(&mut rest, &bound).await?;
            }
            match next {
                Some(step) => route.steps.push(step),
                None => return Ok(None),
            }
        }
        Ok(Some(route))
    }

    /// A route through one atom that ignores its keys, and so finds rows whose keys are unknown.
    pub fn verbatim(atom: &Pattern, given: &Variables, wildcards: &Variables) -> Self {
        let (mut route, mut rest) = Self::start(std::slice::from_ref(atom), given, wildcards);
        route.steps.extend(by_all_values(&mut rest, given));
        route
    }

    /// A route through as few of `atoms` as it takes to find the value of variable `goal`.
    pub async fn to(goal: usize, atoms: &[Pattern], given: &Variables) -> Result<Option<Self>> {
        let (mut route, mut rest) = Self::start(atoms, given, &Variables::new());
        while !route.bound().contains(&goal) {
            let bound = route.bound();
            let arrives = |step: &Step, _| step.atom.variables().contains(&goal);
            let mut next = by_key(&mut rest, &bound, arrives).await?;
            if next.is_none() {
                next = by_key(&mut rest, &bound, |_, _| true).await?;
            }
            if next.is_none() {
                next = by_unique_values(&mut rest, &bound).await?;
            }
            match next {
                Some(step) => route.steps.push(step),
                None => return Ok(None),
            }
        }
        let mut needed = Variables::from([goal]);
        for index in (0..route.steps.len()).rev() {
            let Step { atom, on, .. } = &route.steps[index];
            match (&atom.variables() - on).is_disjoint(&(&needed - given)) {
                true => drop(route.steps.remove(index)),
                false => needed.extend(on),
            }
        }
        Ok(Some(route))
    }

    /// A route without steps, and the atoms with the smallest tables first.
    fn start(atoms: &[Pattern], given: &Variables, wildcards: &Variables) -> (Self, Vec<Pattern>) {
        let mut rest = atoms.to_vec();
        rest.sort_by_key(|atom| atom.facts.table.rows);
        let route = Self {
            steps: Vec::new(),
            given: given.clone(),
            wildcards: wildcards.clone(),
        };
        (route, rest)
    }

    fn bound(&self) -> Variables {
        let found = self.steps.iter().flat_map(|step| step.atom.variables());
        found.chain(self.given.iter().copied()).collect()
    }

    /// The variables by which rows are looked up.
    pub fn keys(&self) -> Variables {
        self.steps
            .iter()
            .flat_map(|step| &step.on)
            .copied()
            .collect()
    }

    /// Whether some step looks a row up by only some of the values that are asked of it.
    pub fn uses_keys(&self) -> bool {
        self.steps.iter().any(|step| step.unique)
    }

    /// The values of `wanted` in the demands that the route does not show to be met.
    pub fn missed(&self, demands: Relation, wanted: &Variables) -> Result<Relation> {
        let missed = self
            .follow(demands, wanted)?
            .filter([variable(MET).is_not_true()])?;
        missed.keep(wanted)
    }

    /// The values of `wanted` for each demand. Those of a row that was not found are NULL.
    pub fn follow(&self, demands: Relation, wanted: &Variables) -> Result<Relation> {
        let mut joined = demands.bind(vec![(MET, lit(true))])?;
        for (index, step) in self.steps.iter().enumerate() {
            let later = self.steps[index + 1..]
                .iter()
                .flat_map(|step| step.atom.variables());
            let needed: Variables = later.chain(wanted.iter().copied()).chain([MET]).collect();
            let others = &step.atom.variables() - &step.on;
            let compared = &others & &joined.variables;
            let added = &(&others - &compared) & &needed;

            let key = (KEY, self.key(step)?);
            let rows = step.atom.rows(&(&(&step.on | &compared) | &added))?;
            let columns = (compared.iter().map(|&n| (LOOKED_UP + n, variable(n))))
                .chain(added.iter().map(|&n| (n, variable(n))));
            let mut rows = Relation::new(rows.plan, columns.chain([key.clone()]))?;
            let loose = !step.on.is_disjoint(&self.wildcards);
            if !step.unique && (loose || step.atom.may_repeat(&step.on)) {
                rows = rows.distinct(&Variables::from([KEY]))?;
            }
            let rows = rows.bind(vec![(FOUND, lit(true))])?;

            let checks = compared.iter().map(|&n| self.agrees(n));
            let met = conjunction(checks.chain([variable(MET), variable(FOUND)]));
            joined = joined.bind(vec![key])?.left_join(rows)?;
            joined = joined
                .bind(Vec::from_iter(met.map(|met| (MET, met))))?
                .keep(&needed)?;
        }
        Ok(joined)
    }

    /// What a demand and its row have in common. Where no key could have filled a NULL, the row
    /// most likely has an unknown there, so all of those count as one value.
    fn key(&self, step: &Step) -> Result<Expr> {
        let part = |&n: &usize| match !step.unique && self.wildcards.contains(&n) {
            true => when(term::is_constant(variable(n)), variable(n)).otherwise(term::literal(0)),
            false => Ok(variable(n)),
        };
        Ok(term::key(
            step.on.iter().map(part).collect::<Result<Vec<_>, _>>()?,
        ))
    }

    fn agrees(&self, number: usize) -> Expr {
        let equal = variable(number).eq(variable(LOOKED_UP + number));
        match self.wildcards.contains(&number) {
            true => variable(number).is_null().or(equal),
            false => equal,
        }
    }
}

impl Step {
    fn new(atom: &Pattern, columns: &[usize], unique: bool) -> Self {
        let on = columns
            .iter()
            .filter_map(|&column| match atom.slots[column] {
                Slot::Variable(number, _) => Some(number),
                Slot::Any | Slot::Constant(_) => None,
            });
        Self {
            on: on.collect(),
            atom: atom.clone(),
            unique,
        }
    }
}

/// Takes an atom whose key is `bound`, and does hold. `accept` is told if that is its first key.
async fn by_key(
    atoms: &mut Vec<Pattern>,
    bound: &Variables,
    accept: impl Fn(&Step, bool) -> bool,
) -> Result<Option<Step>> {
    for (index, atom) in atoms.iter().enumerate() {
        let fixed = atom.fixed_columns(bound);
        for (number, key) in atom.facts.keys.iter().enumerate() {
            if !key.iter().all(|column| fixed.contains(column)) {
                continue;
            }
            let step = Step::new(atom, key, true);
            if accept(&step, number == 0) && atom.facts.is_unique(key).await? {
                atoms.remove(index);
                return Ok(Some(step));
            }
        }
    }
    Ok(None)
}

/// Takes an atom that the others need no value from.
fn by_all_values(atoms: &mut Vec<Pattern>, bound: &Variables) -> Option<Step> {
    let only_filters = |&index: &usize| {
        let others = &variables_of(&atoms[..index]) | &variables_of(&atoms[index + 1..]);
        (&atoms[index].variables() - bound).is_disjoint(&others)
    };
    let atom = atoms.remove((0..atoms.len()).find(only_filters)?);
    Some(Step::new(&atom, &atom.fixed_columns(bound), false))
}

/// Takes an atom whose `bound` columns are no declared key, but happen to be one.
async fn by_unique_values(atoms: &mut Vec<Pattern>, bound: &Variables) -> Result<Option<Step>> {
    for (index, atom) in atoms.iter().enumerate() {
        let fixed = atom.fixed_columns(bound);
        if !fixed.is_empty() && atom.facts.is_unique(&fixed).await? {
            return Ok(Some(Step::new(&atoms.remove(index), &fixed, true)));
        }
    }
    Ok(None)
}
