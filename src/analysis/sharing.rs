//! What the blocks of one mapping settle among themselves, once all stages are known.

use super::block::{Block, Slot, Source};
use super::ids::{RouteId, StageId};
use super::layout::{AssignmentColumn, Combining, Layout, Naming};
use super::repeats::Firing;
use super::stage::{Routing, Stage};
use crate::index::{IndexVec, index_or_push};

type Stages = IndexVec<StageId, Stage>;

/// A block's shared slots, each with the place of its existential in [`Layout::shared`] and the
/// block's column for its handles.
fn shared_slots<'a>(
    block: &'a Block,
    layout: &'a Layout,
) -> impl Iterator<Item = (&'a Slot, usize, usize)> {
    block.slots.iter().filter_map(|slot| {
        let Source::Shared { handle, .. } = slot.source else {
            return None;
        };
        let mut all = layout.shared.iter();
        let place = all.position(|it| it.handle_column == block.columns[handle])?;
        Some((slot, place, handle))
    })
}

/// Whether two firings can give the block equal assignments, but for their handles.
fn can_repeat(block: &Block) -> bool {
    block.firing != Firing::Always && block.body_row.is_none() && block.priority_column.is_none()
}

/// Lets a block whose key determines shared existentials name them. In a star schema, all rows with
/// one customer then get one handle, and the customer is sent once.
pub fn choose_namers(stages: &mut Stages, layout: &mut Layout, declared_tables: usize) {
    // The row that an id identifies repeats more than those that refer to it.
    let rank = |(stage, block): RouteId| {
        let (stage, block) = (&stages[stage], &stages[stage].blocks[block]);
        let identifies = |(slot, _, _): (&Slot, _, _)| {
            let (relation, column) = (block.atoms[slot.cell.0].relation, slot.cell.1);
            let is_key =
                |id| stage.determinants[id].is_key && stage.determinants[id].lhs == [column];
            stage.relations[relation].table >= declared_tables
                || stage.readers(relation, column).any(is_key)
        };
        let count = shared_slots(block, layout).count();
        (
            !shared_slots(block, layout).any(identifies),
            count,
            block.atoms[0].place,
        )
    };
    let mut routes = layout.routes.clone();
    routes.sort_by_key(|route| rank(route.id));
    let mut named = vec![false; layout.shared.len()];
    for route in &mut routes {
        let stage = &stages[route.id.0];
        let block = &stage.blocks[route.id.1];
        let open: Vec<_> = shared_slots(block, layout)
            .filter(|it| !named[it.1])
            .collect();
        let is_open = |slot: &Slot| open.iter().any(|it| std::ptr::eq(it.0, slot));
        let is_same =
            |slot: &Slot| !is_open(slot) && !matches!(slot.source, Source::Unknown { .. });
        let guards = block.uncollapsed(stage, is_same);
        // Under `KEEP`, a key that reads them would notice that they were equated early.
        let is_noticed = |slot: &Slot| {
            let class = &stage.classes[slot.class];
            class.read && class.policy.keeps()
        };
        if open.is_empty()
            || !can_repeat(block)
            || guards == Firing::Always
            || open.iter().any(|it| is_noticed(it.0))
        {
            continue;
        }
        let existentials: Vec<(usize, usize)> = open.iter().map(|it| (it.1, it.2)).collect();
        existentials
            .iter()
            .for_each(|&(place, _)| named[place] = true);
        // Where a key is NULL, the firing's hash tells apart assignments that are equal otherwise.
        let block = &mut stages[route.id.0].blocks[route.id.1];
        block.firing.include(&guards, |it| it);
        layout.firing.include(&guards, |it| block.columns[it]);
        let weight_column =
            index_or_push(&mut block.columns, layout.column(AssignmentColumn::Weight));
        block.weight_column = Some(weight_column);
        (route.columns, route.firing) = (block.columns.clone(), block.firing.clone());
        route.naming = Some(Naming {
            existentials,
            weight_column,
        });
    }
    routes.sort_by_key(|route| route.naming.is_none());
    layout.routes = routes;
}

/// Tells a mapping's blocks that they leave their task, and which may be combined on the way.
pub fn prepare_for_steps(stages: &mut Stages, layout: &mut Layout) {
    for index in 0..layout.routes.len() {
        let route = &mut layout.routes[index];
        route.leaves_task = true;
        let (id, is_keyed) = (
            route.id,
            route.routing == Routing::ByKey && !route.awaits_labels,
        );
        let (stage, block) = (&stages[id.0], &stages[id.0].blocks[id.1]);
        if !is_keyed || !can_repeat(block) || shared_slots(block, layout).next().is_none() {
            continue;
        }
        let is_value = |slot: &Slot| slot.source.value_column().is_some();
        let Firing::WhenNull(guards) = block.uncollapsed(stage, is_value) else {
            continue;
        };
        let block = &mut stages[id.0].blocks[id.1];
        let weight_column =
            index_or_push(&mut block.columns, layout.column(AssignmentColumn::Weight));
        block.weight_column = Some(weight_column);
        layout.routes[index].columns = block.columns.clone();
        layout.routes[index].combining = Some(Combining {
            guards,
            weight_column,
        });
    }
}

/// Gives a block whose key is a shared unknown the constant key of a block that it shares that with.
/// The error for a conflict needs one to find the source rows.
pub fn add_witnesses(stages: &mut Stages, layout: &mut Layout) {
    for index in 0..layout.routes.len() {
        let id = layout.routes[index].id;
        let (stage, block) = (&stages[id.0], &stages[id.0].blocks[id.1]);
        let can_fail = |slot: &Slot| {
            let class = &stage.classes[slot.class];
            slot.source.value_column().is_some() && class.equated && !class.policy.keeps()
        };
        if block.linking_values().next().is_some() || !block.slots.iter().any(can_fail) {
            continue;
        }
        let own: Vec<usize> = shared_slots(block, layout).map(|it| it.1).collect();
        let others = layout
            .routes
            .iter()
            .map(|it| &stages[it.id.0].blocks[it.id.1]);
        let keys = others
            .filter(|other| shared_slots(other, layout).any(|it| own.contains(&it.1)))
            .map(|other| Vec::from_iter(other.linking_values().map(|it| other.columns[it])));
        // A key that the block holds anyway does not keep its repeats apart.
        let missing =
            |key: &Vec<usize>| key.iter().filter(|it| !block.columns.contains(it)).count();
        let key = keys.filter(|key| !key.is_empty()).min_by_key(missing);
        let block = &mut stages[id.0].blocks[id.1];
        for column in key.unwrap_or_default() {
            // An interned column has lost its values by the time they are needed.
            let is_raw = |place: usize| !block.interned.iter().any(|it| it.0 == place);
            let place =
                (0..block.columns.len()).find(|&it| block.columns[it] == column && is_raw(it));
            block.witnesses.push(place.unwrap_or(block.columns.len()));
            block.columns.extend(place.is_none().then_some(column));
        }
        layout.routes[index].columns = block.columns.clone();
    }
}
