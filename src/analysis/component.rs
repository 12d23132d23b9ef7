//! Components: groups of tables that nothing connects to the others, each chased on its own.

use arrow::datatypes::DataType;
use serde::{Deserialize, Serialize};

use super::Description;
use super::block::{Block, Head};
use super::classes::{Class, Classes};
use super::conflict_graph::connected;
use super::determinant::{self, Determinant};
use super::layout::{Layout, Route};
use super::positions::PerPosition;
use crate::model::{
    Atom, ColumnType, Egd, Fd, HeadTerm, Mapping, OnConflict, Scenario, Strategy, Tgd,
};

/// All indexes in a component are its own, except [`Relation::table`] and [`Block::mapping`].
#[derive(Debug)]
pub struct Component {
    pub relations: Vec<Relation>,
    pub classes: Vec<Class>,
    pub fds: Vec<Fd>,
    /// In the order in which they are applied.
    pub determinants: Vec<Determinant>,
    pub tgds: Vec<Tgd>,
    pub egds: Vec<Egd>,
    pub blocks: Vec<Block>,
    pub routing: Routing,
}

/// How assignments that may collide are brought together.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Routing {
    /// Each has at most one link key, whose hash is its partition.
    ByKey,
    /// They are partitioned by the connected components of their link keys.
    BySet,
    /// Target rules can join anything, so all are one Saturation Set.
    Whole,
}

#[derive(Debug)]
pub struct Relation {
    pub table: usize,
    pub columns: Vec<RelationColumn>,
    /// Those that see each new fact. Any other waits until the target rules are done.
    pub determinants: Vec<usize>,
    /// A target rule reads or writes it.
    pub in_rules: bool,
}

#[derive(Debug)]
pub struct RelationColumn {
    pub class: usize,
    pub storage: DataType,
    pub surrogate: bool,
    pub companion: bool,
    /// An unknown that is only here needs no identity: it can be an empty cell.
    pub may_be_empty: bool,
}

impl Component {
    pub fn has_rules(&self) -> bool {
        !self.tgds.is_empty() || !self.egds.is_empty()
    }

    /// The determinants that see each new fact and have this column on their left-hand side.
    pub fn readers(&self, relation: usize, column: usize) -> impl Iterator<Item = usize> {
        let all = self.relations[relation].determinants.iter().copied();
        all.filter(move |&index| self.determinants[index].lhs.contains(&column))
    }

    pub fn class_at(&self, relation: usize, column: usize) -> usize {
        self.relations[relation].columns[column].class
    }
}

/// A component's part of the scenario, with its tables renumbered and one mapping per block.
#[derive(Default)]
struct Part {
    tables: Vec<usize>,
    scenario: Scenario,
    heads: Vec<Head>,
}

pub fn split(
    scenario: &Scenario,
    own_atoms: &[usize],
    description: &Description,
    companions: &PerPosition<bool>,
    layouts: &mut [Layout],
) -> Vec<Component> {
    let parts = parts(scenario)
        .into_iter()
        .filter(|part| !part.heads.is_empty());
    let analyse = |(number, part): (usize, Part)| {
        let mut component = without_blocks(&part, description, companions);
        for (head, mapping) in part.heads.iter().zip(&part.scenario.mappings) {
            let layout = &mut layouts[head.mapping];

            let block = Block::new(
                &component,
                &part.scenario,
                description,
                head,
                mapping,
                layout,
            );
            component.blocks.push(block);
        }
        choose_routing(&mut component, description);
        for (index, (block, head)) in component.blocks.iter().zip(&part.heads).enumerate() {
            let added = head.atoms[0] >= own_atoms[head.mapping];
            let columns = (0..block.atoms[0].terms.len()).filter(|_| added);
            let required = columns
                .filter_map(|column| block.value_column(0, column))
                .collect();
            layouts[block.mapping].routes.push(Route {
                id: (number, index),
                routing: component.routing,
                required,
                columns: block.columns.clone(),
                link_keys: block.link_keys.clone(),
                firing: block.firing.clone(),
                firing_column: block.firing_column,
                identity: match &block.body_row {
                    Some(row) => row.iter().map(|&(column, _)| column).collect(),
                    None => vec![block.firing_column],
                },
            });
        }
        component
    };
    parts.enumerate().map(analyse).collect()
}

