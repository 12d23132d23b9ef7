//! Link keys: the values by which assignments that may collide find each other.
//!
//! Facts collide when they agree on some columns: those of an FD's left-hand side, or those that the
//! atoms of an egd join on. Where no such column is late, its values are the link key. A late column
//! can still change, but only to a value that its own Saturation Set holds in that class. So if all
//! are late, each value that the assignment has in the class of one of them is a link key.
//!
//! An equality between expressions in a condition links in the same way, by what they compute.

use serde::{Deserialize, Serialize};

use super::block::{Block, Source};
use super::ids::{ClassId, RelationId};
use super::positions::{self, positions_of};
use super::stage::{Part, Stage};
use super::target::Target;
use crate::index::{Idx, IndexVec, index_or_push};
use crate::model::{ColumnType, Egd, Formula, Term, common_type};

/// Assignments that agree on these columns, with no NULL among them, may collide.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct LinkKey {
    /// Keeps apart the equal values of unrelated keys.
    pub space: u64,
    pub columns: Vec<usize>,
}

/// Columns on which facts must agree to collide.
#[derive(Debug)]
pub struct Agreement {
    classes: Vec<ClassId>,
    /// Each relation that takes part, with its column for each of `classes`.
    sites: Vec<(RelationId, Vec<usize>)>,
}

/// One side of an equality between expressions, on which facts must agree to collide.
#[derive(Debug)]
pub struct ComputedKey {
    /// Both sides have the same.
    number: usize,
    pub formula: Formula,
    relation: RelationId,
    /// The column of each of the formula's inputs.
    columns: Vec<usize>,
}

/// What the assignments of one run show about a class.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Evidence {
    /// Every cell was given a constant that it will keep, so the class is not late after all.
    pub settled: bool,
    /// About how many values it has.
    pub distinct: usize,
}

impl Evidence {
    /// Adds what further assignments show.
    pub fn include(&mut self, other: Self) {
        self.settled &= other.settled;
        self.distinct = self.distinct.max(other.distinct);
    }
}

/// Some atoms of a body, and the variables that are in all of those.
pub(super) struct Join<'a> {
    atoms: Vec<usize>,
    variables: Vec<&'a Term>,
    /// If there are no such variables: what a condition computes from each of two atoms, and equates.
    sides: Option<[&'a Formula; 2]>,
}

/// The sides of an equality of which one reads `first` and the other `second`. Of several values
/// that may yet change, no assignment knows what they will give together.
fn computed_join<'a>(
    egd: &'a Egd,
    [first, second]: [usize; 2],
    target: &Target,
) -> Option<Join<'a>> {
    let reads = |formula: &Formula, atom: usize| {
        formula.variables().all(|variable| {
            let cells = positions_of(&egd.body[atom..=atom], &Term::Variable(variable));
            (cells.first())
                .is_some_and(|&it| formula.inputs.len() == 1 || !target.classes.at(it).is_late())
        })
    };
    let equalities = egd
        .condition
        .conjuncts
        .iter()
        .filter_map(|it| it.sides.as_ref());
    let mut orders = equalities.flat_map(|[a, b]| [[a, b], [b, a]]);
    Some(Join {
        sides: Some(orders.find(|[a, b]| reads(a, first) && reads(b, second))?),
        atoms: vec![first, second],
        variables: Vec::new(),
    })
}

