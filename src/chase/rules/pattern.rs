//! Finds the matches of a conjunction of atoms, by nested index lookups.

use std::ops::Range;

use super::log::Logs;
use crate::chase::instance::Instance;
use crate::model::Atom;
use crate::rows::NONE;

/// An atom whose terms are variables, or nothing where any value will do. Constants are variables
/// that are bound from the start.
pub type PatternAtom = Atom<Option<usize>>;

/// The atoms of a conjunction in the order in which they are matched.
pub struct Pattern {
    steps: Vec<Lookup>,
}

struct Lookup {
    atom: usize,
    relation: usize,
    access: Access,
    /// The variables whose values are looked up.
    key: Vec<usize>,
    /// A column, its variable, and whether that gets its value here rather than being compared.
    columns: Vec<(usize, usize, bool)>,
    /// Nothing later depends on which fact matches, so the first is enough.
    once: bool,
}

#[derive(Clone, Copy)]
enum Access {
    /// The log entries that the search names.
    Scan,
    /// The index of a determinant that is a key.
    Key(usize),
    Index(usize),
}

/// The state of one search.
#[derive(Default)]
pub struct Match {
    /// The value id of each variable.
    pub bindings: Vec<u32>,
    /// The fact of each atom.
    pub facts: Vec<u32>,
    /// For each atom, the log entries that it may match.
    pub entries: Vec<Range<u32>>,
    key: Vec<u32>,
}

impl Match {
    pub fn new(bindings: Vec<u32>, atoms: usize) -> Self {
        Self {
            bindings,
            facts: vec![NONE; atoms],
            entries: vec![0..NONE; atoms],
            key: Vec::new(),
        }
    }
}

impl Pattern {
    /// Starts by scanning the atom `driver`, if any, and then always takes the most constrained one.
    /// `needed` are the variables that the caller reads; with none given it reads every fact.
    pub fn new(
        instance: &Instance,
        logs: &mut Logs,
        atoms: &[PatternAtom],
        driver: Option<usize>,
        mut bound: Vec<bool>,
        needed: Option<&[usize]>,
    ) -> Self {
        let mut waiting: Vec<usize> = (0..atoms.len()).collect();
        let mut steps: Vec<Lookup> = Vec::new();
        while !waiting.is_empty() {
            let is_bound =
                |atom: usize, column: usize| atoms[atom].terms[column].is_some_and(|v| bound[v]);
            let bound_columns = |atom: usize| {
                (0..atoms[atom].terms.len()).filter(move |&column| is_bound(atom, column))
            };
            let key_of = |atom: usize| {
                let mut keys = instance.component.relations[atoms[atom].table]
                    .determinants
                    .iter();
                keys.find(|&&key| {
                    let key = &instance.component.determinants[key];
                    key.is_key && key.lhs.iter().all(|&column| is_bound(atom, column))
                })
            };
            let rank = |&place: &usize| {
                let atom = waiting[place];
                let small = std::cmp::Reverse(logs.relations[atoms[atom].table].entries.len());
                (
                    Some(atom) == driver,
                    key_of(atom).is_some(),
                    bound_columns(atom).count(),
                    small,
                )
            };
            let atom = waiting.remove((0..waiting.len()).max_by_key(rank).unwrap_or(0));
            let relation = atoms[atom].table;
            let (access, key_columns) = match key_of(atom) {
                _ if Some(atom) == driver => (Access::Scan, Vec::new()),
                Some(&key) => (
                    Access::Key(key),
                    instance.component.determinants[key].lhs.clone(),
                ),
                None => {
                    let columns: Vec<usize> = bound_columns(atom).collect();
                    (
                        Access::Index(logs.relations[relation].index_on(columns.clone())),
                        columns,
                    )
                }
            };
            let terms = &atoms[atom].terms;
            let variables = terms
                .iter()
                .enumerate()
                .filter_map(|(column, term)| Some((column, (*term)?)));
            let columns =
                variables.map(|(column, v)| (column, v, !std::mem::replace(&mut bound[v], true)));
            let columns: Vec<_> = columns.collect();
            let is_read = |needed: &[usize], v: usize| {
                needed.contains(&v)
                    || waiting
                        .iter()
                        .any(|&later| atoms[later].terms.contains(&Some(v)))
            };
            let once = needed.is_some_and(|needed| {
                !columns
                    .iter()
                    .any(|&(_, v, binds)| binds && is_read(needed, v))
            });
            let key = key_columns
                .iter()
                .filter_map(|&column| terms[column])
                .collect();
            steps.push(Lookup {
                atom,
                relation,
                access,
                key,
                columns,
                once,
            });
        }
        Self { steps }
    }

    /// Brings the indexes that this pattern uses up to date.
    pub fn refresh(&self, instance: &Instance, logs: &mut Logs) {
        for step in &self.steps {
            if let Access::Index(index) = step.access {
                let id_count = |column| {
                    instance.classes[instance.component.class_at(step.relation, column)].id_count()
                };
                logs.relations[step.relation].refresh(index, id_count);
            }
        }
    }

    pub fn exists(&self, instance: &Instance, logs: &Logs, state: &mut Match) -> bool {
        // Until a conflict leaves stale entries, a key that is in its index is in a live fact.
        if let [
            step @ Lookup {
                access: Access::Key(key),
                ..
            },
        ] = &self.steps[..]
            && step.columns.len() == step.key.len()
            && instance.clashes.is_empty()
        {
            state.key.clear();
            state
                .key
                .extend(step.key.iter().map(|&variable| state.bindings[variable]));
            return instance.fds.leaders[*key].get(&state.key) != NONE;
        }
        !self.search(instance, logs, state, &mut |_| false)
    }

    /// Calls `visit` for each match while it returns true, and returns whether it always did.
    pub fn search(
        &self,
        instance: &Instance,
        logs: &Logs,
        state: &mut Match,
        visit: &mut impl FnMut(&Match) -> bool,
    ) -> bool {
        search(&self.steps, instance, logs, state, visit)
    }
}

fn search(
    steps: &[Lookup],
    instance: &Instance,
    logs: &Logs,
    state: &mut Match,
    visit: &mut impl FnMut(&Match) -> bool,
) -> bool {
    let Some((step, rest)) = steps.split_first() else {
        return visit(state);
    };
    let (log, facts) = (
        &logs.relations[step.relation],
        &instance.relations[step.relation],
    );
    let allowed = state.entries[step.atom].clone();
    state.key.clear();
    state
        .key
        .extend(step.key.iter().map(|&variable| state.bindings[variable]));
    let mut entry = match step.access {
        Access::Scan => allowed.start,
        Access::Index(index) => log.indexes[index].first.get(&state.key),
        Access::Key(key) => match instance.fds.leaders[key].get(&state.key) {
            NONE => NONE,
            leader => log.latest[facts.peek_survivor(leader) as usize],
        },
    };
    while let Some(&fact) = log.entries.get(entry as usize) {
        let current =
            allowed.contains(&entry) && log.latest[fact as usize] == entry && facts.is_alive(fact);
        let agrees = |&(column, variable, binds): &(usize, usize, bool)| {
            let id = log.ids[column][fact as usize];
            if binds {
                state.bindings[variable] = id;
            }
            state.bindings[variable] == id
        };
        if current && step.columns.iter().all(agrees) {
            state.facts[step.atom] = fact;
            let go_on = search(rest, instance, logs, state, visit);
            if !go_on || step.once {
                return go_on;
            }
        }
        entry = match step.access {
            Access::Scan => entry + 1,
            Access::Index(index) => log.indexes[index].next[entry as usize],
            Access::Key(_) => NONE,
        };
    }
    true
}
