//! Adds, replaces and drops definitions. A statement that fails changes nothing.

use std::sync::Arc;

use super::{Catalog, Defined, Sources, constraint, dependency, mapping, table};
use crate::error::{Error, Result};
use crate::model::{Atom, Scenario};
use crate::sql::{self, Definition, DefinitionKind, IfDefined, Name, Origin, did_you_mean};

/// When the whole scenario is checked for constants that could reach a wrong column.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FlowCheck {
    Now,
    /// The caller adds many definitions, and then calls [`Catalog::check_flow`] once.
    Deferred,
}

impl Catalog {
    pub async fn define(
        &mut self,
        definition: Definition,
        if_defined: IfDefined,
        origin: Origin,
        sources: &Sources<'_>,
        check: FlowCheck,
    ) -> Result<()> {
        let (kind, name) = match &definition {
            Definition::Table(table) => (DefinitionKind::Table, &table.name),
            Definition::Dependency(dependency) => (DefinitionKind::Dependency, &dependency.name),
            Definition::Mapping(mapping) => (DefinitionKind::Mapping, &mapping.name),
        };
        match (self.position(kind, name)?, if_defined) {
            (None, _) => self.add(definition, origin, sources, check).await,
            (Some(_), IfDefined::Keep) => Ok(()),
            (Some(_), IfDefined::Fail) => {
                let (noun, keywords) = (kind.noun(), kind.noun().to_uppercase());
                Err(
                    Error::new(format!("the {noun} {} already exists", name.text))
                        .hint(format!("to change it, write CREATE OR REPLACE {keywords}"))
                        .at(name.span.clone()),
                )
            }
            (Some(index), IfDefined::Replace) => {
                let mut draft = self.clone();
                draft.replace(index, definition, origin, sources).await?;
                if check == FlowCheck::Now {
                    draft.check_flow()?;
                }
                *self = draft;
                Ok(())
            }
        }
    }

    /// Returns whether there was such a definition.
    pub fn remove(
        &mut self,
        kind: DefinitionKind,
        name: &Name,
        if_exists: bool,
        sources: &Sources,
    ) -> Result<bool> {
        let Some(index) = self.position(kind, name)? else {
            return match if_exists {
                true => Ok(false),
                false => {
                    Err(
                        Error::new(format!("there is no {} named {}", kind.noun(), name.text))
                            .hint(did_you_mean(&name.text, self.defined_names(kind)))
                            .at(name.span.clone()),
                    )
                }
            };
        };
        let mut draft = self.clone();
        match kind {
            DefinitionKind::Table => draft.remove_table(index, name)?,
            DefinitionKind::Dependency => drop(draft.dependencies.remove(index)),
            DefinitionKind::Mapping => {
                draft.mappings.remove(index);
                draft.scenario.mappings.remove(index);
            }
        }
        draft.rebind_dependencies(sources)?;
        *self = draft;
        Ok(true)
    }

