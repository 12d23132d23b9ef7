//! Values and keys as text for people, and as SQL that finds the source rows.

use std::fmt::Write;

use arrow::compute::cast;
use arrow::datatypes::DataType;
use arrow::util::display::array_value_to_string;

use crate::analysis::{Source, plain_type};
use crate::chase::facts::EMPTY;
use crate::chase::instance::{Dependency, Instance};
use crate::error::Result;
use crate::model::{Column, Mapping, Table, Term};
use crate::sql::quote_text;

impl<'a> Instance<'a> {
    pub fn table(&self, relation: usize) -> &'a Table {
        &self.analysis.scenario.tables[self.component.relations[relation].table]
    }

    pub fn column(&self, relation: usize, column: usize) -> &'a Column {
        &self.table(relation).columns[column]
    }

    pub fn mapping(&self, block: usize) -> &'a Mapping {
        &self.analysis.scenario.mappings[self.component.blocks[block].mapping]
    }

    pub fn dependency_name(&self, dependency: Dependency) -> Option<&'a str> {
        match dependency {
            Dependency::Fd(fd) => Some(&self.component.fds.get(fd)?.name),
            Dependency::Egd(egd) => Some(&self.component.egds[egd].name),
        }
    }

    /// The columns by which `dependency` finds the facts whose `column` it equates, if it does.
    pub fn key_columns(
        &self,
        dependency: Dependency,
        relation: usize,
        column: usize,
    ) -> Option<Vec<usize>> {
        match dependency {
            Dependency::Fd(fd) => {
                let fd = self.component.fds.get(fd)?;
                (fd.table == relation && fd.rhs.contains(&column)).then(|| fd.lhs.clone())
            }
            Dependency::Egd(egd) => {
                let egd = &self.component.egds[egd];
                let equated = |term: &Term| {
                    egd.equalities
                        .iter()
                        .any(|(left, right)| *term == Term::Variable(*left) || term == right)
                };
                let atom = egd
                    .body
                    .iter()
                    .find(|atom| atom.table == relation && equated(&atom.terms[column]))?;
                let joins = |term: &Term| {
                    egd.body
                        .iter()
                        .flat_map(|atom| &atom.terms)
                        .filter(|other| *other == term)
                        .count()
                        > 1
                };
                let others = (0..atom.terms.len()).filter(|&other| other != column);
                let joined: Vec<usize> = others
                    .clone()
                    .filter(|&other| joins(&atom.terms[other]))
                    .collect();
                Some(if joined.is_empty() {
                    others.collect()
                } else {
                    joined
                })
            }
        }
    }

    /// The relation and column in which an assignment gave `node`, which is now in this column.
    pub fn given_in(&self, relation: usize, column: usize, node: u32) -> Option<(usize, usize)> {
        let (segment, _) = self.classes[self.component.class_at(relation, column)].origin(node)?;
        let block = &self.component.blocks[segment.block];
        let (atom, column) = block.slots[segment.slot].cell;
        Some((block.atoms[atom].table, column))
    }

    /// The column whose type a constant has. That of a Skolem function has none of its own.
    fn typed_column(&self, relation: usize, column: usize, node: u32) -> (usize, usize) {
        let class = self.component.class_at(relation, column);
        let typed = |&(relation, column): &(usize, usize)| {
            let plan = &self.component.relations[relation].columns[column];
            plan.class == class && !plan.surrogate && !plan.storage.is_null()
        };
        let relations = self.component.relations.iter().enumerate();
        let all = relations.flat_map(|(index, relation)| {
            (0..relation.columns.len()).map(move |column| (index, column))
        });
        let mut candidates = self
            .given_in(relation, column, node)
            .into_iter()
            .chain([(relation, column)])
            .chain(all);
        candidates.find(typed).unwrap_or((relation, column))
    }

    /// Writes the constant that `node` was given as.
    pub fn write_constant(
        &self,
        out: &mut String,
        relation: usize,
        column: usize,
        node: u32,
    ) -> Result<()> {
        let (relation, column) = self.typed_column(relation, column, node);
        let plan = &self.component.relations[relation].columns[column];
        let values = &self.classes[plan.class];
        let bytes = values.bytes(node);
        match (&plan.storage, bytes.try_into()) {
            (DataType::Utf8, _) => out.push_str(&String::from_utf8_lossy(bytes)),
            (DataType::Int64, Ok(bytes)) => _ = write!(out, "{}", i64::from_ne_bytes(bytes)),
            (storage, _) => {
                let stored = values.array(node, storage)?;
                let declared = cast(&stored, self.column(relation, column).ty.data_type())?;
                out.push_str(&array_value_to_string(
                    if declared.is_null(0) {
                        &stored
                    } else {
                        &declared
                    },
                    0,
                )?);
            }
        }
        Ok(())
    }

    /// Writes what a cell was given, or else what it has become. Text is quoted if `literal`.
    pub fn write_cell(
        &self,
        out: &mut String,
        relation: usize,
        column: usize,
        node: u32,
        literal: bool,
    ) -> Result<()> {
        let plan = &self.component.relations[relation].columns[column];
        let values = &self.classes[plan.class];
        let root = (node != EMPTY).then(|| values.peek_root(node));
        let constant = root.and_then(|root| {
            if values.was_constant(node) {
                Some(node)
            } else {
                values.is_constant(root).then_some(root)
            }
        });
        match (constant, root.and_then(|root| values.label(root))) {
            (Some(node), _) if literal => {
                let mut text = String::new();
                self.write_constant(&mut text, relation, column, node)?;
                let (relation, column) = self.typed_column(relation, column, node);
                out.push_str(&sql_literal(
                    &text,
                    &self.component.relations[relation].columns[column].storage,
                ));
            }
            (Some(node), _) => self.write_constant(out, relation, column, node)?,
            (None, Some(label)) => _ = write!(out, "{label:032x}"),
            (None, None) => out.push_str("NULL"),
        }
        Ok(())
    }

    /// Writes a key's value, or several in parentheses.
    pub fn write_key(
        &self,
        out: &mut String,
        relation: usize,
        columns: &[usize],
        node: impl Fn(usize) -> u32,
        literal: bool,
    ) -> Result<()> {
        let (open, close) = if columns.len() == 1 {
            ("", "")
        } else {
            ("(", ")")
        };
        out.push_str(open);
        for (place, &column) in columns.iter().enumerate() {
            out.push_str(if place > 0 { ", " } else { "" });
            self.write_cell(out, relation, column, node(column), literal)?;
        }
        out.push_str(close);
        Ok(())
    }

    /// A key as `column = value`.
    pub fn key_condition(
        &self,
        relation: usize,
        columns: &[usize],
        node: impl Fn(usize) -> u32,
    ) -> Result<String> {
        let names: Vec<&str> = columns
            .iter()
            .map(|&column| self.column(relation, column).name.as_str())
            .collect();
        let mut text = match names[..] {
            [name] => format!("{name} = "),
            _ => format!("({}) = ", names.join(", ")),
        };
        self.write_key(&mut text, relation, columns, node, true)?;
        Ok(text)
    }

    /// The expression over a mapping's body that fills a slot, and the literal it gave in `row`.
    pub fn source_comparison(
        &self,
        block: usize,
        slot: usize,
        row: u32,
    ) -> Result<Option<(String, String)>> {
        let plan = &self.component.blocks[block];
        let (atom, column) = plan.slots[slot].cell;
        let (relation, node) = (
            plan.atoms[atom].table,
            self.blocks[block].first_nodes[slot] + row,
        );
        let Source::Value { value, .. } = plan.slots[slot].source else {
            return Ok(None);
        };
        if !self.classes[plan.slots[slot].class].was_constant(node) {
            return Ok(None);
        }
        let (value, declared) = (
            &self.mapping(block).values[value],
            self.column(relation, column).ty.data_type(),
        );
        let is_name = value
            .sql
            .chars()
            .all(|c| c.is_alphanumeric() || "_.\"".contains(c));
        let lossless = plain_type(&value.data_type) == *declared
            || (value.data_type.is_integer() && declared.is_integer());
        let expression = match (lossless, is_name) {
            (true, true) => value.sql.clone(),
            (true, false) => format!("({})", value.sql),
            (false, _) => format!(
                "arrow_cast({}, {})",
                value.sql,
                quote_text(&declared.to_string())
            ),
        };
        let mut literal = String::new();
        self.write_cell(&mut literal, relation, column, node, true)?;
        Ok(Some((expression, literal)))
    }
}

fn sql_literal(text: &str, data_type: &DataType) -> String {
    match data_type {
        DataType::Binary | DataType::FixedSizeBinary(_) => format!("X'{text}'"),
        _ if data_type.is_integer() || *data_type == DataType::Boolean => text.to_owned(),
        DataType::Float64 if text.parse().is_ok_and(f64::is_finite) => text.to_owned(),
        _ => quote_text(text),
    }
}
