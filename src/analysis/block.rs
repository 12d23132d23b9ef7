//! Blocks: the parts of a head that travel to the same unit.
//!
//! The head `identity(email, c), customer(c, name)` is one block with the slots `email`, `c` and
//! `name`. If the class of `c` is cut, it is two blocks, and each has a shared slot for `c`.

use hashbrown::HashMap;

use super::conflict_graph::HeadConflicts;
use super::ids::{ClassId, DeterminantId, RelationId, RouteId, SlotId};
use super::layout::{AssignmentColumn, Layout, Route, SharedExistential};
use super::links::{Evidence, LinkKey};
use super::positions::positions_of;
use super::repeats::Firing;
use super::stage::{Head, Routing, Stage};
use super::target::Target;
use crate::index::{Idx, IndexVec, index_or_push};
use crate::label::{self, Salt, Stored};
use crate::model::{Criterion, HeadTerm, Mapping, Strategy};

/// A block's assignments have the mapping's columns that `columns` lists. Every other column index
/// here counts within those.
#[derive(Debug, Default)]
pub struct Block {
    pub mapping: usize,
    pub columns: Vec<usize>,
    pub slots: IndexVec<SlotId, Slot>,
    pub atoms: Vec<BlockAtom>,
    /// The conflict areas, as an atom and a determinant. Only for the interleaved strategy.
    pub areas: Vec<(usize, DeterminantId)>,
    pub link_keys: Vec<LinkKey>,
    /// Those of them that are an [`AssignmentColumn::Key`].
    pub computed_keys: Vec<LinkKey>,
    /// The assignments that carry their firing's hash, for a label or to be told from a repeat.
    pub firing: Firing,
    /// The assignments whose repeats the keys do not collapse, so that their firings must be compared.
    pub distinct: Firing,
    pub firing_column: usize,
    /// The columns that make up the body row, if the kernel hashes all firings from them.
    pub body_row: Option<Vec<(usize, Stored)>>,
    pub priority_column: Option<usize>,
    pub source_row_column: Option<usize>,
    pub weight_column: Option<usize>,
    /// Columns that only serve to find the source rows of a conflict, where the block has no
    /// constant key to find them by.
    pub witnesses: Vec<usize>,
    /// The columns whose values are replaced with numbers as they arrive, each with its class.
    pub interned: Vec<(usize, ClassId)>,
}

#[derive(Debug)]
pub struct BlockAtom {
    /// Its place in the mapping's head.
    pub place: usize,
    pub relation: RelationId,
    /// Each cell's slot, or none for a cell that is always empty.
    pub cells: Vec<Option<SlotId>>,
}

/// One value of each assignment: a cell's constant or NULL, or an existential.
#[derive(Debug)]
pub struct Slot {
    pub class: ClassId,
    pub source: Source,
    pub salt: Salt,
    /// An atom and a column where it occurs.
    pub cell: (usize, usize),
}

#[derive(Debug, Clone, Copy)]
pub enum Source {
    /// One of the mapping's values.
    Value { column: usize },
    /// An unknown of this block alone, with the column that holds its label if it is a Skolem term.
    Unknown { skolem: Option<usize> },
    /// An unknown that other blocks have too. It comes with its label if the stage reads its class.
    Shared { handle: usize, label: Option<usize> },
}

impl Source {
    pub fn value_column(self) -> Option<usize> {
        match self {
            Self::Value { column } => Some(column),
            Self::Unknown { .. } | Self::Shared { .. } => None,
        }
    }

    /// The column whose equal values are one value, in any assignments.
    pub fn key_column(self) -> Option<usize> {
        match self {
            Self::Shared { label, .. } => label,
            _ => self.value_column(),
        }
    }
}

impl Block {
    pub(super) fn new(target: &Target, stage: &Stage, head: &Head, layout: &mut Layout) -> Self {
        let description = target.description;
        let mut builder = Builder {
            target,
            stage,
            head,
            mapping: &target.scenario.mappings[head.mapping],
            layout,
            columns: Vec::new(),
            of_existential: HashMap::new(),
            block: Self {
                mapping: head.mapping,
                ..Self::default()
            },
        };
        head.atoms.iter().for_each(|&atom| builder.add_atom(atom));
        builder.add_computed_keys();
        let mut block = builder.finish();
        if description.options.strategy == Strategy::Interleaved {
            block.areas = conflict_areas(target, stage, head);
        }
        block.link_keys = stage.link_keys(&block, &stage.classes.map(|_| Evidence::default()));
        block.plan_firings(target, stage, layout);
        block
    }

