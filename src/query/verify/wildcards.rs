//! Splits demands by where their NULLs are, so that each class can be checked with hash joins.
//!
//! A NULL that a mapping inserts may have been filled, so it matches anything and cannot be a join
//! key. Within a class, a variable is always NULL, never NULL, or left to a filter on the join.

use std::collections::BTreeSet;

use arrow::array::AsArray;

use super::head::Head;
use crate::error::Result;
use crate::query::pattern::{Pattern, Slot};
use crate::query::relation::{Variables, variable};
use crate::query::runner::Runner;

/// Each class is a query. With more than this, fewer variables become join keys.
const MAX_CLASSES: usize = 24;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Class {
    present: Variables,
    absent: Variables,
}

/// Heads whose demands together are those of `block`, with as few wildcards as is practical.
pub async fn classes(runner: &Runner, block: Head) -> Result<Vec<Head>> {
    if block.wildcards.is_empty() {
        return Ok(vec![block]);
    }
    let null_sets = null_sets(runner, &block).await?;
    let order = keys_first(&block);
    let sometimes_null: Variables = null_sets.iter().flatten().copied().collect();
    let never_null = &block.wildcards - &sometimes_null;
    let mut most_keys = sometimes_null.len();
    loop {
        let classify = |nulls| class_of(&block, &order, &never_null, nulls, most_keys);
        let classes: BTreeSet<_> = null_sets.iter().map(classify).collect();
        if classes.len() <= MAX_CLASSES || most_keys <= 1 {
            let restrict = |class| restrict(&block, class, &never_null);
            return classes.iter().map(restrict).collect();
        }
        most_keys /= 2;
    }
}

/// For each way in which NULLs occur in a demand, the variables that are NULL.
async fn null_sets(runner: &Runner, block: &Head) -> Result<Vec<Variables>> {
    let flags = block.wildcards.iter().map(|&n| variable(n).is_null());
    let flags = block.demands.plan.clone().project(flags)?.distinct()?;
    let mut sets = Vec::new();
    for batch in runner.collect(flags).await? {
        for row in 0..batch.num_rows() {
            let columns = block.wildcards.iter().zip(batch.columns());
            let nulls = columns.filter(|(_, flags)| flags.as_boolean().value(row));
            sets.push(nulls.map(|(number, _)| *number).collect());
        }
    }
    Ok(sets)
}

fn keys_first(block: &Head) -> Vec<usize> {
    let mut ranked = Vec::new();
    for atom in &block.atoms {
        for (column, number) in atom.occurrences() {
            let in_key = atom.facts.keys.iter().any(|key| key.contains(&column));
            ranked.extend(block.wildcards.get(&number).map(|_| (!in_key, number)));
        }
    }
    ranked.sort_unstable();
    ranked.into_iter().map(|(_, number)| number).collect()
}

/// Looks at variables in `order` until those present fix the rows, or are `most_keys` in number.
fn class_of(
    block: &Head,
    order: &[usize],
    never_null: &Variables,
    nulls: &Variables,
    most_keys: usize,
) -> Class {
    let (mut present, mut absent) = (Variables::new(), Variables::new());
    let mut settled = determines_rows(&block.atoms, never_null.clone());
    for &number in order.iter().filter(|number| !never_null.contains(number)) {
        if settled {
            break;
        } else if nulls.contains(&number) {
            absent.insert(number);
        } else {
            present.insert(number);
            settled =
                present.len() == most_keys || determines_rows(&block.atoms, never_null | &present);
        }
    }
    Class { present, absent }
}

/// Whether keys lead from `bound` to a single row for every atom.
fn determines_rows(atoms: &[Pattern], mut bound: Variables) -> bool {
    let mut open: Vec<_> = atoms.iter().collect();
    let keyed = |atom: &Pattern, bound: &Variables| atom.facts.is_key(&atom.fixed_columns(bound));
    while let Some(next) = open.iter().position(|atom| keyed(atom, &bound)) {
        bound.extend(open.swap_remove(next).variables());
    }
    open.is_empty()
}

fn restrict(block: &Head, class: &Class, never_null: &Variables) -> Result<Head> {
    let mut head = block.clone();
    let present = class.present.iter().map(|&n| variable(n).is_not_null());
    let absent = class.absent.iter().map(|&n| variable(n).is_null());
    head.demands = head.demands.filter(present.chain(absent))?;
    head.wildcards.retain(|number| {
        let mut decided = [never_null, &class.present, &class.absent].into_iter();
        !decided.any(|set| set.contains(number))
    });
    for slot in head.atoms.iter_mut().flat_map(|atom| &mut atom.slots) {
        if matches!(slot, Slot::Variable(number, _) if class.absent.contains(number)) {
            *slot = Slot::Any;
        }
    }
    Ok(head)
}
