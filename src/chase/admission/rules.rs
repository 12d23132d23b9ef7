//! Egds, denials and foreign keys during a trial. Each row that is new or has changed is tried in
//! the place of each atom, and the other atoms are looked up from there.

use std::sync::Arc;

use super::Violation;
use super::state::{MapId, Row, State, key};
use super::trial::{Equality, Work};
use crate::analysis::{
    Calculation, ClassId, EgdRule, Operand, Output, RelationId, RuleAtom, RuleCondition, TgdRule,
    VariableId,
};
use crate::chase::ids::{Node, ValueId};
use crate::chase::instance::Instance;
use crate::chase::journal::Dependency;
use crate::chase::rules::condition::{self, Side};
use crate::error::Result;
use crate::index::{Idx, IndexVec};
use crate::label;

pub struct Rules<'a> {
    instance: &'a Instance<'a>,
    /// By the relation of the row that they start from.
    searches: IndexVec<RelationId, Vec<Search<'a>>>,
    foreign_keys: IndexVec<RelationId, Vec<(&'a TgdRule, MapId)>>,
    indexes: IndexVec<RelationId, Vec<Index<'a>>>,
    /// Partial matches, one after another, each with a value for every variable of its rule.
    matches: [Vec<ValueId>; 2],
}

/// Lists the rows of a relation by some columns, and by what is computed from others.
struct Index<'a> {
    columns: Vec<usize>,
    computed: Vec<(&'a Arc<Calculation>, Vec<usize>)>,
    map: MapId,
}

struct Search<'a> {
    rule: &'a EgdRule,
    /// Among the stage's egds or, if the rule has no equalities, its denials.
    number: usize,
    /// The values of the rule's constants.
    start: Vec<ValueId>,
    /// The first has no index: it is given its row.
    steps: Vec<Step<'a>>,
}

struct Step<'a> {
    atom: &'a RuleAtom,
    map: Option<MapId>,
    key: Vec<VariableId>,
    computed_key: Vec<&'a Arc<Calculation>>,
    /// The conditions that can first be decided here.
    tests: Vec<&'a Calculation>,
}

fn column_of(atom: &RuleAtom, variable: VariableId) -> Option<usize> {
    atom.terms.iter().position(|&term| term == Some(variable))
}

impl<'a> Rules<'a> {
    pub fn new(instance: &'a Instance<'a>, state: &mut State) -> Self {
        let stage = instance.stage;
        let mut rules = Self {
            instance,
            searches: stage.relations.map(|_| Vec::new()),
            foreign_keys: stage.relations.map(|_| Vec::new()),
            indexes: stage.relations.map(|_| Vec::new()),
            matches: Default::default(),
        };
        let (denials, egds) = (stage.rules.denials.iter(), stage.rules.egds.iter());
        for (number, rule) in denials.enumerate().chain(egds.enumerate()) {
            // A pair of rows gives a symmetric rule the same equalities in either order.
            let seeds = if rule.body.is_symmetric {
                1
            } else {
                rule.body.atoms.len()
            };
            for seed in 0..seeds {
                let search = rules.plan(state, rule, number, seed);
                rules.searches[rule.body.atoms[seed].relation].push(search);
            }
        }
        for tgd in &stage.rules.tgds {
            let outputs = &tgd.outputs[0];
            let referenced =
                (0..outputs.len()).filter(|&it| matches!(outputs[it], Output::Frontier(_)));
            let map = rules.index(
                state,
                tgd.head[0].relation,
                referenced.collect(),
                Vec::new(),
            );
            rules.foreign_keys[tgd.body.atoms[0].relation].push((tgd, map));
        }
        rules
    }

