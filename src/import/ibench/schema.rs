//! The relations of a schema and, for the target, its keys, FDs and foreign keys.

use std::collections::{HashMap, HashSet};

use super::xml::Element;
use crate::error::Result;
use crate::import::script::{Attribute, Imported, Relation, free_name, list};
use crate::sql::{did_you_mean, quote_name};

pub struct Schema<'a> {
    pub relations: Vec<Relation>,
    element: Element<'a>,
    /// By their names in the document.
    indices: HashMap<&'a str, usize>,
}

impl<'a> Schema<'a> {
    pub fn read(element: Element<'a>) -> Result<Self> {
        let (mut relations, mut indices) = (Vec::new(), HashMap::new());
        for relation in element
            .only(&["Relation", "ForeignKey", "FD"])?
            .all("Relation")
        {
            let name = relation
                .only(&["Attr", "PrimaryKey", "Unique"])?
                .required("name")?;
            if indices.insert(name, relations.len()).is_some() {
                return Err(relation.error(format!("there is a second relation named {name}")));
            }
            let attributes: Vec<_> = relation.all("Attr").map(attribute).collect::<Result<_>>()?;
            if attributes.is_empty() {
                return Err(relation.error(format!("the relation {name} has no attributes")));
            }
            relations.push(Relation {
                name: name.to_owned(),
                attributes,
                place: relation.place(),
            });
        }
        Ok(Self {
            relations,
            element,
            indices,
        })
    }

    /// The index of the relation that `user` refers to as `name`.
    pub fn find(&self, user: Element, name: &str) -> Result<usize> {
        let names = self.relations.iter().map(|relation| relation.name.as_str());
        let exact = self.indices.get(name).copied();
        exact
            .or_else(|| only_alike(name, names.clone()))
            .ok_or_else(|| {
                let message = format!("the <{}> has no relation {name}", self.element.tag());
                user.error(message).hint(did_you_mean(name, names))
            })
    }

    pub fn referred_by(&self, user: Element) -> Result<&Relation> {
        Ok(&self.relations[self.find(user, user.required("tableref")?)?])
    }

    /// The two schemas may use the same name, but a session has one table of each name.
    pub fn rename_apart_from(&mut self, target: &Self, imported: &mut Imported) {
        for relation in &mut self.relations {
            if target.indices.contains_key(relation.name.as_str()) {
                let is_free = |name: &str| {
                    !self.indices.contains_key(name) && !target.indices.contains_key(name)
                };
                let name = free_name(&format!("source_{}", relation.name), is_free);
                imported.warnings.push(format!(
                    "{} is both a source and a target, so the source is named {name}",
                    relation.name
                ));
                relation.name = name;
            }
        }
    }

    pub fn declare_targets(&self, imported: &mut Imported) -> Result<()> {
        for (element, relation) in self.element.all("Relation").zip(&self.relations) {
            let mut parts = vec![relation.columns()];
            for (tag, keyword) in [("PrimaryKey", "PRIMARY KEY"), ("Unique", "UNIQUE")] {
                for key in element.all(tag) {
                    parts.push(format!("{keyword} ({})", column_list(key, relation)?));
                }
            }
            let name = quote_name(&relation.name);
            imported.push(
                &relation.place,
                &format!("CREATE TARGET TABLE {name} ({})", list(parts)),
            );
            if element
                .all("Attr")
                .any(|attr| attr.all("NotNull").next().is_some())
            {
                let place = &relation.place;
                imported.warnings.push(format!(
                    "{place}: <NotNull> does not keep unknowns out of {name}"
                ));
            }
        }
        let mut taken = HashSet::new();
        let mut declare = |element: Element, usual: String, definition: String| {
            let wanted = element.attribute("id").unwrap_or(&usual);
            let name = quote_name(&free_name(wanted, |name| taken.insert(name.to_owned())));
            imported.push(
                &element.place(),
                &format!("CREATE DEPENDENCY {name} {definition}"),
            );
        };
        for (number, fd) in (1..).zip(self.element.all("FD")) {
            let relation = self.referred_by(fd.only(&["From", "To"])?)?;
            let (from, to) = (fd.one("From")?, fd.one("To")?);
            let (lhs, rhs) = (column_list(from, relation)?, column_list(to, relation)?);
            let table = quote_name(&relation.name);
            declare(
                fd,
                format!("fd_{number}"),
                format!("ON {table} ({lhs}) DETERMINES ({rhs})"),
            );
        }
        for (number, key) in (1..).zip(self.element.all("ForeignKey")) {
            declare(
                key,
                format!("fk_{number}"),
                self.inclusion(key.only(&["From", "To"])?)?,
            );
        }
        Ok(())
    }

