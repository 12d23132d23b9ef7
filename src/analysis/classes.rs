//! Classes of positions. A value never leaves its class, so the kernel numbers each on its own.

use arrow::datatypes::DataType;
use petgraph::unionfind::UnionFind;

use super::positions::{self, PerPosition, Position, occurrences, positions_of};
use crate::model::{ColumnType, HeadTerm, Scenario, Term, common_type};

/// Positions that existentials or the variables of target rules connect.
#[derive(Debug, Clone, Default)]
pub struct Class {
    /// Some dependency can equate its cells with other cells.
    pub equated: bool,
    /// Some mapping puts constants in it.
    pub has_constants: bool,
    /// It has an existential or a `SURROGATE` column, so not all its unknowns are plain NULLs.
    pub has_invented: bool,
    /// A target rule joins, copies or tests its values.
    pub in_rules: bool,
    /// Its values are looked up, so equal ones must get one number.
    pub keyed: bool,
    /// Its unknowns need labels.
    pub labelled: bool,
}

impl Class {
    /// Whether an unknown in this class may turn into a constant during the chase.
    pub fn is_late(&self) -> bool {
        self.equated && self.has_constants
    }
}

pub struct Classes {
    pub of: PerPosition<usize>,
    pub all: Vec<Class>,
}

impl Classes {
    /// Sets every flag that follows from the rules; keys and labels are the caller's to add.
    pub fn new(scenario: &Scenario) -> Self {
        let mut of = PerPosition::new(&scenario.tables, |_, _| 0);
        let mut sets = UnionFind::new(of.values.len());
        let ruled = rule_links(scenario);
        let shared = positions::existentials(scenario).map(|(_, cells)| cells);
        for cells in shared.chain(ruled.iter().cloned()) {
            for pair in cells.windows(2) {
                sets.union(of.number(pair[0]), of.number(pair[1]));
            }
        }
        let mut all = Vec::new();
        let mut numbers = vec![None; of.values.len()];
        for (class, root) in of.values.iter_mut().zip(sets.into_labeling()) {
            *class = *numbers[root].get_or_insert_with(|| {
                all.push(Class::default());
                all.len() - 1
            });
        }
        for (&class, equated) in of.values.iter().zip(positions::equated(scenario).values) {
            all[class].equated |= equated;
        }
        for (cell, term) in scenario.mappings.iter().flat_map(|m| occurrences(&m.head)) {
            all[of[cell]].has_constants |= matches!(term, HeadTerm::Value(_));
        }
        for cell in positions::existentials(scenario).flat_map(|(_, cells)| cells) {
            all[of[cell]].has_invented = true;
        }
        for (&class, column) in of
            .values
            .iter()
            .zip(scenario.tables.iter().flat_map(|table| &table.columns))
        {
            all[class].has_invented |= column.ty == ColumnType::Surrogate;
        }
        for &cell in ruled.iter().flatten() {
            let class = &mut all[of[cell]];
            (class.in_rules, class.keyed, class.labelled) = (true, true, true);
        }
        Self { of, all }
    }

    pub fn at(&self, position: Position) -> &Class {
        &self.all[self.of[position]]
    }

    /// The type in which each position's values are chased: one that INT and BIGINT columns of a
    /// class, say, have in common, so that equal values are equal bytes.
    pub fn storage_types(&self, scenario: &Scenario) -> PerPosition<DataType> {
        let declared = PerPosition::new(&scenario.tables, |_, column| column.ty.clone());
        let mut widest: Vec<Vec<DataType>> = vec![Vec::new(); self.all.len()];
        for (ty, &class) in declared.values.iter().zip(&self.of.values) {
            let ColumnType::Scalar(own) = ty else {
                continue;
            };
            let mut kinds = widest[class].iter_mut();
            match kinds.find_map(|kind| Some((common_type(kind, own)?, kind))) {
                Some((wider, kind)) => *kind = wider,
                None => widest[class].push(own.clone()),
            }
        }
        PerPosition::new(&scenario.tables, |position, column| {
            let own = column.ty.data_type();
            let mut kinds = widest[self.of[position]].iter();
            kinds
                .find(|kind| common_type(kind, own).is_some())
                .unwrap_or(own)
                .clone()
        })
    }
}

/// The positions of each term that matters to a target rule. A variable or an existential that
/// occurs once matches anything, and does not.
fn rule_links(scenario: &Scenario) -> Vec<Vec<Position>> {
    let tgds = scenario
        .tgds
        .iter()
        .map(|tgd| [&tgd.body[..], &tgd.head].concat());
    let egds = scenario.egds.iter().map(|egd| egd.body.clone());
    let mut links = Vec::new();
    for atoms in tgds.chain(egds) {
        let mut seen = hashbrown::HashSet::new();
        for (cell, term) in occurrences(&atoms) {
            match term {
                Term::Constant(_) => links.push(vec![cell]),
                Term::Omitted => {}
                _ if seen.insert(term) => {
                    links.extend(Some(positions_of(&atoms, term)).filter(|cells| cells.len() > 1));
                }
                _ => {}
            }
        }
    }
    links.extend(
        scenario
            .egds
            .iter()
            .flat_map(positions::equalities)
            .map(|(cells, _)| cells),
    );
    links
}
