//! Target tgds and foreign keys, which add a head only where no facts satisfy it yet.

use std::ops::Range;

use hashbrown::HashSet;
use xxhash_rust::xxh3::xxh3_128;

use super::body::Matcher;
use super::joins::Joins;
use super::pattern::{Pattern, Wanted};
use super::search::{Matches, Searcher};
use super::triggers::Triggers;
use crate::analysis::{Operand, Output, Stage, TgdRule};
use crate::chase::ids::{EMPTY, Fact, Node};
use crate::chase::instance::{Instance, check_count};
use crate::chase::journal::{Dependency, Maker, Step};
use crate::error::Result;
use crate::index::{Idx, each};
use crate::label;

pub struct Tgd<'a> {
    number: usize,
    pub rule: &'a TgdRule,
    matcher: Matcher<'a>,
    /// Finds the facts that satisfy the head.
    head: Option<Pattern>,
    /// A resolved conflict can take away the facts that satisfied a head, so the rule looks at
    /// everything again after one, and may fire twice for the same values.
    clashes_seen: usize,
    fired: HashSet<u128>,
}

/// What one thread needs to test heads, and the triggers that it has found.
#[derive(Default)]
struct Finder {
    searcher: Searcher,
    satisfied: Vec<bool>,
    triggers: Triggers,
}

impl<'a> Tgd<'a> {
    pub fn new(stage: &'a Stage, number: usize) -> Self {
        let rule = &stage.rules.tgds[number];
        Self {
            number,
            rule,
            matcher: Matcher::new(&rule.body, rule.frontier.clone(), false),
            head: None,
            clashes_seen: 0,
            fired: HashSet::new(),
        }
    }

    /// Returns whether the rule fired.
    pub fn apply(&mut self, instance: &mut Instance, joins: &mut Joins) -> Result<bool> {
        let rule = self.rule;
        let clashes = &instance.clashes()[self.clashes_seen..];
        let is_own = |class| rule.body.variables.iter().any(|it| it.class == class);
        if clashes
            .iter()
            .any(|it| is_own(instance.stage.class_at(it.relation, it.column)))
        {
            self.matcher.forget();
        }
        self.clashes_seen += clashes.len();
        if self.matcher.news(instance) == 0 {
            return Ok(false);
        }
        let head = self.head.take().unwrap_or_else(|| {
            let variables = rule.body.variables.indexed();
            let bound =
                variables.map(|(id, it)| it.constant.is_some() || rule.frontier.contains(&id));
            Pattern::new(
                instance,
                joins,
                (&rule.head, &[]),
                None,
                bound.collect(),
                Wanted::Values(&[]),
            )
        });
        let triggers = self.find_triggers(instance, joins, &head)?;
        self.join_repeats(instance, &triggers);
        let hashes = match rule.in_turns || !rule.invented.is_empty() {
            true => self.hash_triggers(instance, &triggers),
            false => Vec::new(),
        };
        if rule.in_turns {
            self.fire_in_turns(instance, joins, &head, &triggers, &hashes)?;
        } else if triggers.count > 0 {
            self.fire(instance, &triggers, &hashes, 0..triggers.count)?;
        }
        let fired = triggers.count > 0;
        drop((triggers, hashes));
        instance.catch_up(joins)?;
        self.head = Some(head);
        Ok(fired)
    }

    fn find_triggers(
        &mut self,
        instance: &Instance,
        joins: &mut Joins,
        head: &Pattern,
    ) -> Result<Triggers> {
        head.refresh(instance, joins)?;
        let (rule, news) = (self.rule, self.matcher.news(instance));
        let finders =
            self.matcher
                .for_each_new(instance, joins, |finder: &mut Finder, joins, matches| {
                    finder.add(instance, joins, rule, head, matches)?;
                    // The keys would merge repeated facts, but not before they had taken up memory.
                    if finder.triggers.unchecked() > news + (1 << 16) {
                        finder.triggers.drop_repeats(instance, rule);
                    }
                    instance
                        .check_memory(finder.triggers.memory() * 2 * instance.supervisor.threads())
                })?;
        let mut triggers = Triggers::default();
        finders
            .into_iter()
            .for_each(|finder| triggers.append(finder.triggers));
        if rule.invents || instance.analysis.resolves() || rule.frontier.len() < 2 {
            triggers.drop_repeats(instance, rule);
        }
        Ok(triggers)
    }

    fn join_repeats(&self, instance: &mut Instance, triggers: &Triggers) {
        let body = &self.rule.body;
        for &(place, nodes) in &triggers.repeats {
            let variable = self.rule.frontier[place];
            if let Some(Operand::Cell { atom, column }) = body.operand(variable) {
                let (dependency, relation) = (Dependency::Sameness, body.atoms[atom].relation);
                instance.equate(
                    Step {
                        dependency,
                        relation,
                        fact: Fact::NONE,
                        column,
                        nodes,
                    },
                    Vec::new,
                );
                instance.note_changes(body.variables[variable].class);
            }
        }
    }

