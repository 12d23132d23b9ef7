//! The definitions as tables to read, and as statements that run again.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringArray};

use super::{Catalog, Defined};
use crate::error::Result;
use crate::model::Table;
use crate::sql::{Constraint, ConstraintKind, DefinitionKind, Name, TargetTable, quote_name};

impl Catalog {
    /// The rows of `SHOW TARGET TABLES`, `SHOW DEPENDENCIES` or `SHOW MAPPINGS`.
    pub fn show(&self, kind: DefinitionKind) -> Result<RecordBatch> {
        match kind {
            DefinitionKind::Table => {
                let row = |table: &Arc<Defined<TargetTable>>| {
                    [
                        table.ast.name.text.clone(),
                        table.origin.summary_from(table.ast.name.span.end),
                    ]
                };
                batch(["name", "definition"], self.tables.iter().map(row))
            }
            DefinitionKind::Dependency => {
                batch(["name", "kind", "definition"], self.dependency_rows())
            }
            DefinitionKind::Mapping => {
                batch(["name", "targets", "definition"], self.mapping_rows())
            }
        }
    }

    fn dependency_rows(&self) -> impl Iterator<Item = [String; 3]> {
        let constraints = self.tables.iter().flat_map(|table| {
            table.ast.constraints.iter().map(|constraint| {
                let kind = match constraint.kind {
                    ConstraintKind::PrimaryKey => "primary key",
                    ConstraintKind::Unique => "unique",
                    ConstraintKind::ForeignKey { .. } => "foreign key",
                };
                let name = constraint.name.as_ref().map(|name| name.text.clone());
                let definition = format!(
                    "ON {} {}",
                    quote_name(&table.ast.name.text),
                    constraint_sql(constraint)
                );
                [name.unwrap_or_default(), kind.to_owned(), definition]
            })
        });
        constraints.chain(self.dependencies.iter().map(|dependency| {
            let Name { text: name, span } = &dependency.ast.name;
            let kind = if self.scenario.fds.iter().any(|fd| fd.name == *name) {
                "fd"
            } else if self.scenario.tgds.iter().any(|tgd| tgd.name == *name) {
                "tgd"
            } else if (self.scenario.egds.iter()).any(|egd| egd.name == *name && egd.is_denial()) {
                "denial"
            } else if self.scenario.limits.iter().any(|it| it.name == *name) {
                "limit"
            } else {
                "egd"
            };
            [
                name.clone(),
                kind.to_owned(),
                dependency.origin.summary_from(span.end),
            ]
        }))
    }

    fn mapping_rows(&self) -> impl Iterator<Item = [String; 3]> {
        self.mappings
            .iter()
            .zip(&self.scenario.mappings)
            .map(|(defined, mapping)| {
                let mut targets: Vec<&str> = Vec::new();
                for atom in &mapping.head {
                    let Table { name, .. } = &self.scenario.tables[atom.table];
                    if !targets.contains(&name.as_str()) {
                        targets.push(name);
                    }
                }
                let definition = defined.origin.summary_from(defined.ast.name.span.end);
                [mapping.name.clone(), targets.join(", "), definition]
            })
    }

    /// Statements that define all this again, without their semicolons.
    pub fn statements(&self) -> Vec<String> {
        let (mut statements, mut completions) = (Vec::new(), Vec::new());
        for (index, table) in self.tables.iter().enumerate() {
            let is_later = |name: &Name| {
                self.table_names()
                    .skip(index + 1)
                    .any(|later| later == name.text)
            };
            let can_follow = |constraint: &&Constraint| !matches!(&constraint.kind, ConstraintKind::ForeignKey { parent, .. } if is_later(parent));
            let all = &table.ast.constraints;
            if all.iter().all(|constraint| can_follow(&constraint)) {
                statements.push(table.origin.text().to_owned());
            } else {
                // A foreign key to a later table can only be added once that table exists.
                statements.push(table_sql(
                    "CREATE",
                    &table.ast,
                    all.iter().filter(can_follow),
                ));
                completions.push(table_sql("CREATE OR REPLACE", &table.ast, all.iter()));
            }
        }
        let dependencies = self
            .dependencies
            .iter()
            .map(|dependency| &dependency.origin);
        let rest = dependencies.chain(self.mappings.iter().map(|mapping| &mapping.origin));
        statements.extend(completions);
        statements.extend(rest.map(|origin| origin.text().to_owned()));
        statements
    }
}

fn table_sql<'a>(
    create: &str,
    table: &TargetTable,
    constraints: impl Iterator<Item = &'a Constraint>,
) -> String {
    let columns = table.columns.iter().map(|column| {
        let data_type = column.data_type.as_ref().map(|written| written.text.sql());
        let policy = column
            .policy
            .as_ref()
            .map(|it| format!(" ON CONFLICT {}", it.0));
        format!(
            "{} {}{}{}",
            quote_name(&column.name.text),
            data_type.as_deref().unwrap_or("SURROGATE"),
            if column.optional { " OPTIONAL" } else { "" },
            policy.unwrap_or_default()
        )
    });
    let constraints = constraints.map(|constraint| {
        let name = constraint
            .name
            .as_ref()
            .map(|name| format!("CONSTRAINT {} ", quote_name(&name.text)));
        name.unwrap_or_default() + &constraint_sql(constraint)
    });
    let items: Vec<_> = columns.chain(constraints).collect();
    format!(
        "{create} TARGET TABLE {} ({})",
        quote_name(&table.name.text),
        items.join(", ")
    )
}

fn constraint_sql(constraint: &Constraint) -> String {
    let list = |names: &[Name]| {
        let names: Vec<_> = names.iter().map(|name| quote_name(&name.text)).collect();
        format!(" ({})", names.join(", "))
    };
    let own = list(&constraint.columns);
    match &constraint.kind {
        ConstraintKind::PrimaryKey => format!("PRIMARY KEY{own}"),
        ConstraintKind::Unique => format!("UNIQUE{own}"),
        ConstraintKind::ForeignKey { parent, columns } => {
            let referenced = columns.as_deref().map(list).unwrap_or_default();
            format!(
                "FOREIGN KEY{own} REFERENCES {}{referenced}",
                quote_name(&parent.text)
            )
        }
    }
}

/// A table of text.
pub fn batch<const N: usize>(
    columns: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> Result<RecordBatch> {
    let rows: Vec<_> = rows.collect();
    let column = |(index, name): (usize, &str)| {
        let values = StringArray::from_iter_values(rows.iter().map(|row| &row[index]));
        (name.to_owned(), Arc::new(values) as ArrayRef)
    };
    Ok(RecordBatch::try_from_iter(
        columns.into_iter().enumerate().map(column),
    )?)
}
