//! Positions, which are the columns of all tables taken together, and where terms occur in them.

use std::ops::{Index, IndexMut};

use crate::model::{Atom, Column, Condition, Egd, HeadTerm, Scenario, Table, Term, Tgd};

/// A table and one of its columns.
pub type Position = (usize, usize);

/// One `T` for every position.
#[derive(Debug, Clone)]
pub struct PerPosition<T> {
    starts: Vec<usize>,
    pub values: Vec<T>,
}

impl<T> PerPosition<T> {
    pub fn new(tables: &[Table], mut value: impl FnMut(Position, &Column) -> T) -> Self {
        let (mut starts, mut values) = (Vec::new(), Vec::new());
        for (index, table) in tables.iter().enumerate() {
            starts.push(values.len());
            let columns = table.columns.iter().enumerate();
            values.extend(columns.map(|(number, column)| value((index, number), column)));
        }
        Self { starts, values }
    }

    /// The position's place in `values`.
    pub fn number(&self, (table, column): Position) -> usize {
        self.starts[table] + column
    }
}

impl<T> Index<Position> for PerPosition<T> {
    type Output = T;

    fn index(&self, position: Position) -> &T {
        &self.values[self.number(position)]
    }
}

impl<T> IndexMut<Position> for PerPosition<T> {
    fn index_mut(&mut self, position: Position) -> &mut T {
        let number = self.number(position);
        &mut self.values[number]
    }
}

pub fn all(tables: &[Table]) -> impl Iterator<Item = Position> {
    (0..tables.len()).flat_map(|table| of_table(tables, table))
}

pub fn of_table(tables: &[Table], table: usize) -> impl Iterator<Item = Position> + use<> {
    (0..tables[table].columns.len()).map(move |column| (table, column))
}

pub fn column(tables: &[Table], (table, column): Position) -> &Column {
    &tables[table].columns[column]
}

pub fn name(tables: &[Table], position: Position) -> String {
    let table = &tables[position.0].name;
    format!("{table}.{}", column(tables, position).name)
}

/// Every term of `atoms` with its position.
pub fn occurrences<T>(atoms: &[Atom<T>]) -> impl Iterator<Item = (Position, &T)> + Clone {
    atoms.iter().flat_map(|atom| {
        let terms = atom.terms.iter().enumerate();
        terms.map(|(column, term)| ((atom.table, column), term))
    })
}

pub fn positions_of<T: PartialEq>(atoms: &[Atom<T>], term: &T) -> Vec<Position> {
    let found = occurrences(atoms).filter(|(_, other)| *other == term);
    found.map(|(position, _)| position).collect()
}

/// The cells on whose values it depends what a rule's body matches.
pub fn tested<'a>(
    body: &'a [Atom<Term>],
    condition: &'a Condition,
) -> impl Iterator<Item = Position> {
    let is_tested = move |term: &Term| {
        matches!(term, Term::Constant(_))
            || positions_of(body, term).len() > 1
            || condition.variables().any(|it| *term == Term::Variable(it))
    };
    occurrences(body)
        .filter(move |it| is_tested(it.1))
        .map(|it| it.0)
}

/// For each existential of a mapping or a tgd, the rule's name and the cells that hold it.
pub fn existentials(scenario: &Scenario) -> impl Iterator<Item = (&str, Vec<Position>)> {
    let of_mappings = scenario.mappings.iter().flat_map(|mapping| {
        let cells = |index| positions_of(&mapping.head, &HeadTerm::Existential(index));
        (0..mapping.existentials.len()).map(move |index| (mapping.name.as_str(), cells(index)))
    });
    let of_tgds = scenario.tgds.iter().flat_map(|tgd| {
        let cells = |index| positions_of(&tgd.head, &Term::Existential(index));
        (0..tgd.existentials.len()).map(move |index| (tgd.name.as_str(), cells(index)))
    });
    of_mappings.chain(of_tgds)
}

/// For each variable that a tgd copies, its positions in the body and in the head.
pub fn copies(tgd: &Tgd) -> impl Iterator<Item = (Vec<Position>, Vec<Position>)> {
    (0..tgd.variables.len())
        .map(Term::Variable)
        .map(|term| {
            (
                positions_of(&tgd.body, &term),
                positions_of(&tgd.head, &term),
            )
        })
        .filter(|(_, head)| !head.is_empty())
}

/// For each equality of an egd, the positions of its variables and whether it has a constant.
pub fn equalities(egd: &Egd) -> impl Iterator<Item = (Vec<Position>, bool)> {
    egd.equalities.iter().map(|(variable, other)| {
        let mut cells = positions_of(&egd.body, &Term::Variable(*variable));
        let constant = matches!(other, Term::Constant(_));
        if !constant {
            cells.extend(positions_of(&egd.body, other));
        }
        (cells, constant)
    })
}

/// The positions whose cells a dependency can equate with other cells.
pub fn equated(scenario: &Scenario) -> PerPosition<bool> {
    let mut equated = PerPosition::new(&scenario.tables, |_, _| false);
    for fd in &scenario.fds {
        for &column in fd.rhs.iter().filter(|column| !fd.lhs.contains(column)) {
            equated[(fd.table, column)] = true;
        }
    }
    for (cells, _) in scenario.egds.iter().flat_map(equalities) {
        cells.into_iter().for_each(|cell| equated[cell] = true);
    }
    equated
}
