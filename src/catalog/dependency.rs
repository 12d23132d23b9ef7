//! `CREATE DEPENDENCY`: functional dependencies, limits, target tgds, egds and denials.

use std::collections::HashMap;

use super::Sources;
use super::condition::{self, Scope};
use super::head::existential_index;
use super::table::{self, Place};
use crate::error::{Error, Result};
use crate::model::{
    Atom, Condition, Constant, Egd, Existential, Fd, LABEL_TYPE, Limit, Scenario, Table, Term, Tgd,
};
use crate::sql::{self, DependencyForm, Name, did_you_mean};

/// Adds `dependency` to `scenario`.
pub fn bind(
    scenario: &mut Scenario,
    dependency: &sql::Dependency,
    sources: &Sources,
) -> Result<()> {
    let name = dependency.name.text.clone();
    let mut rule = Rule {
        tables: &scenario.tables,
        variables: Vec::new(),
        indexes: HashMap::new(),
        places: Vec::new(),
        existentials: Vec::new(),
    };
    match &dependency.form {
        DependencyForm::Determines { table, lhs, rhs } => {
            let table = table::find(&scenario.tables, table)?;
            let lhs = table::find_columns(&scenario.tables[table], lhs)?;
            let mut rhs = table::find_columns(&scenario.tables[table], rhs)?;
            rhs.retain(|column| !lhs.contains(column));
            scenario.fds.push(Fd {
                name,
                table,
                lhs,
                rhs,
                primary: false,
            });
        }
        DependencyForm::Tgd { body, head } => {
            let (body, condition) = rule.body(body, sources)?;
            let head = rule.atoms(head, |rule, term, place| rule.head_term(term, Some(place)))?;
            let Rule {
                variables,
                existentials,
                ..
            } = rule;
            scenario.tgds.push(Tgd {
                name,
                variables,
                existentials,
                body,
                condition,
                head,
                foreign_key: false,
            });
        }
        DependencyForm::Egd { body, equalities } => {
            let (body, condition) = rule.body(body, sources)?;
            let equalities = equalities
                .iter()
                .map(|(left, right)| rule.equality(left, right));
            let equalities = equalities.collect::<Result<_>>()?;
            let variables = rule.variables;
            let egd = Egd {
                name,
                variables,
                body,
                condition,
                equalities,
                rejects: false,
            };
            match as_fd(&egd) {
                Some(fd) => scenario.fds.push(fd),
                None => scenario.egds.push(egd),
            }
        }
        DependencyForm::Limit {
            table,
            lhs,
            most,
            rhs,
            rejects,
        } => {
            let table = table::find(&scenario.tables, table)?;
            let own = &scenario.tables[table];
            let (lhs, columns) = (
                table::find_columns(own, lhs)?,
                table::find_columns(own, rhs)?,
            );
            let mut counted = columns
                .iter()
                .map(|&column| Place { table: own, column })
                .zip(rhs);
            if let Some((place, written)) = counted.find(|it| it.0.scalar_type().is_none()) {
                return Err(Error::new(format!(
                    "ALLOWS counts constants, but {place} is SURROGATE"
                ))
                .hint("count a column that holds values from the sources, such as the table's key")
                .at(written.span.clone()));
            }
            scenario.limits.push(Limit {
                name,
                table,
                lhs,
                rhs: columns,
                most: *most,
                rejects: *rejects,
            });
        }
        DependencyForm::Denial { body, rejects } => {
            let (body, condition) = rule.body(body, sources)?;
            scenario.egds.push(Egd {
                name,
                variables: rule.variables,
                body,
                condition,
                equalities: Vec::new(),
                rejects: *rejects,
            });
        }
    }
    Ok(())
}

/// A rule over target tables, while it is bound.
struct Rule<'a> {
    tables: &'a [Table],
    variables: Vec<String>,
    indexes: HashMap<String, usize>,
    /// For each variable, one column of each type that it has been used at.
    places: Vec<Vec<Place<'a>>>,
    existentials: Vec<Existential<Term>>,
}

