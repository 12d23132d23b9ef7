//! The paper's optimised Interleaved Chase: grow one Saturation Set from a seed through conflict
//! masks, apply egds after every assignment, and flush the set when no mask finds more.

use std::collections::VecDeque;

use hashbrown::HashMap;

use super::ids::{EMPTY, Fact, Node, ValueId};
use super::instance::Instance;
use super::tuple_map::TupleMap;
use crate::analysis::{BlockId, DeterminantId};
use crate::error::Result;
use crate::index::{Idx, IndexVec};
use crate::rows::NONE;

/// The `*` of a conflict mask, whose other entries are the ids of constants.
const WILDCARD: ValueId = ValueId::NONE;

/// A block and one of its rows.
type Assignment = (BlockId, u32);

/// Which entries of a mask are constants.
type Shape = Vec<bool>;

pub fn chase(instance: &mut Instance) -> Result<()> {
    let rows: IndexVec<BlockId, Vec<u32>> = (instance.stage.blocks.indexes())
        .map(|block| instance.distinct_firings(block))
        .collect();
    let mut search = Search::new(instance, &rows);
    for (block, rows) in rows.indexed() {
        for &row in rows {
            if !search.consumed[block][row as usize] {
                let size = search.build_and_chase_saturation_set(instance, (block, row))?;
                instance.statistics.sets += 1;
                instance.statistics.largest_set = instance.statistics.largest_set.max(size);
            }
        }
    }
    Ok(())
}

struct Search {
    /// The conflict areas of all assignments, by determinant.
    areas: IndexVec<DeterminantId, Areas>,
    consumed: IndexVec<BlockId, Vec<bool>>,
    /// The areas of the set's new assignments, as a determinant and a fact.
    frontier: VecDeque<(DeterminantId, Fact)>,
}

impl Search {
    fn new(instance: &Instance, rows: &IndexVec<BlockId, Vec<u32>>) -> Self {
        let stage = instance.stage;
        let mut areas = stage.determinants.map(|_| Areas::default());
        let mut mask = Vec::new();
        for (block, rows) in rows.indexed() {
            for &(atom, determinant) in &stage.blocks[block].areas {
                for &row in rows {
                    let node = |column| instance.initial_node(block, atom, column, row);
                    if conflict_mask(instance, determinant, node, &mut mask) {
                        areas[determinant].add((block, row), &mask);
                    }
                }
            }
        }
        let consumed = instance.blocks.map(|block| vec![false; block.rows()]);
        Self {
            areas,
            consumed,
            frontier: VecDeque::new(),
        }
    }

    /// Returns the number of assignments in the set.
    fn build_and_chase_saturation_set(
        &mut self,
        instance: &mut Instance,
        seed: Assignment,
    ) -> Result<usize> {
        let stage = instance.stage;
        let (mut found, mut mask, mut size) = (vec![seed], Vec::new(), 0);
        let mut touched = Vec::new();
        loop {
            for (block, row) in found.drain(..) {
                if !std::mem::replace(&mut self.consumed[block][row as usize], true) {
                    self.add_and_process_assignment(instance, (block, row))?;
                    touched.extend((!touched.contains(&block)).then_some(block));
                    size += 1;
                }
            }
            let Some((determinant, fact)) = self.frontier.pop_front() else {
                break;
            };
            let relation = stage.determinants[determinant].relation;
            let facts = instance.facts(relation);
            let node = |column| facts.cell(facts.survivor(fact), column);
            if conflict_mask(instance, determinant, node, &mut mask) {
                self.areas[determinant].take_matches(&mask, &mut found);
            }
        }
        instance.apply_fds()?;
        // Target rules can still add facts that meet those of any set, and a key may have to wait.
        if !stage.has_rules() && !stage.has_elections() {
            for atom in touched.iter().flat_map(|&block| &stage.blocks[block].atoms) {
                instance.relations[atom.relation].flush();
            }
        }
        Ok(size)
    }

    fn add_and_process_assignment(
        &mut self,
        instance: &mut Instance,
        (block, row): Assignment,
    ) -> Result<()> {
        let plan = &instance.stage.blocks[block];
        for &(atom, determinant) in &plan.areas {
            let relation = plan.atoms[atom].relation;
            let earlier = plan.atoms[..atom]
                .iter()
                .filter(|other| other.relation == relation)
                .count();
            self.frontier.push_back((
                determinant,
                Fact::new(instance.facts(relation).end().index() + earlier),
            ));
        }
        instance.add_assignments(block, &[row])?;
        // Which constant wins can depend on assignments that are yet to be found.
        if instance.analysis.resolves() {
            Ok(())
        } else {
            instance.apply_fds()
        }
    }
}

