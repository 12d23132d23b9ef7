//! Blocks: the parts of a head that share no existential, and so can go separate ways.

use arrow::datatypes::DataType;
use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use super::Description;
use super::component::Component;
use super::conflict_graph::{HeadConflicts, connected};
use super::layout::{AssignmentColumn, Layout, index_or_push};
use super::positions::{occurrences, positions_of};
use crate::label::{self, Salt, Stored};
use crate::model::{Atom, HeadTerm, Mapping, OnConflict, Scenario, Strategy};

/// The atoms of a mapping that make one block.
pub(super) struct Head {
    pub mapping: usize,
    pub atoms: Vec<usize>,
    /// How many earlier atoms of the mapping are on each atom's table.
    repeats: Vec<usize>,
}

impl Head {
    pub fn split(index: usize, mapping: &Mapping) -> impl Iterator<Item = Self> {
        let atoms = &mapping.head;
        let links = (0..mapping.existentials.len()).map(|existential| {
            let term = HeadTerm::Existential(existential);
            (0..atoms.len()).filter(move |&atom| atoms[atom].terms.contains(&term))
        });
        let repeat = |&atom: &usize| {
            atoms[..atom]
                .iter()
                .filter(|a| a.table == atoms[atom].table)
                .count()
        };
        connected(atoms.len(), links)
            .into_iter()
            .map(move |atoms| Self {
                mapping: index,
                repeats: atoms.iter().map(repeat).collect(),
                atoms,
            })
    }
}

/// A block's assignments have the mapping's columns that `columns` lists. Every other column index
/// here counts within those.
#[derive(Debug)]
pub struct Block {
    pub mapping: usize,
    pub columns: Vec<usize>,
    pub slots: Vec<Slot>,
    /// Each cell's slot, or none for a cell that is always empty.
    pub atoms: Vec<Atom<Option<usize>>>,
    /// The conflict areas, as an atom and a determinant. Only for the interleaved strategy.
    pub areas: Vec<(usize, usize)>,
    pub link_keys: Vec<LinkKey>,
    /// The assignments that carry their firing's hash, for a label or to be told from a repeat.
    pub firing: Firing,
    /// The assignments whose repeats the keys do not collapse, so that their firings must be compared.
    pub distinct: Firing,
    pub firing_column: usize,
    /// The columns that make up the body row, if the kernel hashes all firings from them.
    pub body_row: Option<Vec<(usize, Stored)>>,
    pub priority_column: Option<usize>,
    pub source_row_column: Option<usize>,
    /// About what the kernel needs for each assignment, besides its values.
    pub working_bytes: usize,
}

/// One value of each assignment: a cell's constant or NULL, or an existential.
#[derive(Debug)]
pub struct Slot {
    pub class: usize,
    pub source: Source,
    pub salt: Salt,
    /// An atom and a column where it occurs.
    pub cell: (usize, usize),
}

#[derive(Debug, Clone, Copy)]
pub enum Source {
    /// The mapping's `value`, found in `column`.
    Value { column: usize, value: usize },
    /// An unknown, with the column that holds its label if it is a Skolem term.
    Unknown { skolem: Option<usize> },
}

/// Assignments that agree on these columns, with no NULL among them, may collide.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct LinkKey {
    /// Keeps apart the equal values of unrelated keys.
    pub space: u64,
    pub columns: Vec<usize>,
}

/// A choice of assignments.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Firing {
    Always,
    /// Those with a NULL in one of these columns.
    WhenNull(Vec<usize>),
}

impl Default for Firing {
    fn default() -> Self {
        Self::WhenNull(Vec::new())
    }
}

impl Firing {
    fn add(&mut self, column: usize) {
        if let Self::WhenNull(columns) = self {
            index_or_push(columns, column);
        }
    }
}

