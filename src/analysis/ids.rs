//! The indexes of a plan. Tables, columns, mappings and FDs keep their numbers in the scenario.

crate::index::index_types! {
    StageId;
    /// A class whose unknowns go from stage to stage.
    SharedId;
    /// A table of a stage.
    RelationId;
    /// A class of a stage.
    ClassId;
    /// A determinant of a stage. They are applied in this order.
    DeterminantId;
    /// A block of a stage.
    BlockId;
    /// A slot of a block.
    SlotId;
    /// A variable or a constant of a target rule.
    VariableId;
}

/// A block among those of all stages.
pub type RouteId = (StageId, BlockId);