/// Joins that connect all the atoms of an egd, if it has such: one of all atoms, or else a tree of
/// pairs. The facts of a match then all have link keys that connect them.
pub(super) fn joins<'a>(egd: &'a Egd, target: &Target) -> Option<Vec<Join<'a>>> {
    let (body, tables) = (&egd.body, &target.scenario.tables);
    let join = |atoms: Vec<usize>| {
        let is_shared = |term: &&Term| {
            matches!(term, Term::Variable(_))
                && atoms.iter().all(|&it| body[it].terms.contains(term))
        };
        let variables: Vec<&Term> = body[atoms[0]].terms.iter().filter(is_shared).collect();
        (!variables.is_empty()).then_some(Join {
            atoms,
            variables,
            sides: None,
        })
    };
    if body.len() == 1 {
        return Some(Vec::new());
    }
    if let Some(all) = join((0..body.len()).collect()) {
        return Some(vec![all]);
    }
    // Facts with one invented value are together anyway, so such a join makes no set larger.
    let rank = |Join {
                    atoms, variables, ..
                }: &Join| {
        let cells = positions::occurrences(std::slice::from_ref(&body[atoms[0]]));
        let mut joined = cells.filter(|(_, term)| variables.contains(term));
        let is_surrogate = |cell| positions::column(tables, cell).ty == ColumnType::Surrogate;
        (joined.any(|(cell, _)| is_surrogate(cell)), variables.len())
    };
    let (mut tree, mut open, mut last) = (Vec::new(), Vec::new(), 0);
    let mut waiting = Vec::from_iter(1..body.len());
    while !waiting.is_empty() {
        open.extend(waiting.iter().filter_map(|&atom| {
            join(vec![last, atom]).or_else(|| computed_join(egd, [last, atom], target))
        }));
        let best: Join = open.remove((0..open.len()).max_by_key(|&it| rank(&open[it]))?);
        last = best.atoms[1];
        waiting.retain(|&atom| atom != last);
        open.retain(|other| other.atoms[1] != last);
        tree.push(best);
    }
    Some(tree)
}

pub(super) fn agreements(stage: &Stage, target: &Target, part: &Part) -> Vec<Agreement> {
    let of_fds = (stage.determinants.iter()).map(|it| vec![(it.relation, it.lhs.clone())]);
    let egds = part.egds.iter().map(|&egd| &target.scenario.egds[egd]);
    let of_egds = egds.flat_map(|egd| {
        let joins = joins(egd, target).into_iter().flatten();
        joins.filter(|it| it.sides.is_none()).map(
            move |Join {
                      atoms, variables, ..
                  }| {
                let sites = atoms.into_iter().map(|atom| {
                    let atom = &egd.body[atom];
                    let column =
                        |variable: &&Term| atom.terms.iter().position(|it| it == *variable);
                    let columns = variables.iter().filter_map(column).collect();
                    (stage.relation_of(atom.table), columns)
                });
                sites.collect()
            },
        )
    });
    let of_limits = stage.limits.iter().filter_map(|&(limit, relation)| {
        let limit = &target.scenario.limits[limit];
        (stage.counts_by_handle(limit, relation).is_none())
            .then(|| vec![(relation, limit.lhs.clone())])
    });
    let agreement = |sites: Vec<(RelationId, Vec<usize>)>| {
        let (relation, columns) = &sites[0];
        let classes = columns.iter().map(|&it| stage.class_at(*relation, it));
        Agreement {
            classes: classes.collect(),
            sites,
        }
    };
    of_fds
        .chain(of_egds)
        .chain(of_limits)
        .map(agreement)
        .collect()
}

pub(super) fn computed_keys(stage: &Stage, target: &Target, part: &Part) -> Vec<ComputedKey> {
    let mut keys = Vec::new();
    let egds = part.egds.iter().map(|&egd| &target.scenario.egds[egd]);
    for egd in egds.filter(|_| !part.is_one_unit) {
        for Join { atoms, sides, .. } in joins(egd, target).into_iter().flatten() {
            for (atom, formula) in atoms.into_iter().zip(sides.into_iter().flatten()) {
                let atom = &egd.body[atom];
                let column = |it| {
                    atom.terms
                        .iter()
                        .position(|term| *term == Term::Variable(it))
                };
                keys.push(ComputedKey {
                    number: keys.len() / 2,
                    formula: formula.clone(),
                    relation: stage.relation_of(atom.table),
                    columns: formula.variables().filter_map(column).collect(),
                });
            }
        }
    }
    keys
}

