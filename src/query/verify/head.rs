//! Whether the result holds what the firings of a mapping or tgd demand.

use std::collections::HashMap;

use super::report::Finding;
use super::route::Route;
use super::sample::{self, Origins, Row, quoted};
use super::skolem::{SkolemTerm, Use};
use super::target::Target;
use super::wildcards;
use crate::error::Result;
use crate::query::joins::Joins;
use crate::query::pattern::{
    Binding, Pattern, Slot, identify, places_of, self_joined, variables_of,
};
use crate::query::relation::{Relation, Variables, variable};
use crate::query::runner::Runner;
use crate::query::term;

/// Up to this growth, looking demands up is cheap enough not to weigh the alternative.
const CHEAP_GROWTH: f64 = 4.0;

#[derive(Clone)]
pub struct Head {
    pub atoms: Vec<Pattern>,
    /// A row per firing. The atoms' other variables are existential.
    pub demands: Relation,
    /// The variables of `demands` in which a NULL matches anything.
    pub wildcards: Variables,
    pub skolems: Vec<SkolemTerm>,
    /// The names of the existential variables.
    pub names: HashMap<usize, String>,
    pub origins: Origins,
}

impl Head {
    /// Counts the distinct demands that are not met, and lists the Skolem terms for a later check.
    pub async fn check(mut self, target: &Target) -> Result<(Finding, Vec<Use>)> {
        let mut identified = &self_joined(&self.atoms) - &self.demands.variables;
        identified.extend(self.skolems.iter().map(|skolem| skolem.value));
        identify(&mut self.atoms, &identified, Binding::Identity).await?;

        let (mut finding, mut uses) = (Finding::default(), Vec::new());
        for block in self.blocks() {
            let (opaque, column) = block.opaque_variables(target).await?;
            let unmet = block.unmet(&target.runner).await?;
            match &column {
                Some(column) if unmet.is_violated() => {
                    finding.add(Finding::needs_labels(column));
                    for part in block.ignoring(&opaque)?.blocks() {
                        finding.add(part.unmet(&target.runner).await?);
                    }
                }
                _ => finding.add(unmet),
            }
            for skolem in &block.skolems {
                uses.push(Use {
                    skolem: skolem.clone(),
                    block: block.clone(),
                    opaque: column.clone(),
                });
            }
        }
        Ok((finding, uses))
    }

    /// Splits the head into parts that share no existential, and so can be checked apart.
    fn blocks(&self) -> Vec<Self> {
        let mut groups: Vec<Vec<Pattern>> = Vec::new();
        for atom in &self.atoms {
            let own = &atom.variables() - &self.demands.variables;
            let linked = groups.extract_if(.., |group| !variables_of(group).is_disjoint(&own));
            let group = linked.flatten().chain([atom.clone()]).collect();
            groups.push(group);
        }
        let block = |atoms: Vec<Pattern>| {
            let variables = variables_of(&atoms);
            let mut block = Self {
                atoms,
                wildcards: &self.wildcards & &variables,
                ..self.clone()
            };
            block.skolems.retain(|s| variables.contains(&s.value));
            block
        };
        groups.into_iter().map(block).collect()
    }

    /// The variables that need labels which were not written, and one column where they do.
    async fn opaque_variables(&self, target: &Target) -> Result<(Variables, Option<String>)> {
        let (mut opaque, mut first) = (Variables::new(), None);
        for number in &variables_of(&self.atoms) - &self.wildcards {
            let compared = self.demands.variables.contains(&number)
                || places_of(&self.atoms, number).len() > 1
                || self.skolems.iter().any(|skolem| skolem.value == number);
            if compared && let Some(column) = target.opaque_place(&self.atoms, number).await? {
                opaque.insert(number);
                first.get_or_insert(column);
            }
        }
        Ok((opaque, first))
    }