fn parts(scenario: &Scenario) -> Vec<Part> {
    let heads: Vec<Head> = (scenario.mappings.iter().enumerate())
        .flat_map(|(index, mapping)| Head::split(index, mapping))
        .collect();
    let atoms_of = |head: &Head| -> Vec<Atom<HeadTerm>> {
        let atoms = &scenario.mappings[head.mapping].head;
        head.atoms.iter().map(|&atom| atoms[atom].clone()).collect()
    };
    let links = (heads.iter().map(|head| tables_of(&atoms_of(head))))
        .chain(
            scenario
                .tgds
                .iter()
                .map(|tgd| [tables_of(&tgd.body), tables_of(&tgd.head)].concat()),
        )
        .chain(scenario.egds.iter().map(|egd| tables_of(&egd.body)));
    let mut places = vec![(0, 0); scenario.tables.len()];
    let mut parts = Vec::new();
    for tables in connected(places.len(), links.map(Vec::into_iter)) {
        let mut part = Part::default();
        for (local, &table) in tables.iter().enumerate() {
            places[table] = (parts.len(), local);
            part.scenario.tables.push(scenario.tables[table].clone());
        }
        parts.push(Part { tables, ..part });
    }
    for fd in &scenario.fds {
        let (part, table) = places[fd.table];
        parts[part].scenario.fds.push(Fd {
            table,
            ..fd.clone()
        });
    }
    for mut tgd in scenario.tgds.iter().cloned() {
        renumber(&mut tgd.body, &places);
        parts[renumber(&mut tgd.head, &places)]
            .scenario
            .tgds
            .push(tgd);
    }
    for mut egd in scenario.egds.iter().cloned() {
        parts[renumber(&mut egd.body, &places)]
            .scenario
            .egds
            .push(egd);
    }
    for head in heads {
        let mut atoms = atoms_of(&head);
        let part = &mut parts[renumber(&mut atoms, &places)];
        let whole = scenario.mappings[head.mapping].clone();
        part.scenario.mappings.push(Mapping {
            head: atoms,
            ..whole
        });
        part.heads.push(head);
    }
    parts
}

fn tables_of<T>(atoms: &[Atom<T>]) -> Vec<usize> {
    atoms.iter().map(|atom| atom.table).collect()
}

/// Gives `atoms` the table numbers of their part, and returns that part.
fn renumber<T>(atoms: &mut [Atom<T>], places: &[(usize, usize)]) -> usize {
    let mut part = 0;
    for atom in atoms {
        (part, atom.table) = places[atom.table];
    }
    part
}

fn without_blocks(
    part: &Part,
    description: &Description,
    companions: &PerPosition<bool>,
) -> Component {
    let scenario = &part.scenario;
    let mut classes = Classes::new(scenario);
    let mut determinants = determinant::normalize(scenario);
    let resolves = description.options.on_conflict == OnConflict::Resolve;
    if resolves {
        determinants = determinant::keep_rows_apart(scenario, determinants, &classes);
    }
    let mut determinants = determinant::order(scenario, determinants, &classes);
    let storage = classes.storage_types(scenario);
    let mut relations = Vec::new();
    for (relation, &table) in part.tables.iter().enumerate() {
        let declared = table < description.scenario.tables.len();
        let columns = scenario.tables[relation].columns.iter().enumerate();
        let columns = columns.map(|(index, column)| RelationColumn {
            class: classes.of[(relation, index)],
            storage: storage[(relation, index)].clone(),
            surrogate: column.ty == ColumnType::Surrogate,
            companion: declared && companions[(table, index)],
            may_be_empty: description.trace.is_none(),
        });
        let columns: Vec<RelationColumn> = columns.collect();
        for column in &columns {
            classes.all[column.class].labelled |= column.surrogate || column.companion;
        }
        relations.push(Relation {
            table,
            columns,
            determinants: Vec::new(),
            in_rules: false,
        });
    }
    for column in relations
        .iter_mut()
        .flat_map(|relation| &mut relation.columns)
    {
        column.may_be_empty &= !classes.all[column.class].labelled;
    }
    let rule_atoms = (scenario
        .tgds
        .iter()
        .flat_map(|tgd| tgd.body.iter().chain(&tgd.head)))
    .chain(scenario.egds.iter().flat_map(|egd| &egd.body));
    let has_rules = !scenario.tgds.is_empty() || !scenario.egds.is_empty();
    let piecemeal = has_rules || description.options.strategy == Strategy::Interleaved;
    for atom in rule_atoms {
        relations[atom.table].in_rules = true;
    }
    for (index, determinant) in determinants.iter_mut().enumerate() {
        determinant.revisited |= piecemeal;
        let relation = &mut relations[determinant.relation];
        // Rows that are equal for now may still be told apart when a rule overrules a value.
        if !(has_rules && resolves && determinant.declared.is_none()) {
            relation.determinants.push(index);
        }
        for &column in &determinant.lhs {
            classes.all[relation.columns[column].class].keyed = true;
        }
        for &(column, _) in &determinant.rhs {
            relation.columns[column].may_be_empty &= determinant.is_key;
        }
    }
    // The restricted chase depends on the order of the rules, which names make independent of the script's.
    let (mut tgds, mut egds) = (scenario.tgds.clone(), scenario.egds.clone());
    tgds.sort_by(|a, b| a.name.cmp(&b.name));
    egds.sort_by(|a, b| a.name.cmp(&b.name));
    Component {
        relations,
        classes: classes.all,
        fds: scenario.fds.clone(),
        determinants,
        tgds,
        egds,
        blocks: Vec::new(),
        routing: Routing::Whole,
    }
}

fn choose_routing(component: &mut Component, description: &Description) {
    if component.has_rules() {
        return;
    }
    let one_key = |block: &Block| {
        block
            .link_keys
            .iter()
            .all(|key| key.columns == block.link_keys[0].columns)
    };
    let repeatable = |block: &Block| !description.unrepeatable.contains(&block.mapping);
    if component.blocks.iter().all(one_key) {
        component.routing = Routing::ByKey;
        // One key may stand for several FDs, so its hash must not depend on which.
        for block in &mut component.blocks {
            block.link_keys.truncate(1);
            block.link_keys.iter_mut().for_each(|key| key.space = 0);
        }
    } else if component.blocks.iter().all(repeatable) {
        component.routing = Routing::BySet;
    }
}
