//! Turns assignments into the nodes of their classes.

use arrow::compute::cast;

use super::Supervisor;
use super::assignments::{Assignments, count_bytes, count_rows};
use super::facts::Facts;
use super::ids::Node;
use super::instance::{Instance, check_count};
use super::interner::{Interner, value_widths};
use super::values::{
    Constants, ConstantsBuilder, Labels, Merging, Order, Origins, Segment, Values,
};
use crate::analysis::{Analysis, BlockId, ClassId, Slot, Source, Stage, StageId};
use crate::error::Result;
use crate::index::{Idx, IndexVec};
use crate::model::Criterion;
use crate::rows::{Dictionary, LargeColumn, Slice, normalize_floats, pieces, width_of};
use crate::threads;

impl<'a> Instance<'a> {
    /// Copies in the assignments of each of the stage's blocks. If those have interned columns,
    /// `interner` has their values.
    pub fn load(
        analysis: &'a Analysis,
        id: StageId,
        slices: &IndexVec<BlockId, Vec<Slice>>,
        interner: Option<&Interner>,
        supervisor: &'a dyn Supervisor,
    ) -> Result<Self> {
        let (stage, threads) = (&analysis.stages[id], supervisor.threads());
        let rows = slices.map(|slices| count_rows(slices));
        let origins = number_nodes(stage, &rows)?;
        let mut first_nodes = stage.blocks.map(|block| block.slots.map(|_| Node(0)));
        for segment in origins.iter().flat_map(Origins::segments) {
            first_nodes[segment.block][segment.slot] = segment.start;
        }
        let mut blocks = IndexVec::default();
        let mut capacities = stage.relations.map(|_| 0);
        for ((block, plan), first_nodes) in stage.blocks.indexed().zip(first_nodes) {
            let mapping = &analysis.scenario.mappings[plan.mapping].name;
            blocks.push(Assignments::new(
                plan,
                mapping,
                first_nodes,
                &slices[block],
                threads,
            )?);
            (plan.atoms.iter()).for_each(|atom| capacities[atom.relation] += rows[block]);
        }
        let loader = Loader {
            stage,
            slices,
            blocks: &blocks,
            interner,
            widths: value_widths(stage),
            is_traced: analysis.description.trace.is_some(),
        };
        let classes = Vec::from_iter(stage.classes.indexes().zip(origins));
        let classes = threads::map(threads, classes, |(class, origins)| {
            supervisor.check(0)?;
            loader.values(class, origins)
        })?;
        let facts = |(id, &capacity)| Facts::new(stage.relations[id].columns.len(), capacity);
        let relations = capacities.indexed().map(facts).collect();
        Ok(Self::new(
            analysis,
            id,
            supervisor,
            blocks,
            classes.into_iter().collect(),
            relations,
        ))
    }
}

/// Gives each slot a run of nodes in its class: after the constants of rules, first the values.
fn number_nodes(
    stage: &Stage,
    rows: &IndexVec<BlockId, usize>,
) -> Result<IndexVec<ClassId, Origins>> {
    let mut rule_constants = stage.classes.map(|_| 0);
    (stage.rules.constants.iter()).for_each(|constant| rule_constants[constant.class] += 1);
    let mut origins = rule_constants.map(|&count| Origins::new(count));
    for values in [true, false] {
        for (block, plan) in stage.blocks.indexed().filter(|&(block, _)| rows[block] > 0) {
            let slots = plan.slots.indexed();
            for (slot, plan) in slots.filter(|it| it.1.source.value_column().is_some() == values) {
                check_count(origins[plan.class].end().index() + rows[block])?;
                origins[plan.class].push(block, slot, rows[block]);
            }
        }
    }
    Ok(origins)
}

struct Loader<'a> {
    stage: &'a Stage,
    slices: &'a IndexVec<BlockId, Vec<Slice<'a>>>,
    blocks: &'a IndexVec<BlockId, Assignments<'a>>,
    interner: Option<&'a Interner>,
    widths: IndexVec<ClassId, usize>,
    is_traced: bool,
}