    fn defined_names(&self, kind: DefinitionKind) -> Box<dyn Iterator<Item = &str> + '_> {
        match kind {
            DefinitionKind::Table => Box::new(self.table_names()),
            DefinitionKind::Mapping => Box::new(self.mapping_names()),
            DefinitionKind::Dependency => Box::new(
                self.dependencies
                    .iter()
                    .map(|defined| defined.ast.name.text.as_str()),
            ),
        }
    }

    /// Where the definition is. The name of a table's constraint is refused as a dependency's.
    fn position(&self, kind: DefinitionKind, name: &Name) -> Result<Option<usize>> {
        if kind == DefinitionKind::Dependency
            && let Some(table) = (self.tables.iter())
                .find(|table| constraint::names(&table.ast).any(|taken| taken == name.text))
        {
            let table = &table.ast.name.text;
            return Err(Error::new(format!(
                "{} is a constraint of the table {table}",
                name.text
            ))
            .hint("it changes with its table, by CREATE OR REPLACE TARGET TABLE")
            .at(name.span.clone()));
        }
        Ok(self
            .defined_names(kind)
            .position(|defined| defined == name.text))
    }

    /// Appends in place and undoes that on failure, since a copy per statement would be quadratic.
    async fn add(
        &mut self,
        definition: Definition,
        origin: Origin,
        sources: &Sources<'_>,
        check: FlowCheck,
    ) -> Result<()> {
        let lengths = self.lengths();
        let added = match definition {
            Definition::Table(ast) => self.add_table(ast, origin, sources),
            Definition::Dependency(ast) => {
                let bound = dependency::bind(&mut self.scenario, &ast, sources);
                self.dependencies.push(Arc::new(Defined { ast, origin }));
                bound
            }
            Definition::Mapping(ast) => {
                let (bound, _) = mapping::bind(&ast, &self.scenario.tables, sources).await?;
                self.scenario.mappings.push(bound);
                self.mappings.push(Arc::new(Defined { ast: *ast, origin }));
                Ok(())
            }
        };
        added
            .and_then(|()| match check {
                FlowCheck::Now => self.check_flow(),
                FlowCheck::Deferred => Ok(()),
            })
            .inspect_err(|_| self.truncate(lengths))
    }

    fn add_table(
        &mut self,
        mut ast: sql::TargetTable,
        origin: Origin,
        sources: &Sources,
    ) -> Result<()> {
        sources.check_target_name(&ast.name)?;
        let bound = table::bind(&ast, sources.state)?;
        constraint::name_all(&mut ast, |name| {
            self.dependency_names().any(|taken| taken == name)
        })?;
        self.scenario.tables.push(bound);
        self.tables.push(Arc::new(Defined { ast, origin }));
        constraint::bind_all(&mut self.scenario, &self.tables, self.tables.len() - 1)
    }

    fn lengths(&self) -> [usize; 7] {
        let Scenario {
            tables,
            fds,
            tgds,
            egds,
            limits,
            mappings,
        } = &self.scenario;
        [
            tables.len(),
            fds.len(),
            tgds.len(),
            egds.len(),
            limits.len(),
            mappings.len(),
            self.dependencies.len(),
        ]
    }

    fn truncate(&mut self, [tables, fds, tgds, egds, limits, mappings, dependencies]: [usize; 7]) {
        self.tables.truncate(tables);
        self.dependencies.truncate(dependencies);
        self.mappings.truncate(mappings);
        self.scenario.tables.truncate(tables);
        self.scenario.fds.truncate(fds);
        self.scenario.tgds.truncate(tgds);
        self.scenario.egds.truncate(egds);
        self.scenario.limits.truncate(limits);
        self.scenario.mappings.truncate(mappings);
    }

    /// The new definition is bound on its own first, so that its faults are reported as its own.
    async fn replace(
        &mut self,
        index: usize,
        definition: Definition,
        origin: Origin,
        sources: &Sources<'_>,
    ) -> Result<()> {
        match definition {
            Definition::Table(ast) => self.replace_table(index, ast, origin, sources).await,
            Definition::Dependency(ast) => {
                dependency::bind(&mut self.scenario, &ast, sources)?;
                self.dependencies[index] = Arc::new(Defined { ast, origin });
                self.rebind_dependencies(sources)
            }
            Definition::Mapping(ast) => {
                let (bound, _) = mapping::bind(&ast, &self.scenario.tables, sources).await?;
                self.scenario.mappings[index] = bound;
                self.mappings[index] = Arc::new(Defined { ast: *ast, origin });
                Ok(())
            }
        }
    }

    /// A table that is in use can be replaced if all that uses it still fits.
    async fn replace_table(
        &mut self,
        index: usize,
        mut ast: sql::TargetTable,
        origin: Origin,
        sources: &Sources<'_>,
    ) -> Result<()> {
        self.scenario.tables[index] = table::bind(&ast, sources.state)?;
        constraint::name_all(&mut ast, |name| {
            self.dependency_names().any(|taken| taken == name)
                && constraint::names(&self.tables[index].ast).all(|own| own != name)
        })?;
        let refusal = format!("cannot replace {}", ast.name.text);
        let in_use = |error: Error| {
            error
                .context(&refusal)
                .hint("drop what uses the table first")
        };
        self.tables[index] = Arc::new(Defined { ast, origin });
        constraint::bind_all(&mut self.scenario, &self.tables, index)?;
        self.rebind_dependencies(sources).map_err(in_use)?;
        for mapping in 0..self.mappings.len() {
            if mentions(&self.scenario.mappings[mapping].head, index) {
                self.rebind_mapping(mapping, sources)
                    .await
                    .map_err(in_use)?;
            }
        }
        Ok(())
    }

    fn remove_table(&mut self, index: usize, name: &Name) -> Result<()> {
        if let Some((noun, user)) = self.user_of(index) {
            return Err(Error::new(format!(
                "cannot drop {}: the {noun} {user} uses it",
                name.text
            ))
            .hint(match noun {
                "foreign key" => {
                    "drop the table that has this foreign key first, or replace it".into()
                }
                _ => format!(
                    "drop that first: DROP {} {}",
                    noun.to_uppercase(),
                    sql::quote_name(user)
                ),
            })
            .at(name.span.clone()));
        }
        self.tables.remove(index);
        self.scenario.tables.remove(index);
        for atom in self
            .scenario
            .mappings
            .iter_mut()
            .flat_map(|mapping| &mut mapping.head)
        {
            atom.table -= usize::from(atom.table > index);
        }
        Ok(())
    }

    /// A definition, other than the table's own constraints, that mentions `table`.
    fn user_of(&self, table: usize) -> Option<(&'static str, &str)> {
        let Scenario {
            fds,
            tgds,
            egds,
            mappings,
            ..
        } = &self.scenario;
        let mappings = mappings
            .iter()
            .filter(|mapping| mentions(&mapping.head, table));
        let fds = fds.iter().filter(|fd| fd.table == table);
        let tgds =
            (tgds.iter()).filter(|tgd| mentions(&tgd.body, table) || mentions(&tgd.head, table));
        let egds = egds.iter().filter(|egd| mentions(&egd.body, table));
        let limits = (self.scenario.limits.iter()).filter(|limit| limit.table == table);
        let noun = |foreign_key| {
            if foreign_key {
                "foreign key"
            } else {
                "dependency"
            }
        };
        let dependencies = (fds.map(|fd| (noun(false), fd.name.as_str())))
            .chain(tgds.map(|tgd| (noun(tgd.foreign_key), tgd.name.as_str())))
            .chain(egds.map(|egd| (noun(false), egd.name.as_str())))
            .chain(limits.map(|limit| (noun(false), limit.name.as_str())))
            .filter(|(_, name)| constraint::names(&self.tables[table].ast).all(|own| own != *name));
        (mappings.map(|mapping| ("mapping", mapping.name.as_str())))
            .chain(dependencies)
            .next()
    }
}

fn mentions<T>(atoms: &[Atom<T>], table: usize) -> bool {
    atoms.iter().any(|atom| atom.table == table)
}
