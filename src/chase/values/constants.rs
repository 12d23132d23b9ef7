//! Which nodes of a class are constants, and their values.

use std::hint::select_unpredictable;
use std::ops::Range;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use hashbrown::HashMap;

use crate::chase::ids::{EMPTY, Node, ValueId};
use crate::error::Result;
use crate::index::Idx;
use crate::rows::{Column, Dictionary, LargeColumn, NONE, Offset, warm};

/// The node was given as a constant.
const KNOWN: u8 = 1;
/// The highest-ranked constants of the root's group differ, so that it counts as an unknown.
const TIED: u8 = 2;
/// Different constants have met in the root's group.
const CONFLICTED: u8 = 4;

/// The nodes that were *given* a constant or a NULL come first.
pub struct Constants {
    /// One row for each given node or, in a keyed class, for each distinct constant.
    pool: LargeColumn,
    states: Vec<u8>,
    given: usize,
    has_nulls: bool,
    /// Only in a keyed class.
    ids: Option<Ids>,
    /// The nodes that tied, each with its row in the pool.
    ties: HashMap<Node, u32>,
}

/// Two roots have the same id exactly if they are the same value. A constant's id is its pool row.
struct Ids {
    of: Vec<ValueId>,
    count: u32,
}

impl Ids {
    fn next(&mut self) -> ValueId {
        self.count += 1;
        ValueId(self.count - 1)
    }
}