impl Block {
    /// `mapping` has only this block's atoms, on the tables of `part`.
    pub(super) fn new(
        component: &Component,
        part: &Scenario,
        description: &Description,
        head: &Head,
        mapping: &Mapping,
        layout: &mut Layout,
    ) -> Self {
        let mut columns = Vec::new();
        let mut column = |column| index_or_push(&mut columns, layout.column(column));
        let (slots, atoms) = slots(component, part, head, mapping, &mut column);
        let resolves = description.options.on_conflict == OnConflict::Resolve;
        let ranked = resolves && description.ranked.contains(&head.mapping);
        let traced = description.trace.is_some();
        let interleaved = description.options.strategy == Strategy::Interleaved;
        let mut block = Self {
            mapping: head.mapping,
            firing_column: column(AssignmentColumn::Firing),
            priority_column: ranked.then(|| column(AssignmentColumn::Priority)),
            source_row_column: traced.then(|| column(AssignmentColumn::SourceRow)),
            working_bytes: working_bytes(component, &slots, &atoms),
            columns,
            slots,
            atoms,
            areas: match interleaved {
                true => HeadConflicts::new(&mapping.head, &component.determinants).areas,
                false => Vec::new(),
            },
            link_keys: Vec::new(),
            body_row: None,
            firing: Firing::Always,
            distinct: Firing::Always,
        };
        block.link_keys = block.find_link_keys(component);
        if !traced {
            block.distinct = block.uncollapsed(component, &mapping.head, resolves);
            block.firing = block.needing_firing(component, resolves);
        }
        if let (Firing::Always, Some(row)) =
            (&block.firing, description.body_rows.get(&head.mapping))
        {
            block.body_row = row
                .iter()
                .map(|(value, source)| block.find_stored(layout, *value, source))
                .collect();
        }
        if block.body_row.is_some() {
            block.firing = Firing::default();
            block.working_bytes += 16;
        }
        match &block.firing {
            Firing::Always => layout.firing = Firing::Always,
            Firing::WhenNull(own) => own
                .iter()
                .for_each(|&c| layout.firing.add(block.columns[c])),
        }
        block
    }

    /// A column that holds one of the mapping's values unchanged.
    fn find_stored(
        &self,
        layout: &Layout,
        wanted: usize,
        source: &DataType,
    ) -> Option<(usize, Stored)> {
        let mut columns = self
            .columns
            .iter()
            .map(|&column| &layout.columns[column])
            .enumerate();
        columns.find_map(|(index, column)| match column {
            AssignmentColumn::Value {
                value,
                declared,
                storage,
            } if *value == wanted => {
                Stored::new(source, declared).and(Some(index).zip(Stored::new(source, storage)))
            }
            _ => None,
        })
    }

    /// The column that holds a cell's constants, if it has any.
    pub fn value_column(&self, atom: usize, column: usize) -> Option<usize> {
        match self.slots[self.atoms[atom].terms[column]?].source {
            Source::Value { column, .. } => Some(column),
            Source::Unknown { .. } => None,
        }
    }

    fn find_link_keys(&self, component: &Component) -> Vec<LinkKey> {
        let mut keys = Vec::new();
        for (index, determinant) in component.determinants.iter().enumerate() {
            let class_of = |column: usize| component.class_at(determinant.relation, column);
            let early = determinant
                .lhs
                .iter()
                .filter(|&&c| !component.classes[class_of(c)].is_late());
            if let (None, Some(&late)) = (early.clone().next(), determinant.lhs.first()) {
                // An unknown can only become a constant that its own set holds in that class.
                let space = (component.determinants.len() + class_of(late)) as u64;
                for slot in self
                    .slots
                    .iter()
                    .filter(|slot| slot.class == class_of(late))
                {
                    if let Source::Value { column, .. } = slot.source {
                        index_or_push(
                            &mut keys,
                            LinkKey {
                                space,
                                columns: vec![column],
                            },
                        );
                    }
                }
                continue;
            }
            // A fact with an unknown in an early column only meets facts that share that unknown.
            for atom in
                (0..self.atoms.len()).filter(|&a| self.atoms[a].table == determinant.relation)
            {
                if let Some(columns) = early.clone().map(|&c| self.value_column(atom, c)).collect()
                {
                    index_or_push(
                        &mut keys,
                        LinkKey {
                            space: index as u64,
                            columns,
                        },
                    );
                }
            }
        }
        keys
    }