    fn plan(
        &mut self,
        state: &mut State,
        rule: &'a EgdRule,
        number: usize,
        seed: usize,
    ) -> Search<'a> {
        let (body, instance) = (&rule.body, self.instance);
        let mut bound = body.variables.map(|it| it.constant.is_some());
        let mut open = Vec::from_iter(&body.conditions);
        let (mut waiting, mut steps) = (Vec::from_iter(0..body.atoms.len()), Vec::new());
        while !waiting.is_empty() {
            let columns = |atom: &RuleAtom| {
                let is_bound = |&column: &usize| atom.terms[column].is_some_and(|it| bound[it]);
                Vec::from_iter((0..atom.terms.len()).filter(is_bound))
            };
            // Each as what is computed from the match so far, and from the atom.
            let computed = |atom: &RuleAtom| {
                let oriented = |condition: &&'a RuleCondition| {
                    let [a, b] = condition.sides.as_ref()?;
                    let fits = |(known, own): &(&Arc<Calculation>, &Arc<Calculation>)| {
                        known.variables.iter().all(|&it| bound[it]) && atom.holds(own)
                    };
                    [(a, b), (b, a)].into_iter().find(fits)
                };
                Vec::from_iter(open.iter().filter_map(oriented))
            };
            // Another table is likely to end the search, where the row's own holds at least that row.
            let rank = |&place: &usize| {
                let atom = &body.atoms[waiting[place]];
                let keys = columns(atom).len() + computed(atom).len();
                (
                    waiting[place] == seed,
                    keys,
                    atom.relation != body.atoms[seed].relation,
                )
            };
            let place = (0..waiting.len()).max_by_key(rank).unwrap_or(0);
            let atom = &body.atoms[waiting.remove(place)];
            let (columns, (computed_key, own)): (_, (Vec<_>, Vec<_>)) =
                (columns(atom), computed(atom).into_iter().unzip());
            let inputs = |it: &'a Arc<Calculation>| {
                (
                    it,
                    it.variables
                        .iter()
                        .filter_map(|&it| column_of(atom, it))
                        .collect(),
                )
            };
            let key = columns.iter().filter_map(|&it| atom.terms[it]).collect();
            let own = own.into_iter().map(inputs).collect();
            let map = (!steps.is_empty()).then(|| self.index(state, atom.relation, columns, own));
            atom.terms.iter().flatten().for_each(|&it| bound[it] = true);
            let ready = open.extract_if(.., |it| it.test.variables.iter().all(|&it| bound[it]));
            let tests = ready.map(|condition| &*condition.test).collect();
            steps.push(Step {
                atom,
                map,
                key,
                computed_key,
                tests,
            });
        }
        let start = body.variables.iter().map(|variable| {
            let constants = instance.values(variable.class).constants();
            (variable.constant).map_or(ValueId::NONE, |it| constants.given_id(Node::new(it)))
        });
        // One more, so that a match of a rule without variables still takes a place.
        let start = start.chain([ValueId::NONE]).collect();
        Search {
            rule,
            number,
            start,
            steps,
        }
    }

    fn index(
        &mut self,
        state: &mut State,
        relation: RelationId,
        columns: Vec<usize>,
        computed: Vec<(&'a Arc<Calculation>, Vec<usize>)>,
    ) -> MapId {
        let indexes = &mut self.indexes[relation];
        let is_same = |it: &&Index| it.columns == columns && it.computed.is_empty();
        if let Some(index) = indexes.iter().find(is_same).filter(|_| computed.is_empty()) {
            return index.map;
        }
        let map = state.add_map(columns.len() + 4 * computed.len());
        indexes.push(Index {
            columns,
            computed,
            map,
        });
        map
    }

    pub fn has(&self, relation: RelationId) -> bool {
        !(self.searches[relation].is_empty()
            && self.foreign_keys[relation].is_empty()
            && self.indexes[relation].is_empty())
    }

    /// The columns on whose values it depends what the rules match.
    pub fn columns_read(&self, relation: RelationId) -> Vec<usize> {
        let rules = &self.instance.stage.rules;
        let mut columns = Vec::new();
        for body in rules.egds.iter().chain(&rules.denials).map(|it| &it.body) {
            for atom in body.atoms.iter().filter(|atom| atom.relation == relation) {
                let is_tested =
                    |&column: &usize| atom.terms[column].is_some_and(|it| body.tests(it));
                columns.extend((0..atom.terms.len()).filter(is_tested));
            }
        }
        let of_tgds = rules
            .tgds
            .iter()
            .flat_map(|it| it.body.atoms.iter().chain(&it.head));
        for atom in of_tgds.filter(|atom| atom.relation == relation) {
            columns.extend((0..atom.terms.len()).filter(|&it| atom.terms[it].is_some()));
        }
        columns
    }

    /// Matches the rows that `work` has for the rules, and adds what follows to it. No FD may have
    /// work left.
    pub fn apply(
        &mut self,
        state: &mut State,
        work: &mut Work,
        is_used: &IndexVec<ClassId, bool>,
    ) -> Result<Option<Violation>> {
        work.unmatched.retain(|&(row, _)| state.is_alive(row));
        work.unmatched.sort_unstable();
        for changes in work.unmatched.chunk_by(|a, b| a.0 == b.0) {
            self.list(state, changes)?;
        }
        work.unmatched.dedup_by_key(|it| it.0);
        for (row, _) in work.unmatched.drain(..) {
            let relation = state.relation(row);
            for search in &self.searches[relation] {
                search.run(self.instance, state, row, &mut self.matches)?;
                let mut matches = self.matches[0].chunks(search.start.len());
                if !search.rule.equalities.is_empty() {
                    matches.for_each(|values| work.equalities.extend(search.equalities(values)));
                } else if let Some(values) = matches.next() {
                    return Ok(Some(Violation::Denial(search.number, values.to_vec())));
                }
            }
            for &(tgd, map) in &self.foreign_keys[relation] {
                work.new
                    .extend(self.add_parent(state, row, (tgd, map), is_used));
            }
        }
        Ok(None)
    }

    /// Puts a row in the indexes that its `changes` affect.
    fn list(&self, state: &mut State, changes: &[(Row, Option<usize>)]) -> Result<()> {
        let row = changes[0].0;
        for index in &self.indexes[state.relation(row)] {
            let mut read = (index.columns.iter()).chain(index.computed.iter().flat_map(|it| &it.1));
            if changes[0].1.is_some() && !read.any(|&it| changes.contains(&(row, Some(it)))) {
                continue;
            }
            let value = |&column: &usize| root(self.instance, state, row, column);
            let mut ids = Vec::from_iter(index.columns.iter().map(value));
            for (calculation, columns) in &index.computed {
                let inputs = Vec::from_iter(columns.iter().map(|it| [value(it)]));
                let parts =
                    condition::join_key(self.instance, calculation, &inputs, 1, Side::Indexed)?;
                ids.extend(parts.into_iter().flatten());
            }
            state.list(index.map, key(&ids), row);
        }
        Ok(())
    }

    /// Returns the parent of a child `row`, if it had none and needs one.
    fn add_parent(
        &self,
        state: &mut State,
        row: Row,
        (tgd, map): (&TgdRule, MapId),
        is_used: &IndexVec<ClassId, bool>,
    ) -> Option<Row> {
        let (parent, outputs) = (tgd.head[0].relation, &tgd.outputs[0]);
        let class = |column| self.instance.stage.class_at(parent, column);
        let mut referenced = Vec::new();
        for (column, output) in outputs.iter().enumerate() {
            if let &Output::Frontier(place) = output {
                let from = column_of(&tgd.body.atoms[0], tgd.frontier[place])?;
                let value = root(self.instance, state, row, from);
                referenced.push(Some(value).filter(|&it| !state.is_plain_null(class(column), it))?);
            }
        }
        if state.get(map, key(&referenced)).is_some() {
            return None;
        }
        let mut referenced = referenced.into_iter();
        let value = |(column, output): (usize, &Output)| match *output {
            Output::Frontier(_) => referenced.next(),
            _ if !is_used[class(column)] => None,
            Output::Invented(it) => {
                Some(state.invent(class(column), label::is_plain(tgd.invented[it].1.label(0))))
            }
            Output::Constant(_) | Output::Empty => Some(state.invent(class(column), true)),
        };
        let values = outputs.iter().enumerate().map(value);
        let values = Vec::from_iter(values.map(|id| id.unwrap_or(ValueId::NONE)));
        Some(state.add_row(parent, &values))
    }
}