impl Constants {
    /// `ids` has the row in `pool` of each given node, or none for a NULL.
    pub(in crate::chase) fn keyed(pool: LargeColumn, mut ids: Vec<ValueId>, nodes: usize) -> Self {
        let (given, has_nulls) = (ids.len(), ids.contains(&ValueId::NONE));
        let mut states = Vec::with_capacity(nodes);
        states.extend(ids.iter().map(|&id| u8::from(id != ValueId::NONE)));
        states.resize(nodes, 0);
        let mut count = pool.len() as u32;
        for id in ids.iter_mut().take_while(|_| has_nulls) {
            let is_null = *id == ValueId::NONE;
            *id = select_unpredictable(is_null, ValueId(count), *id);
            count += u32::from(is_null);
        }
        let end = count + (nodes - given) as u32;
        ids.extend((count..end).map(ValueId));
        Self {
            pool,
            states,
            given,
            has_nulls,
            ids: Some(Ids {
                of: ids,
                count: end,
            }),
            ties: HashMap::new(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.states.len()
    }

    pub fn given(&self) -> usize {
        self.given
    }

    /// Whether some node was given a NULL.
    pub fn has_nulls(&self) -> bool {
        self.has_nulls
    }

    /// Whether every root is a constant, so that its state need not be read.
    pub(super) fn are_all(&self) -> bool {
        self.given == self.len() && !self.has_nulls && self.ties.is_empty()
    }

    pub(super) fn push_unknown(&mut self) {
        self.states.push(0);
        if let Some(ids) = &mut self.ids {
            let id = ids.next();
            ids.of.push(id);
        }
    }

    #[inline]
    pub fn is_constant(&self, root: Node) -> bool {
        self.states[root.index()] & (KNOWN | TIED) == KNOWN
    }

    /// Whether the node itself was given as a constant, whatever became of its group.
    #[inline]
    pub fn was_constant(&self, node: Node) -> bool {
        self.states[node.index()] & KNOWN != 0
    }

    /// Whether a root is a constant that has met no other.
    #[inline]
    pub(super) fn is_undisputed(&self, root: Node) -> bool {
        self.states[root.index()] == KNOWN
    }

    pub fn is_conflicted(&self, root: Node) -> bool {
        self.states[root.index()] & CONFLICTED != 0
    }

    /// Notes a union, which is a `clash` if it met different constants.
    #[inline]
    pub(super) fn merge(&mut self, winner: Node, loser: Node, clash: bool) {
        self.states[winner.index()] |=
            (self.states[loser.index()] & CONFLICTED) | (CONFLICTED * u8::from(clash));
    }

    /// Makes an unknown of a root that is a constant.
    #[cold]
    pub(super) fn tie(&mut self, root: Node) {
        self.ties.insert(root, self.pool_row(root));
        self.states[root.index()] |= TIED;
        if let Some(ids) = &mut self.ids {
            ids.of[root.index()] = ids.next();
        }
    }

    /// Where the pool has the constant that `node` was given as.
    #[inline]
    fn pool_row(&self, node: Node) -> u32 {
        match &self.ids {
            Some(_) if self.states[node.index()] & TIED != 0 => self.ties[&node],
            Some(ids) => ids.of[node.index()].0,
            None => node.0,
        }
    }

    /// The constant that `node` was given as, as a row of a column.
    pub fn given_as(&self, node: Node) -> (&LargeColumn, usize) {
        (&self.pool, self.pool_row(node) as usize)
    }

    /// The constant that `node` was given as.
    pub fn bytes(&self, node: Node) -> &[u8] {
        self.pool.value(self.pool_row(node) as usize)
    }

    /// The id of the constant that `node` was given as, in a keyed class.
    pub fn given_id(&self, node: Node) -> ValueId {
        ValueId(self.pool_row(node))
    }

    /// Whether two roots are the same constant.
    #[inline(always)]
    pub fn are_equal(&self, a: Node, b: Node) -> bool {
        self.is_constant(a)
            && self.is_constant(b)
            && match &self.ids {
                Some(ids) => ids.of[a.index()] == ids.of[b.index()],
                None => self.pool.equals(a.index(), &self.pool, b.index()),
            }
    }

    /// Whether the nodes of each pair were given the same constant, in a class that is not keyed.
    pub(super) fn are_all_equal(&self, pairs: impl Iterator<Item = [Node; 2]> + Clone) -> bool {
        const BATCH: usize = 128;
        if !(self.are_all() || pairs.clone().flatten().all(|node| self.is_undisputed(node))) {
            return false;
        }
        let mut pairs = pairs.peekable();
        while pairs.peek().is_some() {
            let (mut a, mut b, mut same, mut count) = ([0; BATCH], [0; BATCH], [true; BATCH], 0);
            for pair in pairs.by_ref().take(BATCH) {
                [a[count], b[count]] = pair.map(|node| node.0);
                count += 1;
            }
            (self.pool).compare(&a[..count], &self.pool, &b[..count], &mut same[..count]);
            if same != [true; BATCH] {
                return false;
            }
        }
        true
    }

    /// Brings the states of these nodes into the cache.
    pub(super) fn warm(&self, nodes: &[Node]) {
        warm(nodes.iter().map(|node| self.states[node.index()].into()));
    }

    /// A bound on the ids of a keyed class.
    pub fn id_count(&self) -> u32 {
        self.ids.as_ref().map_or(0, |ids| ids.count)
    }

    /// The id of a root in a keyed class, or none for an empty cell.
    #[inline]
    pub fn id(&self, root: Node) -> ValueId {
        let id = self.ids.as_ref().and_then(|ids| ids.of.get(root.index()));
        id.copied().unwrap_or(ValueId::NONE)
    }

    /// Appends [`Self::id`] of each root.
    pub(super) fn extend_ids(&self, roots: &[Node], out: &mut Vec<ValueId>) {
        let ids = self.ids.as_ref().map_or(&[][..], |ids| &ids.of);
        let Some(last) = ids.len().checked_sub(1) else {
            return out.resize(out.len() + roots.len(), ValueId::NONE);
        };
        let id = |&root: &Node| {
            select_unpredictable(root == EMPTY, ValueId::NONE, ids[last.min(root.index())])
        };
        out.extend(roots.iter().map(id));
    }

    /// Whether an id of a keyed class is that of a constant.
    #[inline]
    pub fn is_constant_id(&self, id: ValueId) -> bool {
        id.index() < self.pool.len()
    }

    /// A bound on the ids that are those of constants.
    pub fn constant_ids(&self) -> u32 {
        self.pool.len() as u32
    }

    /// The constant that has this id, as a row of a column.
    pub fn with_id(&self, id: ValueId) -> (&LargeColumn, usize) {
        (&self.pool, id.index())
    }

    /// The constants that have these ids.
    pub(in crate::chase) fn gather_ids(
        &self,
        ids: impl Iterator<Item = ValueId>,
        data_type: &DataType,
    ) -> Result<ArrayRef> {
        (self.pool).gather(&Vec::from_iter(ids.map(|id| id.0)), data_type)
    }

    /// `root` if it is a constant, and otherwise an empty cell.
    #[inline]
    fn constant(&self, root: Node) -> Node {
        let state = self
            .states
            .get(root.index().min(self.len().wrapping_sub(1)));
        select_unpredictable(
            state.is_some_and(|it| it & (KNOWN | TIED) == KNOWN),
            root,
            EMPTY,
        )
    }

    pub fn count_unknowns(&self, roots: &[Node]) -> usize {
        match (self.given, self.are_all()) {
            (0, _) => roots.len(),
            (_, true) => roots.iter().filter(|&&root| root == EMPTY).count(),
            _ => roots
                .iter()
                .filter(|&&it| self.constant(it) == EMPTY)
                .count(),
        }
    }

    /// The constant of each root, and NULL for unknowns and empty cells.
    pub(in crate::chase) fn gather(
        &self,
        roots: &[Node],
        data_type: &DataType,
    ) -> Result<ArrayRef> {
        let mut rows: Vec<u32> = match self.are_all() {
            true => roots.iter().map(|root| root.0).collect(),
            false => roots.iter().map(|&root| self.constant(root).0).collect(),
        };
        if let Some(ids) = &self.ids {
            (rows.iter_mut())
                .for_each(|row| *row = ids.of.get(*row as usize).map_or(NONE, |id| id.0));
        }
        self.pool.gather(&rows, data_type)
    }

    pub(super) fn memory(&self) -> usize {
        let ids = self.ids.as_ref().map_or(0, |ids| ids.of.capacity() * 4);
        self.pool.memory() + self.states.capacity() + ids + self.ties.capacity() * 9
    }
}

/// Takes in the values of the given nodes.
pub enum ConstantsBuilder {
    Plain(LargeColumn),
    Keyed {
        dictionary: Box<Dictionary>,
        rows: Vec<u32>,
        /// The cells of a large class, until the first have shown how many are distinct.
        unsized_cells: Option<usize>,
    },
}

const LARGE: usize = 1 << 16;

impl ConstantsBuilder {
    /// Makes room for `cells` values of this `width` that take `bytes`.
    pub fn new(keyed: bool, width: usize, cells: usize, bytes: usize) -> Self {
        let (mut pool, is_unsized) = (LargeColumn::new(width), keyed && cells > LARGE);
        if !is_unsized {
            pool.reserve(cells, bytes);
        }
        match keyed {
            false => Self::Plain(pool),
            true => Self::Keyed {
                dictionary: Box::new(Dictionary::new(pool, cells.min(LARGE))),
                rows: Vec::with_capacity(cells),
                unsized_cells: is_unsized.then_some(cells),
            },
        }
    }

    pub fn extend<O: Offset>(&mut self, column: &Column<O>, range: Range<usize>) {
        match self {
            Self::Plain(pool) => pool.extend(column, range),
            Self::Keyed {
                dictionary,
                rows,
                unsized_cells,
            } => {
                dictionary.intern(column, range, rows);
                if let Some(cells) = unsized_cells.take_if(|_| rows.len() >= LARGE) {
                    // In a large set most keys link two cells or more.
                    dictionary.reserve(dictionary.estimate_distinct(rows.len()).min(cells / 2));
                }
            }
        }
    }

    /// Unknowns follow the given nodes, up to `nodes` in all.
    pub fn finish(self, nodes: usize) -> Constants {
        let pool = match self {
            Self::Keyed {
                dictionary, rows, ..
            } => {
                return Constants::keyed(
                    dictionary.values,
                    rows.into_iter().map(ValueId).collect(),
                    nodes,
                );
            }
            Self::Plain(pool) => pool,
        };
        let mut states = Vec::with_capacity(nodes);
        match pool.has_nulls() {
            true => states.extend((0..pool.len()).map(|row| u8::from(pool.is_valid(row)))),
            false => states.resize(pool.len(), KNOWN),
        }
        let has_nulls = states.contains(&0);
        states.resize(nodes, 0);
        Constants {
            given: pool.len(),
            pool,
            states,
            has_nulls,
            ids: None,
            ties: HashMap::new(),
        }
    }
}
