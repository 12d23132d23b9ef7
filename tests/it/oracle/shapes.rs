//! Random variations on the schemas that people write first, with any number of rows.
//!
//! Rows describe one consistent world, except that a cell is NULL or, if the case is `dirty`, wrong.

use rand::prelude::*;

use super::case::Term::{Existential, Omitted, Skolem, Variable};
use super::case::Type::{Number, Surrogate, Text};
use super::case::{
    Atom, Case, Egd, Fd, FdForm, ForeignKey, Mapping, MappingForm, Priority, Source, Term, Tgd,
    Type,
};
use super::spelling::Spelling;

pub type Shape = fn(&mut Builder);

pub const SHAPES: [(&str, Shape); 5] = [
    ("star", star),
    ("golden", golden),
    ("matching", matching),
    ("filled", filled),
    ("hierarchy", hierarchy),
];

pub struct Builder<'a> {
    rng: &'a mut StdRng,
    case: Case,
    /// How many each source has.
    rows: usize,
    /// The chances that a cell is NULL, and that it is wrong.
    nulls: f64,
    errors: f64,
}

pub fn build(shape: Shape, rows: usize, dirty: bool, rng: &mut StdRng) -> Case {
    let mut builder = Builder {
        case: Case {
            spelling: Spelling::random(rng),
            ..Case::default()
        },
        nulls: *[0.0, 0.05, 0.2].choose(rng).unwrap(),
        errors: if dirty {
            0.1_f64.min(30.0 / rows as f64)
        } else {
            0.0
        },
        rows,
        rng,
    };
    shape(&mut builder);
    builder.case
}

/// A column of a source: its type, and its value for each entity.
type Feature<'a> = (Type, &'a dyn Fn(usize) -> usize);

impl Builder<'_> {
    fn chance(&mut self, probability: f64) -> bool {
        self.rng.random_bool(probability)
    }

    /// A source whose rows describe random ones of so many `entities`. Its last column is a rank.
    fn source(&mut self, entities: usize, features: &[Feature]) -> usize {
        let mut rows = Vec::new();
        for _ in 0..self.rows {
            let entity = self.rng.random_range(0..entities.max(1));
            let rank = self.rng.random_range(0..4);
            let values = features.iter().map(|(ty, of)| (*ty, of(entity)));
            let row = values.chain([(Number, rank)]).map(|(ty, value)| {
                let value = value + usize::from(self.chance(self.errors));
                let prefix = if ty == Text { "v" } else { "" };
                (!self.chance(self.nulls)).then(|| format!("{prefix}{value}"))
            });
            rows.push(row.collect());
        }
        let columns = features.iter().map(|(ty, _)| *ty).chain([Number]).collect();
        self.case.sources.push(Source { columns, rows });
        self.case.sources.len() - 1
    }

    /// A table with these keys. It can only refer to those after it.
    fn table(&mut self, columns: &[Type], keys: &[&[usize]]) -> usize {
        let table = self.case.tables.len();
        self.case.tables.push(columns.to_vec());
        self.case.fds.extend(keys.iter().map(|key| {
            Fd {
                table,
                lhs: key.to_vec(),
                rhs: (0..columns.len())
                    .filter(|column| !key.contains(column))
                    .collect(),
                form: FdForm::Key,
            }
        }));
        table
    }

    /// A foreign key to the first column of `parent`.
    fn refer(&mut self, table: usize, column: usize, parent: usize) {
        self.case.foreign_keys.push(ForeignKey {
            table,
            columns: vec![column],
            parent,
            parent_columns: vec![0],
        });
    }

    fn mapping(&mut self, source: usize, head: Vec<Atom>) {
        use MappingForm::{ForEachQuery, ForEachTable, Rule};
        let width = self.case.sources[source].columns.len();
        let is_whole = head.iter().all(|atom| !atom.terms.contains(&Omitted));
        let forms = &[ForEachTable, ForEachQuery, Rule][..2 + usize::from(is_whole)];
        let rank = self.chance(0.7).then_some(Variable(width - 1));
        self.case.mappings.push(Mapping {
            form: *forms.choose(self.rng).unwrap(),
            body: vec![atom(source, (0..width).map(Variable))],
            head,
            priority: rank.map(|rank| Priority::random(rank, self.case.spelling, self.rng)),
        });
    }
}

