//! Small scenarios for unit tests, without SQL.

use arrow::datatypes::DataType;

use super::{Analysis, Description};
use crate::index::index_or_push;
use crate::model::{
    Atom, Column, ColumnType, Egd, Existential, Fd, HeadTerm, Mapping, Scenario, Table, Term, Tgd,
    Value,
};

/// Atoms are written as `t(a, B, _)`: a value or variable, an existential, and a column left out.
#[derive(Default, Clone)]
pub struct Sketch(pub Description);

fn words(atom: &str) -> (&str, Vec<&str>) {
    let (name, rest) = atom.trim_matches([' ', ',']).split_once('(').unwrap();
    (name, rest.split(", ").collect())
}

impl Sketch {
    /// `t(id@, name)` has a `SURROGATE` and a text column.
    pub fn new(tables: &str) -> Self {
        let column = |name: &str| Column {
            name: name.trim_end_matches('@').to_owned(),
            ty: match name.ends_with('@') {
                true => ColumnType::Surrogate,
                false => ColumnType::Scalar(DataType::Utf8),
            },
            precision_omitted: false,
            optional: false,
            policy: None,
        };
        let table = |(name, columns): (&str, Vec<&str>)| Table {
            name: name.to_owned(),
            columns: columns.into_iter().map(column).collect(),
        };
        let mut sketch = Self::default();
        sketch.scenario().tables = tables.split_terminator(')').map(words).map(table).collect();
        sketch
    }

    fn scenario(&mut self) -> &mut Scenario {
        &mut self.0.scenario
    }

    fn table(&self, name: &str) -> usize {
        self.0
            .scenario
            .tables
            .iter()
            .position(|it| it.name == name)
            .unwrap()
    }

    /// Declares keys such as `t(a, b)`. A table's first is its primary key.
    pub fn keys(mut self, keys: &str) -> Self {
        for (name, lhs) in keys.split_terminator(')').map(words) {
            let table = self.table(name);
            let scenario = self.scenario();
            let columns = &scenario.tables[table].columns;
            let (lhs, rhs) =
                (0..columns.len()).partition(|&it| lhs.contains(&columns[it].name.as_str()));
            let primary = scenario.fds.iter().all(|fd| fd.table != table);
            let name = format!("{name}_key{}", scenario.fds.len());
            scenario.fds.push(Fd {
                name,
                table,
                lhs,
                rhs,
                primary,
            });
        }
        self
    }

    /// `term` gets each word's kind (`a`, `A` or `_`) and its number among those of that kind.
    fn atoms<T>(
        &self,
        text: &str,
        names: &mut [Vec<String>; 2],
        term: fn(char, usize) -> T,
    ) -> Vec<Atom<T>> {
        let mut term = |word: &str| {
            let invented = word.starts_with(char::is_uppercase);
            match word {
                "_" => term('_', 0),
                _ => term(
                    if invented { 'A' } else { 'a' },
                    index_or_push(&mut names[usize::from(invented)], word.to_owned()),
                ),
            }
        };
        let atom = |(name, words): (&str, Vec<&str>)| Atom {
            table: self.table(name),
            terms: words.into_iter().map(&mut term).collect(),
        };
        text.split_terminator(')').map(words).map(atom).collect()
    }

    fn rule_atoms(&self, text: &str, names: &mut [Vec<String>; 2]) -> Vec<Atom<Term>> {
        self.atoms(text, names, |kind, number| match kind {
            'a' => Term::Variable(number),
            'A' => Term::Existential(number),
            _ => Term::Omitted,
        })
    }

    pub fn mapping(mut self, head: &str) -> Self {
        let mut names = Default::default();
        let head = self.atoms(head, &mut names, |kind, number| match kind {
            'a' => HeadTerm::Value(number),
            'A' => HeadTerm::Existential(number),
            _ => HeadTerm::Omitted,
        });
        let [values, existentials] = names;
        let mappings = &mut self.scenario().mappings;
        mappings.push(Mapping {
            name: format!("m{}", mappings.len()),
            body_sql: "source".to_owned(),
            values: values
                .into_iter()
                .map(|sql| Value {
                    sql,
                    data_type: DataType::Utf8,
                })
                .collect(),
            existentials: existentials.into_iter().map(existential).collect(),
            head,
        });
        self
    }

    /// A tgd that is written with `=>` is a foreign key.
    pub fn tgd(mut self, rule: &str) -> Self {
        let (foreign_key, mut names) = (rule.contains("=>"), Default::default());
        let (body, head) = rule
            .split_once(if foreign_key { " => " } else { " -> " })
            .unwrap();
        let (body, head) = (
            self.rule_atoms(body, &mut names),
            self.rule_atoms(head, &mut names),
        );
        let [variables, existentials] = names;
        let tgds = &mut self.scenario().tgds;
        tgds.push(Tgd {
            name: format!("d{}", tgds.len()),
            variables,
            existentials: existentials.into_iter().map(existential).collect(),
            body,
            condition: Default::default(),
            head,
            foreign_key,
        });
        self
    }

    /// An egd that equates the variables `p` and `q`.
    pub fn egd(mut self, body: &str) -> Self {
        let mut names = Default::default();
        let body = self.rule_atoms(body, &mut names);
        let [variables, _] = names;
        let [p, q] = ["p", "q"].map(|name| variables.iter().position(|it| it == name).unwrap());
        self.scenario().egds.push(Egd {
            name: "same".to_owned(),
            variables,
            body,
            condition: Default::default(),
            equalities: vec![(p, Term::Variable(q))],
            rejects: false,
        });
        self
    }

    pub fn resolving(mut self) -> Self {
        self.0.options.on_conflict = crate::model::OnConflict::Resolve;
        self
    }

    pub fn analysis(self) -> Analysis {
        Analysis::new(self.0).unwrap()
    }
}

fn existential<T>(name: String) -> Existential<T> {
    Existential {
        name,
        arguments: None,
    }
}