impl Loader<'_> {
    fn slot(&self, segment: &Segment) -> &Slot {
        &self.stage.blocks[segment.block].slots[segment.slot]
    }

    fn values(&self, id: ClassId, origins: Origins) -> Result<Values> {
        let class = &self.stage.classes[id];
        let constants = self.constants(id, &origins)?;
        let labels = self.labels(id, &origins, &constants);
        let has_priority = |it: &Segment| self.stage.blocks[it.block].priority_column.is_some();
        let ranks = |criterion: &Criterion| match criterion {
            _ if class.policy.uses(Criterion::MostFrequent) => false,
            Criterion::Priority => origins.segments().iter().any(has_priority),
            _ => true,
        };
        let is_ranked = class.policy.keeps()
            && (origins.rule_constants() > 0 || class.policy.criteria().iter().any(ranks));
        let merging = Merging::new(class, self.order(id), is_ranked, self.is_traced);
        let mut values = Values::new(class, origins, constants, labels, merging);
        if class.read && class.shared.is_some() {
            self.unite_equal_labels(&mut values);
        }
        Ok(values)
    }

    /// Only a policy that compares values needs it, and its columns have one storage type.
    fn order(&self, class: ClassId) -> Order {
        let criteria = self.stage.classes[class].policy.criteria();
        let compares = criteria
            .iter()
            .any(|it| matches!(it, Criterion::Min | Criterion::Max));
        let relations = self.stage.relations.iter().take_while(|_| compares);
        let typed = (relations.flat_map(|relation| &relation.columns))
            .find(|it| it.class == class && !it.surrogate && !it.storage.is_null());
        typed.map_or(Order::Bytes, |column| Order::of(&column.storage))
    }

    fn constants(&self, class: ClassId, origins: &Origins) -> Result<Constants> {
        let given = origins.segments().iter().filter_map(|segment| {
            Some((
                &self.slices[segment.block][..],
                self.slot(segment).source.value_column()?,
            ))
        });
        let columns = given
            .clone()
            .flat_map(|(slices, column)| pieces(slices, column));
        let (of_rules, nodes) = (self.rule_constants(class)?, origins.end().index());
        let keyed = self.stage.classes[class].keyed;
        if let Some(interner) = self.interner.filter(|_| keyed) {
            let rule_codes = interner.codes(class, &of_rules);
            let (pool, id_of) = interner.take(class);
            let mut ids = Vec::with_capacity(nodes);
            ids.extend(rule_codes.into_iter().map(&id_of));
            columns.for_each(|(column, rows)| ids.extend(column.numbers(rows).map(&id_of)));
            return Ok(Constants::keyed(pool, ids, nodes));
        }
        let cells = given.clone().map(|(slices, _)| count_rows(slices)).sum();
        let bytes = given
            .map(|(slices, column)| count_bytes(slices, column))
            .sum();
        let mut builder = ConstantsBuilder::new(keyed, self.widths[class], cells, bytes);
        builder.extend(&of_rules, 0..of_rules.len());
        columns.for_each(|(column, rows)| builder.extend(column, rows));
        Ok(builder.finish(nodes))
    }

    fn rule_constants(&self, class: ClassId) -> Result<LargeColumn> {
        let mut all = LargeColumn::new(self.widths[class]);
        for constant in self.stage.rules.constants_of(class) {
            let storage = &self.stage.relations[constant.cell.0].columns[constant.cell.1].storage;
            let mut value = LargeColumn::new(width_of(storage));
            value.append(&normalize_floats(cast(&constant.value.array()?, storage)?));
            all.extend(&value, 0..1);
        }
        Ok(all)
    }

    fn labels(&self, id: ClassId, origins: &Origins, constants: &Constants) -> Labels {
        let class = &self.stage.classes[id];
        if !class.labelled {
            return Labels::None;
        }
        // Without constants and tgds, nothing asks for a label before the groups are known.
        if (class.equated || class.shared.is_some()) && !class.beside_tgds && constants.given() == 0
        {
            return Labels::Later;
        }
        // Constants need labels only if they are NULLs, or may end in a tie.
        let all = constants.has_nulls() || class.is_overruled();
        let first = Node::new(if all { 0 } else { constants.given() });
        let mut labels = Vec::with_capacity(origins.end().index() - first.index());
        labels.resize(if all { origins.rule_constants() } else { 0 }, u128::MAX);
        for segment in origins.segments().iter().filter(|it| it.start >= first) {
            let block = &self.blocks[segment.block];
            let own = block.labels(self.slot(segment));
            labels.extend(own.into_iter().flat_map(|own| (0..block.rows()).map(own)));
        }
        Labels::PerNode { first, labels }
    }

    /// Shared unknowns with one label are one unknown.
    fn unite_equal_labels(&self, values: &mut Values) {
        let mut dictionary = Dictionary::new(LargeColumn::new(16), values.len().min(1 << 16));
        let (mut firsts, mut numbers) = (Vec::new(), Vec::new());
        for segment in values.origins().segments().to_vec() {
            let Source::Shared {
                label: Some(column),
                ..
            } = self.slot(&segment).source
            else {
                continue;
            };
            let labels = self.blocks[segment.block].column(column);
            numbers.clear();
            dictionary.intern(labels, 0..labels.len(), &mut numbers);
            firsts.resize(dictionary.values.len(), Node::NONE);
            for (node, &number) in (segment.start.0..).map(Node).zip(&numbers) {
                let first = &mut firsts[number as usize];
                *first = node.min(*first);
                values.unite_unknowns(*first, node);
            }
        }
    }
}
