//! Which columns can get a time that is finer than a microsecond, going by types. No row is read.

use std::collections::{BTreeSet, HashMap};

use arrow::array::AsArray;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type, TimeUnit};
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};

use crate::model::{Atom, Constant, Existential, HeadTerm, Scenario, Term, plain_type};
use crate::program::{Body, Program};

/// The index of a table, and of one of its columns.
pub type Position = (usize, usize);

pub fn is_in_nanoseconds(data_type: &DataType) -> bool {
    matches!(
        data_type,
        DataType::Timestamp(TimeUnit::Nanosecond, _) | DataType::Time64(TimeUnit::Nanosecond)
    )
}

/// A way for a value to move: from any of the first positions to all of the second.
type Flow = (Vec<Position>, Vec<Position>);

/// Every position that such a value can reach, and perhaps some more.
pub fn finer_than_microseconds(program: &Program) -> BTreeSet<Position> {
    let origins = origins(program);
    match origins.is_empty() {
        true => origins,
        false => reach(origins, &flows(&program.scenario)),
    }
}

fn reach(mut positions: BTreeSet<Position>, flows: &[Flow]) -> BTreeSet<Position> {
    loop {
        let before = positions.len();
        for (from, to) in flows {
            if from.iter().any(|position| positions.contains(position)) {
                positions.extend(to);
            }
        }
        if positions.len() == before {
            return positions;
        }
    }
}

/// Where a mapping's value or a rule's constant may bring one in.
fn origins(Program { scenario, bodies }: &Program) -> BTreeSet<Position> {
    let mut origins = BTreeSet::new();
    for (mapping, body) in scenario.mappings.iter().zip(bodies) {
        for (position, term) in cells(&mapping.head) {
            if let HeadTerm::Value(value) = *term
                && is_in_nanoseconds(type_at(scenario, position))
                && listed_is_fine(body, value)
                    .unwrap_or_else(|| is_fine(&mapping.values[value].data_type))
            {
                origins.insert(position);
            }
        }
    }
    let inserted = scenario.tgds.iter().flat_map(|tgd| cells(&tgd.head));
    let equated = scenario.egds.iter().flat_map(|egd| {
        egd.equalities.iter().flat_map(|(variable, other)| {
            let positions = positions_of(&egd.body, &Term::Variable(*variable));
            positions.into_iter().map(move |position| (position, other))
        })
    });
    for (position, term) in inserted.chain(equated) {
        if let Term::Constant(constant) = term
            && is_in_nanoseconds(type_at(scenario, position))
            && nanoseconds(constant, type_at(scenario, position))
                .is_none_or(|ticks| ticks % 1000 != 0)
        {
            origins.insert(position);
        }
    }
    origins
}

/// Text may have nine decimals, and a number is cast as a count of nanoseconds.
fn is_fine(data_type: &DataType) -> bool {
    use DataType::*;
    match plain_type(data_type) {
        Null | Date32 | Date64 | Time32(_) => false,
        Timestamp(unit, _) | Time64(unit) => unit == TimeUnit::Nanosecond,
        _ => true,
    }
}

/// For a column of a `VALUES` list, whose type hides those of the cells that were cast to it.
fn listed_is_fine(body: &Body, value: usize) -> Option<bool> {
    let LogicalPlan::Values(list) = &body.plan else {
        return None;
    };
    let column = (list.schema).maybe_index_of_column(body.values[value].try_as_col()?)?;
    let has_fine_type = |cell: &Expr| {
        let data_type = cell.get_type(&DFSchema::empty());
        data_type.map_or(true, |data_type| is_fine(&data_type))
    };
    Some(list.values.iter().any(|row| match &row[column] {
        Expr::Literal(value, _) if value.is_null() => false,
        cell @ Expr::Cast(cast) => has_fine_type(cell) && has_fine_type(&cast.expr),
        cell => has_fine_type(cell),
    }))
}

fn nanoseconds(constant: &Constant, data_type: &DataType) -> Option<i64> {
    let time = cast(&constant.array().ok()?, data_type).ok()?;
    let ticks = cast(&time, &DataType::Int64).ok()?;
    Some(ticks.as_primitive::<Int64Type>().value(0))
}

/// A tgd copies values from its body to its head, and an egd between the cells that it equates.
/// And where a dependency fills an unknown, it does so in every position that the unknown is in.
fn flows(scenario: &Scenario) -> Vec<Flow> {
    // Each of `unknowns` is where one is put at first.
    let (mut flows, mut unknowns, mut skolem_terms) = (Vec::new(), Vec::new(), HashMap::new());
    for mapping in &scenario.mappings {
        let at = |index| positions_of(&mapping.head, &HeadTerm::Existential(index));
        unknowns.extend(invented(&mapping.existentials, at, &mut skolem_terms));
    }
    for tgd in &scenario.tgds {
        let at = |index| positions_of(&tgd.head, &Term::Existential(index));
        unknowns.extend(invented(&tgd.existentials, at, &mut skolem_terms));
        unknowns.extend(cells(&tgd.body).map(|(position, _)| vec![position]));
        for variable in (0..tgd.variables.len()).map(Term::Variable) {
            flows.push((
                positions_of(&tgd.body, &variable),
                positions_of(&tgd.head, &variable),
            ));
        }
    }
    unknowns.extend(skolem_terms.into_values());

    let mut equated = BTreeSet::new();
    for fd in &scenario.fds {
        let columns = fd.rhs.iter().filter(|column| !fd.lhs.contains(column));
        equated.extend(columns.map(|&column| (fd.table, column)));
    }
    for egd in &scenario.egds {
        for (variable, other) in &egd.equalities {
            let mut positions = positions_of(&egd.body, &Term::Variable(*variable));
            positions.extend(positions_of(&egd.body, other));
            equated.extend(&positions);
            flows.push((positions.clone(), positions));
        }
    }

    unknowns.retain(|first| {
        first
            .iter()
            .any(|&position| type_at(scenario, position).is_temporal())
    });
    let fill = |first: Vec<Position>| -> Flow {
        let all = reach(first.into_iter().collect(), &flows);
        (
            all.intersection(&equated).copied().collect(),
            Vec::from_iter(all),
        )
    };
    let fills: Vec<_> = unknowns.into_iter().map(fill).collect();
    [fills, flows].concat()
}

/// The positions of each of a rule's own existentials. Those of Skolem terms are gathered by
/// function, since all rules share them.
fn invented<'a, T>(
    existentials: &'a [Existential<T>],
    positions: impl Fn(usize) -> Vec<Position>,
    skolem_terms: &mut HashMap<&'a str, Vec<Position>>,
) -> Vec<Vec<Position>> {
    let mut own = Vec::new();
    for (index, Existential { name, arguments }) in existentials.iter().enumerate() {
        match arguments {
            Some(_) => (skolem_terms.entry(name).or_default()).extend(positions(index)),
            None => own.push(positions(index)),
        }
    }
    own
}

fn type_at(scenario: &Scenario, (table, column): Position) -> &DataType {
    scenario.tables[table].columns[column].ty.data_type()
}

fn cells<T>(atoms: &[Atom<T>]) -> impl Iterator<Item = (Position, &T)> {
    (atoms.iter()).flat_map(|atom| (0..).map(|column| (atom.table, column)).zip(&atom.terms))
}

fn positions_of<T: PartialEq>(atoms: &[Atom<T>], wanted: &T) -> Vec<Position> {
    let found = cells(atoms).filter_map(|(position, term)| (term == wanted).then_some(position));
    found.collect()
}