    /// `is_parent` tells that it was added for a foreign key.
    pub(super) fn route(&self, id: RouteId, routing: Routing, is_parent: bool) -> Route {
        let values = self.slots.iter().filter_map(|it| it.source.value_column());
        let is_labelled =
            |slot: &Slot| matches!(slot.source, Source::Shared { label: Some(_), .. });
        Route {
            id,
            routing,
            awaits_labels: self.slots.iter().any(is_labelled),
            required: values.filter(|_| is_parent).collect(),
            columns: self.columns.clone(),
            link_keys: self.link_keys.clone(),
            firing: self.firing.clone(),
            firing_column: self.firing_column,
            identity: match &self.body_row {
                Some(row) => row.iter().map(|&(column, _)| column).collect(),
                None => vec![self.firing_column],
            },
            naming: None,
            leaves_task: false,
            combining: None,
        }
    }

    /// The column that holds a cell's constants, if it has any.
    pub fn value_column(&self, atom: usize, column: usize) -> Option<usize> {
        self.slots[self.atoms[atom].cells[column]?]
            .source
            .value_column()
    }

    /// The columns of the link keys that hold constants.
    pub fn linking_values(&self) -> impl Iterator<Item = usize> {
        let links = |column: &usize| {
            self.link_keys
                .iter()
                .any(|key| key.columns.contains(column))
        };
        let values = self.slots.iter().filter_map(|it| it.source.value_column());
        values.filter(links)
    }

    /// About what the kernel needs for each assignment, besides its values.
    pub fn working_bytes(&self, stage: &Stage) -> usize {
        let nodes = self.slots.iter().map(|slot| {
            let class = &stage.classes[slot.class];
            // An equated node has a parent, and may wait in a deferred pair.
            1 + 12 * usize::from(class.equated)
                + 12 * usize::from(class.keyed)
                + 16 * usize::from(class.labelled)
        });
        let facts = self.atoms.iter().map(|atom| {
            16 + 4 * atom.cells.len() + 12 * stage.relations[atom.relation].determinants.len()
        });
        nodes.chain(facts).sum()
    }
}

fn conflict_areas(target: &Target, stage: &Stage, head: &Head) -> Vec<(usize, DeterminantId)> {
    let all = &target.scenario.mappings[head.mapping].head;
    let atoms: Vec<_> = head.atoms.iter().map(|&atom| all[atom].clone()).collect();
    let determinants = (stage.determinants).map(|it| it.on(stage.relations[it.relation].table));
    let areas = HeadConflicts::new(&atoms, &determinants).areas.into_iter();
    (areas.map(|(atom, determinant)| (atom, DeterminantId::new(determinant)))).collect()
}

struct Builder<'a> {
    target: &'a Target<'a>,
    stage: &'a Stage,
    head: &'a Head,
    mapping: &'a Mapping,
    layout: &'a mut Layout,
    /// The layout's columns, each with the class that interns it. Two such classes need two copies.
    columns: Vec<(usize, Option<ClassId>)>,
    of_existential: HashMap<usize, SlotId>,
    block: Block,
}

