//! The paper's mutable existentials, conflict areas and conflict graph.

use std::collections::{BTreeMap, BTreeSet};

use petgraph::unionfind::UnionFind;

use super::determinant::{self, Determinant};
use crate::model::{Atom, HeadTerm, Scenario};

/// What egds can do to one head.
#[derive(Debug, Clone)]
pub struct HeadConflicts {
    /// For each atom and column, whether its term can equal a term of another firing: it is a
    /// universal variable, a constant or a mutable existential.
    pub open: Vec<Vec<bool>>,
    /// The conflict areas: an atom, and a determinant whose left-hand terms in it are all open.
    pub areas: Vec<(usize, usize)>,
}

impl HeadConflicts {
    pub fn new(head: &[Atom<HeadTerm>], determinants: &[Determinant<usize>]) -> Self {
        let universal = |term: &HeadTerm| matches!(term, HeadTerm::Value(_));
        let mut open: Vec<Vec<bool>> = head
            .iter()
            .map(|atom| atom.terms.iter().map(universal).collect())
            .collect();
        let on_table = |table| {
            determinants
                .iter()
                .enumerate()
                .filter(move |(_, d)| d.relation == table)
        };
        let applicable: Vec<(usize, usize)> = (head.iter().enumerate())
            .flat_map(|(index, atom)| on_table(atom.table).map(move |(d, _)| (index, d)))
            .collect();
        let mut changed = true;
        while std::mem::take(&mut changed) {
            for &(atom, d) in &applicable {
                if can_meet(head, &open, atom, &determinants[d].lhs) {
                    for &(column, _) in &determinants[d].rhs {
                        changed |= make_mutable(head, &mut open, atom, column);
                    }
                }
            }
        }
        let is_area =
            |&(atom, d): &(usize, usize)| determinants[d].lhs.iter().all(|&c| open[atom][c]);
        let areas = applicable.into_iter().filter(is_area).collect();
        Self { open, areas }
    }
}

/// Whether `atom` can agree on `lhs` with a fact of another firing, or with another atom of its own.
fn can_meet(head: &[Atom<HeadTerm>], open: &[Vec<bool>], atom: usize, lhs: &[usize]) -> bool {
    let agree = |other: usize, column: usize| {
        let term = head[atom].terms[column];
        (open[atom][column] && open[other][column])
            || (other != atom && term != HeadTerm::Omitted && term == head[other].terms[column])
    };
    (0..head.len())
        .filter(|&other| head[other].table == head[atom].table)
        .any(|other| lhs.iter().all(|&column| agree(other, column)))
}

fn make_mutable(
    head: &[Atom<HeadTerm>],
    open: &mut [Vec<bool>],
    atom: usize,
    column: usize,
) -> bool {
    if std::mem::replace(&mut open[atom][column], true) {
        return false;
    }
    let term = head[atom].terms[column];
    if term != HeadTerm::Omitted {
        for (other, flags) in head.iter().zip(open) {
            other
                .terms
                .iter()
                .zip(flags)
                .for_each(|(t, flag)| *flag |= *t == term);
        }
    }
    true
}

/// One vertex per mapping, and an edge where two conflict areas are on the same FD.
pub struct ConflictGraph {
    pub determinants: Vec<Determinant<usize>>,
    pub vertices: Vec<HeadConflicts>,
    /// For each declared FD, the mapping of every conflict area on it.
    areas_by_fd: BTreeMap<usize, Vec<usize>>,
}

impl ConflictGraph {
    pub fn new(scenario: &Scenario) -> Self {
        let mut determinants = determinant::normalize(scenario);
        determinants.retain(|determinant| determinant.declared.is_some());
        let heads = scenario
            .mappings
            .iter()
            .map(|m| HeadConflicts::new(&m.head, &determinants));
        let vertices: Vec<HeadConflicts> = heads.collect();
        let mut areas_by_fd: BTreeMap<usize, Vec<usize>> = BTreeMap::new();
        for (mapping, vertex) in vertices.iter().enumerate() {
            for fd in vertex
                .areas
                .iter()
                .filter_map(|&(_, d)| determinants[d].declared)
            {
                areas_by_fd.entry(fd).or_default().push(mapping);
            }
        }
        Self {
            determinants,
            vertices,
            areas_by_fd,
        }
    }

    /// Each pair of mappings with a non-trivial conflict, and the FDs it is on.
    pub fn edges(&self) -> BTreeMap<(usize, usize), BTreeSet<usize>> {
        let mut edges: BTreeMap<_, BTreeSet<usize>> = BTreeMap::new();
        for (&fd, mappings) in &self.areas_by_fd {
            for (index, &from) in mappings.iter().enumerate() {
                for &to in &mappings[index + 1..] {
                    edges.entry((from, to)).or_default().insert(fd);
                }
            }
        }
        edges
    }

    /// The mappings of each connected component.
    pub fn components(&self) -> Vec<Vec<usize>> {
        let links = self
            .areas_by_fd
            .values()
            .map(|mappings| mappings.iter().copied());
        connected(self.vertices.len(), links)
    }
}

/// The connected components of `0..count`, where the members of each link are connected.
/// Members and components are in ascending order.
pub fn connected(
    count: usize,
    links: impl Iterator<Item = impl Iterator<Item = usize>>,
) -> Vec<Vec<usize>> {
    let mut sets = UnionFind::new(count);
    for mut link in links {
        if let Some(first) = link.next() {
            link.for_each(|other| _ = sets.union(first, other));
        }
    }
    let mut members = vec![Vec::new(); count];
    for (member, root) in sets.into_labeling().into_iter().enumerate() {
        members[root].push(member);
    }
    members.retain(|component| !component.is_empty());
    members.sort();
    members
}