fn root(instance: &Instance, state: &State, row: Row, column: usize) -> ValueId {
    let class = instance.stage.class_at(state.relation(row), column);
    state.find(class, state.cell(row, column))
}

impl Search<'_> {
    /// Leaves the matches that start from `seed` in the first of the two buffers.
    fn run(
        &self,
        instance: &Instance,
        state: &State,
        seed: Row,
        [found, partial]: &mut [Vec<ValueId>; 2],
    ) -> Result<()> {
        let (width, mut ids) = (self.start.len(), Vec::new());
        let inputs = |calculation: &Calculation, matches: &[ValueId]| {
            let column =
                |it: &VariableId| Vec::from_iter(matches.chunks(width).map(|own| own[it.index()]));
            Vec::from_iter(calculation.variables.iter().map(column))
        };
        found.clone_from(&self.start);
        for step in &self.steps {
            std::mem::swap(found, partial);
            found.clear();
            let (count, mut computed) = (partial.len() / width, Vec::<Vec<ValueId>>::new());
            for it in step.computed_key.iter().filter(|_| step.map.is_some()) {
                computed.extend(condition::join_key(
                    instance,
                    it,
                    &inputs(it, partial),
                    count,
                    Side::Probing,
                )?);
            }
            for (at, values) in partial.chunks(width).enumerate() {
                let mut extend = |row: Row| {
                    let start = found.len();
                    found.extend_from_slice(values);
                    if !bind(instance, state, step.atom, row, &mut found[start..]) {
                        found.truncate(start);
                    }
                };
                let Some(map) = step.map else {
                    extend(seed);
                    continue;
                };
                ids.clear();
                ids.extend(step.key.iter().map(|it| values[it.index()]));
                ids.extend(computed.iter().map(|part| part[at]));
                state.listed(map, key(&ids)).for_each(extend);
            }
            for test in &step.tests {
                let passing =
                    condition::passing(instance, test, &inputs(test, found), found.len() / width)?;
                for (to, &from) in passing.iter().enumerate() {
                    let from = from as usize * width;
                    found.copy_within(from..from + width, to * width);
                }
                found.truncate(passing.len() * width);
            }
            if found.is_empty() {
                break;
            }
        }
        Ok(())
    }

    fn equalities(&self, values: &[ValueId]) -> impl Iterator<Item = Equality> {
        self.rule.equalities.iter().filter_map(move |pair| {
            let Some(Operand::Cell { atom, column }) = self.rule.body.operand(pair[0]) else {
                return None;
            };
            let values = pair.map(|variable| values[variable.index()]);
            (values[0] != values[1]).then(|| Equality {
                dependency: Dependency::Egd(self.number),
                place: (self.rule.body.atoms[atom].relation, column),
                values,
            })
        })
    }
}

/// Gives the atom's variables the row's values, or returns false if some have others.
fn bind(
    instance: &Instance,
    state: &State,
    atom: &RuleAtom,
    row: Row,
    values: &mut [ValueId],
) -> bool {
    atom.terms.iter().enumerate().all(|(column, term)| {
        term.is_none_or(|variable| {
            let (own, slot) = (
                root(instance, state, row, column),
                &mut values[variable.index()],
            );
            [ValueId::NONE, own].contains(&std::mem::replace(slot, own))
        })
    })
}
