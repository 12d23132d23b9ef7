//! The textbook chase: one instance, no partitions, every dependency tried until none applies.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::case::{
    Atom, Case, Comparison, Egd, Fd, ForeignKey, Mapping, Row, Term, Tgd, Type, terms, variables,
};
use super::conditions::holds;
use super::instance::{Binding, Fact, PLAIN, Value, extends, matches};

/// Keeps the existentials of a pattern apart from its variables.
const FIRST_EXISTENTIAL: u128 = 1 << 64;

/// Tgds can multiply facts, and this chase is too slow for more.
const MAX_FACTS_WITH_TGDS: usize = 80;

#[derive(Debug)]
pub enum Failure {
    /// Two different constants had to be equal, or a denial matched.
    Conflict,
    TooLarge,
}

#[derive(Debug)]
pub struct Solution {
    pub facts: Vec<Fact>,
    /// An FD merged two facts on a key constant that one of them had been given by the chase.
    pub late_key: bool,
    /// A foreign key, a target tgd or a general egd changed something.
    pub target_step: bool,
}

pub fn solve(case: &Case) -> Result<Solution, Failure> {
    let mut chase = Chase::new(case);
    case.mappings.iter().for_each(|mapping| chase.fire(mapping));
    let mut target_step = false;
    loop {
        while chase.apply_fds()? {}
        if !chase.apply_others()? {
            return Ok(Solution {
                facts: chase.current(),
                late_key: chase.late_key,
                target_step,
            });
        }
        target_step = true;
    }
}

/// The facts that `mappings` give, before any dependency is applied.
pub fn fired(case: &Case, mappings: &[Mapping]) -> Vec<Fact> {
    let mut chase = Chase::new(case);
    mappings.iter().for_each(|mapping| chase.fire(mapping));
    chase.facts
}

/// Whether every dependency holds in `facts`, whose labels are the engine's.
pub fn satisfies(case: &Case, facts: &[Fact]) -> bool {
    let mut chase = Chase::new(case);
    chase.facts = facts.to_vec();
    let values = facts.iter().flat_map(|fact| &fact.values);
    let plain = values.filter(|value| matches!(value, Value::Unknown(label) if label & PLAIN != 0));
    chase.plain_nulls = plain.cloned().collect();
    matches!(chase.apply_fds(), Ok(false)) && matches!(chase.apply_others(), Ok(false))
}

struct Chase<'a> {
    case: &'a Case,
    /// As they were added; `replaced` says what their unknowns have become.
    facts: Vec<Fact>,
    replaced: HashMap<Value, Value>,
    plain_nulls: HashSet<Value>,
    skolems: HashMap<(usize, Vec<String>), Value>,
    unknowns: u128,
    late_key: bool,
}

impl<'a> Chase<'a> {
    fn new(case: &'a Case) -> Self {
        Self {
            case,
            facts: Vec::new(),
            replaced: HashMap::new(),
            plain_nulls: HashSet::new(),
            skolems: HashMap::new(),
            unknowns: 0,
            late_key: false,
        }
    }

    fn invent(&mut self) -> Value {
        self.unknowns += 1;
        Value::Unknown(self.unknowns)
    }

    fn null(&mut self, ty: Type) -> Value {
        let unknown = self.invent();
        if ty != Type::Surrogate {
            self.plain_nulls.insert(unknown.clone());
        }
        unknown
    }

    fn fire(&mut self, mapping: &Mapping) {
        let variables = mapping.row_variables();
        for row in body_rows(self.case, mapping) {
            let constant = |term: &Term| match term {
                Term::Variable(v) => row[variables.binary_search(v).unwrap()].clone(),
                Term::Constant(text) => Some(text.clone()),
                _ => None,
            };
            let mut own = HashMap::new();
            self.add(&mapping.head, |chase, term, ty| {
                if let Term::Skolem(function, arguments) = term
                    && let Some(arguments) = arguments.iter().map(constant).collect()
                {
                    let fresh = chase.invent();
                    return chase
                        .skolems
                        .entry((*function, arguments))
                        .or_insert(fresh)
                        .clone();
                }
                match (term, constant(term)) {
                    (Term::Existential(_) | Term::Skolem(..), _) => own
                        .entry(term.clone())
                        .or_insert_with(|| chase.invent())
                        .clone(),
                    (_, Some(text)) => Value::Constant(text),
                    (_, None) => chase.null(ty),
                }
            });
        }
    }

