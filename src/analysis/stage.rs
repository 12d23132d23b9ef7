//! Stages: groups of tables that are chased together, and apart from all others.

use arrow::datatypes::DataType;
use hashbrown::HashMap;
use serde::{Deserialize, Serialize};

use super::block::Block;
use super::classes::Class;
use super::determinant::Determinant;
use super::ids::{BlockId, ClassId, DeterminantId, RelationId, SharedId, StageId};
use super::layout::Layout;
use super::links::{self, Agreement, ComputedKey};
use super::positions;
use super::rule::Rules;
use super::target::Target;
use crate::index::{Idx, IndexVec};
use crate::model::{ColumnType, Criterion, Limit, Strategy};

#[derive(Debug)]
pub struct Stage {
    /// It starts when all stages of earlier waves are done.
    pub wave: usize,
    /// In the order of their tables.
    pub relations: IndexVec<RelationId, Relation>,
    pub classes: IndexVec<ClassId, Class>,
    pub determinants: IndexVec<DeterminantId, Determinant>,
    pub rules: Rules,
    /// Each by its number in the scenario, with its relation.
    pub limits: Vec<(usize, RelationId)>,
    /// What makes facts collide.
    pub agreements: Vec<Agreement>,
    pub computed_keys: Vec<ComputedKey>,
    pub blocks: IndexVec<BlockId, Block>,
    pub routing: Routing,
}

/// How assignments that may collide are brought together.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Routing {
    /// Each has at most one link key, whose hash is its bucket.
    ByKey,
    /// They are partitioned by the connected components of their link keys.
    BySet,
    /// Target rules can join anything, so all are one unit.
    Whole,
}

#[derive(Debug)]
pub struct Relation {
    pub table: usize,
    pub columns: Vec<RelationColumn>,
    /// Empty if none was declared.
    pub primary_key: Vec<usize>,
    /// Those that see each new fact. Any other waits until target rules and elections are done.
    pub determinants: Vec<DeterminantId>,
    /// A target rule reads or writes it.
    pub in_rules: bool,
}

#[derive(Debug)]
pub struct RelationColumn {
    pub class: ClassId,
    pub storage: DataType,
    pub surrogate: bool,
    /// The column of the result that holds the labels of its unknowns: itself, or its companion.
    pub labels: Option<usize>,
    /// An unknown that is only here needs no identity: it can be an empty cell.
    pub may_be_empty: bool,
}

/// What a stage is made from. All numbers are those of the whole target.
#[derive(Default)]
pub(super) struct Part {
    pub tables: Vec<usize>,
    pub wave: usize,
    pub determinants: Vec<usize>,
    pub tgds: Vec<usize>,
    pub egds: Vec<usize>,
    /// Its rules have no link keys.
    pub is_one_unit: bool,
    pub heads: Vec<Head>,
}

/// The atoms of a mapping that make one block.
pub(super) struct Head {
    pub mapping: usize,
    pub atoms: Vec<usize>,
    /// The existentials that other blocks have too.
    pub shared: Vec<usize>,
}

impl Stage {
    /// `shared` tells which of the target's classes are shared, and is empty if none is.
    pub(super) fn new(
        target: &Target,
        id: StageId,
        part: &Part,
        shared: &[Option<SharedId>],
        layouts: &mut [Layout],
    ) -> Self {
        let mut stage = Self {
            wave: part.wave,
            relations: IndexVec::default(),
            classes: IndexVec::default(),
            determinants: IndexVec::default(),
            rules: Rules::default(),
            limits: Vec::new(),
            agreements: Vec::new(),
            computed_keys: Vec::new(),
            blocks: IndexVec::default(),
            routing: match part.is_one_unit {
                true => Routing::Whole,
                false => Routing::BySet,
            },
        };
        stage.add_relations(target, part, shared);
        stage.add_determinants(target, part);
        stage.rules = Rules::new(target, &stage, part);
        for relation in Vec::from_iter(stage.rules.relations()) {
            stage.relations[relation].in_rules = true;
        }
        for (number, limit) in target.scenario.limits.iter().enumerate() {
            if part.tables.contains(&limit.table) {
                stage.limits.push((number, stage.relation_of(limit.table)));
            }
        }
        stage.agreements = links::agreements(&stage, target, part);
        stage.computed_keys = links::computed_keys(&stage, target, part);
        for head in &part.heads {
            let block = Block::new(target, &stage, head, &mut layouts[head.mapping]);
            stage.blocks.push(block);
        }
        stage.choose_routing();
        for ((number, block), head) in stage.blocks.indexed().zip(&part.heads) {
            let is_parent = |&atom| target.foreign_keys.added_for(head.mapping, atom).is_some();
            let route = block.route(
                (id, number),
                stage.routing,
                head.atoms.iter().all(is_parent),
            );
            layouts[block.mapping].routes.push(route);
        }
        stage
    }

