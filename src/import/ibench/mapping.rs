//! Mappings as rules or, if they compute values, as `FOR EACH`.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::schema::Schema;
use super::terms::{SkolemNames, TERM_TAGS, Term, TermReader};
use super::xml::Element;
use crate::error::Result;
use crate::import::script::{Imported, Relation, free_name, list};
use crate::sql::{quote_name, quote_text};

struct Atom<'a> {
    relation: &'a Relation,
    terms: Vec<Term>,
}

pub fn declare(
    root: Element,
    source: &Schema,
    target: &Schema,
    imported: &mut Imported,
) -> Result<()> {
    let mappings: Vec<_> = match root.optional("Mappings")? {
        Some(section) => section.only(&["Mapping"])?.children().collect(),
        None => Vec::new(),
    };
    if mappings.is_empty() {
        imported
            .warnings
            .push(format!("{} has no mappings", root.place().file));
    }
    let (mut skolems, mut taken) = (SkolemNames::default(), HashSet::new());
    for mapping in mappings {
        let id = mapping
            .only(&["Uses", "Foreach", "Exists"])?
            .attribute("id");
        let name = free_name(id.unwrap_or("mapping"), |name| {
            taken.insert(name.to_owned())
        });
        let mut reader = TermReader::new(&mut skolems);
        let body = match mapping.optional("Foreach")? {
            Some(foreach) => atoms(foreach, source, |term| reader.body_term(term))?,
            None => Vec::new(),
        };
        let head = atoms(mapping.one("Exists")?, target, |term| {
            reader.head_term(term)
        })?;
        if head.is_empty() {
            return Err(mapping.error(format!("the <Exists> of {name} has no <Atom>")));
        }
        if reader.has_undefined() {
            imported.warnings.push(format!(
                "{}: {name} applies a function to a variable that its <Foreach> lacks, \
                 so each firing invents that value",
                mapping.place()
            ));
        }
        let definition = rule(&body, &head).unwrap_or_else(|| for_each(&body, &head));
        let statement = format!("CREATE MAPPING {} AS {definition}", quote_name(&name));
        imported.push(&mapping.place(), &statement);
    }
    Ok(())
}

fn atoms<'a>(
    side: Element,
    schema: &'a Schema,
    mut read: impl FnMut(Element) -> Result<Term>,
) -> Result<Vec<Atom<'a>>> {
    let atom = |element: Element| {
        let relation = schema.referred_by(element)?;
        let terms = element.only(&TERM_TAGS)?.children().map(&mut read);
        let terms: Vec<_> = terms.collect::<Result<_>>()?;
        let (has, given) = (relation.attributes.len(), terms.len());
        if has != given {
            let name = &relation.name;
            let message = format!("{name} has {has} attributes, but this atom has {given} terms");
            return Err(element.error(message));
        }
        Ok(Atom { relation, terms })
    };
    side.only(&["Atom"])?.children().map(atom).collect()
}

/// `None` if a term computes a value, which a rule cannot.
fn rule(body: &[Atom], head: &[Atom]) -> Option<String> {
    fn applied(name: &str, terms: &[Term]) -> Option<String> {
        let terms = terms.iter().map(|term| match term {
            Term::Variable(name) | Term::Existential(name) => Some(format!("?{name}")),
            Term::Constant(text) => Some(quote_text(text)),
            Term::Skolem(function, arguments) => applied(function, arguments),
            Term::Extract(_) | Term::Concat(_) => None,
        });
        let terms = terms.collect::<Option<Vec<_>>>()?;
        Some(format!("{}({})", quote_name(name), list(terms)))
    }
    let side = |atoms: &[Atom]| {
        let atoms = atoms
            .iter()
            .map(|atom| applied(&atom.relation.name, &atom.terms));
        atoms.collect::<Option<Vec<_>>>().map(list)
    };
    Some(format!("{} -> {}", side(body)?, side(head)?))
}

fn for_each(body: &[Atom], head: &[Atom]) -> String {
    let mut invented = BTreeSet::new();
    let mut inserts = String::new();
    for atom in head {
        for term in &atom.terms {
            if let Term::Existential(name) | Term::Skolem(name, _) = term {
                invented.insert(quote_name(name));
            }
        }
        let (table, values) = (
            quote_name(&atom.relation.name),
            atom.terms.iter().map(expression),
        );
        inserts += &format!(" INSERT INTO {table} VALUES ({})", list(values));
    }
    let exists = if invented.is_empty() { "" } else { " EXISTS " };
    format!(
        "FOR EACH ({}){exists}{}{inserts}",
        query(body),
        list(invented)
    )
}

/// The body as a query with one column for each variable.
fn query(body: &[Atom]) -> String {
    let mut first = HashMap::new();
    let (mut columns, mut tables, mut conditions) = (Vec::new(), Vec::new(), Vec::new());
    for (number, atom) in body.iter().enumerate() {
        tables.push(format!("{} AS t{number}", quote_name(&atom.relation.name)));
        for (term, attribute) in atom.terms.iter().zip(&atom.relation.attributes) {
            let cell = format!("t{number}.{}", quote_name(&attribute.name));
            if let Term::Constant(text) = term {
                let (text, sql_type) = (quote_text(text), &attribute.sql_type);
                conditions.push(format!("{cell} = CAST({text} AS {sql_type})"));
            } else if let Some(earlier) = first.get(term) {
                conditions.push(format!("{cell} = {earlier}"));
            } else {
                columns.push(format!("{cell} AS {}", expression(term)));
                first.insert(term, cell);
            }
        }
    }
    if columns.is_empty() {
        columns.push("true AS holds".to_owned());
    }
    let mut query = format!("SELECT {}", list(columns));
    if !tables.is_empty() {
        query += &format!(" FROM {}", list(tables));
    }
    if !conditions.is_empty() {
        query += &format!(" WHERE {}", conditions.join(" AND "));
    }
    query
}

fn expression(term: &Term) -> String {
    let cast = |term: &Term, sql_type: &str| format!("CAST({} AS {sql_type})", expression(term));
    match term {
        Term::Variable(name) | Term::Existential(name) => quote_name(name),
        Term::Constant(text) => quote_text(text),
        Term::Skolem(name, arguments) => {
            format!(
                "{}({})",
                quote_name(name),
                list(arguments.iter().map(expression))
            )
        }
        Term::Extract(arguments) => format!(
            "substr({}, {} + 1, {})",
            cast(&arguments[0], "VARCHAR"),
            cast(&arguments[1], "BIGINT"),
            cast(&arguments[2], "BIGINT")
        ),
        Term::Concat(parts) => {
            let parts: Vec<_> = parts.iter().map(|part| cast(part, "VARCHAR")).collect();
            format!("({})", parts.join(" || "))
        }
    }
}
