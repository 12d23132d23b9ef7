//! The indexes of one unit.

use crate::index::Idx;

crate::index::index_types! {
    /// One value that an assignment or a rule gave, among those of its class.
    Node;
    /// A row under construction, among those of its relation.
    Fact;
    /// Equal values of a keyed class have the same.
    ValueId;
    /// What wants to see new and changed facts: a determinant, or the rules on one relation.
    Reader;
}

/// A cell without a node: an unknown that is nowhere else.
pub const EMPTY: Node = Node::NONE;