/// Builds the mask of a fact whose cells `node` gives, or returns false if it can match nothing.
fn conflict_mask(
    instance: &Instance,
    determinant: DeterminantId,
    node: impl Fn(usize) -> Node,
    mask: &mut Vec<ValueId>,
) -> bool {
    let stage = instance.stage;
    let determinant = &stage.determinants[determinant];
    // Resolving can change a constant, and a whole row has too many ways to be partly unknown.
    let only_settled = instance.analysis.resolves() || determinant.declared.is_none();
    mask.clear();
    for &column in &determinant.lhs {
        let class = stage.class_at(determinant.relation, column);
        let (node, values) = (node(column), instance.values(class));
        let constant = (node != EMPTY)
            .then(|| values.find(node))
            .filter(|&root| values.constants().is_constant(root));
        mask.push(match (constant, stage.classes[class].equated) {
            (None, false) => return false,
            (Some(root), equated) if !(equated && only_settled) => values.constants().id(root),
            _ => WILDCARD,
        });
    }
    true
}

/// The conflict areas on one FD.
#[derive(Default)]
struct Areas {
    groups: Vec<Group>,
    /// The masks that have been searched for, by shape.
    used: Vec<(Shape, TupleMap)>,
    key: Vec<ValueId>,
}

/// Areas whose initial masks have one shape.
struct Group {
    shape: Shape,
    assignments: Vec<Assignment>,
    masks: Vec<ValueId>,
    /// For each set of entries to compare, lists of the areas that agree on them.
    indexes: HashMap<Shape, (TupleMap, Vec<u32>)>,
}

impl Areas {
    fn add(&mut self, assignment: Assignment, mask: &[ValueId]) {
        let group = self
            .groups
            .iter()
            .position(|group| has_shape(mask, &group.shape))
            .unwrap_or_else(|| {
                let (assignments, masks, indexes) = Default::default();
                self.groups.push(Group {
                    shape: shape(mask),
                    assignments,
                    masks,
                    indexes,
                });
                self.groups.len() - 1
            });
        self.groups[group].assignments.push(assignment);
        self.groups[group].masks.extend_from_slice(mask);
    }

    /// Adds the assignments that match `mask` to `found`, unless a used mask subsumes it.
    fn take_matches(&mut self, mask: &[ValueId], found: &mut Vec<Assignment>) {
        let key = &mut self.key;
        if self
            .used
            .iter()
            .any(|(shape, masks)| masks.get(project(mask, shape, key)) != NONE)
        {
            return;
        }
        let own = shape(mask);
        for group in &mut self.groups {
            let compared: Shape = own.iter().zip(&group.shape).map(|(a, b)| a & b).collect();
            let (lists, next) = group.indexes.entry_ref(&compared).or_insert_with(|| {
                let mut lists = TupleMap::default();
                let mut next = vec![NONE; group.assignments.len()];
                for (area, next) in next.iter_mut().enumerate().rev() {
                    let key = project(
                        &group.masks[area * mask.len()..][..mask.len()],
                        &compared,
                        key,
                    );
                    *next = std::mem::replace(lists.slot(key), area as u32);
                }
                (lists, next)
            });
            let mut area = std::mem::replace(lists.slot(project(mask, &compared, key)), NONE);
            while area != NONE {
                found.push(group.assignments[area as usize]);
                area = next[area as usize];
            }
        }
        let used = self
            .used
            .iter()
            .position(|(shape, _)| *shape == own)
            .unwrap_or_else(|| {
                self.used.push((own, TupleMap::default()));
                self.used.len() - 1
            });
        *self.used[used].1.slot(mask) = 0;
    }
}

fn shape(mask: &[ValueId]) -> Shape {
    mask.iter().map(|&entry| entry != WILDCARD).collect()
}

fn has_shape(mask: &[ValueId], shape: &[bool]) -> bool {
    mask.iter()
        .zip(shape)
        .all(|(&entry, &constant)| (entry != WILDCARD) == constant)
}

/// `mask` with a wildcard wherever `shape` has one.
fn project<'a>(mask: &[ValueId], shape: &[bool], out: &'a mut Vec<ValueId>) -> &'a [ValueId] {
    out.clear();
    out.extend(
        mask.iter()
            .zip(shape)
            .map(|(&entry, &kept)| if kept { entry } else { WILDCARD }),
    );
    out
}