    /// The part of the head that can be checked without knowing which of the `opaque` are equal.
    fn ignoring(&self, opaque: &Variables) -> Result<Self> {
        let mut head = self.clone();
        let given = opaque & &self.demands.variables;
        let constants = given.iter().map(|&n| term::is_constant(variable(n)));
        head.demands = head.demands.filter(constants)?;
        for slot in head.atoms.iter_mut().flat_map(|atom| &mut atom.slots) {
            if matches!(slot, Slot::Variable(n, _) if opaque.contains(n) && !given.contains(n)) {
                *slot = Slot::Any;
            }
        }
        Ok(head)
    }

    async fn unmet(&self, runner: &Runner) -> Result<Finding> {
        let mut finding = Finding::default();
        let Some(demands) = self.missed_by_routes(runner).await? else {
            return Ok(finding);
        };
        let block = Self {
            demands,
            ..self.clone()
        };
        for class in wildcards::classes(runner, block).await? {
            if let Some((count, row)) = sample::count(runner, class.unmet_demands().await?).await? {
                finding.add(Finding::violated(count, &self.show(runner, &row).await?));
            }
        }
        Ok(finding)
    }

    /// The distinct demands that are left to search for, if there are any.
    async fn missed_by_routes(&self, runner: &Runner) -> Result<Option<Relation>> {
        let given = &self.demands.variables & &variables_of(&self.atoms);
        let mut demands = self.demands.clone();
        if let Some(route) = Route::through(&self.atoms, &given, &self.wildcards).await? {
            // Usually none is missed, and then no value need be carried through all the joins.
            let any = route.missed(demands.clone(), &Variables::new())?;
            if !runner.has_rows(any.plan).await? {
                return Ok(None);
            }
            demands = route.missed(demands, &given)?;
            if let ([atom], true) = (&self.atoms[..], route.uses_keys()) {
                demands = Route::verbatim(atom, &given, &self.wildcards).missed(demands, &given)?;
            }
        }
        demands.distinct(&given)?.hold(runner).await
    }

    /// Either looks each demand up atom by atom, or first joins the atoms with each other. The first
    /// is quadratic if the given values are common, the second if invented values are.
    async fn unmet_demands(self) -> Result<Relation> {
        let none = Variables::new();
        let given = &self.demands.variables;
        if let [atom] = &self.atoms[..] {
            let rows = atom.matches(given)?;
            return self.demands.without_partner(rows, &self.wildcards);
        }
        let lookup = self.lookup(&none).await?;
        let growth = lookup.growth().await?;
        if growth > CHEAP_GROWTH {
            let assembly = Joins::plan(&self.atoms, &none, given).await?;
            if assembly.growth().await? < growth * self.largest_table() {
                let rows = assembly.run(None, &none)?;
                return self.demands.without_partner(rows, &self.wildcards);
            }
        }
        let met = lookup.run(Some(self.demands.clone()), &self.wildcards)?;
        self.demands.except(met)
    }

    /// The joins that extend each demand with the values that the result has for `wanted`.
    pub async fn lookup(&self, wanted: &Variables) -> Result<Joins> {
        let given = &self.demands.variables;
        Joins::plan(&self.atoms, &(given - &self.wildcards), &(given | wanted)).await
    }

    pub fn largest_table(&self) -> f64 {
        let rows = self.atoms.iter().map(|atom| atom.facts.table.rows);
        rows.max().unwrap_or_default() as f64
    }

    /// The atoms, with a demand's values filled in.
    async fn show(&self, runner: &Runner, demand: &Row) -> Result<String> {
        let mut atoms = Vec::new();
        for atom in &self.atoms {
            let mut terms = Vec::new();
            for slot in &atom.slots {
                terms.push(match slot {
                    Slot::Any => "_".to_owned(),
                    Slot::Constant(value) => quoted(&value.to_array()?)?,
                    Slot::Variable(number, _) => match self.names.get(number) {
                        Some(name) => format!("?{name}"),
                        None => self.origins.show(runner, demand, *number).await?,
                    },
                });
            }
            atoms.push(format!("{}({})", atom.facts.table.name, terms.join(", ")));
        }
        Ok(format!("nothing matches {}", atoms.join(", ")))
    }
}
