//! Target tgds and foreign keys, which add a head only where no facts satisfy it yet.

use hashbrown::HashSet;
use xxhash_rust::xxh3::xxh3_128;

use super::log::Logs;
use super::pattern::{Match, Pattern, PatternAtom};
use super::rule::{Body, Cell, Variables};
use crate::analysis::occurrences;
use crate::chase::facts::EMPTY;
use crate::chase::fds::value_id;
use crate::chase::instance::{Dependency, Instance, Step, check_count};
use crate::chase::tuple_map::TupleMap;
use crate::error::Result;
use crate::label::{self, Salt};
use crate::model::{Term, Tgd};
use crate::rows::NONE;

pub struct TgdRule<'a> {
    tgd: &'a Tgd,
    body: Body,
    head: Vec<PatternAtom>,
    /// The variables that the head takes from the body.
    frontier: Vec<(usize, Cell)>,
    /// The class and the salt of each value that a firing invents.
    invented: Vec<(usize, Salt)>,
    /// What goes in each cell of each head atom.
    cells: Vec<Vec<Output>>,
    bindings: Vec<u32>,
    satisfied: Option<Pattern>,
    /// A resolved conflict can take away the facts that satisfied a head, so the rule looks at
    /// everything again after one, and may fire twice for the same values.
    clashes_seen: usize,
    fired: HashSet<u128>,
}

#[derive(Clone, Copy)]
enum Output {
    Frontier(usize),
    Invented(usize),
    Node(u32),
}

impl<'a> TgdRule<'a> {
    pub fn new(instance: &Instance, tgd: &'a Tgd) -> Self {
        let terms = occurrences(&tgd.body).chain(occurrences(&tgd.head));
        let mut variables = Variables::new(&tgd.name, terms.map(|(_, term)| term));
        let body = variables.atoms(instance, &tgd.body);
        let head = variables.atoms(instance, &tgd.head);
        let bindings = variables.bindings(instance);
        let mut body = Body::new(body, bindings.clone());
        let (mut frontier, mut invented, mut cells) = (Vec::new(), Vec::new(), Vec::new());
        let mut outputs: Vec<Option<Output>> = variables
            .all
            .iter()
            .map(|(_, node)| node.map(Output::Node))
            .collect();
        for (atom, numbered) in tgd.head.iter().zip(&head) {
            let relation = &instance.component.relations[atom.table];
            let table = &instance.analysis.scenario.tables[relation.table];
            let output = |(index, (term, &number)): (usize, (&Term, &Option<usize>))| {
                let column = &relation.columns[index];
                let mut first_use = || match (
                    term,
                    number.and_then(|number| Some((number, body.cell(number)?))),
                ) {
                    (_, Some(source)) => {
                        frontier.push(source);
                        Output::Frontier(frontier.len() - 1)
                    }
                    _ if column.may_be_empty => Output::Node(EMPTY),
                    _ => {
                        invented.push((
                            column.class,
                            match term {
                                Term::Existential(index) => {
                                    label::existential_salt(&tgd.existentials, *index)
                                }
                                _ => label::cell_salt(
                                    &table.name,
                                    &table.columns[index].name,
                                    0,
                                    column.surrogate,
                                ),
                            },
                        ));
                        Output::Invented(invented.len() - 1)
                    }
                };
                match number {
                    Some(number) => *outputs[number].get_or_insert_with(first_use),
                    None => first_use(),
                }
            };
            cells.push(
                atom.terms
                    .iter()
                    .zip(&numbered.terms)
                    .enumerate()
                    .map(output)
                    .collect(),
            );
        }
        body.needed = frontier.iter().map(|&(variable, _)| variable).collect();
        Self {
            tgd,
            body,
            head,
            frontier,
            invented,
            cells,
            bindings,
            satisfied: None,
            clashes_seen: 0,
            fired: HashSet::new(),
        }
    }

    pub fn name(&self) -> &str {
        &self.tgd.name
    }

    pub fn invents(&self) -> bool {
        occurrences(&self.tgd.head)
            .any(|(_, term)| matches!(term, Term::Existential(_) | Term::Omitted))
    }

    /// Returns whether the rule fired.
    pub fn apply(&mut self, instance: &mut Instance, logs: &mut Logs) -> Result<bool> {
        if std::mem::replace(&mut self.clashes_seen, instance.clashes.len())
            != instance.clashes.len()
        {
            self.body.forget();
        }
        if !self.body.has_news(logs) {
            return Ok(false);
        }
        let satisfied = self.satisfied.take().unwrap_or_else(|| {
            let mut bound: Vec<bool> = self.bindings.iter().map(|&id| id != NONE).collect();
            self.frontier
                .iter()
                .for_each(|&(variable, _)| bound[variable] = true);
            Pattern::new(instance, logs, &self.head, None, bound, Some(&[]))
        });
        let (count, nodes) = self.find_triggers(instance, logs, &satisfied)?;
        let width = self.frontier.len();
        let mut triggers: Vec<(u128, &[u32])> = (0..count)
            .map(|at| (0, &nodes[at * width..][..width]))
            .collect();
        // One firing of a head with several atoms can satisfy another, so those take turns.
        let in_turns = self.invents() && self.head.len() > 1;
        if in_turns || !self.invented.is_empty() {
            self.hash_triggers(instance, &mut triggers);
        }
        if in_turns {
            triggers.sort_unstable_by_key(|&(hash, _)| hash);
        }
        let mut state = Match::new(self.bindings.clone(), self.head.len());
        for turn in triggers.chunks(if in_turns { 1 } else { count.max(1) }) {
            if in_turns {
                for (&(variable, cell), &node) in self.frontier.iter().zip(turn[0].1) {
                    let class = instance.component.class_at(cell.relation, cell.column);
                    state.bindings[variable] = value_id(&mut instance.classes[class], node, None);
                }
                satisfied.refresh(instance, logs);
                if satisfied.exists(instance, logs, &mut state) {
                    continue;
                }
            }
            self.fire(instance, turn)?;
            logs.catch_up(instance)?;
        }
        self.satisfied = Some(satisfied);
        Ok(count > 0)
    }