    fn add_relations(&mut self, target: &Target, part: &Part, shared: &[Option<SharedId>]) {
        let (tables, mut numbers) = (&target.scenario.tables, HashMap::new());
        for &table in &part.tables {
            let mut next_companion = tables[table].columns.len()..;
            let column = |position: (usize, usize)| {
                let number = target.classes.of[position];
                let class = *numbers.entry(number).or_insert_with(|| {
                    self.classes.push(Class {
                        equated: false,
                        shared: shared.get(number).copied().flatten(),
                        ..target.classes.all[number].clone()
                    })
                });
                self.classes[class].equated |= target.reach[position].equated;
                self.classes[class].read |= target.read[position];
                let surrogate = positions::column(tables, position).ty == ColumnType::Surrogate;
                RelationColumn {
                    class,
                    storage: target.storage[position].clone(),
                    surrogate,
                    labels: match target.is_declared(table) && target.companions[position] {
                        true => next_companion.next(),
                        false => surrogate.then_some(position.1),
                    },
                    may_be_empty: target.description.trace.is_none()
                        && !self.classes[class].labelled,
                }
            };
            let columns = positions::of_table(tables, table).map(column).collect();
            let primary = (target.scenario.fds.iter()).find(|fd| fd.primary && fd.table == table);
            self.relations.push(Relation {
                table,
                columns,
                primary_key: primary.map(|key| key.lhs.clone()).unwrap_or_default(),
                determinants: Vec::new(),
                in_rules: false,
            });
        }
    }

    fn add_determinants(&mut self, target: &Target, part: &Part) {
        let has_rules = !part.tgds.is_empty() || !part.egds.is_empty();
        let piecemeal = has_rules || target.description.options.strategy == Strategy::Interleaved;
        for determinant in part.determinants.iter().map(|&it| &target.determinants[it]) {
            let mut determinant = determinant.on(self.relation_of(determinant.relation));
            determinant.revisited |= piecemeal;
            let relation = &mut self.relations[determinant.relation];
            for &column in &determinant.lhs {
                self.classes[relation.columns[column].class].keyed = true;
            }
            for &(column, _) in &determinant.rhs {
                relation.columns[column].may_be_empty &= determinant.is_key;
            }
            // Rows that are equal for now may still be told apart when a rule overrules a value.
            let elects = (relation.columns.iter())
                .any(|it| self.classes[it.class].ranks_by(Criterion::MostFrequent));
            let waits = determinant.declared.is_none()
                && (elects || has_rules && target.description.resolves());
            let id = self.determinants.push(determinant);
            relation.determinants.extend((!waits).then_some(id));
        }
    }

    fn choose_routing(&mut self) {
        if self.routing == Routing::Whole {
            return;
        }
        let has_one_key = |block: &Block| {
            (block.link_keys.iter()).all(|key| key.columns == block.link_keys[0].columns)
        };
        if self.blocks.iter().all(has_one_key) {
            self.routing = Routing::ByKey;
            // One key may stand for several FDs, so its hash must not depend on which.
            for block in self.blocks.iter_mut() {
                block.link_keys.truncate(1);
                block.link_keys.iter_mut().for_each(|key| key.space = 0);
            }
        }
    }

    pub fn has_rules(&self) -> bool {
        let Rules {
            tgds,
            egds,
            denials,
            ..
        } = &self.rules;
        !(tgds.is_empty() && egds.is_empty() && denials.is_empty())
    }

    /// The shared class of a limit's left side, if the rows of one id stay in different units.
    pub fn counts_by_handle(&self, limit: &Limit, relation: RelationId) -> Option<SharedId> {
        self.classes[self.class_at(relation, limit.lhs[0])].pending()
    }

    /// Whether some class keeps its `MOST FREQUENT` values.
    pub fn has_elections(&self) -> bool {
        (self.classes.iter()).any(|class| class.ranks_by(Criterion::MostFrequent))
    }

    /// The relation of one of the stage's tables.
    pub fn relation_of(&self, table: usize) -> RelationId {
        RelationId::new(self.relations.partition_point(|other| other.table < table))
    }

    pub fn class_at(&self, relation: RelationId, column: usize) -> ClassId {
        self.relations[relation].columns[column].class
    }

    /// The determinants that see each new fact and have this column on their left-hand side.
    pub fn readers(
        &self,
        relation: RelationId,
        column: usize,
    ) -> impl Iterator<Item = DeterminantId> {
        let all = self.relations[relation].determinants.iter().copied();
        all.filter(move |&id| self.determinants[id].lhs.contains(&column))
    }

    /// The columns of a relation whose labels a later step fills in: for each, the column of the
    /// result that holds its labels, and its shared class.
    pub fn pending(&self, relation: RelationId) -> impl Iterator<Item = (usize, SharedId)> {
        let columns = self.relations[relation].columns.iter();
        columns.filter_map(|column| Some((column.labels?, self.classes[column.class].pending()?)))
    }
}