    /// Follows two copies of one firing through the FDs, to see whether all their facts merge.
    fn uncollapsed(
        &self,
        component: &Component,
        head: &[Atom<HeadTerm>],
        resolves: bool,
    ) -> Firing {
        let mut guards = Firing::default();
        let mut shared = vec![false; self.slots.len()];
        let mut merged = vec![false; head.len()];
        let mut changed = true;
        while std::mem::take(&mut changed) {
            for (index, atom) in self.atoms.iter().enumerate() {
                let relation = &component.relations[atom.table];
                let agrees = |&column: &usize| match self.value_column(index, column) {
                    // A resolved conflict can turn the two copies of a constant into two unknowns.
                    Some(_) => {
                        !(resolves && component.classes[relation.columns[column].class].equated)
                    }
                    None => atom.terms[column].is_some_and(|slot| shared[slot]),
                };
                let mut keys = relation
                    .determinants
                    .iter()
                    .map(|&d| &component.determinants[d]);
                let key = keys.find(|key| key.is_key && key.lhs.iter().all(agrees));
                if let Some(key) = key.filter(|_| !merged[index]) {
                    key.lhs
                        .iter()
                        .filter_map(|&c| self.value_column(index, c))
                        .for_each(|c| guards.add(c));
                    atom.terms
                        .iter()
                        .flatten()
                        .for_each(|&slot| shared[slot] = true);
                    (merged[index], changed) = (true, true);
                }
            }
        }
        if merged.contains(&false) {
            Firing::Always
        } else {
            guards
        }
    }

    fn needing_firing(&self, component: &Component, resolves: bool) -> Firing {
        let mut firing = self.distinct.clone();
        for slot in self
            .slots
            .iter()
            .filter(|slot| component.classes[slot.class].labelled)
        {
            match slot.source {
                // A tie leaves an unknown where a constant was.
                Source::Value { column, .. }
                    if !(resolves && component.classes[slot.class].equated) =>
                {
                    firing.add(column)
                }
                _ => return Firing::Always,
            }
        }
        firing
    }
}

fn working_bytes(component: &Component, slots: &[Slot], atoms: &[Atom<Option<usize>>]) -> usize {
    let nodes = slots.iter().map(|slot| {
        let class = &component.classes[slot.class];
        // An equated node has a parent, and may wait in a deferred pair.
        1 + 12 * usize::from(class.equated)
            + 12 * usize::from(class.keyed)
            + 16 * usize::from(class.labelled)
    });
    let facts = atoms.iter().map(|atom| {
        16 + 4 * atom.terms.len() + 12 * component.relations[atom.table].determinants.len()
    });
    nodes.chain(facts).sum()
}

fn slots(
    component: &Component,
    part: &Scenario,
    head: &Head,
    mapping: &Mapping,
    column_of: &mut impl FnMut(AssignmentColumn) -> usize,
) -> (Vec<Slot>, Vec<Atom<Option<usize>>>) {
    let (mut slots, mut atoms) = (Vec::new(), Vec::new());
    let mut of_existential = HashMap::new();
    for (index, atom) in mapping.head.iter().enumerate() {
        let table = &part.tables[atom.table];
        let mut terms = Vec::new();
        for ((_, number), &term) in occurrences(std::slice::from_ref(atom)) {
            let column = &component.relations[atom.table].columns[number];
            let declared = &table.columns[number];
            let own_salt = || {
                label::cell_salt(
                    &table.name,
                    &declared.name,
                    head.repeats[index],
                    column.surrogate,
                )
            };
            let mut add = |source, salt| {
                slots.push(Slot {
                    class: column.class,
                    source,
                    salt,
                    cell: (index, number),
                });
                slots.len() - 1
            };
            terms.push(match term {
                HeadTerm::Value(value) => {
                    let (declared, storage) =
                        (declared.ty.data_type().clone(), column.storage.clone());
                    let column = column_of(AssignmentColumn::Value {
                        value,
                        declared,
                        storage,
                    });
                    Some(add(Source::Value { column, value }, own_salt()))
                }
                HeadTerm::Omitted if column.may_be_empty => None,
                HeadTerm::Omitted => Some(add(Source::Unknown { skolem: None }, own_salt())),
                HeadTerm::Existential(_)
                    if column.may_be_empty && positions_of(&mapping.head, &term).len() == 1 =>
                {
                    None
                }
                HeadTerm::Existential(existential) => {
                    Some(*of_existential.entry(existential).or_insert_with(|| {
                        let variable = &mapping.existentials[existential];
                        let named = variable.arguments.is_some()
                            && component.classes[column.class].labelled;
                        let skolem =
                            named.then(|| column_of(AssignmentColumn::Skolem { existential }));
                        add(
                            Source::Unknown { skolem },
                            label::existential_salt(&mapping.existentials, existential),
                        )
                    }))
                }
            });
        }
        atoms.push(Atom {
            table: atom.table,
            terms,
        });
    }
    (slots, atoms)
}
