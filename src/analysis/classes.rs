//! Classes of positions. A value never leaves its class, so the kernel numbers each on its own.

use arrow::datatypes::DataType;
use petgraph::unionfind::UnionFind;

use super::ids::SharedId;
use super::positions::{self, PerPosition, Position, occurrences, positions_of};
use super::reach::Reach;
use crate::model::{ColumnType, Criterion, Policy, Scenario, Term, common_type};

/// Positions that existentials or the variables of target rules connect. In a stage, the flags speak
/// of that stage's tables alone.
#[derive(Debug, Clone, Default)]
pub struct Class {
    /// Some dependency can equate its cells with other cells.
    pub equated: bool,
    /// A key or a join depends on which of its cells are equal.
    pub read: bool,
    pub has_constants: bool,
    /// Not all its unknowns are plain NULLs.
    pub has_invented: bool,
    /// A target rule joins, copies or tests its values.
    pub in_rules: bool,
    /// It has a column in a table that a target tgd reads or writes.
    pub beside_tgds: bool,
    /// Its values are looked up, so equal ones must get one number.
    pub keyed: bool,
    /// Its unknowns need labels.
    pub labelled: bool,
    /// What becomes of a group of equated cells that has several constants.
    pub policy: Policy,
    /// Some of its unknowns are in several blocks.
    pub shared: Option<SharedId>,
    /// The column that names it in a warning about over-merging, if it can get one.
    pub watched: Option<String>,
}

impl Class {
    /// Whether a cell's value can change to one that another assignment was given: a constant, or
    /// a shared unknown that a key reads.
    pub fn is_late(&self) -> bool {
        self.equated && (self.has_constants || (self.read && self.shared.is_some()))
    }

    /// Whether a cell can lose its constant to another.
    pub fn is_overruled(&self) -> bool {
        self.equated && self.has_constants && self.policy.keeps()
    }

    /// Whether `criterion` can come to rank its constants.
    pub fn ranks_by(&self, criterion: Criterion) -> bool {
        self.is_overruled() && self.policy.uses(criterion)
    }

    /// The shared class whose labels are not known yet when the stage has been chased.
    pub fn pending(&self) -> Option<SharedId> {
        self.shared.filter(|_| !self.read)
    }
}

pub struct Classes {
    pub of: PerPosition<usize>,
    pub all: Vec<Class>,
}

impl Classes {
    /// Sets every flag that follows from the rules; keys, labels and policies are the caller's to add.
    pub fn new(scenario: &Scenario, reach: &Reach) -> Self {
        let tables = &scenario.tables;
        let mut of = PerPosition::new(tables, |_, _| 0);
        let mut sets = UnionFind::new(of.values.len());
        let ruled = rule_terms(scenario);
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
        for position in positions::all(tables) {
            let (class, contents) = (&mut all[of[position]], reach[position]);
            class.equated |= contents.equated;
            class.has_constants |= contents.constant;
            class.has_invented |= contents.invented;
        }
        for &cell in ruled.iter().flatten() {
            let class = &mut all[of[cell]];
            (class.in_rules, class.keyed, class.labelled) = (true, true, true);
        }
        for tgd in &scenario.tgds {
            for (cell, _) in occurrences(&tgd.body).chain(occurrences(&tgd.head)) {
                all[of[cell]].beside_tgds = true;
            }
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
fn rule_terms(scenario: &Scenario) -> Vec<Vec<Position>> {
    let tgds = scenario
        .tgds
        .iter()
        .map(|tgd| [&tgd.body[..], &tgd.head].concat());
    let egds = scenario.egds.iter().map(|egd| egd.body.clone());
    let mut terms = Vec::new();
    for atoms in tgds.chain(egds) {
        let mut seen = hashbrown::HashSet::new();
        for (cell, term) in occurrences(&atoms) {
            match term {
                Term::Constant(_) => terms.push(vec![cell]),
                Term::Omitted => {}
                _ if seen.insert(term) => {
                    terms.extend(Some(positions_of(&atoms, term)).filter(|cells| cells.len() > 1));
                }
                _ => {}
            }
        }
    }
    terms.extend(
        scenario
            .egds
            .iter()
            .flat_map(positions::equalities)
            .map(|(cells, _)| cells),
    );
    let of_tgds = scenario.tgds.iter().map(|tgd| (&tgd.body, &tgd.condition));
    let of_egds = scenario.egds.iter().map(|egd| (&egd.body, &egd.condition));
    for (body, condition) in of_tgds.chain(of_egds) {
        terms.extend((condition.variables()).map(|it| positions_of(body, &Term::Variable(it))));
    }
    terms
}
