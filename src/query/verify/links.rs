//! The columns between which the definitions let a value travel.

use std::collections::HashMap;

use petgraph::unionfind::UnionFind;

use crate::model::{Atom, Existential, HeadTerm, Scenario, Term};

/// A table and one of its columns.
pub type Position = (usize, usize);

pub struct Links {
    /// The index of each table's first column among all columns.
    offsets: Vec<usize>,
    classes: UnionFind<usize>,
    /// Whether an unknown in the column can also be in another cell.
    shared: Vec<bool>,
}

/// What makes the cells that have it hold one value.
#[derive(PartialEq, Eq, Hash)]
enum Bond<'a> {
    /// A variable of the rule that has this number.
    Variable(usize, usize),
    Existential(usize, usize),
    Skolem(&'a str),
}

impl<'a> Bond<'a> {
    fn invented<T>(rule: usize, existentials: &'a [Existential<T>], index: usize) -> Self {
        match &existentials[index].arguments {
            Some(_) => Self::Skolem(&existentials[index].name),
            None => Self::Existential(rule, index),
        }
    }
}

impl Links {
    pub fn new(scenario: &Scenario) -> Self {
        let (mut offsets, mut columns) = (Vec::new(), 0);
        for table in &scenario.tables {
            offsets.push(columns);
            columns += table.columns.len();
        }
        let mut links = Self {
            offsets,
            classes: UnionFind::new(columns),
            shared: vec![false; columns],
        };
        let mut first = HashMap::new();
        for (bond, position) in bonds(scenario) {
            if matches!(bond, Bond::Skolem(_)) {
                links.link(position, position);
            }
            if let Some(earlier) = first.insert(bond, position) {
                links.link(earlier, position);
            }
        }
        for fd in &scenario.fds {
            // A key makes two rows one, so it leaves no value in two cells.
            if fd.lhs.len() + fd.rhs.len() < scenario.tables[fd.table].columns.len() {
                for &column in &fd.rhs {
                    links.link((fd.table, column), (fd.table, column));
                }
            }
        }
        for egd in &scenario.egds {
            let place = |term: &Term| cells(&egd.body).find(|cell| cell.0 == term);
            for (left, right) in &egd.equalities {
                if let (Some(a), Some(b)) = (place(&Term::Variable(*left)), place(right)) {
                    links.link(a.1, b.1);
                }
            }
        }
        links
    }

    pub fn are_linked(&self, a: Position, b: Position) -> bool {
        self.classes.equiv(self.index(a), self.index(b))
    }

    pub fn is_shared(&self, position: Position) -> bool {
        self.shared[self.index(position)]
    }

    fn link(&mut self, a: Position, b: Position) {
        let (a, b) = (self.index(a), self.index(b));
        self.classes.union(a, b);
        (self.shared[a], self.shared[b]) = (true, true);
    }

    fn index(&self, (table, column): Position) -> usize {
        self.offsets[table] + column
    }
}

fn bonds(scenario: &Scenario) -> Vec<(Bond<'_>, Position)> {
    let mut bonds = Vec::new();
    let mut rules = 0..;
    for (mapping, rule) in scenario.mappings.iter().zip(&mut rules) {
        for (term, position) in cells(&mapping.head) {
            if let HeadTerm::Existential(index) = term {
                let bond = Bond::invented(rule, &mapping.existentials, *index);
                bonds.push((bond, position));
            }
        }
    }
    let tgds = scenario.tgds.iter();
    let tgds = tgds.map(|tgd| (&tgd.body, &tgd.head[..], &tgd.existentials[..]));
    let egds = scenario
        .egds
        .iter()
        .map(|egd| (&egd.body, &[][..], &[][..]));
    for ((body, head, existentials), rule) in tgds.chain(egds).zip(rules) {
        for (term, position) in cells(body).chain(cells(head)) {
            let bond = match term {
                Term::Variable(index) => Bond::Variable(rule, *index),
                Term::Existential(index) => Bond::invented(rule, existentials, *index),
                Term::Constant(_) | Term::Omitted => continue,
            };
            bonds.push((bond, position));
        }
    }
    bonds
}

fn cells<T>(atoms: &[Atom<T>]) -> impl Iterator<Item = (&T, Position)> {
    atoms.iter().flat_map(|atom| {
        let terms = atom.terms.iter().enumerate();
        terms.map(|(column, term)| (term, (atom.table, column)))
    })
}
