//! FDs in the form and the order in which they are applied.

use petgraph::algo::kosaraju_scc;
use petgraph::graph::{DiGraph, NodeIndex};

use super::classes::Classes;
use super::ids::RelationId;
use crate::model::{Fd, Scenario};

/// All that one set of columns determines in one table. `R` is the table's number in its stage, or
/// in the scenario.
#[derive(Debug, Clone)]
pub struct Determinant<R = RelationId> {
    pub relation: R,
    pub lhs: Vec<usize>,
    /// Each determined column, with the index of the declared FD that determines it.
    pub rhs: Vec<(usize, usize)>,
    /// Facts that agree on a key are one fact.
    pub is_key: bool,
    /// The first FD declared on these columns. A table without a key is still a set, so it gets a
    /// key over all its columns that nobody declared.
    pub declared: Option<usize>,
    /// Whether a fact's `lhs` can change after this determinant has seen it.
    pub revisited: bool,
}

impl<R> Determinant<R> {
    /// The same, with its table numbered another way.
    pub(super) fn on<S>(&self, relation: S) -> Determinant<S> {
        Determinant {
            relation,
            lhs: self.lhs.clone(),
            rhs: self.rhs.clone(),
            is_key: self.is_key,
            declared: self.declared,
            revisited: self.revisited,
        }
    }
}

/// One determinant per distinct left-hand side, primary keys first, and a key for every table.
pub fn normalize(scenario: &Scenario) -> Vec<Determinant<usize>> {
    let mut by_table = vec![Vec::new(); scenario.tables.len()];
    for (index, fd) in scenario.fds.iter().enumerate() {
        by_table[fd.table].push((index, fd));
    }
    let mut all: Vec<Determinant<usize>> = Vec::new();
    for (relation, mut fds) in by_table.into_iter().enumerate() {
        fds.sort_by_key(|(_, fd)| !fd.primary);
        let (first, width) = (all.len(), scenario.tables[relation].columns.len());
        for &(index, fd) in &fds {
            if all[first..]
                .iter()
                .any(|other| same_columns(&other.lhs, &fd.lhs))
            {
                continue;
            }
            let mut lhs = Vec::new();
            for &column in &fd.lhs {
                lhs.extend((!lhs.contains(&column)).then_some(column));
            }
            let mut rhs = closure(&lhs, &fds, width);
            let is_key = lhs.len() + rhs.len() == width;
            if !is_key {
                rhs.retain(|&(_, by)| same_columns(&scenario.fds[by].lhs, &lhs));
            }
            if is_key || !rhs.is_empty() {
                let declared = Some(index);
                all.push(Determinant {
                    relation,
                    lhs,
                    rhs,
                    is_key,
                    declared,
                    revisited: false,
                });
            }
        }
    }
    with_keys(scenario, all)
}

/// Under `KEEP`, a key that an invented value fills can change again. Rows that agree on it share
/// what it determines, but stay apart until the end, so that a row with a key of its own keeps it.
pub fn keep_rows_apart(
    scenario: &Scenario,
    mut all: Vec<Determinant<usize>>,
    classes: &Classes,
) -> Vec<Determinant<usize>> {
    for determinant in all
        .iter_mut()
        .filter(|determinant| !determinant.rhs.is_empty())
    {
        let mut classes = determinant
            .lhs
            .iter()
            .map(|&column| classes.at((determinant.relation, column)));
        determinant.is_key &= !classes.any(|class| class.is_overruled() && class.has_invented);
    }
    with_keys(scenario, all)
}

fn with_keys(scenario: &Scenario, mut all: Vec<Determinant<usize>>) -> Vec<Determinant<usize>> {
    let mut has_key = vec![false; scenario.tables.len()];
    all.iter()
        .for_each(|determinant| has_key[determinant.relation] |= determinant.is_key);
    for (relation, table) in scenario
        .tables
        .iter()
        .enumerate()
        .filter(|&(relation, _)| !has_key[relation])
    {
        let lhs = (0..table.columns.len()).collect();
        all.push(Determinant {
            relation,
            lhs,
            rhs: Vec::new(),
            is_key: true,
            declared: None,
            revisited: false,
        });
    }
    all
}

fn same_columns(a: &[usize], b: &[usize]) -> bool {
    a.iter().all(|column| b.contains(column)) && b.iter().all(|column| a.contains(column))
}

/// The other columns that `lhs` determines, each with an FD that does, one on `lhs` if there is one.
fn closure(lhs: &[usize], fds: &[(usize, &Fd)], width: usize) -> Vec<(usize, usize)> {
    let mut known = vec![false; width];
    lhs.iter().for_each(|&column| known[column] = true);
    let mut found = Vec::new();
    let mut waiting = fds.to_vec();
    waiting.sort_by_key(|(_, fd)| !same_columns(&fd.lhs, lhs));
    while let Some(next) = waiting
        .iter()
        .position(|(_, fd)| fd.lhs.iter().all(|&c| known[c]))
    {
        let (index, fd) = waiting.remove(next);
        for &column in &fd.rhs {
            if !std::mem::replace(&mut known[column], true) {
                found.push((column, index));
            }
        }
    }
    found
}

/// Puts those that fill a key before those that read it, so that only cycles are revisited.
/// Inside a cycle, primary keys come first and the others follow as declared.
pub fn order(
    scenario: &Scenario,
    determinants: Vec<Determinant<usize>>,
    classes: &Classes,
) -> Vec<Determinant<usize>> {
    let count = determinants.len();
    let class_node = |relation, column| NodeIndex::new(count + classes.of[(relation, column)]);
    let mut graph = DiGraph::<(), ()>::new();
    (0..count + classes.all.len()).for_each(|_| _ = graph.add_node(()));
    for (index, determinant) in determinants.iter().enumerate() {
        let node = NodeIndex::new(index);
        for &column in &determinant.lhs {
            graph.add_edge(class_node(determinant.relation, column), node, ());
        }
        for &(column, _) in &determinant.rhs {
            graph.add_edge(node, class_node(determinant.relation, column), ());
        }
    }
    let mut ordered = Vec::with_capacity(count);
    for nodes in kosaraju_scc(&graph).into_iter().rev() {
        let members = nodes
            .iter()
            .filter_map(|node| determinants.get(node.index()));
        let mut members: Vec<Determinant<usize>> = members.cloned().collect();
        members.sort_by_key(|d| d.declared.map(|fd| (!scenario.fds[fd].primary, fd)));
        let revisited = nodes.len() > 1;
        ordered.extend(members.into_iter().map(|d| Determinant { revisited, ..d }));
    }
    ordered
}