    /// The hash of the rule and each trigger's values, from which labels derive.
    fn hash_triggers(&mut self, instance: &Instance, triggers: &Triggers) -> Vec<u128> {
        let rule = self.rule;
        let mut message = label::prefix(&["dependency", &rule.name]);
        let prefix = message.len();
        let hash = |trigger: usize| {
            message.truncate(prefix);
            for (&variable, nodes) in rule.frontier.iter().zip(&triggers.nodes) {
                let values = instance.values(rule.body.variables[variable].class);
                let (root, constants) = (values.find(nodes[trigger]), values.constants());
                message.push(u8::from(constants.is_constant(root)));
                match constants.is_constant(root) {
                    true => label::push_sized(&mut message, constants.bytes(root)),
                    false => message.extend(values.label(root).unwrap_or(0).to_be_bytes()),
                }
            }
            let mut hash = xxh3_128(&message);
            while instance.analysis.resolves() && !self.fired.insert(hash) {
                hash = xxh3_128(&hash.to_be_bytes());
            }
            hash
        };
        (0..triggers.count).map(hash).collect()
    }

    /// Fires the triggers in the order of their hashes, each only if its head is still missing.
    fn fire_in_turns(
        &self,
        instance: &mut Instance,
        joins: &mut Joins,
        head: &Pattern,
        triggers: &Triggers,
        hashes: &[u128],
    ) -> Result<()> {
        let (rule, mut finder) = (self.rule, Finder::default());
        let mut order = Vec::from_iter(0..triggers.count);
        order.sort_unstable_by_key(|&trigger| hashes[trigger]);
        let mut seed = Matches::seeds(instance, &rule.body, rule.head.len(), 1);
        for trigger in order {
            for (&variable, nodes) in rule.frontier.iter().zip(&triggers.nodes) {
                let values = instance.values(rule.body.variables[variable].class);
                seed.ids[variable].clear();
                seed.ids[variable].push(values.id_of(nodes[trigger]));
            }
            head.refresh(instance, joins)?;
            finder
                .searcher
                .exists((instance, joins), head, &seed, &mut finder.satisfied)?;
            if !finder.satisfied[0] {
                self.fire(instance, triggers, hashes, trigger..trigger + 1)?;
                instance.catch_up(joins)?;
            }
        }
        Ok(())
    }

    /// The tgd step, for these of the triggers.
    fn fire(
        &self,
        instance: &mut Instance,
        triggers: &Triggers,
        hashes: &[u128],
        own: Range<usize>,
    ) -> Result<()> {
        let mut invented = Vec::new();
        for &(class, salt) in &self.rule.invented {
            let values = &mut instance.classes[class];
            check_count(values.len() + own.len())?;
            invented.push(Node::new(values.len())..Node::new(values.len() + own.len()));
            (hashes[own.clone()].iter()).for_each(|&hash| values.add_unknown(salt.label(hash)));
        }
        for (atom, outputs) in self.rule.head.iter().zip(&self.rule.outputs) {
            let facts = &mut instance.relations[atom.relation];
            check_count(facts.end().index() + own.len())?;
            if let Some(history) = &mut instance.journal.history {
                let made = (facts.end().0..).zip(&triggers.matches[own.clone()]);
                history.facts.extend(made.map(|(fact, matched)| {
                    (
                        atom.relation,
                        Fact(fact),
                        Maker::Tgd(self.number, matched.clone()),
                    )
                }));
            }
            facts.add(own.len(), |column, cells| match outputs[column] {
                Output::Frontier(place) => cells.extend(&triggers.nodes[place][own.clone()]),
                Output::Invented(place) => cells.extend(each(invented[place].clone())),
                Output::Constant(node) => cells.resize(cells.len() + own.len(), Node::new(node)),
                Output::Empty => cells.resize(cells.len() + own.len(), EMPTY),
            });
            instance.agenda.announce(instance.stage, atom.relation);
        }
        instance.statistics.tgd_firings += own.len();
        Ok(())
    }
}

impl Finder {
    /// Adds a trigger for each match of the body whose head is missing.
    fn add(
        &mut self,
        instance: &Instance,
        joins: &Joins,
        rule: &TgdRule,
        head: &Pattern,
        matches: &Matches,
    ) -> Result<()> {
        let mut seeds = Matches::seeds(instance, &rule.body, rule.head.len(), matches.len());
        (rule.frontier.iter()).for_each(|&it| seeds.ids[it].clone_from(&matches.ids[it]));
        self.searcher
            .exists((instance, joins), head, &seeds, &mut self.satisfied)?;
        let mut rows = Vec::from_iter((0..matches.len()).filter(|&row| !self.satisfied[row]));
        for &variable in rule.frontier.iter().filter(|_| rule.foreign_key) {
            let values = instance.values(rule.body.variables[variable].class);
            let node = matches.nodes(instance, &rule.body, variable);
            rows.retain(|&row| !values.is_plain_null(values.find(node(row))));
        }
        let triggers = &mut self.triggers;
        triggers.count += rows.len();
        triggers.nodes.resize_with(rule.frontier.len(), Vec::new);
        for (&variable, nodes) in rule.frontier.iter().zip(&mut triggers.nodes) {
            nodes.extend(
                rows.iter()
                    .copied()
                    .map(matches.nodes(instance, &rule.body, variable)),
            );
        }
        if instance.history().is_some() {
            (triggers.matches).extend(rows.iter().map(|&row| matches.matched(&rule.body, row)));
        }
        Ok(())
    }
}