    fn add(&mut self, head: &[Atom], mut value: impl FnMut(&mut Self, &Term, Type) -> Value) {
        for Atom { table, terms } in head {
            let cells = terms.iter().zip(&self.case.tables[*table]);
            let values = cells.map(|(term, ty)| value(self, term, *ty)).collect();
            self.facts.push(Fact {
                table: *table,
                values,
            });
        }
    }

    fn resolve(&self, value: &Value) -> Value {
        let mut value = value;
        while let Some(next) = self.replaced.get(value) {
            value = next;
        }
        value.clone()
    }

    fn current(&self) -> Vec<Fact> {
        let facts = self.facts.iter().map(|fact| fact.map(|v| self.resolve(v)));
        facts.collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// Returns whether the two differed. A constant outlives an invented value, and that a plain NULL.
    fn equate(&mut self, a: &Value, b: &Value) -> Result<bool, Failure> {
        let mut pair = [self.resolve(a), self.resolve(b)];
        pair.sort_by_key(|value| (self.plain_nulls.contains(value), value.clone()));
        match pair {
            [a, b] if a == b => Ok(false),
            [_, Value::Constant(_)] => Err(Failure::Conflict),
            [kept, lost] => Ok(self.replaced.insert(lost, kept).is_none()),
        }
    }

    fn apply_fds(&mut self) -> Result<bool, Failure> {
        let mut fds = self.case.fds.iter();
        fds.try_fold(false, |changed, fd| Ok(self.apply_fd(fd)? || changed))
    }

    fn apply_fd(&mut self, fd: &Fd) -> Result<bool, Failure> {
        let facts = self.facts.iter().filter(|fact| fact.table == fd.table);
        let facts: Vec<_> = facts.map(|fact| fact.values.clone()).collect();
        let mut first_with_key = HashMap::new();
        let mut changed = false;
        for fact in &facts {
            let key: Vec<_> = fd.lhs.iter().map(|&c| self.resolve(&fact[c])).collect();
            let first = *first_with_key.entry(key.clone()).or_insert(fact);
            let filled = |(&c, now): (&usize, &Value)| {
                matches!(now, Value::Constant(_)) && fact[c] != first[c]
            };
            for &column in &fd.rhs {
                if self.equate(&first[column], &fact[column])? {
                    changed = true;
                    self.late_key |= fd.lhs.iter().zip(&key).any(filled);
                }
            }
        }
        Ok(changed)
    }

    /// Applies each foreign key, tgd and general egd to the facts that it finds.
    fn apply_others(&mut self) -> Result<bool, Failure> {
        let case = self.case;
        let before = (self.facts.len(), self.replaced.len());
        case.egds.iter().try_for_each(|egd| self.apply_egd(egd))?;
        case.tgds.iter().try_for_each(|tgd| self.apply_tgd(tgd))?;
        case.foreign_keys
            .iter()
            .for_each(|key| self.apply_foreign_key(key));
        Ok(before != (self.facts.len(), self.replaced.len()))
    }

    fn apply_egd(&mut self, egd: &Egd) -> Result<(), Failure> {
        for binding in holding(&egd.body, &egd.condition, &self.current()) {
            if egd.equalities.is_empty() {
                return Err(Failure::Conflict);
            }
            for (a, b) in &egd.equalities {
                self.equate(&bound(a, &binding), &bound(b, &binding))?;
            }
        }
        Ok(())
    }

    fn apply_tgd(&mut self, tgd: &Tgd) -> Result<(), Failure> {
        let head = pattern(&tgd.head);
        let mut facts = self.current();
        for binding in holding(&tgd.body, &tgd.condition, &facts) {
            if !extends(&head, &facts, &binding) {
                let mut invented = HashMap::new();
                self.add(&tgd.head, |chase, term, _| match term {
                    Term::Existential(e) => {
                        invented.entry(*e).or_insert_with(|| chase.invent()).clone()
                    }
                    _ => bound(term, &binding),
                });
                facts = self.current();
                if facts.len() > MAX_FACTS_WITH_TGDS {
                    return Err(Failure::TooLarge);
                }
            }
        }
        Ok(())
    }

    fn apply_foreign_key(&mut self, key: &ForeignKey) {
        let project = |fact: &Fact, columns: &[usize]| -> Vec<Value> {
            columns.iter().map(|&c| fact.values[c].clone()).collect()
        };
        let facts = self.current();
        let parents = facts.iter().filter(|fact| fact.table == key.parent);
        let mut present: HashSet<_> = parents.map(|f| project(f, &key.parent_columns)).collect();
        for child in facts.iter().filter(|fact| fact.table == key.table) {
            let wanted = project(child, &key.columns);
            if !wanted.iter().any(|v| self.plain_nulls.contains(v))
                && present.insert(wanted.clone())
            {
                let types = &self.case.tables[key.parent];
                let mut values: Vec<_> = types.iter().map(|ty| self.null(*ty)).collect();
                for (&column, value) in key.parent_columns.iter().zip(wanted) {
                    values[column] = value;
                }
                self.facts.push(Fact {
                    table: key.parent,
                    values,
                });
            }
        }
    }
}

/// The distinct rows of a mapping's body. As in SQL, a NULL joins with nothing.
fn body_rows(case: &Case, mapping: &Mapping) -> BTreeSet<Row> {
    let cell = |cell: &Option<String>| cell.clone().map_or(Value::Blank, Value::Constant);
    let mut facts = Vec::new();
    for (table, source) in case.sources.iter().enumerate() {
        let rows = source.rows.iter().map(|row| row.iter().map(cell).collect());
        facts.extend(rows.map(|values| Fact { table, values }));
    }
    let mut occurrences = variables(terms(&mapping.body));
    occurrences.sort();
    let joined: Vec<_> = occurrences
        .windows(2)
        .filter(|v| v[0] == v[1])
        .map(|v| v[0])
        .collect();
    let selected = mapping.row_variables();
    let value = |binding: &Binding, variable: &usize| match &binding[&(*variable as u128)] {
        Value::Constant(text) => Some(text.clone()),
        _ => None,
    };
    (matches(&pattern(&mapping.body), &facts).iter())
        .filter(|binding| joined.iter().all(|v| value(binding, v).is_some()))
        .map(|binding| selected.iter().map(|v| value(binding, v)).collect())
        .collect()
}

/// The matches of `body` in which every comparison is between constants, and true.
fn holding(body: &[Atom], condition: &[Comparison], facts: &[Fact]) -> Vec<Binding> {
    let mut found = matches(&pattern(body), facts);
    found.retain(|binding| {
        (condition.iter()).all(
            |(a, operator, b)| match (bound(a, binding), bound(b, binding)) {
                (Value::Constant(a), Value::Constant(b)) => holds(&a, *operator, &b),
                _ => false,
            },
        )
    });
    found
}

fn pattern(atoms: &[Atom]) -> Vec<Fact> {
    let fact = |atom: &Atom| Fact {
        table: atom.table,
        values: atom.terms.iter().map(placeholder).collect(),
    };
    atoms.iter().map(fact).collect()
}

fn placeholder(term: &Term) -> Value {
    match term {
        Term::Variable(index) => Value::Unknown(*index as u128),
        Term::Existential(index) => Value::Unknown(FIRST_EXISTENTIAL + *index as u128),
        Term::Constant(text) => Value::Constant(text.clone()),
        other => unreachable!("{other:?} occurs only in the heads of mappings"),
    }
}

fn bound(term: &Term, binding: &Binding) -> Value {
    match placeholder(term) {
        Value::Unknown(variable) => binding[&variable].clone(),
        constant => constant,
    }
}