impl<'a> Rule<'a> {
    fn atoms(
        &mut self,
        atoms: &[sql::Atom],
        bind: impl Fn(&mut Self, &sql::Term, Place<'a>) -> Result<Term>,
    ) -> Result<Vec<Atom<Term>>> {
        let tables = self.tables;
        let bind_atom = |atom: &sql::Atom| {
            let table = table::find_for_atom(tables, atom)?;
            let terms = atom.terms.iter().enumerate().map(|(column, term)| {
                bind(
                    self,
                    term,
                    Place {
                        table: &tables[table],
                        column,
                    },
                )
                .map_err(|error| error.at(term.span()))
            });
            Ok(Atom {
                table,
                terms: terms.collect::<Result<_>>()?,
            })
        };
        atoms.iter().map(bind_atom).collect()
    }

    fn body(
        &mut self,
        body: &sql::Body,
        sources: &Sources,
    ) -> Result<(Vec<Atom<Term>>, Condition)> {
        for atom in &body.atoms {
            let names = self.tables.iter().map(|table| table.name.as_str());
            sql::find_table(&atom.table, names, "target table")
                .map_err(|error| condition::hint_if_function(error, atom, sources.state))?;
        }
        let mut atoms = self.body_atoms(&body.atoms)?;
        let Some(written) = &body.condition else {
            return Ok((atoms, Condition::default()));
        };
        let types = self.places.iter().map(|places| {
            let mut types = places.iter().filter_map(|place| place.scalar_type());
            types.next().unwrap_or(&LABEL_TYPE)
        });
        let names = self.variables.iter().map(String::as_str);
        let schema = condition::schema_for(written, names.zip(types))?;
        let planned = condition::plan(written, &schema, sources)?;
        for names in condition::equal_variables(&planned) {
            self.join(names, &mut atoms);
        }
        let scope = Scope {
            schema: &schema,
            indexes: &self.indexes,
            state: sources.state,
        };
        Ok((atoms, scope.condition(written, &planned)?))
    }

    /// Makes one variable of two that the condition equates, so that rows are partitioned by it.
    fn join(&mut self, names: [&str; 2], atoms: &mut [Atom<Term>]) {
        let [kept, dropped] = names.map(|name| self.indexes[name]);
        let (own, other) = (&self.places[kept], &self.places[dropped]);
        let data_type = own[0].scalar_type();
        let mut places = own.iter().chain(other);
        if data_type.is_none() || places.any(|place| place.scalar_type() != data_type) {
            return;
        }
        let indexes = self.indexes.values_mut();
        (indexes.filter(|index| **index == dropped)).for_each(|index| *index = kept);
        let terms = atoms.iter_mut().flat_map(|atom| &mut atom.terms);
        (terms.filter(|term| **term == Term::Variable(dropped)))
            .for_each(|term| *term = Term::Variable(kept));
    }

    fn body_atoms(&mut self, atoms: &[sql::Atom]) -> Result<Vec<Atom<Term>>> {
        self.atoms(atoms, |rule, term, place| {
            if let sql::Term::Variable(name) = term
                && !rule.indexes.contains_key(&name.text)
            {
                rule.indexes.insert(name.text.clone(), rule.variables.len());
                rule.variables.push(name.text.clone());
                rule.places.push(Vec::new());
            }
            rule.head_term(term, Some(place))
        })
    }

    /// A term at `place`, or an argument of a Skolem term.
    fn head_term(&mut self, term: &sql::Term, place: Option<Place<'a>>) -> Result<Term> {
        let (name, arguments) = match term {
            sql::Term::Constant(constant) => {
                return bind_constant(constant, place).map(Term::Constant);
            }
            sql::Term::Variable(name) => match self.indexes.get(&name.text) {
                Some(&variable) => {
                    if let Some(place) = place {
                        self.use_at(variable, place)?;
                    }
                    return Ok(Term::Variable(variable));
                }
                None => (name, None),
            },
            sql::Term::Skolem {
                function,
                arguments,
            } => {
                let arguments = arguments
                    .iter()
                    .map(|argument| self.head_term(argument, None));
                (function, Some(arguments.collect::<Result<_>>()?))
            }
        };
        Ok(Term::Existential(existential_index(
            &mut self.existentials,
            name,
            arguments,
        )))
    }

    fn use_at(&mut self, variable: usize, place: Place<'a>) -> Result<()> {
        let places = &mut self.places[variable];
        for earlier in places.iter() {
            earlier
                .check_comparable(place)
                .map_err(|error| error.context(&format!("?{}", self.variables[variable])))?;
        }
        if places
            .iter()
            .all(|earlier| earlier.scalar_type() != place.scalar_type())
        {
            places.push(place);
        }
        Ok(())
    }

    fn equality(&self, left: &sql::Term, right: &sql::Term) -> Result<(usize, Term)> {
        let whole = left.span().start..right.span().end;
        let ((sql::Term::Variable(name), other) | (other, sql::Term::Variable(name))) =
            (left, right)
        else {
            return Err(Error::new("an equality needs a ?variable on one side").at(whole));
        };
        let variable = self.universal(name)?;
        let places = &self.places[variable];
        let term = match other {
            sql::Term::Variable(name) => {
                let other = self.universal(name)?;
                let mut pairs = places
                    .iter()
                    .flat_map(|a| self.places[other].iter().map(move |b| (a, b)));
                pairs
                    .try_for_each(|(a, b)| a.check_comparable(*b))
                    .map(|()| Term::Variable(other))
            }
            sql::Term::Constant(constant) => (places.iter())
                .try_for_each(|place| bind_constant(constant, Some(*place)).map(drop))
                .and_then(|()| bind_constant(constant, places.first().copied()))
                .map(Term::Constant),
            sql::Term::Skolem { .. } => Err(Error::new("an equality cannot hold a Skolem term")),
        };
        Ok((variable, term.map_err(|error| error.at(whole))?))
    }

    fn universal(&self, name: &Name) -> Result<usize> {
        (self.indexes.get(&name.text).copied())
            .ok_or_else(|| not_in_body(name, self.variables.iter().map(String::as_str)))
    }
}

pub fn not_in_body<'a>(name: &Name, variables: impl Iterator<Item = &'a str> + Clone) -> Error {
    let hint = match variables
        .clone()
        .find(|other| other.eq_ignore_ascii_case(&name.text))
    {
        Some(other) => format!("did you mean ?{other}? Letter case matters in variables"),
        None => did_you_mean(&name.text, variables),
    };
    Error::new(format!("?{} is not in the rule's body", name.text))
        .hint(hint)
        .at(name.span.clone())
}