impl Builder<'_> {
    fn column(&mut self, column: AssignmentColumn) -> usize {
        index_or_push(&mut self.columns, (self.layout.column(column), None))
    }

    fn add_atom(&mut self, place: usize) {
        let atom = &self.mapping.head[place];
        let relation = self.stage.relation_of(atom.table);
        let cells = (0..atom.terms.len()).map(|column| self.add_cell(place, relation, column));
        let cells = cells.collect();
        self.block.atoms.push(BlockAtom {
            place,
            relation,
            cells,
        });
    }

    fn add_cell(&mut self, place: usize, relation: RelationId, number: usize) -> Option<SlotId> {
        let (stage, head) = (self.stage, &self.mapping.head);
        let table = &self.target.scenario.tables[head[place].table];
        let (declared, column) = (
            &table.columns[number],
            &stage.relations[relation].columns[number],
        );
        let earlier = head[..place]
            .iter()
            .filter(|it| it.table == head[place].table);
        let own_salt = label::cell_salt(
            &table.name,
            &declared.name,
            earlier.count(),
            declared.invents(),
        );
        let term = head[place].terms[number];
        let (source, salt) = match term {
            HeadTerm::Value(value) => {
                let own = self.layout.column(AssignmentColumn::Value {
                    value,
                    declared: declared.ty.data_type().clone(),
                    storage: column.storage.clone(),
                });
                let interns = stage.routing == Routing::Whole && stage.classes[column.class].keyed;
                let column =
                    index_or_push(&mut self.columns, (own, interns.then_some(column.class)));
                (Source::Value { column }, own_salt)
            }
            HeadTerm::Omitted if column.may_be_empty => return None,
            HeadTerm::Omitted => (Source::Unknown { skolem: None }, own_salt),
            HeadTerm::Existential(_)
                if column.may_be_empty && positions_of(head, &term).len() == 1 =>
            {
                return None;
            }
            HeadTerm::Existential(existential) => {
                if let Some(&slot) = self.of_existential.get(&existential) {
                    return Some(slot);
                }
                let next = SlotId::new(self.block.slots.len());
                self.of_existential.insert(existential, next);
                let salt = label::existential_salt(&self.mapping.existentials, existential);
                (self.existential(existential, column.class, salt), salt)
            }
        };
        Some(self.block.slots.push(Slot {
            class: column.class,
            source,
            salt,
            cell: (self.block.atoms.len(), number),
        }))
    }

    fn existential(&mut self, existential: usize, class: ClassId, salt: Salt) -> Source {
        let class = &self.stage.classes[class];
        let is_skolem =
            class.labelled && self.mapping.existentials[existential].arguments.is_some();
        let tables = &self.target.description.scenario.tables;
        let skolem = is_skolem.then(|| AssignmentColumn::Skolem {
            existential,
            optional: self.mapping.is_optional(existential, tables),
        });
        let Some(shared) = class
            .shared
            .filter(|_| self.head.shared.contains(&existential))
        else {
            let skolem = skolem.map(|column| self.column(column));
            return Source::Unknown { skolem };
        };
        let handle = self.column(AssignmentColumn::Handle { existential });
        let handle_column = self.columns[handle].0;
        if !(self.layout.shared.iter()).any(|other| other.handle_column == handle_column) {
            let shared = SharedExistential {
                class: shared,
                salt,
                handle_column,
                firing_column: self.layout.column(AssignmentColumn::Firing),
                skolem_column: skolem.map(|column| self.layout.column(column)),
            };
            self.layout.shared.push(shared);
        }
        let label = (class.read).then(|| self.column(AssignmentColumn::Label { existential }));
        Source::Shared { handle, label }
    }

    fn add_computed_keys(&mut self) {
        let stage = self.stage;
        for key in &stage.computed_keys {
            for inputs in key.inputs(stage, &self.block) {
                let column = AssignmentColumn::Key {
                    formula: Box::new(key.formula.clone()),
                    inputs: inputs.into_iter().map(|it| self.columns[it].0).collect(),
                };
                let (space, columns) = (key.space(stage), vec![self.column(column)]);
                index_or_push(&mut self.block.computed_keys, LinkKey { space, columns });
            }
        }
    }

    fn finish(mut self) -> Block {
        let description = self.target.description;
        let can_lose = |slot: &Slot| {
            slot.source.value_column().is_some()
                && self.stage.classes[slot.class].ranks_by(Criterion::Priority)
        };
        let ranked = description.ranked.contains(&self.head.mapping)
            && (description.screens() || self.block.slots.iter().any(can_lose));
        self.block.firing_column = self.column(AssignmentColumn::Firing);
        self.block.priority_column = ranked.then(|| self.column(AssignmentColumn::Priority));
        self.block.source_row_column =
            (description.trace.is_some()).then(|| self.column(AssignmentColumn::SourceRow));
        let interned = (self.columns.iter().enumerate())
            .filter_map(|(column, &(_, class))| Some((column, class?)));
        Block {
            interned: interned.collect(),
            columns: self.columns.iter().map(|&(column, _)| column).collect(),
            ..self.block
        }
    }
}
