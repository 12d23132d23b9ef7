//! The second half of an FD's step: equates what facts with one key determine, a column at a time.

use std::hint::select_unpredictable;

use super::facts::EMPTY;
use super::instance::{Assignments, Dependency, Instance, Step};
use super::threads;
use super::values::{Meeting, Values};
use crate::analysis::Determinant;
use crate::error::Result;
use crate::rows::{extend_where, warm};

const BATCH: usize = 512;
const CACHED_CELLS: usize = 1 << 19;
/// Fewer pairs than this are not worth a thread.
const SHARED_PAIRS: usize = 1 << 15;

/// Buffers that are kept from one step to the next.
pub type Merges = Vec<Merge>;

/// One column's part of a step.
#[derive(Default)]
pub struct Merge {
    column: usize,
    class: usize,
    fd: usize,
    cells: Vec<u32>,
    /// The cells of a batch of pairs, and those in which both have a node.
    meetings: Vec<Meeting>,
    met: Vec<Meeting>,
    /// Whether the column is in a left-hand side, and if so the leaders whose empty cell was filled.
    is_read: bool,
    filled: Vec<u32>,
    clashes: Vec<Meeting>,
    /// All meetings, for `EXPLAIN ROW`.
    traced: Vec<Meeting>,
}

/// What all columns of a step share.
struct Context<'a> {
    /// A leader and a fact with the same key, in the order of the facts.
    pairs: &'a [(u32, u32)],
    /// The assignments, if any has a priority.
    ranked: Option<&'a [Assignments]>,
    traced: bool,
}

impl Instance<'_> {
    pub fn merge_pairs(
        &mut self,
        determinant: &Determinant,
        pairs: &[(u32, u32)],
        merges: &mut Merges,
    ) -> Result<()> {
        let (component, relation) = (self.component, determinant.relation);
        // The cells of a key are equal already, but a later conflict must change both or neither.
        let key_cells = (determinant.lhs.iter())
            .filter(|&&column| {
                let class = &component.classes[component.class_at(relation, column)];
                determinant.is_key && class.equated && (class.has_constants || class.in_rules)
            })
            .map(|&column| (column, determinant.declared.unwrap_or(usize::MAX)));
        let mut count = 0;
        for (column, fd) in determinant.rhs.iter().copied().chain(key_cells) {
            merges.resize_with(merges.len().max(count + 1), Merge::default);
            let merge = &mut merges[count];
            (merge.column, merge.class, merge.fd) =
                (column, component.class_at(relation, column), fd);
            merge.is_read = component.readers(relation, column).next().is_some();
            merge.cells = std::mem::take(&mut self.relations[relation].cells[column]);
            count += 1;
        }
        let (merges, supervisor) = (&mut merges[..count], self.supervisor);
        let context = Context {
            pairs,
            ranked: self.ranked.then_some(&self.blocks),
            traced: self.history.is_some(),
        };
        if pairs.len() < SHARED_PAIRS {
            for merge in &mut *merges {
                merge.run(&mut self.classes[merge.class], &context);
            }
        } else {
            let tasks = merges.iter_mut().map(|merge| (merge.class, merge));
            let checks = threads::by_class(
                supervisor.threads(),
                &mut self.classes,
                tasks,
                |values, merge| supervisor.check(0).map(|()| merge.run(values, &context)),
            );
            checks.into_iter().collect::<Result<()>>()?;
        }
        merges
            .iter_mut()
            .for_each(|merge| self.note_merge(relation, merge));
        Ok(())
    }

    fn note_merge(&mut self, relation: usize, merge: &mut Merge) {
        let (component, column) = (self.component, merge.column);
        self.relations[relation].cells[column] = std::mem::take(&mut merge.cells);
        let step = |Meeting { fact, nodes }| Step {
            dependency: Dependency::Fd(merge.fd),
            relation,
            fact,
            column,
            nodes,
        };
        self.clashes.extend(merge.clashes.drain(..).map(step));
        if let Some(history) = &mut self.history {
            history.steps.extend(merge.traced.drain(..).map(step));
        }
        self.note_changes(merge.class);
        for other in component
            .readers(relation, column)
            .filter(|_| !merge.filled.is_empty())
        {
            (merge.filled.iter()).for_each(|&fact| self.backlogs[other].push(fact));
            self.dirty.insert(other);
        }
        merge.filled.clear();
    }
}

impl Merge {
    fn run(&mut self, values: &mut Values, context: &Context) {
        let priority = context
            .ranked
            .map(|blocks| move |block: usize, row| blocks[block].priority(row));
        let cells = &mut self.cells[..];
        for pairs in context.pairs.chunks(BATCH) {
            // Facts come in order, so those of a mapping that leaves this column out come together.
            let span = &cells[pairs[0].1 as usize..=pairs[pairs.len() - 1].1 as usize];
            if span.len() <= 8 * pairs.len()
                && span.iter().fold(EMPTY, |all, cell| all & cell) == EMPTY
            {
                continue;
            }
            if cells.len() > CACHED_CELLS {
                warm(pairs.iter().map(|&(leader, _)| cells[leader as usize]));
            }
            self.meetings.clear();
            self.meetings.extend(pairs.iter().map(|&(leader, fact)| {
                let nodes = [cells[leader as usize], cells[fact as usize]];
                cells[leader as usize] =
                    select_unpredictable(nodes[0] == EMPTY, nodes[1], nodes[0]);
                Meeting {
                    fact: leader,
                    nodes,
                }
            }));
            if self.is_read {
                let fills = self.meetings.iter().map(|&Meeting { fact, nodes }| {
                    (fact, (nodes[0] == EMPTY) & (nodes[1] != EMPTY))
                });
                extend_where(&mut self.filled, fills);
            }
            self.met.clear();
            let both = |meeting: &Meeting| {
                (
                    *meeting,
                    (meeting.nodes[0] != EMPTY) & (meeting.nodes[1] != EMPTY),
                )
            };
            extend_where(&mut self.met, self.meetings.iter().map(both));
            if context.traced {
                self.traced.extend_from_slice(&self.met);
            }
            values.union_all(&self.met, priority.as_ref(), &mut self.clashes);
        }
    }
}