fn atom(table: usize, terms: impl IntoIterator<Item = Term>) -> Atom {
    let terms = terms.into_iter().collect();
    Atom { table, terms }
}

fn variables<const N: usize>(table: usize, numbers: [usize; N]) -> Atom {
    atom(table, numbers.map(Variable))
}

/// How the rows of a dimension are named.
#[derive(Clone, Copy, PartialEq)]
enum Naming {
    Unique,
    Skolem,
    SkolemAndUnique,
    Natural,
}

/// Lines, perhaps in orders, that refer to two dimensions, the second of them perhaps twice.
fn star(b: &mut Builder) {
    use Naming::{Natural, Skolem as BySkolem, SkolemAndUnique, Unique};
    let (first, second) = (b.rows / 8 + 1, b.rows / 20 + 2);
    let flat = b.source(
        2 * b.rows,
        &[
            (Number, &|n| n),
            (Number, &|n| n / 3),
            (Text, &|n| n / 3 % first),
            (Text, &|n| n / 3 % first % 5),
            (Text, &|n| n % second),
            (Text, &|n| n % second % 3),
            (Text, &|n| n / 2 % second),
        ],
    );
    let namings = [Unique, Unique, BySkolem, SkolemAndUnique, Natural];
    let namings = [(); 2].map(|()| *namings.choose(b.rng).unwrap());
    let types = namings.map(|naming| if naming == Natural { Text } else { Surrogate });
    let id = |dimension: usize, key: usize| match namings[dimension] {
        Unique => Existential(key),
        BySkolem | SkolemAndUnique => Skolem(dimension, vec![Variable(key)]),
        Natural => Variable(key),
    };
    let (has_orders, twice) = (b.chance(0.5), b.chance(0.4));

    let keys: [&[&[usize]]; 3] = [&[&[1]], &[&[0], &[1]], &[]];
    let keys = keys.choose(b.rng).unwrap();
    let owner = if has_orders { Number } else { types[0] };
    let line = b.table(&[Surrogate, Number, owner, types[1], types[1]], keys);
    let orders = b.table(&[Number, types[0]], &[&[0]]);
    let dimensions = namings.map(|naming| match naming {
        Natural => b.table(&[Text, Text], &[&[0]]),
        BySkolem => b.table(&[Surrogate, Text, Text], &[&[0]]),
        Unique | SkolemAndUnique => b.table(&[Surrogate, Text, Text], &[&[0], &[1]]),
    });
    let row = |dimension: usize, key: usize, attribute: Term| {
        let own = (namings[dimension] != Natural).then(|| id(dimension, key));
        atom(
            dimensions[dimension],
            own.into_iter().chain([Variable(key), attribute]),
        )
    };
    if b.chance(0.8) {
        b.refer(line, 2, if has_orders { orders } else { dimensions[0] });
        b.refer(line, 3, dimensions[1]);
        b.refer(line, 4, dimensions[1]);
        b.refer(orders, 1, dimensions[0]);
    }

    let owner = if has_orders { Variable(1) } else { id(0, 2) };
    let other = id(1, if twice { 6 } else { 4 });
    let mut head = vec![atom(
        line,
        [Existential(0), Variable(0), owner, id(1, 4), other],
    )];
    head.extend(has_orders.then(|| atom(orders, [Variable(1), id(0, 2)])));
    head.push(row(0, 2, Variable(3)));
    head.extend(b.chance(0.8).then(|| row(1, 4, Variable(5))));
    head.extend(twice.then(|| row(1, 6, Omitted)));
    b.mapping(flat, head);
    if b.chance(0.4) {
        let details = b.source(2 * first, &[(Text, &|n| n), (Text, &|n| n % 5)]);
        b.mapping(details, vec![row(0, 0, Variable(1))]);
    }
}