    /// A foreign key as a tgd, since iBench's need not refer to a key.
    fn inclusion(&self, key: Element) -> Result<String> {
        let (from, to) = (key.one("From")?, key.one("To")?);
        let (child, parent) = (self.referred_by(from)?, self.referred_by(to)?);
        let (given, asked) = (columns(from, child)?, columns(to, parent)?);
        if given.len() != asked.len() || asked.iter().collect::<HashSet<_>>().len() < asked.len() {
            return Err(key.error("<From> and <To> must list equally many different attributes"));
        }
        let body = (0..child.attributes.len()).map(|column| format!("?x{column}"));
        let head = (0..parent.attributes.len()).map(|column| {
            match asked.iter().position(|&other| other == column) {
                Some(index) => format!("?x{}", given[index]),
                None => format!("?N{column}"),
            }
        });
        let (child, parent) = (quote_name(&child.name), quote_name(&parent.name));
        Ok(format!(
            "AS {child}({}) -> {parent}({})",
            list(body),
            list(head)
        ))
    }
}

fn attribute(element: Element) -> Result<Attribute> {
    let data_type = element
        .only(&["Name", "DataType", "NotNull"])?
        .one("DataType")?;
    let written = data_type.word()?;
    let unsupported = || data_type.error(format!("the type {written} is not supported"));
    Ok(Attribute {
        name: element.one("Name")?.word()?,
        sql_type: sql_type(&written.to_uppercase()).ok_or_else(unsupported)?,
    })
}

/// iBench writes PostgreSQL's names for types.
fn sql_type(written: &str) -> Option<String> {
    let (name, size) = written.split_once('(').unwrap_or((written, ""));
    let name = match name.trim() {
        "TEXT" | "STRING" | "VARCHAR" | "CHAR" | "BPCHAR" | "CHARACTER" | "CHARACTER VARYING" => {
            "VARCHAR"
        }
        "INT" | "INT2" | "INT4" | "INT8" | "INTEGER" | "SMALLINT" | "BIGINT" => "BIGINT",
        "FLOAT" | "FLOAT4" | "FLOAT8" | "REAL" | "DOUBLE" | "DOUBLE PRECISION" => "DOUBLE",
        "BOOL" | "BOOLEAN" => "BOOLEAN",
        "NUMERIC" | "DECIMAL" if !size.is_empty() => {
            let digits = size.strip_suffix(')')?.split(',');
            let digits = digits.map(|part| Some(part.trim().parse::<u8>().ok()?.to_string()));
            return Some(format!(
                "DECIMAL({})",
                list(digits.collect::<Option<Vec<_>>>()?)
            ));
        }
        "NUMERIC" | "DECIMAL" => "DECIMAL",
        same @ ("DATE" | "TIME" | "TIMESTAMP") => same,
        _ => return None,
    };
    Some(name.to_owned())
}

/// The positions in `relation` of the `<Attr>` children of `element`.
fn columns(element: Element, relation: &Relation) -> Result<Vec<usize>> {
    let names = relation
        .attributes
        .iter()
        .map(|attribute| attribute.name.as_str());
    let position = |attr: Element| {
        let name = attr.word()?;
        let exact = names.clone().position(|other| other == name);
        exact
            .or_else(|| only_alike(&name, names.clone()))
            .ok_or_else(|| {
                let message = format!("{} has no attribute {name}", relation.name);
                attr.error(message).hint(did_you_mean(&name, names.clone()))
            })
    };
    let positions: Vec<_> = element
        .only(&["Attr"])?
        .children()
        .map(position)
        .collect::<Result<_>>()?;
    if positions.is_empty() {
        return Err(element.error(format!("<{}> has no <Attr>", element.tag())));
    }
    Ok(positions)
}

fn column_list(element: Element, relation: &Relation) -> Result<String> {
    let name = |column: usize| quote_name(&relation.attributes[column].name);
    Ok(list(columns(element, relation)?.into_iter().map(name)))
}

/// The position of the one of `names` that is `name` in another letter case.
fn only_alike<'n>(name: &str, names: impl Iterator<Item = &'n str>) -> Option<usize> {
    let mut alike = names
        .enumerate()
        .filter(|(_, other)| other.eq_ignore_ascii_case(name));
    alike
        .next()
        .filter(|_| alike.next().is_none())
        .map(|(index, _)| index)
}