impl ComputedKey {
    pub(super) fn space(&self, stage: &Stage) -> u64 {
        (stage.agreements.len() + stage.classes.len() + self.number) as u64
    }

    /// The columns of `block` that it is computed from, once for each link key that this gives.
    pub(super) fn inputs(&self, stage: &Stage, block: &Block) -> Vec<Vec<usize>> {
        let class = stage.class_at(self.relation, self.columns[0]);
        if !stage.classes[class].is_late() {
            let atoms =
                (0..block.atoms.len()).filter(|&it| block.atoms[it].relation == self.relation);
            let inputs = |atom| {
                self.columns
                    .iter()
                    .map(|&it| block.value_column(atom, it))
                    .collect()
            };
            return atoms.filter_map(inputs).collect();
        }
        let slots = block.slots.iter().filter(|slot| {
            let column = &stage.relations[block.atoms[slot.cell.0].relation].columns[slot.cell.1];
            slot.class == class
                && common_type(&column.storage, &self.formula.inputs[0].data_type).is_some()
        });
        let columns = slots.filter_map(|slot| slot.source.value_column());
        columns.map(|column| vec![column]).collect()
    }
}

impl Stage {
    /// Whether [`Evidence`] could lead to link keys that make smaller sets.
    pub fn has_choice_of_links(&self) -> bool {
        let is_late = |&class: &ClassId| self.classes[class].is_late();
        (self.agreements.iter()).any(|it| it.classes.len() > 1 && it.classes.iter().any(is_late))
    }

    /// All blocks of a run must be given the same `evidence`.
    pub fn link_keys(&self, block: &Block, evidence: &IndexVec<ClassId, Evidence>) -> Vec<LinkKey> {
        let mut keys = block.computed_keys.clone();
        for (space, agreement) in self.agreements.iter().enumerate() {
            let class = |place: usize| agreement.classes[place];
            let (late, fixed): (Vec<usize>, Vec<usize>) = (0..agreement.classes.len())
                .partition(|&it| self.classes[class(it)].is_late() && !evidence[class(it)].settled);
            let distinct = |&place: &usize| evidence[class(place)].distinct;
            let tuples = fixed.iter().map(distinct).fold(1, usize::saturating_mul);
            let best = late.iter().copied().rev().max_by_key(distinct);
            if let Some(place) = best.filter(|it| fixed.is_empty() || distinct(it) / 4 > tuples) {
                let space = (self.agreements.len() + class(place).index()) as u64;
                let slots = block.slots.iter().filter(|it| it.class == class(place));
                for column in slots.filter_map(|slot| slot.source.key_column()) {
                    let columns = vec![column];
                    index_or_push(&mut keys, LinkKey { space, columns });
                }
                continue;
            }
            // A fact with an unknown in a fixed column only meets facts that share that unknown.
            for (relation, columns) in &agreement.sites {
                for atom in block.atoms.iter().filter(|atom| atom.relation == *relation) {
                    let column = |&place: &usize| {
                        block.slots[atom.cells[columns[place]]?].source.key_column()
                    };
                    if let Some(columns) = fixed.iter().map(column).collect() {
                        let space = space as u64;
                        index_or_push(&mut keys, LinkKey { space, columns });
                    }
                }
            }
        }
        // Rows that come with their labels leave with them, so all that have one must see it change.
        for slot in &block.slots {
            let is_shared = matches!(slot.source, Source::Shared { .. });
            let is_merged = is_shared && self.classes[slot.class].equated;
            if let Some(column) = slot.source.key_column().filter(|_| is_merged) {
                let space = (self.agreements.len() + slot.class.index()) as u64;
                let columns = vec![column];
                index_or_push(&mut keys, LinkKey { space, columns });
            }
        }
        keys
    }
}