/// Reads a constant as the type of its column, or as an argument of a Skolem term.
pub fn bind_constant(constant: &sql::Constant, place: Option<Place>) -> Result<Constant> {
    let Some(place) = place else {
        return Ok(Constant::untyped(&constant.text, constant.quoted));
    };
    let data_type = place.type_for(&sql::quote_text(&constant.text))?;
    Constant::new(&constant.text, data_type).map_err(|error| error.context(&place.to_string()))
}

/// The egd as a functional dependency, if it says that two rows of one table which agree on some
/// columns agree on others.
fn as_fd(egd: &Egd) -> Option<Fd> {
    let [first, second] = egd.body.as_slice() else {
        return None;
    };
    let width = first.terms.len();
    let lhs: Vec<_> = (0..width)
        .filter(|&at| second.terms.get(at) == Some(&first.terms[at]))
        .collect();
    let mut terms = first.terms.iter().chain(&second.terms);
    // With so many distinct variables, none repeats other than in the shared columns.
    let is_plain = first.table == second.table
        && egd.condition.is_empty()
        && terms.all(|term| matches!(term, Term::Variable(_)))
        && egd.variables.len() == 2 * width - lhs.len();
    if !is_plain || lhs.is_empty() {
        return None;
    }
    let mut rhs = Vec::new();
    for (left, right) in &egd.equalities {
        let left = &Term::Variable(*left);
        let mut pairs = first.terms.iter().zip(&second.terms);
        let column = pairs.position(|pair| pair == (left, right) || pair == (right, left))?;
        if !lhs.contains(&column) && !rhs.contains(&column) {
            rhs.push(column);
        }
    }
    let (name, table) = (egd.name.clone(), first.table);
    Some(Fd {
        name,
        table,
        lhs,
        rhs,
        primary: false,
    })
}
