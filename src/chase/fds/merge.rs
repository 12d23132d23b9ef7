//! The second half of an FD's step: equates what facts with one key determine, a column at a time.

use std::hint::select_unpredictable;

use super::Pair;
use crate::analysis::{BlockId, Determinant, RelationId};
use crate::chase::agenda::Agenda;
use crate::chase::assignments::Assignments;
use crate::chase::ids::{EMPTY, Fact, Node};
use crate::chase::instance::Instance;
use crate::chase::journal::{Dependency, Step};
use crate::chase::values::{Meeting, Values};
use crate::error::Result;
use crate::index::{Idx, IndexVec};
use crate::rows::{extend_where, warm};
use crate::threads;

const BATCH: usize = 512;
const CACHED_CELLS: usize = 1 << 19;
/// Fewer pairs than this are not worth a thread.
const SHARED_PAIRS: usize = 1 << 15;

/// One column's part of a step. Its buffers are kept for the next.
#[derive(Default)]
pub struct Merge {
    column: usize,
    fd: Option<usize>,
    /// The column's cells, on loan.
    cells: Vec<Node>,
    /// The cells of a batch of pairs, and those in which both have a node.
    meetings: Vec<Meeting>,
    met: Vec<Meeting>,
    /// Whether the column is in a left-hand side, and if so the leaders whose empty cell was filled.
    is_read: bool,
    filled: Vec<Fact>,
    clashes: Vec<Meeting>,
    /// All meetings, for `EXPLAIN ROW`.
    traced: Option<Vec<Meeting>>,
}

impl Instance<'_> {
    /// `pairs` are in the order of their second facts.
    pub(super) fn merge_pairs(
        &mut self,
        determinant: &Determinant,
        pairs: &[Pair],
        merges: &mut Vec<Merge>,
    ) -> Result<()> {
        let (stage, relation) = (self.stage, determinant.relation);
        // The cells of a key are equal already, but a later conflict must change both or neither.
        let is_joined = |&&column: &&usize| {
            let class = &stage.classes[stage.class_at(relation, column)];
            determinant.is_key && class.equated && class.has_constants
        };
        let key_cells = determinant
            .lhs
            .iter()
            .filter(is_joined)
            .map(|&it| (it, determinant.declared));
        let determined = determinant
            .rhs
            .iter()
            .map(|&(column, fd)| (column, Some(fd)));
        let mut count = 0;
        for (column, fd) in determined.chain(key_cells) {
            merges.resize_with(merges.len().max(count + 1), Merge::default);
            let merge = &mut merges[count];
            (merge.column, merge.fd) = (column, fd);
            merge.is_read = stage.readers(relation, column).next().is_some();
            merge.traced = self.journal.history.is_some().then(Vec::new);
            merge.cells = std::mem::take(&mut self.relations[relation].columns_mut()[column]);
            count += 1;
        }
        let (merges, supervisor, blocks) = (&mut merges[..count], self.supervisor, &self.blocks);
        let threads = if pairs.len() < SHARED_PAIRS {
            1
        } else {
            supervisor.threads()
        };
        let tasks = merges
            .iter_mut()
            .map(|it| (stage.class_at(relation, it.column), it));
        threads::by_owner(threads, &mut self.classes, tasks, |values, merge| {
            merge.run(values, pairs, blocks);
            supervisor.check(0)
        })?;
        merges
            .iter_mut()
            .for_each(|merge| self.note_merge(relation, merge));
        Ok(())
    }

    fn note_merge(&mut self, relation: RelationId, merge: &mut Merge) {
        let (stage, column) = (self.stage, merge.column);
        self.relations[relation].columns_mut()[column] = std::mem::take(&mut merge.cells);
        let dependency = merge.fd.map_or(Dependency::Sameness, Dependency::Fd);
        let step = |Meeting { fact, nodes }| Step {
            dependency,
            relation,
            fact,
            column,
            nodes,
        };
        self.journal
            .clashes
            .extend(merge.clashes.drain(..).map(step));
        if let (Some(history), Some(traced)) = (&mut self.journal.history, merge.traced.take()) {
            history
                .steps
                .extend(traced.into_iter().map(|it| (step(it), Vec::new())));
        }
        self.note_changes(stage.class_at(relation, column));
        for fact in merge.filled.drain(..) {
            for reader in stage.readers(relation, column) {
                self.agenda.show_again(Agenda::of_determinant(reader), fact);
            }
        }
    }
}

impl Merge {
    fn run(
        &mut self,
        values: &mut Values,
        pairs: &[Pair],
        blocks: &IndexVec<BlockId, Assignments>,
    ) {
        let cells = &mut self.cells[..];
        for pairs in pairs.chunks(BATCH) {
            // Facts come in order, so those of a mapping that leaves this column out come together.
            let span = &cells[pairs[0].1.index()..=pairs[pairs.len() - 1].1.index()];
            if span.len() <= 8 * pairs.len()
                && span.iter().fold(EMPTY.0, |all, it| all & it.0) == EMPTY.0
            {
                continue;
            }
            if cells.len() > CACHED_CELLS {
                warm(pairs.iter().map(|&(leader, _)| cells[leader.index()].0));
            }
            self.meetings.clear();
            self.meetings.extend(pairs.iter().map(|&(leader, fact)| {
                let nodes = [cells[leader.index()], cells[fact.index()]];
                cells[leader.index()] = select_unpredictable(nodes[0] == EMPTY, nodes[1], nodes[0]);
                Meeting {
                    fact: leader,
                    nodes,
                }
            }));
            let meetings = || {
                self.meetings
                    .iter()
                    .map(|it| (*it, it.nodes.map(|node| node != EMPTY)))
            };
            if self.is_read {
                extend_where(
                    &mut self.filled,
                    meetings().map(|(it, [a, b])| (it.fact, !a & b)),
                );
            }
            self.met.clear();
            extend_where(&mut self.met, meetings().map(|(it, [a, b])| (it, a & b)));
            if let Some(traced) = &mut self.traced {
                traced.extend_from_slice(&self.met);
            }
            values.unite_all(&self.met, blocks, &mut self.clashes);
        }
    }
}