    /// The number of distinct frontiers whose head is missing, and their nodes.
    fn find_triggers(
        &mut self,
        instance: &mut Instance,
        logs: &mut Logs,
        satisfied: &Pattern,
    ) -> Result<(usize, Vec<u32>)> {
        satisfied.refresh(instance, logs);
        let (component, frontier) = (instance.component, &self.frontier);
        let class_of = |cell: Cell| component.class_at(cell.relation, cell.column);
        let mut state = Match::new(self.bindings.clone(), self.head.len());
        let mut distinct = TupleMap::default();
        let (mut count, mut nodes, mut key, mut twins) = (0, Vec::new(), Vec::new(), Vec::new());
        let resolves = instance.analysis.resolves();
        self.body.for_each_new(instance, logs, |logs, found| {
            key.clear();
            key.extend(
                frontier
                    .iter()
                    .map(|&(variable, _)| found.bindings[variable]),
            );
            frontier
                .iter()
                .zip(&key)
                .for_each(|(&(variable, _), &id)| state.bindings[variable] = id);
            let is_plain = |&(_, cell): &(usize, Cell)| {
                let values = &instance.classes[class_of(cell)];
                values.is_plain_null(values.peek_root(cell.node(instance, found)))
            };
            let missing = !satisfied.exists(instance, logs, &mut state);
            if missing && !(self.tgd.foreign_key && frontier.iter().any(is_plain)) {
                let trigger = distinct.slot(&key);
                if *trigger == NONE {
                    *trigger = count as u32;
                    count += 1;
                    nodes.extend(frontier.iter().map(|&(_, cell)| cell.node(instance, found)));
                } else if resolves {
                    let first = &nodes[*trigger as usize * frontier.len()..];
                    twins.extend(
                        frontier
                            .iter()
                            .zip(first)
                            .map(|(&(_, cell), &node)| (cell, [node, cell.node(instance, found)])),
                    );
                }
            }
            distinct.memory() + nodes.capacity() * 4 + count * 32 + twins.capacity() * 32
        })?;
        // The new fact has one cell for all the equal cells that ask for it, so they share its fate.
        for (cell, nodes) in twins
            .into_iter()
            .filter(|(cell, _)| component.classes[class_of(*cell)].equated)
        {
            let step = Step {
                dependency: Dependency::Fd(usize::MAX),
                relation: cell.relation,
                fact: NONE,
                column: cell.column,
                nodes,
            };
            instance.equate(class_of(cell), step);
            instance.note_changes(class_of(cell));
        }
        Ok((count, nodes))
    }

    /// Gives each trigger the hash of the rule and its frontier's values, from which labels derive.
    fn hash_triggers(&mut self, instance: &mut Instance, triggers: &mut [(u128, &[u32])]) {
        let mut message = label::prefix(&["dependency", &self.tgd.name]);
        let prefix = message.len();
        for (hash, nodes) in triggers {
            message.truncate(prefix);
            for (&(_, cell), &node) in self.frontier.iter().zip(*nodes) {
                let values =
                    &mut instance.classes[instance.component.class_at(cell.relation, cell.column)];
                let root = values.find(node);
                message.push(u8::from(values.is_constant(root)));
                match values.is_constant(root) {
                    true => label::push_sized(&mut message, values.bytes(root)),
                    false => {
                        message.extend_from_slice(&values.label(root).unwrap_or(0).to_be_bytes())
                    }
                }
            }
            *hash = xxh3_128(&message);
            while instance.analysis.resolves() && !self.fired.insert(*hash) {
                *hash = xxh3_128(&hash.to_be_bytes());
            }
        }
    }

    fn fire(&self, instance: &mut Instance, triggers: &[(u128, &[u32])]) -> Result<()> {
        let mut first_nodes = Vec::with_capacity(self.invented.len());
        for &(class, salt) in &self.invented {
            let values = &mut instance.classes[class];
            check_count(values.len() as usize + triggers.len())?;
            first_nodes.push(values.len());
            triggers
                .iter()
                .for_each(|&(hash, _)| values.add_unknown(salt.label(hash)));
        }
        for (atom, outputs) in self.head.iter().zip(&self.cells) {
            for (cells, &output) in instance.relations[atom.table].cells.iter_mut().zip(outputs) {
                match output {
                    Output::Frontier(place) => {
                        cells.extend(triggers.iter().map(|(_, nodes)| nodes[place]))
                    }
                    Output::Invented(place) => {
                        cells.extend((first_nodes[place]..).take(triggers.len()))
                    }
                    Output::Node(node) => cells.resize(cells.len() + triggers.len(), node),
                }
            }
            instance.commit_facts(atom.table)?;
        }
        instance.statistics.tgd_firings += triggers.len();
        Ok(())
    }
}