/// People under two addresses each, whom logins tie to devices and a foreign key gives a row.
fn golden(b: &mut Builder) {
    let identity = b.table(&[Text, Surrogate], &[&[0]]);
    let customer = b.table(&[Surrogate, Text, Number], &[&[0]]);
    b.refer(identity, 1, customer);
    let addresses = b.rows;
    let known = |address| atom(identity, [Variable(address), Existential(0)]);
    for name in [Variable(1), Omitted] {
        let features: [Feature; 3] = [(Text, &|n| n), (Text, &|n| n / 2), (Number, &|n| n / 2 % 9)];
        let records = b.source(addresses, &features);
        b.mapping(
            records,
            vec![
                known(0),
                atom(customer, [Existential(0), name, Variable(2)]),
            ],
        );
    }
    let logins = b.source(
        2 * addresses,
        &[(Text, &|n| n), (Text, &|n| 100_000 + n / 2)],
    );
    b.mapping(logins, vec![known(0), known(1)]);
}

/// Two tables whose rows are one person where they agree on two columns.
fn matching(b: &mut Builder) {
    let tables = [(); 2].map(|()| b.table(&[Number, Text, Number, Surrogate], &[&[0]]));
    let person = b.table(&[Surrogate, Text], &[&[0]]);
    for table in tables {
        let features: [Feature; 4] = [
            (Number, &|n| n),
            (Text, &|n| n / 2 / 7),
            (Number, &|n| n / 2 % 7),
            (Text, &|n| n / 2 % 4),
        ];
        let records = b.source(b.rows, &features);
        let mut head = vec![atom(
            table,
            [Variable(0), Variable(1), Variable(2), Existential(0)],
        )];
        match b.chance(0.6) {
            true => head.push(atom(person, [Existential(0), Variable(3)])),
            false => b.refer(table, 3, person),
        }
        b.mapping(records, head);
    }
    b.case.egds.push(Egd {
        condition: Vec::new(),
        body: vec![
            variables(tables[0], [0, 1, 2, 3]),
            variables(tables[1], [4, 1, 2, 5]),
        ],
        equalities: vec![(Variable(3), Variable(5))],
    });
}

/// A foreign key whose column is NULL until a key, an egd or a copy in another table fills it.
fn filled(b: &mut Builder) {
    let child = b.table(&[Text, Number], &[&[0]]);
    let other = b.table(&[Text, Number], &[&[0]]);
    let parent = b.table(&[Number, Text], &[&[0]]);
    b.refer(child, 1, parent);
    let features: [Feature; 2] = [(Text, &|n| n), (Number, &|n| n / 2)];
    let (children, others) = (b.source(b.rows, &features), b.source(b.rows, &features));
    let given = if b.chance(0.5) { Omitted } else { Variable(1) };
    let mut head = vec![atom(child, [Variable(0), given.clone()])];
    if given != Omitted && b.chance(0.5) {
        head.push(atom(parent, [Variable(1), Omitted]));
    }
    b.mapping(children, head);
    b.mapping(others, vec![variables(other, [0, 1])]);
    let copy = |from, to| Tgd {
        condition: Vec::new(),
        body: vec![variables(from, [0, 1])],
        head: vec![variables(to, [0, 1])],
    };
    match b.rng.random_range(0..3) {
        0 => b.case.tgds.push(copy(child, other)),
        1 => b.case.tgds.push(copy(other, child)),
        _ => b.case.egds.push(Egd {
            condition: Vec::new(),
            body: vec![variables(child, [0, 1]), variables(other, [0, 2])],
            equalities: vec![(Variable(1), Variable(2))],
        }),
    }
}

/// A forest, and a recursive tgd that lists every ancestor.
fn hierarchy(b: &mut Builder) {
    let inside = b.table(&[Number, Number], &[]);
    let part = b.table(&[Number, Number], &[&[0]]);
    let parts = b.source(b.rows, &[(Number, &|n| n + 3), (Number, &|n| n / 3)]);
    b.mapping(
        parts,
        vec![variables(part, [0, 1]), variables(inside, [0, 1])],
    );
    b.case.tgds.push(Tgd {
        condition: Vec::new(),
        body: vec![variables(inside, [0, 1]), variables(part, [1, 2])],
        head: vec![variables(inside, [0, 2])],
    });
}
