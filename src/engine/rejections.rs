//! The firings that a screening has rejected: for the chase to leave out, and for `_rejected`.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch, StringArray};
use arrow::compute::filter;
use arrow::datatypes::DataType;
use datafusion::catalog::TableProvider;
use datafusion::execution::SessionState;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::logical_expr::LogicalPlanBuilder;
use datafusion::physical_plan::execute_stream;
use futures::{StreamExt, TryStreamExt, stream};
use hashbrown::HashMap;

use crate::error::{Error, ErrorKind, Result};
use crate::label;
use crate::model::{Mapping, SideTable};
use crate::output::streams::Rows;
use crate::program::{Body, Firings};
use crate::report::TraceLine;
use crate::rows::rows_as_json;
use crate::warnings::{Warning, WarningKind};

/// What a rejection takes in the hash tables here and in the mapping's operator.
const INDEX_BYTES: usize = 96;

pub struct Rejections {
    /// As [`crate::report::list_rejections`] makes them.
    batches: Vec<RecordBatch>,
    /// The batch and the row of each firing.
    places: HashMap<u128, (u32, u32)>,
    _memory: MemoryReservation,
}

impl Rejections {
    /// Reads what a screening has found.
    pub async fn read(state: &SessionState, found: &dyn TableProvider) -> Result<Self> {
        let memory = MemoryConsumer::new("Rejections").register(&state.runtime_env().memory_pool);
        let (mut batches, mut places) = (Vec::new(), HashMap::new());
        let mut rows = execute_stream(found.scan(state, None, &[], None).await?, state.task_ctx())?;
        while let Some(batch) = rows.try_next().await? {
            let texts = batch
                .columns()
                .iter()
                .map(|it| it.as_string::<i32>().values().len());
            if memory
                .try_grow(texts.sum::<usize>() + batch.num_rows() * INDEX_BYTES)
                .is_err()
            {
                let count = places.len();
                return Err(Error::new(format!(
                    "more than {count} firings are rejected, and their list does not fit in memory"
                ))
                .with_kind(ErrorKind::OutOfMemory)
                .hint(
                    "raise --memory-limit, or leave the placeholder that links them out with WHERE",
                ));
            }
            for (row, firing) in (0..).zip(batch.column(1).as_string::<i32>().iter().flatten()) {
                let firing = u128::from_str_radix(firing, 16)
                    .map_err(|error| Error::new(format!("cannot decode a rejection: {error}")))?;
                places.insert(firing, (batches.len() as u32, row));
            }
            batches.push(batch);
        }
        Ok(Self {
            batches,
            places,
            _memory: memory,
        })
    }

    /// The mapping, the dependency and the reason.
    fn texts(&self, (batch, row): (u32, u32)) -> [&str; 3] {
        let batch = &self.batches[batch as usize];
        [0, 2, 3].map(|column| batch.column(column).as_string::<i32>().value(row as usize))
    }

    pub fn is_empty(&self) -> bool {
        self.places.is_empty()
    }

    pub fn all(&self) -> Firings {
        self.places.keys().copied().collect()
    }

    pub fn of_mapping(&self, name: &str) -> Firings {
        let own = self.places.iter().filter(|it| self.texts(*it.1)[0] == name);
        own.map(|it| *it.0).collect()
    }

    /// It gives reasons too, because nothing is published if it stops the chase.
    pub fn warning(&self) -> Warning {
        let mut kinds: BTreeMap<[&str; 2], (usize, &str)> = BTreeMap::new();
        for [mapping, dependency, reason] in self.places.values().map(|&it| self.texts(it)) {
            let (count, first) = kinds.entry([mapping, dependency]).or_insert((0, reason));
            (*count, *first) = (*count + 1, reason.min(*first));
        }
        let mut text = match self.places.len() {
            1 => "1 firing was rejected; see _rejected".to_owned(),
            count => format!("{count} firings were rejected; see _rejected"),
        };
        for ([mapping, dependency], (count, reason)) in kinds {
            let such = if count > 1 { ", such as" } else { "" };
            _ = write!(
                text,
                "\n  {count} of mapping {mapping} by {dependency}{such}: {reason}"
            );
        }
        Warning::new(WarningKind::Rejected, text)
    }

    /// Adds the reason below each line that shows a rejected firing.
    pub fn explain(&self, trace: &mut Vec<TraceLine>) {
        for line in std::mem::take(trace) {
            let place = line.rejected.and_then(|firing| self.places.get(&firing));
            let reason = place
                .map(|&it| self.texts(it))
                .map(|[_, dependency, reason]| TraceLine {
                    row: line.row,
                    step: "  reason".to_owned(),
                    name: dependency.to_owned(),
                    detail: reason.to_owned(),
                    rejected: None,
                });
            trace.extend([line].into_iter().chain(reason));
        }
    }

    /// The rows of `_rejected`. The bodies are read once more for their source rows, which would
    /// cost far more to carry through the screening.
    pub fn rows(
        self: &Arc<Self>,
        state: &SessionState,
        mappings: &[Mapping],
        bodies: &[Body],
    ) -> Rows {
        let own = (mappings.iter().zip(bodies)).filter(|(_, body)| !body.rejected.is_empty());
        let listings = own.map(|(mapping, body)| {
            Arc::clone(self).of_body(state.clone(), mapping.name.clone(), body.clone())
        });
        let listings = stream::iter(Vec::from_iter(listings));
        listings.then(std::convert::identity).try_flatten().boxed()
    }

    async fn of_body(
        self: Arc<Self>,
        state: SessionState,
        mapping: String,
        body: Body,
    ) -> Result<Rows> {
        let prefix = label::firing_prefix(&mapping);
        let hashes =
            move |columns: &[ArrayRef], rows| label::hash_rows(&prefix, columns, rows, None);
        let (wanted, hash) = (Arc::clone(&body.rejected), hashes.clone());
        let is_rejected =
            body.row_function("is_rejected", DataType::Boolean, move |columns, rows| {
                let marks = hash(columns, rows)?
                    .into_iter()
                    .map(|it| wanted.contains(&it));
                Ok(Arc::new(BooleanArray::from(Vec::from_iter(marks))))
            });
        let names = body.column_names();
        let plan = LogicalPlanBuilder::from(body.plan)
            .filter(is_rejected)?
            .build()?;
        let rows = execute_stream(state.create_physical_plan(&plan).await?, state.task_ctx())?;
        // A row that the body repeats is one firing.
        let mut unlisted = Firings::clone(&body.rejected);
        let list = move |batch: datafusion::error::Result<RecordBatch>| {
            let batch = batch?;
            let mut firings = hashes(batch.columns(), batch.num_rows())?;
            let is_first =
                BooleanArray::from(Vec::from_iter(firings.iter().map(|it| unlisted.remove(it))));
            let mut marks = is_first.values().iter();
            firings.retain(|_| marks.next() == Some(true));
            let columns = batch.columns().iter().map(|it| filter(it, &is_first));
            let json = rows_as_json(
                &names,
                &columns.collect::<Result<Vec<_>, _>>()?,
                firings.len(),
            )?;
            let texts = Vec::from_iter(firings.iter().map(|it| self.texts(self.places[it])));
            let column = |at: usize| {
                Arc::new(StringArray::from_iter_values(texts.iter().map(|it| it[at]))) as ArrayRef
            };
            let columns = vec![column(0), Arc::new(json), column(1), column(2)];
            Ok(RecordBatch::try_new(SideTable::Rejected.schema(), columns)?)
        };
        Ok(rows.map(list).boxed())
    }
}
